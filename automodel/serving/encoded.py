"""New photos and texts, for a run whose model is the heads on a pretrained encoder."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from automodel.fitting.heads.texts import TextFeatures
from automodel.models.encoders.features import Encoding
from automodel.models.encoders.loading import Name, load_stored_encoder
from automodel.models.heads import Heads
from automodel.serving.inputs import TABLE_BATCH, ImageReader, Reader, Rows, TableReader
from automodel.serving.stored import StoredModel


def encoded_reader(stored: StoredModel, given: Name | nn.Module | None) -> Reader:
    """`given` is the user's own word on where the run's encoder is, or that encoder itself."""
    about, is_photos = stored.inputs["encoder"], stored.inputs["kind"] == "images"
    if about is not None and not isinstance(given, nn.Module):
        given = load_stored_encoder(about, "images" if is_photos else "text", given)
    return PhotoReader(stored.inputs, given) if is_photos else TextReader(stored, given if about else None)


class PhotoReader(ImageReader):
    """The encoder is a part of the model, and so of an export."""

    def __init__(self, inputs: Mapping[str, Any], encoder: Any) -> None:
        super().__init__(inputs)
        self.front, self.shape = _FromPixels(encoder, inputs["mean"], inputs["std"]), inputs["shape"]


class _FromPixels(nn.Module):
    """Rows that are features already pass through."""

    def __init__(self, encoder: nn.Module, mean: float, std: float) -> None:
        super().__init__()
        self.encoder, self.mean, self.std = encoder, mean, std

    def forward(self, rows: Tensor) -> Tensor:
        return rows if rows.ndim == 2 else self.encoder((rows * self.std + self.mean) / 255)


class TextReader(TableReader):
    """A tokenizer and a vocabulary cannot be exported, so the texts are encoded as they are read."""

    meaning = (
        "Not text, but numbers from Predictor.encode: the table's other columns, which `features` names; then the "
        "embedding of each text, if the run has an encoder; then what the text's words add to each output."
    )

    def __init__(self, stored: StoredModel, encoder: Any) -> None:
        super().__init__(stored.inputs)
        self.heads = Heads()
        self.heads.load_state_dict(stored.final.state)
        self.text_features = TextFeatures.from_tensors(self.texts, stored.final.state, encoder)
        self.behind = [] if encoder is None else [encoder]

    def _rows(self, done: Any) -> Rows:
        inputs = self.heads.inputs(self.text_features(done.texts, done.features, Encoding()))
        return replace(super()._rows(done), batches=inputs.split(TABLE_BATCH))
