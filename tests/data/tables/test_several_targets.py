from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from automodel.data.images import load_images
from automodel.data.tables.frames import learn_frame
from automodel.data.tables.new_rows import TableEncoder
from automodel.errors import InputError
from tests.data.samples import swatches
from tests.data.tables.helpers import FILE, load, said

RNG = np.random.default_rng(0)
SONGS = pd.DataFrame(
    {"x": RNG.normal(size=100), "calm": RNG.integers(0, 2, 100), "sad": RNG.integers(0, 2, 100)}
    | {"tempo": RNG.normal(120, 9, 100).round(1), "sales": RNG.normal(1e7, 1e6, 100).round()}
)
LABELS, NUMBERS = ["calm", "sad"], ["tempo", "sales"]


def loaded(table, target, **options):
    return load(table.to_csv(index=False), target, **options)


def spoilt(name, cell):
    return SONGS.assign(**{name: SONGS[name].astype(object).mask(SONGS.index == 7, cell)})


@pytest.mark.parametrize(
    ("target", "given", "task"),
    [
        (LABELS, None, "multilabel"),
        (LABELS, "classification", "multilabel"),
        (LABELS, "regression", "multioutput"),
        (NUMBERS[::-1], None, "multioutput"),
        (["calm", "tempo"], None, "multioutput"),
    ],
)
def test_several_targets_are_read_in_the_order_given_and_none_is_a_feature(target, given, task):
    splits = loaded(SONGS, target, task=given, numbers=target)
    assert (splits.task, splits.classes, splits.source.class_names) == (task, 2, target)
    assert splits.source.feature_names == [name for name in SONGS if name not in target]
    np.testing.assert_array_equal(splits.train.tensors[1], SONGS[target].iloc[splits.places["row"] - 2])


@pytest.mark.parametrize("words", [("No", "yes"), ("FALSE", "TRUE"), ("0.0", "1.0"), ("n", " Y"), ("FALSCH", "WAHR")])
def test_labels_are_read_as_people_write_them(words):
    splits = loaded(SONGS.assign(sad=np.array(words)[SONGS.sad]), LABELS)
    np.testing.assert_array_equal(splits.test.tensors[1], SONGS[LABELS].iloc[splits.test_origin["row"] - 2])


@pytest.mark.parametrize(("name", "task"), [("calm", None), ("calm", "multilabel"), ("tempo", None)])
def test_a_list_of_one_is_that_column(name, task):
    one, listed = loaded(SONGS, name), loaded(SONGS, [name], task=task)
    assert (listed.task, listed.source) == (one.task, one.source)
    np.testing.assert_array_equal(listed.train.tensors[1], one.train.tensors[1])


@pytest.mark.parametrize(("name", "parsed"), [("[Na+]", ["Na+"]), ("[0, 1]", [0, 1])])
def test_a_name_in_brackets_is_still_that_column(name, parsed):
    assert loaded(SONGS.rename(columns={"tempo": name}), parsed).source.target == name


@pytest.mark.parametrize(
    ("table", "target", "options", "message"),
    [
        (spoilt("sad", 2), LABELS, {}, "Row 9 .* '2' in column 'sad', which is not a label"),
        (spoilt("sad", "maybe"), LABELS, {}, "Row 9 .* 'maybe' in column 'sad', which is not a label"),
        (spoilt("sad", ""), LABELS, {}, "Row 9 .* no value in column 'sad'"),
        (spoilt("sales", "NA"), NUMBERS, {}, "Row 9 .* no value in column 'sales'"),
        (spoilt("sales", "lots"), NUMBERS, {}, "Row 9 .* 'lots' in column 'sales', which is not a number"),
        (SONGS, NUMBERS, {"task": "multilabel"}, "Row 2 .* column 'tempo', which is not a label"),
        (SONGS.assign(tags="calm;sad"), "tags", {"task": "multilabel"}, "a column for each label"),
        (SONGS, ["calm", "Calm"], {}, "'calm' twice"),
        (SONGS, LABELS, {"weight": "sad"}, "another role"),
        (SONGS, [], {}, "Name the table and the column"),
    ],
)
def test_bad_targets_are_refused_by_row_and_column(table, target, options, message):
    with pytest.raises(InputError, match=message):
        loaded(table, target, **options)


