"""What a column can tell reaches the model, and the target does not."""

import json

import numpy as np
import pandas as pd
import pytest

from automodel.compat.tables import load_table_as_before, stored_encoder
from automodel.data.tables.frames import learn_frame
from automodel.data.tables.new_rows import TableEncoder
from automodel.data.tables.scores import MOST_SCORES
from tests.data.tables.helpers import FILE, column, load, said

ROWS = 200
RNG = np.random.default_rng(0)
NOISE, SIZES = RNG.normal(size=ROWS).round(3), RNG.permutation(90_000)[:ROWS] + 4000


def loaded(frame, **options):
    return load(frame.to_csv(index=False), **options)


def kinds(frame, **options):
    used = {item["name"]: item["kind"] for item in loaded(frame, **options).source.inputs["columns"]}
    return [used.get(name) for name in frame.columns.drop("price")]


def stores(rows=1500, count=400):
    rng = np.random.default_rng(0)
    store, level = rng.integers(0, count, rows), rng.normal(0, 10, count)
    store[:100] = 0  # one common store
    frame = pd.DataFrame({"store": [f"s{code}" for code in store], "size": rng.normal(size=rows).round(4)})
    return frame.assign(price=(level[store] + rng.normal(size=rows)).round(3))


def test_times_are_hours():
    words = ["08:30", "8:30 PM", "12:15 am", "12 p.m.", "3:45", "26:00", "NA"]
    np.testing.assert_allclose(column(*words).hours("name"), [8.5, 20.5, 0.25, 12, 3.75, 26, np.nan])
    mixed = column("59:30", "1:02:24")
    np.testing.assert_allclose(mixed.hours("name"), [59.5, 1.04])
    assert "minutes and seconds" in mixed.table.warnings[0]
    with pytest.raises(ValueError, match=r"Row 3 .*not a time"):
        column("08:30", "13:00 pm").hours("name")
    times = [f"{minute // 60}:{minute % 60:02}" for minute in SIZES % 1440]
    assert kinds(pd.DataFrame({"at": times, "shift": ["6:00", "14:00"] * 100, "price": NOISE})) == ["time", "category"]


def test_the_time_of_day_is_the_local_one_in_summer_and_winter():
    local = (
        pd.date_range("2024-01-01", periods=40, freq="9D") + pd.to_timedelta(np.arange(40) % 9 + 8, "h")
    ).to_series()
    zoned = local.dt.tz_localize("Europe/Berlin")
    learnt = [learn_frame(pd.DataFrame({"at": at}), NOISE[:40]) for at in (local, zoned, zoned.astype(str))]
    for one in learnt:
        np.testing.assert_allclose(one.features[:, -1], (local.dt.hour / 24 - 0.5) * 12**0.5, atol=1e-5)
    for at in (zoned.dt.tz_convert("UTC"), zoned.dt.tz_convert("UTC").astype(str), local.astype(str)):
        np.testing.assert_allclose(learnt[1].encoding.encode(at.to_frame("at"))[0], learnt[1].features, atol=1e-5)
    assert learn_frame(pd.DataFrame({"at": local.dt.normalize()}), NOISE[:40]).features.shape[1] == 5


def test_the_target_settles_whether_a_number_is_an_identifier():
    frame = pd.DataFrame({"Reynolds number": SIZES, "order no": RNG.permutation(SIZES), "id": SIZES})
    frame["line"] = 1 + SIZES.argsort().argsort()
    for price in (SIZES / 2e4 + NOISE, np.abs(SIZES - 49_000) > 22_000):
        repeated = frame.assign(price=price).iloc[[*range(ROWS), 5]]
        assert kinds(repeated) == ["number", None, None, None]
    notes = " ".join(loaded(repeated.assign(blank="")).source.notes)
    assert "'order no', 'id', 'line'. To learn from one, list it in data.numbers" in notes
    assert "empty: 'blank'" in notes


@pytest.mark.parametrize(
    ("trained", "given"),
    [(["01001", "04109"], [1001, 4109]), ([True, False], [1, 0]), ([1, 0], [True, False]), (["1.10", "x"], [1.1, "x"])],
)
def test_a_value_in_another_spelling_is_the_same(trained, given, caplog):
    encoder = TableEncoder(
        loaded(
            pd.DataFrame({"x": [*trained * 99, "00777", "00888"][: 198 + 2 * (trained[0] == "01001")]}).assign(
                price=lambda frame: NOISE[: len(frame)]
            )
        ).source.inputs
    )
    features = [encoder.encode(pd.DataFrame({"x": x})).features for x in (trained, given)]
    np.testing.assert_array_equal(*features)
    assert (features[0][0] != features[0][1]).any()
    assert "unseen" not in caplog.text


