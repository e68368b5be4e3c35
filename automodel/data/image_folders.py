"""Finding image files, and what their folders say about their class and their part in the split."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from automodel.arrays import Array
from automodel.data.labels import MAX_CLASSES
from automodel.data.targets import Classes, Target
from automodel.data.text import key, listed, natural_order, tidy
from automodel.errors import InputError

log = logging.getLogger(__name__)

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
TRAIN, VALIDATION, TEST = "training", "validation", "test"
PART_NAMES = {
    TRAIN: "train|training|trn|entrenamiento|entra[iî]nement|apprentissage|treino|treinamento"
    "|训练集?|訓練|学習|학습|обучение",
    VALIDATION: "val|valid|validate|validation|validierung|validaci[oó]n|valida[cç][aã]o|dev"
    "|验证集?|検証|검증|валидация",
    TEST: "test|testing|tst|eval|evaluation|hold ?out|prueba|teste|测试集?|テスト|테스트|тест",
}


@dataclass(frozen=True)
class LabelledImages:
    """For each file: its label as written, its target, and its part of the split."""

    files: Sequence[Path]
    labels: Sequence[str]
    targets: Array
    parts: Sequence[str]
    target: Target
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def find_images(folder: Path, quiet: bool = False) -> list[Path]:
    """All the way down, in a fixed order. Hidden files are passed over quietly, and other files with a word."""
    if folder.is_file():
        return [folder]
    files = [
        path
        for path in folder.rglob("*")
        if not any(map(_is_hidden, path.relative_to(folder).parts)) and not path.is_dir()
    ]
    if not quiet and (others := [str(path) for path in files if path.suffix.lower() not in SUFFIXES]):
        log.warning("These are not image files that can be read, and are passed over: %s.", listed(others, 5))
    return sorted(
        (path for path in files if path.suffix.lower() in SUFFIXES), key=lambda path: natural_order(str(path))
    )


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in CLUTTER


def part_named(name: str) -> str | None:
    """The part of a split that a name such as train, seg_test or ValidationSet stands for."""
    name = key(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    for part, words in PART_NAMES.items():
        if re.fullmatch(
            rf"(.*[-_ .])?({words})[-_ .]?(set|data ?(set)?|images|imgs?|split|daten)?[-_ ]?(v?\d+)?", name
        ):
            return part
    return None


def check_folder(root: Path) -> None:
    """Refuse a path that is no folder."""
    if root.is_file():
        raise InputError(f"{root} is a file. Give a folder of images; if it is an archive, unpack it first.")
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give the folder that holds a folder for each class.")


def from_folders(root: Path, test_root: Path | None) -> LabelledImages:
    """A folder for each class, directly in `root` or in its folders such as train and valid."""
    split = _split_folders(root)
    folders, warnings = split or [(root, TRAIN)], [] if split else list(_layout_doubts(root))
    for warning in warnings:
        log.warning("%s", warning)
    if test_root is not None:
        if unused := [str(folder) for folder, part in folders if part == TEST]:
            log.warning("data.test_path is tested on, so %s is passed over.", listed(unused))
        folders = [*((folder, part) for folder, part in folders if part != TEST), (test_root, TEST)]
    found = [(file, label, part) for folder, part in folders for file, label in _labelled_files(folder, part == TRAIN)]
    files, labels, parts = zip(*found, strict=True)
    spelt = {key(label): label for _, label, part in reversed(found) if part == TRAIN}
    order = sorted(spelt, key=natural_order)
    if not 2 <= len(order) <= MAX_CLASSES:
        raise InputError(
            f"{root} has {len(order)} folders with images. It needs from 2 to {MAX_CLASSES}, one a class, or a table "
            "of labels as data.labels."
        )
    targets = pd.Index(order).get_indexer(list(map(key, labels)))
    classes = Classes(["class"], [spelt[word] for word in order])
    return LabelledImages(files, labels, targets, parts, classes, warnings=warnings)


def _layout_doubts(root: Path) -> Iterator[str]:
    """Folders that all hold the same folders are likely a split under other names, or have one inside them."""
    outer = _subfolders(_unwrapped(root))
    inner = [{key(folder.name) for folder in _subfolders(folder)} for folder in outer]
    if len(outer) > 1 and len(shared := sorted(set.intersection(*inner))) > 1:
        yield (
            f"The folders {listed([folder.name for folder in outer], 5)} are taken as the classes, though each holds "
            f"the folders {listed(shared, 5)}. If either set is a split, lay it out as train/<class> and test/<class>."
        )


def _entries(root: Path) -> list[Path]:
    check_folder(root)
    return sorted((entry for entry in root.iterdir() if not _is_hidden(entry.name)), key=lambda entry: key(entry.name))


def _subfolders(root: Path) -> list[Path]:
    return [entry for entry in _entries(root) if entry.is_dir()]


def _unwrapped(root: Path) -> Path:
    """An archive often unpacks to a folder that holds just one other."""
    while len(inner := _subfolders(root)) == 1 and not inner[0].is_symlink() and _subfolders(inner[0]):
        root = inner[0]
    return root


def _split_folders(root: Path) -> list[tuple[Path, str]]:
    """None unless the folders are a split. Among bus and car, a folder called train is a class."""
    parts = {folder: part_named(folder.name) for folder in _subfolders(_unwrapped(root))}
    named = {folder: part for folder, part in parts.items() if part}
    if TRAIN not in named.values() or len(set(named.values())) < 2:
        return []
    labelled = {
        folder: part for folder, part in named.items() if len(_subfolders(_unwrapped(folder))) > (part == TRAIN)
    }
    if TRAIN not in labelled.values():
        if len(named) < len(parts):
            return []
        raise InputError(
            f"{root} is split into {listed([folder.name for folder in named])}, but has no folders for classes in "
            "them. Make those, or give a table of labels as data.labels."
        )
    if unused := [str(folder) for folder in parts if folder not in labelled]:
        log.warning("These are no part of the split with folders for classes, and are passed over: %s.", listed(unused))
    return list(labelled.items())


def _labelled_files(root: Path, training: bool) -> list[tuple[Path, str]]:
    inner = _unwrapped(root)
    # A test folder may well have one class alone.
    entries = _entries(inner if training or len(_subfolders(inner)) > 1 else root)
    folders = {entry: find_images(entry) for entry in entries if entry.is_dir()}
    if not any(folders.values()):
        raise InputError(
            f"{root} has no folders with images. Put each class's images in a folder of its own, or give a table of "
            "labels as data.labels."
        )
    if unused := [str(entry) for entry in entries if not folders.get(entry)]:
        log.warning("These are not folders with images, and are passed over: %s.", listed(unused, 5))
    return [(file, tidy(folder.name)) for folder, files in folders.items() for file in files]