def test_a_row_without_any_target_is_left_out_and_a_label_that_never_occurs_is_named():
    table = SONGS.assign(never=0, always=1).astype(object)
    table.loc[3, target := [*LABELS, "never", "always"]] = ""
    splits = loaded(table, target)
    assert len(splits.train) + len(splits.test) == 99
    for words in ("left out: 5", "seldom occur, in fewer than 10 training rows: 'never' (0).", "rows: 'always' (0)."):
        assert words in said(splits)


@pytest.mark.parametrize("target", [LABELS, NUMBERS])
def test_a_leak_of_any_target_is_named(target):
    table = SONGS.assign(copy=3 * SONGS[target[1]])
    leak = f"'copy' alone predicts '{target[1]}'"
    assert leak in said(loaded(table, target))
    task = "multilabel" if target is LABELS else "multioutput"
    assert leak in learn_frame(table[["x", "copy"]], table[target].to_numpy(), classes=target, task=task).warnings[0]
    assert not said(loaded(SONGS, target))


def test_each_target_has_a_score_whatever_its_scale():
    shops = np.tile(np.arange(250), 6)
    effects = RNG.normal(size=(250, 2))[shops]
    table = pd.DataFrame((effects + 0.3 * RNG.normal(size=effects.shape)) * [1e-3, 1e9], columns=["small", "huge"])
    splits = loaded(table.assign(shop=[f"shop{number}" for number in shops]), ["small", "huge"])
    for scores, effect in zip(splits.test.tensors[0].T, effects[splits.test_origin["row"] - 2].T, strict=True):
        assert np.corrcoef(scores, effect)[0, 1] > 0.9
        assert 0.7 < scores.std() < 1.2


def test_experiments_change_several_targets_row_by_row():
    table = SONGS.assign(album=np.arange(100) // 5, plays=np.arange(100) + 0.5)
    table[:30].to_csv("test.csv", index=False, columns=table.columns[::-1])
    splits = loaded(table[30:], LABELS, test_path="test.csv", group="album", weight="plays").subsample(60, 0)
    np.testing.assert_array_equal(splits.test.tensors[1], table[LABELS][:30])
    flipped = splits.add_label_noise(0.25, 0).train.tensors[1] != splits.train.tensors[1]
    assert flipped.sum(dim=0).tolist() == [15, 15]
    assert not flipped[:, 0].equal(flipped[:, 1])
    held = splits.hold_out(15, 0)
    np.testing.assert_array_equal(held.val.tensors[1], table[LABELS].iloc[held.val_weights.astype(int)])
    assert set(held.val_weights // 5).isdisjoint(held.weights // 5)
    with pytest.raises(InputError, match="label_noise"):
        loaded(SONGS, NUMBERS).add_label_noise(0.1, 0)


def test_new_rows_without_a_header_may_lack_all_the_targets():
    splits = load(SONGS.to_csv(index=False, header=False), [2, 3], header=False)
    SONGS.drop(columns=LABELS).to_csv(FILE, index=False, header=False)
    features = TableEncoder(splits.source.inputs).encode(FILE).features
    np.testing.assert_array_equal(features[splits.places["row"] - 1], splits.train.tensors[0])


@pytest.mark.parametrize(
    ("options", "task", "target"),
    [({"target": NUMBERS}, "multioutput", NUMBERS), ({"task": "multilabel"}, "multilabel", LABELS)],
)
def test_images_take_several_targets_from_their_table(options, task, target):
    table = SONGS[target][:24].set_axis(list(map(str, sorted(swatches(Path("photos")).rglob("*.png")))))
    table.to_csv("labels.csv", index_label="file")
    splits = load_images("photos", labels="labels.csv", size=4, **options)
    assert (splits.task, splits.classes, splits.source.class_names) == (task, 2, target)
    np.testing.assert_array_equal(splits.train.tensors[1], table.loc[splits.places["path"]])
