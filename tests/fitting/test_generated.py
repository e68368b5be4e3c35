import pytest
import torch
from torch.nn import functional
from torchvision.transforms import v2

from automodel.fitting.generated import Generation, are_images
from tests.toys import assert_identical

IMAGES = torch.randn(40, 3, 9, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("progress", "size"), [(0.0, 0.1), (0.5, 0.1), (0.75, 0.05), (1.0, 0.0)])
def test_a_warp_is_torchs_affine_resampling_and_fades(progress, size):
    maps = torch.eye(2, 3) + size * torch.randn(40, 2, 3, generator=torch.Generator().manual_seed(7))
    grid = functional.affine_grid(maps, IMAGES.shape, align_corners=False)
    expected = functional.grid_sample(IMAGES, grid, padding_mode="border", align_corners=False)
    torch.testing.assert_close(Generation(0.1).apply(IMAGES, 7, progress), expected, atol=1e-4, rtol=0)


def test_about_half_of_the_rows_are_mirrored():
    made = Generation(mirror=True).apply(IMAGES, 0)
    mirrored, kept = ((made - other).abs().amax(dim=(1, 2, 3)) < 1e-4 for other in (IMAGES.flip(-1), IMAGES))
    assert (mirrored ^ kept).all()
    assert 12 <= mirrored.sum() <= 28


def test_a_users_transform_follows_the_seed_and_leaves_the_global_stream_alone():
    def made(seed, progress=0.0):
        return Generation(own=True).apply(IMAGES, seed, progress, v2.RandomRotation(40))

    before = torch.get_rng_state()
    assert_identical(made(1), made(1))
    assert not torch.equal(made(1), made(2))
    assert made(1, progress=1.0) is IMAGES
    assert_identical(torch.get_rng_state(), before)


def test_only_images_are_taken_for_images():
    others = [IMAGES[:, 0], IMAGES.long(), torch.zeros(4, 30, 9, 9), torch.zeros(4, 1, 2, 50), {"x": IMAGES}]
    assert are_images(IMAGES)
    assert not any(map(are_images, others))
