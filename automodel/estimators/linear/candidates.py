"""The lasso's and the ridge's fits along a grid of λ, each by the quickest means for the shape of the data."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, eigh_tridiagonal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, lasso_path

from automodel.arrays import Array
from automodel.estimators.linear.paths import GRID_SIZE, L1_GRID, L2_GRID, LassoPath
from automodel.estimators.linear.samples import RotatedSample, Sample, SparseSample

# The lasso's path is linear between its knots, so every third point is solved for and the others lie between.
SOLVED = np.append(np.arange(0, GRID_SIZE - 1, 3), GRID_SIZE - 1)
EXACT_KNOTS = 30  # least-angle regression is the quicker up to about so many
EXACT_SIZE = 50_000  # or with more columns than rows, up to so many numbers
# The screened path ends at so many coefficients for each row. Denser fits are slow, and are the ridge's domain.
SATURATED, SATURATED_IF_MANY, MANY = 0.9, 0.2, 1000
LANCZOS_STEPS = 60
SEED = 0  # Cyclic descent needs none, but would draw one from NumPy's global generator.


@dataclass(frozen=True)
class Candidates:
    """A fit for each point of the grid: a row of coefficients or, if `dual`, the residuals whose gradient they are."""

    values: Any
    dual: bool = False

    def mix(self, shares: Array, sample: Sample | None) -> Array:
        """The coefficients of a mixture of the candidates, or of one mixture for each row of `shares`."""
        mixed = shares @ self.values
        if not self.dual:
            return mixed
        assert sample is not None
        return (sample.features.T @ mixed.T).T


def lasso_candidates(sample: Sample) -> Candidates:
    """π = λΣ|β|, from the λ that leaves no coefficient downward."""
    rows, columns = sample.features.shape
    rotated = isinstance(sample, RotatedSample)
    small = min(rows, columns) <= EXACT_KNOTS or (rows * columns <= EXACT_SIZE and not rotated)
    if small and not isinstance(sample, SparseSample):
        path = LassoPath(sample)
        return Candidates(path.at(path.grid))
    top = np.abs(sample.gradient(np.zeros(columns))).max()
    if top <= 1e-12:
        return Candidates(sparse.csr_array((GRID_SIZE, columns)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        strengths = top * L1_GRID[SOLVED]
        solved = (
            _descend(sample, strengths) if isinstance(sample, RotatedSample) else _descend_screened(sample, strengths)
        )
    between = np.array(
        [np.interp(-L1_GRID, -L1_GRID[SOLVED[: solved.shape[0]]], one) for one in np.eye(solved.shape[0])]
    )
    return Candidates(sparse.csr_array(between.T) @ solved)


def _descend(sample: RotatedSample, strengths: Array) -> Array:
    features, target = np.asfortranarray(sample.features), sample.target
    gram = np.ascontiguousarray(features.T @ features)
    tolerance = float(np.clip(3 * sample.resolution, 1e-9, 1e-4))
    options = {"precompute": gram, "Xy": target @ features, "tol": tolerance, "max_iter": 200, "check_input": False}
    return lasso_path(features, target, alphas=strengths, random_state=SEED, **options)[1].T


def _descend_screened(sample: Sample, strengths: Array) -> Any:
    """Coordinate descent on the few columns that matter. Others join them until the gradient shows that none should."""
    rows, columns = sample.features.shape
    coefficients, fits = np.zeros(columns), []
    pull = np.abs(sample.gradient(coefficients))
    most = min(SATURATED * rows, max(MANY, SATURATED_IF_MANY * rows))
    for strength in strengths:
        chosen = np.flatnonzero(coefficients)
        for attempt in range(10):
            pull[chosen] = 0
            wanting, room = np.flatnonzero(pull > 1.01 * strength), max(100, len(chosen))
            if not len(wanting) and (attempt or not len(chosen)):
                break
            chosen = np.append(chosen[coefficients[chosen] != 0], wanting[np.argsort(-pull[wanting])[:room]])
            coefficients[chosen] = _solve(sample, chosen, strength, coefficients[chosen])
            pull = np.abs(sample.gradient(coefficients))
            if np.count_nonzero(coefficients) >= most:
                break
        fits.append(sparse.csr_array(coefficients[None]))
        if fits[-1].nnz >= most:
            break
    return sparse.vstack(fits, format="csr")


def _solve(sample: Sample, chosen: Array, strength: float, start: Array) -> Array:
    if not isinstance(sample, SparseSample):
        features = np.asfortranarray(sample.features[:, chosen])
        options = {"coef_init": start, "precompute": False, "check_input": False}
        return lasso_path(features, sample.target, alphas=[strength], random_state=SEED, **options)[1][:, 0]
    features = sample.scaled[:, chosen]
    features.indices, features.indptr = features.indices.astype(np.int32), features.indptr.astype(np.int32)
    lasso = Lasso(strength, warm_start=True, max_iter=50, random_state=SEED)
    lasso.coef_ = start
    return lasso.fit(features, sample.target / np.sqrt(sample.weights), sample.weights).coef_


def ridge_candidates(sample: Sample) -> Candidates:
    """π = λΣβ², from the eigenvectors of the Gram matrix of the columns or of the rows, whichever are fewer."""
    rows = len(sample.target)
    if isinstance(sample, RotatedSample):
        curvatures, directions = sample.curvatures, sample.directions
        pull = directions @ (sample.target @ sample.features) / rows
    else:
        if isinstance(sample, SparseSample):
            curvatures, directions = _lanczos(sample)
        else:
            curvatures, vectors = eigh(sample.features @ sample.features.T / rows, check_finite=False, driver="evd")
            directions = vectors.T
        pull = directions @ sample.target / rows
    top = curvatures.max() or 1.0
    shares = pull * (curvatures > 1e-13 * top) / (curvatures + top * L2_GRID[:, None])
    return Candidates(shares @ directions, dual=not isinstance(sample, RotatedSample))


def _lanczos(sample: Sample) -> tuple[Array, Array]:
    """The eigenpairs of the rows' Gram matrix within the space that conjugate gradients would search, for every λ."""
    rows = len(sample.target)
    basis, diagonal, beside = np.zeros((min(LANCZOS_STEPS, rows), rows)), [], []
    vector = sample.target / (np.linalg.norm(sample.target) or 1.0)
    for step in range(len(basis)):
        basis[step] = vector
        image = sample.features @ (sample.features.T @ vector) / rows
        diagonal.append(vector @ image)
        for _ in range(2):  # Once leaves too much rounding error.
            image -= (basis[: step + 1] @ image) @ basis[: step + 1]
        beside.append(np.linalg.norm(image))
        if beside[-1] <= 1e-10 * max(diagonal):
            break
        vector = image / beside[-1]
    curvatures, vectors = eigh_tridiagonal(diagonal, beside[:-1])
    return curvatures, vectors.T @ basis[: len(diagonal)]


CANDIDATES = {"l1": lasso_candidates, "l2": ridge_candidates}
