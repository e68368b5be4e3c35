"""Small tables and image folders, made for the tests."""

import numpy as np
import pandas as pd
from PIL import Image


def shop(rows=40, seed=0):
    rng = np.random.default_rng(seed)
    size, town = np.round(rng.uniform(1, 9, rows), 2), rng.choice(["Zürich", "Bern", "St. Gallen"], rows)
    price = np.round(1000 + 100 * size + 200 * (town == "Bern") + rng.normal(0, 30, rows), 1)
    return pd.DataFrame(
        {
            "order id": [f"A{number:03}" for number in range(rows)],
            "Größe": np.where(np.arange(rows) % 13 == 5, np.nan, size),
            "town": town,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, rows), "D"),
            "price": price,
            "grade": np.where(size > 5, "Large", "Small"),
        }
    )


def swatches(root, each=12, side=20):
    """A class is a colour."""
    rng = np.random.default_rng(0)
    for channel, name in enumerate(["red", "green"]):
        (root / name).mkdir(parents=True)
        for number in range(each):
            pixels = rng.integers(0, 60, (side + number, side, 3)) + 180 * np.eye(3, dtype=int)[channel]
            Image.fromarray(pixels.astype(np.uint8)).save(root / name / f"{number}.png")
    return root
