"""The real tables as matrices of numbers."""

import numpy as np
import pandas as pd

from automodel.arrays import Array
from scripts.real_tables import RealTable

SPLITS, LEVEL = 5, 0.9
MOST_TEST_ROWS = 2000


def split_matrix(real: RealTable, seed: int) -> tuple[Array, Array, Array]:
    """The features, standardised by the training rows; then the training and the test rows."""
    # Nothing is tuned here, so the validation rows are tested on too.
    train, validation, test = real.split(seed)
    test = np.append(test, validation)
    features = pd.get_dummies(real.features).astype(float)
    known = features.iloc[train]
    return ((features - known.mean()) / known.std().replace(0, 1)).fillna(0).to_numpy(), train, test[:MOST_TEST_ROWS]
