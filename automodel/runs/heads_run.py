"""A run whose model is the heads on frozen features: `experiment=photos` and `experiment=text`."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from automodel.data.splits import DataSplits
from automodel.errors import InputError, check_integer
from automodel.fitting.heads.fit import fit_heads
from automodel.fitting.heads.texts import TextFeatures
from automodel.fitting.tasks import TASKS
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.features import BATCH, Encoding
from automodel.models.heads import Features
from automodel.runs.encoders import encoder_device, encoding_for
from automodel.runs.outcome import Outcome
from automodel.runs.report.wording import shares_text
from automodel.runs.settings import Config
from automodel.serving.stored import Member

log = logging.getLogger(__name__)


class HeadsRun:
    """Fits the heads. The settings are checked first, so that a mistake leaves no folder."""

    def __init__(self, config: Config, splits: DataSplits, encoder: Encoder | None) -> None:
        self.config, self.splits, self.encoder = config, splits, encoder
        check_integer("imputation.folds", config.imputation.folds, 2)
        self.device = encoder_device(config)
        self.is_text = splits.texts is not None and bool(splits.texts.shape[1])
        if not self.is_text and splits.source.inputs.get("kind") != "images":
            raise InputError(
                "model=heads learns from text or from a folder of photos, and this data has neither. If a column holds "
                "text, name it, as in data.texts=[review]. For other tables, use experiment=table."
            )

    def fit(self) -> Outcome:
        """The features are cached, so a run that was interrupted encodes only the rest."""
        start, config, splits = time.perf_counter(), self.config, self.splits
        parts = {name: part for name in ("train", "val", "test") if (part := getattr(splits, name)) is not None}
        encoding = encoding_for(config)
        if self.encoder is not None:
            self.encoder.to(self.device)
        features, vocabularies = (self._texts if self.is_text else self._photos)(list(parts.values()), encoding)
        targets, rows = TASKS[splits.task].as_array(splits.train.tensors[1]), len(splits.train)
        options: dict[str, Any] = {"weights": splits.weights, "groups": splits.groups, "order": splits.order}
        options |= {"folds": config.imputation.folds, "seed": config.seed}
        fitted = fit_heads(features[:rows], targets, splits.task, splits.classes, **options)
        log.info("The heads are %s.", shares_text(fitted.model_weights))

        inputs = fitted.model.inputs(features).split(list(map(len, parts.values())))
        parts = {name: TensorDataset(x, part.tensors[1]) for (name, part), x in zip(parts.items(), inputs, strict=True)}
        about = {"encoder": self.encoder and self.encoder.description()}
        # Without names for the features, the report fits no linear model to them. The heads hold the best one.
        source = replace(splits.source, inputs=splits.source.inputs | about, feature_names=())
        final = Member(fitted.model.state_dict() | vocabularies, **fitted.units)
        return Outcome(
            final,
            {"model_weights": fitted.model_weights, "seconds": time.perf_counter() - start, **about},
            fitted.imputation,
            device=self.device,
            encoded=replace(splits, **parts, source=source, scoring=None),
            encoder=self.encoder,
        )

    def _photos(self, parts: list[TensorDataset], encoding: Encoding) -> tuple[Features, dict[str, torch.Tensor]]:
        assert self.encoder is not None
        mean, std = (self.splits.source.inputs[name] for name in ("mean", "std"))
        batches = ((images * std + mean) / 255 for part in parts for images, _ in DataLoader(part, BATCH))
        return Features(encoding.images(self.encoder, batches, sum(map(len, parts)))), {}

    def _texts(self, parts: list[TensorDataset], encoding: Encoding) -> tuple[Features, dict[str, torch.Tensor]]:
        texts, weights = self.splits.texts, self.splits.weights
        assert texts is not None
        counted = np.arange(len(self.splits.train)) if weights is None else np.flatnonzero(weights)
        text_features = TextFeatures.fit(texts.iloc[counted].to_dict("list"), self.encoder)
        columns = torch.cat([part.tensors[0] for part in parts]).numpy()
        return text_features(texts.to_dict("list"), columns, encoding), text_features.tensors()
