from functools import partial

import pytest

from automodel.estimators.tabular import boosting, estimators, forest
from automodel.estimators.tabular.networks import NetworkOptions


@pytest.fixture
def quick(monkeypatch):
    """Every kind of model still takes part, but with two folds, few trees and short runs."""
    monkeypatch.setattr(estimators, "NetworkOptions", partial(NetworkOptions, width=8, epochs=2))
    monkeypatch.setattr(estimators, "fit_ensemble", partial(estimators.fit_ensemble, folds=2))
    monkeypatch.setattr(boosting, "STAGES", (2,))
    monkeypatch.setattr(boosting, "MOST_ROUNDS", 4)
    monkeypatch.setattr(forest, "FOLD_TREES", 3)
    monkeypatch.setattr(forest, "FINAL_TREES", 3)
