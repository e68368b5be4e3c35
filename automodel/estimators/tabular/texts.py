"""The heads on a table's texts, for `AMClassifier` and `AMRegressor`: alone, or averaged with the ensemble."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from automodel.arrays import Array
from automodel.data.tables.encoding import feature_spans
from automodel.data.tables.frames import LearntFrame
from automodel.estimators.common import single_threaded
from automodel.fitting.heads.fit import FittedHeads, fit_heads
from automodel.fitting.heads.imputing import AnyEncoder
from automodel.fitting.heads.targets import as_columns, standardised
from automodel.fitting.heads.texts import TextFeatures, Texts
from automodel.imputation.folding import Folding
from automodel.imputation.predictive import Predictive
from automodel.imputation.record import Imputation
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.features import Encoding
from automodel.models.encoders.loading import load_encoder
from automodel.selection.stacking import stack_weights


@dataclass(frozen=True)
class TextModel:
    """`others` are the places of the features that come from no text. `share` is the heads' part in a prediction.

    A pickle names a pretrained encoder, with its revision, and does not hold its weights.
    """

    text_features: TextFeatures
    heads: FittedHeads
    others: Array
    share: float = 1.0

    @classmethod
    @single_threaded
    def fit(
        cls,
        encoder: AnyEncoder | None,
        rows: LearntFrame,
        targets: Array,
        task_name: str,
        outputs: int,
        weights: Array,
        device: str | torch.device,
        **options: Any,
    ) -> Self:
        """From the rows as the estimators have read them. `options` are those of `fit_heads`."""
        columns, others = rows.encoding.columns, np.ones(rows.features.shape[1], bool)
        for column, span in zip(columns, feature_spans(columns), strict=True):
            others[span] = column["kind"] != "text"
        model = encoder if encoder is None or callable(encoder) else load_encoder(encoder, kind="text").to(device)
        counted = {name: np.array(column, object)[weights > 0].tolist() for name, column in rows.texts.items()}
        text_features = TextFeatures.fit(counted, model)
        features = text_features(rows.texts, rows.features[:, others], Encoding())
        heads = fit_heads(features, targets, task_name, outputs, weights=weights, **options)
        return cls(text_features, heads, others)

    def averaged_with(self, ensemble: Imputation, weights: Array, folding: Folding) -> tuple[Self, Imputation]:
        """With the share that out-of-fold predictions give it beside the ensemble, and the imputation of the two."""
        task, rows = self.heads.task, np.flatnonzero(folding.counted)[folding.judged]
        both = [standardised(task, each.predictions[rows]) for each in (self.heads.imputation, ensemble)]
        truth = standardised(task, as_columns(task, ensemble.targets[rows], both[0].shape[1]))
        share = float(stack_weights(both, truth, weights[rows])[0])
        average = share * self.heads.imputation.predictions + (1 - share) * ensemble.predictions

        def around(some: Array) -> Predictive:
            return task.predictive(average[some], average[rows], ensemble.targets[rows])

        return replace(self, share=share), folding.imputation(around(rows), ensemble.targets, around)

    def predict(self, texts: Texts, features: Array) -> Array:
        """Class probabilities, or numbers."""
        return self.heads.predict(self.text_features(texts, features[:, self.others], Encoding()))

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(encoder := self.text_features.encoder, Encoder):
            return vars(self)
        return vars(self) | {"text_features": replace(self.text_features, encoder=None), "named": encoder.description()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if named := vars(self).pop("named", None):
            vars(self)["text_features"] = replace(self.text_features, encoder=load_encoder(**named, kind="text"))
