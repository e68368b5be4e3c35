"""Images whose labels are in a table, with a row for each file."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from automodel.data.image_folders import TEST, TRAIN, VALIDATION, LabelledImages, check_folder, find_images, part_named
from automodel.data.tables.kinds import ID_NAME
from automodel.data.tables.opening import Names, Reading, as_list, open_table
from automodel.data.tables.table import ROW_NAME, Table
from automodel.data.tables.values import Values
from automodel.data.targets import choose_target
from automodel.data.text import key, listed
from automodel.errors import InputError

LABEL_NAMES = ("label", "labels", "class", "target", "category")
VALIDATION_FLAGS = ("is_valid", "is_val")


def from_table(root: Path, test_root: Path | None, path: str, names: Names | None, task: str | None) -> LabelledImages:
    """A row names its image by its path, its file name, or that name without its ending.

    The split comes from a column of words such as train and test, or else from the images' folders.
    """
    parts = _parts_by_folder(root, test_root)
    index = _index(list(parts))
    values = _open(path, index)
    file_column, split_column = _file_column(values.table, index, root), _split_column(values)
    others = [name for name in values.table.cells if name not in (file_column, split_column, ROW_NAME)]
    target = choose_target(values, as_list(names) or _likely_targets(values.table, others, task), task)
    values, files = _with_images(target.labelled(values), file_column, target.columns, index)
    if unlabelled := [str(file) for file in sorted(parts.keys() - set(files))]:
        values.table.warn(f"{len(unlabelled)} images have no label, and are passed over: {listed(unlabelled, 3)}.")

    chosen = [parts[file] for file in files]
    if split_column is not None and test_root is None:
        chosen = [_part(split_column, word) or TRAIN for word in values.categories(split_column).fillna("")]
    if TRAIN not in chosen:
        if test_root is not None:
            raise InputError(f"No row of {path} names an image in {root}. Check data.path and data.labels.")
        chosen = [TRAIN] * len(chosen)
    if test_root is not None and TEST not in chosen:
        raise InputError(f"No row of {path} names an image in {test_root}. Label them there, or drop data.test_path.")
    target = target.learn(values.select(np.array(chosen) == TRAIN))
    note = (
        f"Column {file_column!r} of {path} names the images, and column {target.title!r} is the target (data.target)."
    )
    labels = values.table.texts(target.columns[0]).tolist()
    return LabelledImages(files, labels, target.read(values), chosen, target, [note], values.table.warnings)


def _open(path: str, index: Mapping[str, list[Path]]) -> Values:
    """Images among the columns' names mean a table without a header, or a JSON object from images to labels."""
    values = open_table(path, [], Reading(header=True))
    cells = values.table.cells
    named = sum(bool(_matches(name, index)) for name in cells if not name.isdigit())
    if len(cells) == 1 and named > 1:
        pairs = pd.DataFrame({"file": cells.columns, "label": cells.iloc[0].to_numpy()}, range(1, cells.size + 1))
        return Values(Table(path, pairs), values.spelling)
    return open_table(path, [], Reading(header=False)) if named else values


def _parts_by_folder(root: Path, test_root: Path | None) -> dict[Path, str]:
    check_folder(root)
    tops = {file: file.relative_to(root).parts[:-1][:1] for file in find_images(root, quiet=True)}
    named = {top: part_named(top[0]) if top else None for top in set(tops.values())}
    is_split = TRAIN in named.values() and test_root is None
    parts = {file: (named[top] if is_split else None) or TRAIN for file, top in tops.items()}
    if test_root is not None:
        check_folder(test_root)
        parts |= dict.fromkeys(find_images(test_root, quiet=True), TEST)
    return parts


def _index(files: Sequence[Path]) -> dict[str, list[Path]]:
    """The files under every ending of their paths, with and without their suffixes."""
    index = defaultdict(list)
    for file in files:
        for form in (file, file.with_suffix("")):
            steps = key(form.as_posix()).split("/")
            for start in range(len(steps)):
                index["/".join(steps[start:])].append(file)
    return dict(index)


def _matches(text: str, index: Mapping[str, list[Path]]) -> list[Path]:
    """By the longest ending of the path that fits, since the table may have been written on another machine."""
    steps = key(text).replace("\\", "/").split("/")
    return next((index[end] for start in range(len(steps)) if (end := "/".join(steps[start:])) in index), [])


def _file_column(table: Table, index: Mapping[str, list[Path]], root: Path) -> str:
    found = {name: sum(bool(_matches(text, index)) for text in table.texts(name).unique()) for name in table.cells}
    if not (most := max(found.values())):
        raise InputError(
            f"No column of {table.source} names an image in {root}. It needs a column of file names and one of labels."
        )
    # Row numbers can be the names of files too, but a column made for the purpose is likelier.
    close = [name for name in found if found[name] >= most / 2]
    return max(close, key=lambda name: (not table.cell(name, 0).isdigit(), name != ROW_NAME, found[name]))


def _part(column: str, word: str) -> str | None:
    if key(column) in VALIDATION_FLAGS:
        return VALIDATION if word in ("true", "1") else TRAIN
    return part_named(word)


def _split_column(values: Values) -> str | None:
    for name in values.table.cells:
        words = values.categories(name).dropna().unique()
        if len(words) <= 3 and TRAIN in (parts := {_part(name, word) for word in words}) and None not in parts:
            return name
    return None


def _likely_targets(table: Table, others: list[str], task: str | None) -> list[str]:
    unnamed = [name for name in others if not ID_NAME.fullmatch(name)]
    if task == "multilabel" and unnamed:
        return unnamed
    for likely in (others, [name for name in others if key(name) in LABEL_NAMES], unnamed):
        if len(likely) == 1:
            return likely
    raise InputError(
        f"Name the column of labels with data.target, or several as in data.target=[a,b]. {table.source} has: "
        f"{listed(table.cells.columns)}."
    )


def _with_images(
    values: Values, file_column: str, targets: Sequence[str], index: Mapping[str, list[Path]]
) -> tuple[Values, list[Path]]:
    """The rows that name an image, each image once, and those images."""
    table = values.table
    labels: dict[Path, list[str]] = {}
    rows = zip(table.cells.index, table.texts(file_column), *map(values.categories, targets), strict=True)
    kept, lost = np.zeros((2, len(table.cells)), bool)
    for place, (line, text, *label) in enumerate(rows):
        found = _matches(text, index)
        if len(found) > 1:
            raise InputError(
                f"Row {line} of {table.source} names {text!r}, which fits {listed(list(map(str, found)), 3)}. "
                "Give the folder and the ending too."
            )
        lost[place], kept[place] = not found, bool(found) and found[0] not in labels
        if found and labels.setdefault(found[0], label) != label:
            raise InputError(f"Row {line} of {table.source} gives {text!r} a second label. Keep one for each image.")
    if not kept.any():
        raise InputError(f"No row of {table.source} has both an image and a label. Check data.target.")
    if lost.any():
        table.warn(
            f"{lost.sum()} rows of {table.source} name no image that was found, such as "
            f"{table.cell(file_column, lost)!r}, and are left out: {table.rows(lost)}."
        )
    return values.select(kept), list(labels)
