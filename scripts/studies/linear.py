"""Section 5.2, at the defaults: model error and coverage against scikit-learn's cross-validated estimators."""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import ElasticNetCV, LassoCV, RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from automodel import AMLinearRegression
from automodel.arrays import Array
from scripts.gasoline import read_gasoline
from scripts.store import Store
from scripts.tables import mean_and_error, table

COLUMNS = 500
SETTINGS = list(product((0.3, 0.6, 0.9), (0.3, 1, 3)))
PEERS = {
    "LassoCV": LassoCV,
    "RidgeCV": partial(RidgeCV, np.geomspace(1e-3, 1e5, 60)),
    "ElasticNetCV": ElasticNetCV,
}
# With more columns than rows, the weak end of the default grid takes most of the time.
SIMULATION_PEERS = {**PEERS, "ElasticNetCV": partial(ElasticNetCV, eps=5e-3, alphas=50)}


def variance(coefficients: Array) -> float:
    """β′Σβ, for unit variances and all correlations 0.5."""
    return float(coefficients @ coefficients + coefficients.sum() ** 2) / 2


def draw_rows(coefficients: Array, signal: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """100 training rows, then 1,000 new ones."""
    features = (rng.normal(size=(1100, COLUMNS)) + rng.normal(size=(1100, 1))) / math.sqrt(2)
    return features, rng.normal(features @ coefficients, math.sqrt(variance(coefficients) / signal))


def simulate(density: float, signal: float, seed: int) -> tuple[Array, Array, Array]:
    rng, active = np.random.default_rng([seed, round(10 * density), round(10 * signal)]), math.ceil(100**density)
    coefficients = np.append(rng.laplace(size=active), np.zeros(COLUMNS - active))
    return *draw_rows(coefficients, signal, rng), coefficients


def coverage(intervals: Array, target: Array) -> float:
    return float(np.mean((intervals[:, 0] <= target) & (target <= intervals[:, 1])))


def errors(make: Any, density: float, signal: float, repeats: int) -> dict[str, Any]:
    found, covered = [], []
    for seed in range(repeats):
        features, target, coefficients = simulate(density, signal, seed)
        model = make()
        if isinstance(model, AMLinearRegression):
            model.set_params(random_state=seed)
        found.append(variance(model.fit(features[:100], target[:100]).coef_ - coefficients))
        if isinstance(model, AMLinearRegression):
            covered.append(coverage(model.predict_interval(features[100:]), target[100:]))
    return {"error": mean_and_error(found), "coverage": float(np.mean(covered)) if covered else None}


def real_data() -> dict[str, tuple[Array, Array]]:
    features, target = datasets.load_diabetes(return_X_y=True)
    wine = datasets.load_wine().data
    return {
        "Gasoline, 60 × 401": read_gasoline(),
        "Diabetes, 442 × 10": (features, target),
        "Diabetes with cubic terms, 150 × 285": (
            PolynomialFeatures(3, include_bias=False).fit_transform(features[:150]),
            target[:150],
        ),
        "Wine's alcohol, 178 × 12": (wine[:, 1:], wine[:, 0]),
    }


def real_errors(features: Array, target: Array) -> dict[str, float]:
    models = {"AM": AMLinearRegression(random_state=0)}
    models |= {name: make_pipeline(StandardScaler(), make()) for name, make in PEERS.items()}
    splits = [KFold(5, shuffle=True, random_state=seed) for seed in range(3)]
    return {
        name: math.sqrt(np.mean([(cross_val_predict(model, features, target, cv=cv) - target) ** 2 for cv in splits]))
        for name, model in models.items()
    }


def run(store: Store, repeats: int = 40) -> str:
    def measure(name: str, make: Any, setting: tuple[float, float], count: int) -> dict[str, Any]:
        return store.get(f"{name} {setting[0]} {setting[1]}", partial(errors, make, *setting, count))

    lines, ratios = [], []
    for setting in SETTINGS:
        ours = measure("AM", AMLinearRegression, setting, repeats)
        peers = [measure(name, make, setting, repeats)["error"] for name, make in SIMULATION_PEERS.items()]
        ratios.append(ours["error"][0] / min(peers[0][0], peers[1][0]))
        lines.append([*map(str, setting), ours["error"], *peers, ratios[-1], ours["coverage"]])
    real = [[name, *store.get(name, partial(real_errors, *data)).values()] for name, data in real_data().items()]
    return "\n\n".join(
        [
            table(["a", "τ", "AM", *PEERS, "AM over the better of the first two", "Coverage"], lines),
            f"The geometric mean of the ratios is {math.exp(np.mean(np.log(ratios))):.2f}.",
            table(["RMSE", "AM", *PEERS], real),
        ]
    )