def test_a_spelling_that_fits_two_categories_is_neither(caplog):
    splits = loaded(pd.DataFrame({"x": ["01", "001"] * 100, "price": NOISE}), categories="x")
    assert not TableEncoder(splits.source.inputs).encode([{"x": 1}]).features.any()
    assert "unseen" in caplog.text


def test_rare_categories_score_about_their_mean():
    splits = loaded(stores())
    assert splits.source.feature_names == ["store = s0", "store: score 1", "size"]
    features, targets = (tensor.numpy() for tensor in splits.test.tensors)
    train, test = (stores().iloc[places["row"] - 2] for places in (splits.places, splits.test_origin))
    means = test.store.map(train.groupby("store").price.mean()).to_numpy()
    rare = (features[:, 0] == 0) & ~np.isnan(means)
    assert np.corrcoef(features[rare, 1], means[rare])[0, 1] > 0.999
    np.testing.assert_array_equal(targets, test.price)
    np.testing.assert_allclose(splits.test_values["size"], test["size"])


@pytest.mark.parametrize("as_text", [False, True])
def test_a_rows_target_is_not_in_its_own_features_nor_in_those_that_its_imputer_sees(as_text):
    frame = stores(600)
    targets = frame.pop("price").to_numpy()
    frame["store"] = "sold at shop " * as_text + frame.store
    changed = np.where(np.arange(600) == 200, 1000, targets)
    first, second = learn_frame(frame, targets), learn_frame(frame, changed)
    assert first.encoding.kinds["store"] == ("text" if as_text else "category")
    np.testing.assert_array_equal(first.features[200], second.features[200])
    assert (first.features != second.features).any()
    others = np.flatnonzero(np.arange(600) % 5)
    np.testing.assert_array_equal(first.fold_features(others), second.fold_features(others))
    weights = np.where(np.arange(600) == 200, 0.0, 1.0)
    np.testing.assert_array_equal(*(learn_frame(frame, y, weights).features for y in (targets, changed)))


