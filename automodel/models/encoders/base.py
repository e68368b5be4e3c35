"""What the encoders for images and for text share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from automodel.errors import InputError
from automodel.models.encoders.source import Source, require


class Encoder(nn.Module):
    """A frozen model that gives features of length 1.

    Attributes:
        kind: What it takes, "images" or "text".
        size: The side of the images that the model sees, or the most tokens that it reads of a text.
        width: How many features it gives.
    """

    kind: str
    width: int

    def __init__(self, source: Source, model: nn.Module, size: int) -> None:
        super().__init__()
        self.source, self.model, self.size = source, model.float().eval().requires_grad_(False), size

    @property
    def device(self) -> torch.device:
        """Where its weights are."""
        return next(self.parameters()).device

    def description(self) -> dict[str, Any]:
        """The arguments of `load_encoder` that give the same features again."""
        return {"name": self.source.name, "revision": self.source.revision, "size": self.size}


def load_transformer(source: Source) -> tuple[Any, bool]:
    """A model of the transformers library, and whether its pooling layer was trained. No code of its own is run."""
    transformers = require("transformers")
    config = load_part(transformers.AutoConfig.from_pretrained, source)
    # Each of these can name a kernel on the hub, which is code.
    if getattr(config, "quantization_config", None):
        raise InputError(f"The encoder {source.name} is quantised. Give the model that it was made from.")
    config._attn_implementation = config._experts_implementation = None
    options = {"config": config, "weights_only": True, "output_loading_info": True}
    model, found = load_part(transformers.AutoModel.from_pretrained, source, **options)
    if untrained := sorted(key for key in found["missing_keys"] if "pooler" not in key and "mask_token" not in key):
        raise InputError(f"The encoder {source.name} has no weights for {untrained[0]}. Give a whole model.")
    return model, not any("pooler" in key for key in found["missing_keys"])


def load_part(loader: Callable[..., Any], source: Source, **options: Any) -> Any:
    """Call one of transformers' loaders on the files at hand, without its notes on the layers that go unused."""
    logging = require("transformers").logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        return loader(source.folder, trust_remote_code=False, local_files_only=True, **options)
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
