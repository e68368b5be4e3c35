import pickle
from itertools import product

import pytest
import torch
from torch import nn
from torch.nn import functional
from torchvision.transforms import v2

from automodel.fitting.regularizers import Batch, Clock
from automodel.fitting.regularizers.augmentation import Generation, are_images
from automodel.fitting.regularizers.dropout import Dropout, dropped
from automodel.fitting.regularizers.soft_targets import SoftTargets
from tests.toys import assert_identical

IMAGES = torch.randn(40, 3, 9, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("progress", "size"), [(0.0, 0.1), (0.5, 0.1), (0.75, 0.05), (1.0, 0.0)])
def test_a_warp_is_torchs_affine_resampling_and_fades(progress, size):
    maps = torch.eye(2, 3) + size * torch.randn(40, 2, 3, generator=torch.Generator().manual_seed(7))
    grid = functional.affine_grid(maps, IMAGES.shape, align_corners=False)
    expected = functional.grid_sample(IMAGES, grid, padding_mode="border", align_corners=False)
    torch.testing.assert_close(Generation(0.1).apply(IMAGES, 7, Clock(progress).fading), expected, atol=1e-4, rtol=0)


def test_about_half_of_the_rows_are_mirrored():
    made = Generation(mirror=True).apply(IMAGES, 0)
    mirrored, kept = ((made - other).abs().amax(dim=(1, 2, 3)) < 1e-4 for other in (IMAGES.flip(-1), IMAGES))
    assert (mirrored ^ kept).all()
    assert 12 <= mirrored.sum() <= 28


def test_a_users_transform_follows_the_seed_and_leaves_the_global_stream_alone():
    def made(seed, strength=1.0):
        return Generation(own=True).apply(IMAGES, seed, strength, v2.RandomRotation(40))

    before = torch.get_rng_state()
    assert_identical(made(1), made(1))
    assert not torch.equal(made(1), made(2))
    assert made(1, strength=0.0) is IMAGES
    assert_identical(torch.get_rng_state(), before)


def test_only_images_are_taken_for_images():
    others = [IMAGES[:, 0], IMAGES.long(), torch.zeros(4, 30, 9, 9), torch.zeros(4, 1, 2, 50), {"x": IMAGES}]
    assert are_images(IMAGES)
    assert not any(map(are_images, others))


def test_a_crop_is_a_window_on_the_padded_image():
    images = torch.randn(200, 1, 16, 24, generator=torch.Generator().manual_seed(0))
    made, padded = Generation(crop=True).apply(images, 0), functional.pad(images, (3, 3, 2, 2), "replicate")
    windows = [padded[..., top : top + 16, left : left + 24] for top, left in product(range(5), range(7))]
    matches = torch.stack([(made - window).abs().amax(dim=(1, 2, 3)) < 1e-3 for window in windows])
    assert (matches.sum(dim=0) == 1).all()
    assert matches.any(dim=1).sum() > 30


@pytest.mark.parametrize("rate", [0.0, 0.2, 0.35])
def test_dropout_drops_its_share_and_keeps_the_mean(rate):
    found = dropped(torch.ones(301, 333), rate)
    assert (found == 0).float().mean() == pytest.approx(rate, abs=0.01)
    assert found.mean() == pytest.approx(1, abs=0.01)
    assert len(found.unique()) == 1 + bool(rate)


def test_dropout_acts_in_training_alone_and_leaves_the_model_as_it_was():
    model, inputs, clock = nn.Sequential(nn.Linear(4, 64), nn.Linear(64, 2)), torch.randn(8, 4), Clock()
    expected, names = model(inputs), list(model.state_dict())
    (handle,) = Dropout().on_model(0.35, model, clock)
    assert not torch.equal(model(inputs), expected)
    assert list(model.state_dict()) == names
    assert_identical(pickle.loads(pickle.dumps(model)).eval()(inputs), expected)
    clock.progress = 1.0
    assert_identical(model(inputs), expected)
    clock.progress = 0.0
    handle.remove()
    assert_identical(model(inputs), expected)


def test_labels_are_replaced_as_often_as_soft_targets_lean():
    given, future = torch.zeros(20_000), torch.ones(20_000)
    soft, hard = (SoftTargets().on_batch(0.7, Batch(None, given, future, kind, 0, Clock())) for kind in (True, False))
    torch.testing.assert_close(soft.targets, torch.full_like(given, 0.7))
    assert hard.targets.unique().tolist() == [0, 1]
    assert hard.targets.mean() == pytest.approx(0.7, abs=0.01)
