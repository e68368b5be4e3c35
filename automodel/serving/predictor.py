"""Predictions from a run folder, with prediction sets and intervals."""

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.data.text import beside
from automodel.errors import InputError, check_choice, check_number
from automodel.serving.inputs import BATCH, OUT_OF_RANGE, READING_OPTIONS, NewData, read_inputs
from automodel.serving.stored import BUILDERS, Member, StoredModel
from automodel.uncertainty.conformal import Forecast

log = logging.getLogger(__name__)

CHUNK_BYTES = 64 << 20  # of input, for each turn through all the models


class Predictor:
    """A finished run's model. Opening the folder runs no code from it.

    Args:
        run: The run folder.
        model_fn: Builds the model, for a run whose model is not one of this package's. For the imputers it is called
            with the run's `imputation.model` as keywords.
    """

    def __init__(self, run: str | os.PathLike[str], *, model_fn: Callable[..., nn.Module] | None = None) -> None:
        self._stored = StoredModel.load(Path(run).expanduser())

        def build(changes: dict[str, Any]) -> nn.Module:
            return (self._stored.build(**changes) if model_fn is None else model_fn(**changes)).eval()

        self._loaded: dict[nn.Module, Member] = {}
        self._final_model = build({})
        self._imputer_model = build(changes) if (changes := self._stored.imputer_changes) else self._final_model

    @property
    def classes(self) -> list[str]:
        """The classes' names; none for regression."""
        return list(self._stored.classes)

    def predict(
        self, data: NewData | Tensor, level: float = 0.9, interval: str = "conformal", **reading: Any
    ) -> pd.DataFrame:
        """A row for each row or image of `data`, in its order and with its identifiers.

        Args:
            data: A table's path, a DataFrame, the path of an image or a folder of them, or the model's own input.
            level: How often the set or interval should hold the truth.
            interval: "conformal" comes from the out-of-fold errors. "mixture" is the paper's, from the imputers.
            reading: How to read a table that is ambiguous: sheet, encoding, delimiter, decimal, dayfirst, missing,
                not_missing, header.
        """
        check_number("level", level, positive=True, below=1)
        check_choice("interval", interval, ("conformal", "mixture"))
        if interval == "mixture" and self.classes:
            warnings.warn(
                "interval=mixture is not used: it is for numbers, and this run predicts classes.", stacklevel=2
            )
        for name in reading:
            check_choice("option", name, READING_OPTIONS)
        batches: Iterable[Tensor]
        if isinstance(data, Tensor):
            places, batches = pd.DataFrame(index=range(len(data))), data.split(BATCH)
        else:
            places, batches = read_inputs(data, self._stored.inputs, reading)
        forecast = self.forecast(batches, level, interval)
        if forecast.region is None:
            log.warning("Only a run with method=am has out-of-fold predictions, so there are no sets or intervals.")
        flags = {OUT_OF_RANGE: places.pop(OUT_OF_RANGE).to_numpy()} if OUT_OF_RANGE in places else {}
        columns = self._stored.task.columns(forecast.values, forecast.region, self.classes)
        return beside(places, pd.DataFrame(columns | flags, index=places.index))

    def values(self, batches: Iterable[Tensor]) -> Array:
        """Class probabilities or numbers, from batches of the model's own input. It runs the final model alone."""
        return np.concatenate([self._run(self._stored.final, chunk) for chunk in _chunks(batches)])

    def forecast(self, batches: Iterable[Tensor], level: float, interval: str = "conformal") -> Forecast:
        """As `predict`, but from batches of the model's own input, and in arrays."""
        parts = [self._forecast_chunk(chunk, level, interval) for chunk in _chunks(batches)]
        regions = [part.region for part in parts if part.region is not None]
        return Forecast(np.concatenate([part.values for part in parts]), np.concatenate(regions) if regions else None)

    def _forecast_chunk(self, batches: list[Tensor], level: float, interval: str) -> Forecast:
        values = self._run(self._stored.final, batches)
        task, regions = self._stored.task, self._stored.regions
        if regions is None:
            return Forecast(values, None)
        imputers = self._stored.imputers or [self._stored.final]
        imputed = (self._run(member, batches) for member in imputers)
        if interval == "mixture" and interval in task.region_kinds:
            scales = np.array([member.scale for member in imputers])
            return Forecast(values, task.mixture_region(list(imputed), scales, level))
        features = torch.cat(batches).double().numpy() if regions.needs_features else None
        calibrated = partial(regions.region, level=level, features=features)
        return Forecast(values, task.region(calibrated, values, lambda: reduce(np.add, imputed) / len(imputers)))

    @torch.no_grad()
    def _run(self, member: Member, batches: list[Tensor]) -> Array:
        model = self._final_model if member is self._stored.final else self._imputer_model
        if self._loaded.get(model) is not member:
            self._loaded.pop(model, None)
            try:
                model.load_state_dict(member.state)
            except (RuntimeError, KeyError) as error:
                raise InputError(f"The run's weights do not fit its model: {error}") from error
            self._loaded[model] = member
        # Whole numbers may be tokens to a user's own model.
        built_in = self._stored.architecture.get("_target_") in BUILDERS
        inputs = (batch.float() if built_in or batch.is_floating_point() else batch for batch in batches)
        outputs = torch.cat([model(batch) for batch in inputs]).double().numpy()
        return softmax(outputs, axis=1) if self.classes else member.centre + member.unit * outputs.reshape(-1)


def _chunks(batches: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    chunk = []
    for batch in batches:
        chunk.append(batch)
        if batch.nbytes * len(chunk) >= CHUNK_BYTES:
            yield chunk
            chunk = []
    if chunk:
        yield chunk
