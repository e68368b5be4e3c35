"""Real MNIST, where it is at hand. No test downloads it."""

import os
from pathlib import Path

NEEDS_MNIST = "needs real MNIST: set AUTOMODEL_DATA to a folder that holds MNIST/raw"
ROOT = Path(os.environ.get("AUTOMODEL_DATA") or "missing").resolve()
FILES = [f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]

if ROOT.exists():
    os.environ["AUTOMODEL_DATA"] = str(ROOT)  # A notebook runs in another folder.


def has_mnist():
    return all((ROOT / "MNIST" / "raw" / name).is_file() for name in FILES)
