"""nbmake runs the notebooks as tests, at the small sizes that their first code cells' metadata give."""

import pytest

from tests.real_data import NEEDS_MNIST, has_mnist


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name == "5-mnist-weights.ipynb" and not has_mnist():
            item.add_marker(pytest.mark.skip(reason=NEEDS_MNIST))
