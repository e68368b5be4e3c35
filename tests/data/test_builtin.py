import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from automodel.data.builtin import digits, idx_images
from automodel.models.networks import convolutional, fully_connected
from tests.toys import assert_identical

DIGITS = digits()


@pytest.mark.parametrize(
    ("build", "width", "count"),
    [(fully_connected, 400, 478_410), (fully_connected, 800, 1_276_810), (fully_connected, 1600, 3_833_610),
     (convolutional, 200, 299_306)],
)  # fmt: skip
def test_the_networks_have_the_papers_sizes(build, width, count):
    model = build((1, 28, 28), 10, width=width, dropout=0.2)
    assert sum(parameter.numel() for parameter in model.parameters()) == count
    assert model(torch.zeros(2, 1, 28, 28)).shape == (2, 10)


def test_real_mnist_has_its_published_counts(mnist_root):
    data = idx_images("mnist", mnist_root, mirrors=[])
    images, labels = data.train.tensors
    assert images.shape == (60_000, 1, 28, 28)
    assert labels[:5].tolist() == [5, 0, 4, 1, 9]
    assert data.test.tensors[1].bincount().tolist() == [980, 1135, 1032, 1010, 982, 892, 958, 1028, 974, 1009]
    assert (images.mean().item(), images.std().item()) == pytest.approx((0, 1), abs=1e-3)


@given(st.floats(0, 0.99), st.integers(1, 1347), st.integers(0, 99))
def test_label_noise_changes_exactly_its_share_of_training_rows(share, size, seed):
    clean = DIGITS.subsample(size, seed)
    noisy = clean.add_label_noise(share, seed)
    assert len(noisy.train) == size
    assert (noisy.train.tensors[1] != clean.train.tensors[1]).sum() == round(share * size)
    assert set(noisy.train.tensors[1].tolist()) <= set(range(10))
    assert_identical(noisy.train.tensors[0], clean.train.tensors[0])
    assert_identical(noisy.test.tensors, digits().test.tensors)


def test_training_validation_and_test_rows_are_disjoint():
    data = DIGITS.hold_out(300, seed=0)
    images = torch.cat([part.tensors[0] for part in (data.train, data.val, data.test)])
    assert (len(data.val), len(images), len(images.unique(dim=0))) == (300, 1797, 1797)
