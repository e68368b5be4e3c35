import numpy as np
import pandas as pd

from automodel.data.tables.frames import learn_frame
from tests.data.samples import shop
from tests.data.tables.helpers import load


def test_a_frame_is_encoded_as_its_file_would_be():
    splits, frame = load(), shop().drop(columns="price")
    rows = frame.iloc[splits.places["row"] - 2]
    encoding = learn_frame(rows, splits.train.tensors[1].numpy()).encoding
    np.testing.assert_allclose(encoding.encode(rows.iloc[:, ::-1])[0], splits.train.tensors[0], atol=1e-6)


def test_a_columns_type_settles_its_kind():
    columns = {
        "x": range(12),
        "X": pd.Categorical([1, 2, None] * 4),
        "zip": pd.array([1, 2, 3, None] * 3, "Int64"),
        "id": range(12),
        "wait": pd.to_timedelta(np.arange(12), "h"),
        "when": pd.date_range("2024", periods=12, tz="Asia/Tokyo"),
        7: [True, False] * 6,
    }
    encoding = learn_frame(frame := pd.DataFrame(columns), np.arange(12.0)).encoding
    assert list(encoding.kinds.values()) == ["number", "category", "number", "identifier", "number", "date", "category"]
    np.testing.assert_array_equal(encoding.encode(frame[2:4])[0], encoding.encode(frame)[0][2:4])
