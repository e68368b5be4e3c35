"""Small tables with several targets and with times, and the words of a report."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd

NUMBERS, TAGS = ["lead (g)", "zinc"], ["wet", "sour", "never"]


def soil(rows=200):
    """Its two numbers are six powers of ten apart."""
    rng = np.random.default_rng(0)
    (rain, acid), noise = rng.normal(size=(2, rows)).round(3), rng.normal(0, 0.1, (2, rows))
    words = ["the", "field", "was", "dug", "near", "a", "hedge", "by", "hand"]
    frame = pd.DataFrame({"rain": rain, "acid": acid, "note": [" ".join(rng.choice(words, 5)) for _ in rain]})
    numbers = [(0.005 + 0.001 * (rain + noise[0])).round(6), (5000 + 1000 * (acid + noise[1])).round()]
    tags = np.array([rain + noise[0] > 0, acid + noise[1] > 0.5, np.zeros(rows)], int)
    return frame.assign(**dict(zip(NUMBERS + TAGS, [*numbers, *tags], strict=True)))


def sales(days=120):
    """Two rows a day, shuffled. The level drifts, and no column says so."""
    rng = np.random.default_rng(0)
    day, price = np.repeat(np.arange(days), 2), rng.normal(size=2 * days).round(3)
    sold = (50 - 10 * price + 5 * np.sin(day / 10) + rng.normal(size=len(day))).round(2)
    frame = pd.DataFrame({"Tag (ä)": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"), "price": price})
    frame = frame.assign(
        sold=sold, busy=np.where(sold > 50, "yes", "no"), left=(100 - sold + rng.normal(size=len(day))).round(2)
    )
    return frame.sample(frac=1, random_state=0, ignore_index=True)


def words_in(report):
    page = Path(report).read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
