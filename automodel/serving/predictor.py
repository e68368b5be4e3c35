"""Predictions from a run folder, with prediction sets and intervals."""

import copy
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.errors import InputError, check_choice, check_number
from automodel.models.ensemble.devices import find_device, without_default_device
from automodel.serving.inputs import READERS, NewData, Reader, Rows
from automodel.serving.model import CPU, FittedModel, on_device
from automodel.serving.stored import BUILDERS, DESCRIPTION, IMPUTERS, WEIGHTS, StoredModel

log = logging.getLogger(__name__)

CHUNK_BYTES = 64 << 20  # of input, for each turn through all the models


@dataclass(frozen=True)
class Forecast:
    """`values` are probabilities or numbers, and `region` a mask of classes or labels, or the two ends of intervals.

    `unlike` is the warning, if the rows as a whole are unlike the training rows.
    """

    values: Array
    region: Array | None
    unlike: str | None = None


class Predictor:
    """A finished run's model. Opening the folder runs no code from it. It never changes, so threads may share it.

    Args:
        run: The run folder.
        model_fn: Builds the model, for a run whose model is not one of this package's. For the imputers it is called
            with the run's `imputation.model` as keywords.
        device: Where the model runs, such as "cpu", "cuda" or "mps". "auto" takes a CUDA GPU if there is one.
        encoder: For a run on a pretrained encoder that has moved, or that would have to be downloaded: its folder, or
            its name on the model hub. The run's own word is enough only for the encoders in configs/encoder.
    """

    @without_default_device()
    @torch.no_grad()
    def __init__(
        self,
        run: str | os.PathLike[str],
        *,
        model_fn: Callable[..., nn.Module] | None = None,
        device: str | torch.device = "cpu",
        encoder: str | os.PathLike[str] | nn.Module | None = None,
    ) -> None:
        self._device, stored = find_device(device), StoredModel.load(Path(run).expanduser())
        self._task, self._classes, self._regions = stored.task, stored.classes, stored.regions
        self._usual = stored.usual
        self._reader, self._shape = _reader(stored, encoder), tuple(stored.architecture["input_shape"])
        self._takes_tokens = stored.architecture["_target_"] not in BUILDERS
        build = model_fn or stored.build
        untrained = build()
        self._final = FittedModel(untrained, stored.task, stored.final, WEIGHTS)
        untrained = build(**stored.imputer_changes) if stored.imputer_changes else untrained
        self._imputers = [FittedModel(untrained, stored.task, member, IMPUTERS) for member in stored.imputers]
        self._scales = np.array([member.scale for member in stored.imputers or [stored.final]])
        self._move(self._device)

    def _move(self, device: torch.device) -> Self:
        self._device = device
        for model in (self._reader.front, *self._reader.behind, self._final, *self._imputers):
            on_device(model, device)
        return self

    @property
    def classes(self) -> list[str]:
        """The names of the classes, or of several labels or numbers, in the outputs' order. One number has none."""
        return list(self._classes)

    @without_default_device()
    def predict(self, data: NewData, level: float = 0.9, interval: str = "conformal", **reading: Any) -> pd.DataFrame:
        """A row for each row or image of `data`, in its order and with its identifiers.

        It warns if the rows as a whole are unlike the training rows.

        Args:
            data: A table's path, a DataFrame, a dict for one row or a list of them, the path of an image or a folder
                of them, an image from Pillow or a list of them, or the model's own input as a tensor.
                A list may also hold the paths of images, or texts.
            level: How often the set or interval should hold the truth.
            interval: "conformal" comes from the out-of-fold errors. "mixture" is the paper's, from the imputers.
            reading: How to read a table that is ambiguous: sheet, encoding, delimiter, decimal, dayfirst, missing,
                not_missing, header.
        """
        check_number("level", level, positive=True, below=1)
        check_choice("interval", interval, ("conformal", "mixture"))
        if interval not in self._task.region_kinds:
            warnings.warn(f"interval={interval} is not used: it is not for {self._task.name}.", stacklevel=3)
            interval = "conformal"
        rows = self._read(data, reading)
        forecast = self._forecast(rows.batches, level, interval)
        if forecast.region is None:
            log.warning("Only a run with method=am has out-of-fold predictions, so there are no sets or intervals.")
        ours = self._task.columns(forecast.values, forecast.region, self._classes) | rows.flags
        theirs = {f"{name} (given)" if name in ours else name: column for name, column in rows.identifiers.items()}
        return pd.DataFrame(theirs | ours, index=data.index if isinstance(data, pd.DataFrame) else None)

    @without_default_device()
    def encode(self, data: NewData, **reading: Any) -> Tensor:
        """The input of `module` and of an export, on the predictor's device, from anything that `predict` takes."""
        return torch.cat([self._placed(batch) for batch in self._read(data, reading).batches])

    @without_default_device()
    def module(self) -> nn.Module:
        """A copy of the model, from what `encode` gives to probabilities, or to numbers in the target's units."""
        return copy.deepcopy(nn.Sequential(self._reader.front, self._final)).eval()

    @without_default_device()
    def export(self, path: str | os.PathLike[str], example: NewData | None = None, **reading: Any) -> None:
        """Write `module` to a file that needs no automodel, once it is seen to predict as `predict` does.

        Args:
            path: It ends in .onnx for ONNX, or in .pt2 for `torch.export`. Either takes any number of rows.
            example: Rows to check it on, in the place of random ones. A model that takes tokens needs them.
            reading: As for `predict`.
        """
        from automodel.serving.export import export_model, rows_to_check

        given = None if example is None else self.encode(example, **reading).cpu()
        rows = rows_to_check(given, self._reader.shape or self._shape)
        # On the processor, since a GPU rounds in its own way, and the file must open without one.
        here = self if self._device == CPU else copy.deepcopy(self)._move(CPU)
        about = {"task": self._task.name, "classes": self._classes, **self._reader.description()}
        export_model(here.module(), Path(path).expanduser(), rows, lambda part: here.values([part]), about)

    @without_default_device()
    def values(self, batches: Iterable[Tensor]) -> Array:
        """Class probabilities or numbers, from batches of the model's own input. It runs the final model alone."""
        return np.concatenate([self._final_values(chunk) for chunk in self._chunks(batches)])

    @without_default_device()
    def forecast(self, batches: Iterable[Tensor], level: float, interval: str = "conformal") -> Forecast:
        """As `predict`, but from batches of the model's own input, and in arrays."""
        return self._forecast(batches, level, interval)

    def _read(self, data: NewData, reading: dict[str, Any]) -> Rows:
        rows = self._reader.read(data, reading)
        if rows.warning:
            warnings.warn(rows.warning, stacklevel=4)
        return rows

    def _forecast(self, batches: Iterable[Tensor], level: float, interval: str) -> Forecast:
        parts = [self._forecast_chunk(chunk, level, interval) for chunk in self._chunks(batches)]
        values, compared, *region = map(np.concatenate, zip(*parts, strict=True))
        if unlike := None if self._usual is None else self._usual.unlike(compared):
            warnings.warn(unlike, stacklevel=4)
        return Forecast(values, region[0] if region else None, unlike)

    def _forecast_chunk(self, batches: list[Tensor], level: float, interval: str) -> tuple[Array, ...]:
        """The predictions; those that resemble the out-of-fold ones, which may be the imputers'; and any regions."""
        values = self._final_values(batches)
        if self._regions is None:
            return values, values
        # Each imputer runs only if it is asked. Without any, the final model is their average.
        imputed = (model.predictions(batches) for model in self._imputers) if self._imputers else iter([values])
        if interval == "mixture":
            return values, values, (self._task.mixture_region(list(imputed), self._scales, level))
        features = torch.cat(batches).cpu().double().numpy() if self._regions.needs_features else None
        calibrated = partial(self._regions.region, level=level, features=features)
        mean = cache(lambda: reduce(np.add, imputed) / len(self._scales))
        region = self._task.region(calibrated, values, mean)
        return values, mean() if mean.cache_info().currsize else values, region

    def _final_values(self, batches: list[Tensor]) -> Array:
        try:
            return self._final.predictions(batches)
        except (RuntimeError, IndexError, ValueError) as error:
            # Only now, since some models take images of any size.
            if (shape := tuple(batches[0].shape[1:])) == self._shape:
                raise
            raise InputError(
                f"The model takes rows of shape {self._shape}, and these have {shape}. Give it such rows, or restore "
                f"{DESCRIPTION} if that was edited."
            ) from error

    def _placed(self, batch: Tensor) -> Tensor:
        # Whole numbers may be tokens to a user's own model.
        return (batch if self._takes_tokens and not batch.is_floating_point() else batch.float()).to(self._device)

    def _chunks(self, batches: Iterable[Tensor]) -> Iterator[list[Tensor]]:
        """The models' inputs, on their device."""
        chunk = []
        for batch in batches:
            with torch.no_grad():
                chunk.append(self._reader.front(self._placed(batch.detach())))
            if chunk[-1].nbytes * len(chunk) >= CHUNK_BYTES:
                yield chunk
                chunk = []
        if chunk:
            yield chunk


def _reader(stored: StoredModel, encoder: Any) -> Reader:
    if encoder is not None and not stored.inputs.get("encoder"):
        raise InputError("This run's model needs no encoder. Leave out encoder=.")
    if "encoder" not in stored.inputs:
        return READERS.get(stored.inputs.get("kind"), Reader)(stored.inputs)
    from automodel.serving.encoded import encoded_reader  # Other runs start sooner without it.

    return encoded_reader(stored, encoder)
