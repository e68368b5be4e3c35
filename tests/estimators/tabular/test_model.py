"""The fitted ensemble as a module: stored, copied, moved, exported and called from threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from automodel.estimators.tabular import posing, stacking
from automodel.estimators.tabular.ensemble import fit_ensemble
from automodel.estimators.tabular.networks import NetworkOptions
from automodel.estimators.tabular.targets import Numbers
from automodel.models.ensemble.model import Ensemble
from tests.estimators.tabular.problems import several_labels, several_numbers, waves

pytestmark = pytest.mark.usefixtures("quick")
SHORT = NetworkOptions(width=4, epochs=2)
ROWS = torch.from_numpy(np.vstack([waves(100)[0], 3 * waves(900, seed=1)[0]]))


def fit(inputs, targets, outputs=1, **options):
    return fit_ensemble(inputs, targets, outputs, SHORT, seed=0, folds=2, **options)


def keep_every_model(monkeypatch):
    monkeypatch.setattr(stacking, "stack_weights", lambda each, *_: np.ones(len(each)) / len(each))
    monkeypatch.setattr(stacking, "_worth_their_time", lambda _, candidates: candidates)


@pytest.fixture(params=["skewed numbers", "classes", "several labels", "several numbers"])
def model(request, monkeypatch):
    """With every kind of model in it. One class is never seen."""
    keep_every_model(monkeypatch)
    if request.param == "classes":
        inputs, labels = waves(100, 3)
        return fit(inputs, labels + (labels > 0), 4).model
    if request.param == "several labels":
        monkeypatch.setattr(
            posing,
            "_ranges",
            lambda problem, both=posing._ranges: dict.fromkeys("ab", both(problem)["within their range"]),
        )
        return fit(*several_labels(100)[:2], 3, task="multilabel", order=np.arange(100)).model
    if request.param == "several numbers":
        monkeypatch.setattr(Numbers, "scales", lambda *args, both=Numbers.scales: dict([both(*args).popitem()]))
        return fit(*several_numbers(100), 3, task="regression").model
    inputs, target = waves(100)
    return fit(inputs, np.exp(2 * target)).model


class SinglePrecision(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64
        return result


def test_it_is_the_same_when_stored_copied_or_shared_and_runs_on_any_device(model):
    expected, loaded = model(ROWS), Ensemble()
    loaded.load_state_dict(model.state_dict())
    for same in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(same(ROWS), expected)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.cat(list(pool.map(model, ROWS.split(100)))), expected)
    assert model(ROWS[:0]).shape == (0, expected.shape[1])
    with SinglePrecision():
        assert loaded.to("meta")(ROWS.to("meta")).shape == expected.shape


@pytest.mark.filterwarnings("ignore")
def test_an_export_takes_any_number_of_rows(model):
    program = torch.export.export(model, (ROWS[:3],), dynamic_shapes=({0: torch.export.Dim("rows")},)).module()
    for rows in (ROWS[:1], ROWS):
        torch.testing.assert_close(program(rows), model(rows), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_predictions_keep_the_sign_that_all_targets_have(sign):
    inputs, _ = waves(200)
    fitted, loaded = fit(inputs, sign * (1 + inputs[:, 0] + inputs[:, 1]).clip(0).astype(float)), Ensemble()
    loaded.load_state_dict(fitted.model.state_dict())
    target, outputs = fitted.target, loaded(ROWS)
    for found in (fitted.imputation.predictions, target.decode(outputs), target.centre + target.unit * outputs):
        assert 0 <= (sign * found).min() < 1e-5
    assert fit(inputs, inputs[:, 0]).imputation.predictions.min() < -1


def test_features_learnt_from_the_targets_are_learnt_anew_for_each_fold(monkeypatch):
    keep_every_model(monkeypatch)
    target, weights = np.random.default_rng(0).normal(size=200), np.arange(200) % 5 > 0
    leak = target[:, None].astype(np.float32)

    def fold_features(rows):
        assert weights[rows].all()
        return np.where(np.isin(np.arange(200), rows)[:, None], leak, 0)

    leaky, honest = (fit(leak, target, weights=weights, fold_features=one) for one in (None, fold_features))
    assert leaky.error_scale < 0.7 < 0.9 < honest.error_scale
    assert len(np.unique(honest.imputation.predictions[weights].round(4))) == 2