def test_a_copy_of_a_row_or_its_group_does_not_give_its_target_away():
    frame = pd.DataFrame({"x": pd.Categorical(np.arange(900) // 3), "size": np.repeat(RNG.normal(size=300), 3)})
    targets = np.repeat(RNG.normal(size=300), 3)
    assert not learn_frame(frame, targets, groups=np.arange(900) // 3).features[:, 0].any()
    frame = pd.concat([stores(600).drop(columns="price")] * 2, ignore_index=True)
    targets = np.tile(RNG.normal(size=600), 2)
    assert abs(np.corrcoef(learn_frame(frame, targets).features[:, -2], targets)[0, 1]) < 0.15


def test_scores_follow_the_training_rows_that_are_left():
    splits = loaded(stores()).subsample(700, 0).hold_out(100, 0)
    kept = stores().iloc[splits.places["row"] - 2]
    encoder = TableEncoder(json.loads(json.dumps(splits.source.inputs)))
    new = stores().iloc[splits.test_origin["row"] - 2]
    np.testing.assert_array_equal(encoder.encode(new).features, splits.test.tensors[0])
    assert not splits.test.tensors[0][~new.store.isin(kept.store).to_numpy(), 1].any()
    np.testing.assert_array_equal(splits.fold_features(np.arange(600)), splits.train.tensors[0])


def test_many_classes_share_a_bounded_number_of_scores():
    frame = pd.DataFrame({"x": pd.Categorical(np.arange(1200) % 240)})
    features = learn_frame(frame, np.arange(1200) % 120, classes=list(map(str, range(120)))).features
    assert features.shape == (1200, MOST_SCORES)
    assert np.mean((features[:120] @ features[120:240].T).argmax(axis=1) == np.arange(120)) > 0.9


def test_a_few_rows_are_encoded_as_many_are():
    frame = stores(600).assign(
        at=pd.Timestamp("2024") + pd.to_timedelta(RNG.integers(0, 9000, 600), "h"),
        time=[f"{minute // 60}:{minute % 60:02}" for minute in RNG.integers(0, 1440, 600)],
        note=[f"order {number} was {word}" for number, word in enumerate(RNG.choice(["good", "bad"], 600))],
        gappy=np.where(np.arange(600) % 7, RNG.integers(0, 99, 600), np.where(np.arange(600) % 2, np.nan, -999)),
        id=np.arange(600),
    )
    splits = loaded(frame, missing=["-999"])
    encoder, frame = TableEncoder(splits.source.inputs), frame.iloc[splits.places["row"] - 2].drop(columns="price")
    frame.loc[frame.index[3], "size"] = 1000
    whole = encoder.encode(frame)
    assert np.flatnonzero(whole.out_of_range).tolist() == [3]
    for row in range(30):
        for data in (frame[row : row + 1], frame[row : row + 2].iloc[:, ::-1].to_dict("records")):
            one = encoder.encode(data)
            np.testing.assert_allclose(one.features[0], whole.features[row], atol=1e-6)
            assert one.out_of_range[0] == whole.out_of_range[row]
            assert (one.identifiers["id"][0], one.texts["note"][0]) == (str(frame.id.iloc[row]), frame.note.iloc[row])
    assert encoder._encode_plain(frame[1:3]) is not None


@pytest.mark.parametrize("number", [7, 2**60 + 1])
def test_one_row_of_a_wide_frame_keeps_its_identifier(number):
    frame = pd.DataFrame(RNG.normal(size=(20, 70))).add_prefix("x").assign(id=number + 4096 * np.arange(20))
    encoder = TableEncoder(loaded(frame.assign(price=NOISE[:20])).source.inputs)
    assert encoder.encode(frame[:1]).identifiers["id"].tolist() == [str(number)]
    np.testing.assert_array_equal(encoder.encode(frame[:1]).features, encoder.encode(frame).features[:1])


@pytest.mark.parametrize(("value", "message"), [(1e30, r"under 1e\+30"), (np.inf, "finite"), ("big", "finite")])
def test_a_value_that_cannot_be_used_is_refused_for_its_own_reason(value, message):
    encoder = TableEncoder(loaded(pd.DataFrame({"x": SIZES / 7, "price": NOISE})).source.inputs)
    with pytest.raises(ValueError, match=message) as refusal:
        encoder.encode([{"x": value}])
    assert ("finite" in str(refusal.value)) == (message == "finite")


def test_a_model_of_version_2_keeps_its_features():
    stores().assign(at=pd.date_range("2024", periods=1500, freq="h"), zip=["01001", "02002", "03003"] * 500).to_csv(
        FILE
    )
    old = load_table_as_before(path=str(FILE), target="price")
    assert (old.input_shape, old.fold_features) == ((200 + 1 + 5 + 3,), None)
    features = stored_encoder(old.source.inputs).encode(pd.read_csv(FILE).iloc[old.places["row"] - 2]).features
    np.testing.assert_array_equal(features[:, :-3], old.train.tensors[0][:, :-3])
    assert not features[:, -3:].any()


@pytest.mark.parametrize(
    ("pattern", "warning"), [("%y-%m-%d", "year comes first"), ("%-d.%-m.%y", "versions"), ("%d.%m.%y", None)]
)
def test_dates_that_may_be_something_else(pattern, warning):
    days = pd.Timestamp("2021") + pd.to_timedelta(SIZES % 28 + 365 * (SIZES % 3), "D")
    written = [pattern.replace("%-d", str(day.day)).replace("%-m", str(day.month)) for day in days]
    found = said(loaded(pd.DataFrame({"x": list(map(pd.Timestamp.strftime, days, written)), "price": NOISE})))
    assert warning in found if warning else not found


def test_a_tolerance_is_left_aside():
    np.testing.assert_allclose(column("12 ± 3", "1.5±0.2 kg", "700 +/- 5 g").numbers("name", "kg"), [12, 1.5, 0.7])


def test_whole_numbers_that_are_read_as_classes_get_a_hint():
    frame = pd.DataFrame({"x": NOISE, "price": SIZES % 6})
    assert "data.task=regression" in " ".join(loaded(frame).source.notes)
    assert "data.task=regression" not in " ".join(loaded(frame, task="classification").source.notes)
