from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from automodel.data import images
from automodel.data.images import load_images, read_image
from automodel.fitting.rows import read_rows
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


def sizes(splits):
    return splits.source.class_names, len(splits.train), splits.val and len(splits.val), len(splits.test)


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("train", "valid"),
        ("Training", "Testing"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("petsTrain_v2", "petsTest_v2"),
    ],
)
def test_folders_named_as_a_split_are_the_split(train, test):
    swatches(Path("photos", train))
    swatches(Path("photos", test), each=2, side=40)
    splits = load_images("photos")
    assert sizes(splits) == (["green", "red"], 24, None, 4)
    assert all(Path(path).is_relative_to(Path("photos", train)) for path in splits.places["path"])


def test_a_split_in_three_with_a_class_that_training_lacks_and_copies():
    for part, each in (("train", 12), ("val", 3), ("test", 2)):
        swatches(Path("photos", part), each)
    Path("photos/test/green").rename("photos/test/blue")
    splits = load_images("photos")
    assert (*sizes(splits), splits.unknown_label_share) == (["green", "red"], 24, 6, 2, 0.5)
    assert "'blue' (2)" in splits.source.warnings[0]
    assert "Duplicate images: 5 " in splits.source.warnings[1]


def test_a_split_under_other_names_is_pointed_out():
    for part in ("seen", "unseen"):
        swatches(Path("photos", part), each=3)
    assert "each holds the folders green, red" in load_images("photos").source.warnings[0]


def test_a_class_may_be_called_train():
    root = swatches(Path("photos"))
    (root / "red").rename(root / "train")
    assert load_images("photos").source.class_names == ["green", "train"]
    (root / "green").rename(root / "test")
    with pytest.raises(ValueError, match=r"split into test, train.*data\.labels"):
        load_images("photos")


@pytest.fixture
def labels():
    files = sorted(swatches(Path("photos")).rglob("*.png"))
    for number, file in enumerate(files):
        file.rename(f"photos/{number}.png")
    return pd.DataFrame(
        {"file": [f"{number}.png" for number in range(24)], "hue": [file.parent.name for file in files]}
    )


@pytest.mark.parametrize("form", ["names", "stems", "windows paths", "no header", "more columns"])
def test_labels_from_a_table(labels, form):
    names = {"stems": range(24), "windows paths": "C:\\data\\photos\\" + labels.file}.get(form, labels.file)
    table = labels.assign(file=names).iloc[::-1, ::-1]
    more = {"target": "hue"} if form == "more columns" else {}
    (table.assign(by="me") if more else table).to_csv("labels.csv", index=bool(more), header=form != "no header")
    splits = load_images("photos", labels="labels.csv", **more)
    assert sizes(splits) == (["green", "red"], 19, None, 5)
    assert all(
        pixels.mean(dim=(1, 2)).argmax() == 1 - label for pixels, label in map(splits.train.__getitem__, range(19))
    )


def test_labels_from_a_json_object(labels):
    labels.set_index("file").hue.to_json("labels.json")
    assert sizes(load_images("photos", labels="labels.json")) == (["green", "red"], 19, None, 5)


def test_a_table_may_give_numbers_and_the_split(labels):
    labels.assign(hue=np.arange(24) / 7, part=["train"] * 20 + ["test"] * 4).to_csv("labels.csv", index=False)
    splits = load_images("photos", labels="labels.csv")
    assert splits.task == "regression"
    np.testing.assert_allclose(splits.test.tensors[1], np.arange(20, 24) / 7)


def test_what_a_table_and_a_folder_do_not_share_is_named(labels):
    labels.replace("3.png", "gone.png").to_csv("labels.csv", index=False)
    said = " ".join(load_images("photos", labels="labels.csv").source.warnings)
    assert "'gone.png', and are left out: 5" in said
    assert f"have no label, and are passed over: {Path('photos/3.png')}" in said
    labels.replace("20.png", "3.png").to_csv("labels.csv", index=False)
    with pytest.raises(ValueError, match=r"Row 22 .* second label"):
        load_images("photos", labels="labels.csv")


@pytest.mark.parametrize(("kind", "low", "high"), [(np.uint16, 100, 4000), (np.float32, -1000, 400)])
def test_deep_images_are_scaled_by_the_range_of_the_whole_set(tmp_path, kind, low, high):
    for number, value in enumerate(np.linspace(low, high, 11)):
        (folder := tmp_path / "scans" / str(number % 2)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.full((4, 4), value, kind)).save(folder / f"{number}.tif")
    splits = load_images(str(tmp_path / "scans"), size=2)
    assert splits.source.inputs["range"] == [low, high]
    for (pixels, _), path in zip(splits.train, splits.places["path"], strict=True):
        assert float(pixels.mean()) * images.STD + images.MEAN == pytest.approx(25.5 * int(Path(path).stem), abs=0.51)


def test_a_size_whose_copies_cannot_be_kept_is_refused_before_decoding(tmp_path, monkeypatch):
    for number in range(12):
        (folder := tmp_path / "photos" / str(number % 2)).mkdir(parents=True, exist_ok=True)
        (folder / f"{number}.png").touch()
    monkeypatch.setattr(images, "memory_limit", lambda: 2**29)
    with pytest.raises(ValueError, match=r"GB of memory.* Lower data\.size"):
        load_images(str(tmp_path / "photos"), size=1024)
    monkeypatch.setattr(images.shutil, "disk_usage", lambda folder: SimpleNamespace(free=12 * 3 * 100**2))
    with pytest.raises(ValueError, match=r"Lower data\.size to 100 "):
        load_images(str(tmp_path / "photos"), size=1024)
