from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from automodel.data import images
from automodel.data.images import load_images, read_image
from automodel.networks.rows import read_rows
from tests.data.samples import swatches

GREY = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6)


@pytest.mark.parametrize("form", ["L", "RGB", "RGBA", "LA", "P", "CMYK", "16-bit", "rotated"])
def test_every_kind_of_image_gives_the_same_pixels(form):
    path, exif = Path("image.TIF" if form == "CMYK" else "image.PNG"), Image.Exif()
    if form == "rotated":
        image, exif[0x0112] = Image.fromarray(np.rot90(GREY)), 6
    else:
        image = (
            Image.fromarray(GREY.astype(np.uint16) * 257) if form == "16-bit" else Image.fromarray(GREY).convert(form)
        )
    image.save(path, exif=exif)
    np.testing.assert_array_equal(read_image(path, (3, 4, 6)), [GREY] * 3)


def test_what_is_transparent_is_white():
    Image.new("RGBA", (2, 2), (9, 9, 9, 0)).save("clear.png")
    assert (read_image(Path("clear.png"), (3, 2, 2)) == 255).all()


def test_a_folder_is_streamed_and_its_clutter_passed_over(caplog):
    root = swatches(Path("photos"))
    (root / "red/0.png").rename(root / "red/0.PNG")
    (root / ".cache").mkdir()
    for name in (".DS_Store", "red/._1.png", "red/Thumbs.db", ".cache/a.png", "red/notes.txt"):
        (root / name).write_text("junk")
    splits = load_images("photos", size=16)
    assert (splits.source.class_names, len(splits.train), len(splits.test)) == (["green", "red"], 19, 5)
    for (pixels, label), path in zip((splits.train[row] for row in range(19)), splits.places["path"], strict=True):
        assert pixels.mean(dim=(1, 2)).argmax() == 1 - label == ("green" in path)
    assert read_rows(splits.train, "set").inputs is None
    assert "notes.txt" in caplog.text
    assert "Thumbs" not in caplog.text


def test_bad_images_and_folders_are_named(monkeypatch):
    root = swatches(Path("photos"))
    with pytest.raises(ValueError, match="folder of its own"):
        load_images("photos/red")
    (root / "red/3.png").write_bytes((root / "red/3.png").read_bytes()[:200])
    with pytest.raises(ValueError, match=r"red.3\.png"):
        load_images("photos")
    monkeypatch.setattr(images, "MAX_PIXELS", 100)
    with pytest.raises(ValueError, match="more than 100 pixels"):
        load_images("photos")
