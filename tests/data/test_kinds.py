"""Each kind of column, the task, and the rows that are no examples: the same from a file and a DataFrame."""

import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import torchdec as td
from torchdec.run.config import Config
from torchdec.run.setting import Given, prepare

ROWS = 24
VALUES = np.random.default_rng(0).permutation(np.arange(100, 100 + 37 * ROWS, 37))
MOMENTS = [datetime(2031, 1, 5, tzinfo=UTC) + timedelta(int(value)) for value in VALUES]
DAYS = np.array([moment.timestamp() / 86_400 for moment in MOMENTS])
FILLER = {"w": VALUES[::-1] / 8, "y": ["no", "yes"] * (ROWS // 2)}


@pytest.fixture(params=["file", "frame"])
def dealt(request, tmp_path):
    def deal(columns, **settings):
        frame, path = pd.DataFrame(columns), tmp_path / "t.csv"
        frame.to_csv(path, index=False)
        config = Config(data=str(path), nodes=1, scale="none", intercept=False, **settings)
        data = prepare(config, Given(data=frame if request.param == "frame" else None)).data
        data.said = "\n".join(data.notes)
        return data

    return deal


def first_feature(data):
    rows = data.shards.features
    return np.sort((rows.toarray() if sparse.issparse(rows) else rows)[:, 0])


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%dT%H%M%S",
     "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d-%b-%y"],
)  # fmt: skip
def test_dates_are_days(dealt, form):
    data = dealt({"v": [moment.strftime(form) for moment in MOMENTS], **FILLER})
    assert_allclose(first_feature(data), np.sort(DAYS), rtol=0)
    assert "dates, read as days" in data.said


def test_dates_that_read_both_ways_need_a_flag(dealt):
    columns = {"v": ["01/02/1970", "01/03/1970"] * 12, **FILLER}
    with pytest.raises(ValueError, match="--day-first or --no-day-first"):
        dealt(columns)
    assert set(first_feature(dealt(columns, day_first=True))) == {31, 59}
    assert set(first_feature(dealt(columns, day_first=False))) == {1, 2}


@pytest.mark.parametrize(
    ("write", "factor"),
    [
        (lambda v: str(timedelta(seconds=v * 200)), 200),
        (lambda v: f"{v // 60}:{v % 60:02}", 1),
        (lambda v: f"{v // 60}h {v % 60}m", 60),
        (lambda v: f"{v // 60 % 12 or 12}:{v % 60:02} {'PM' if v >= 720 else 'AM'}", 60),
        (lambda v: timedelta(seconds=v), 1),
        (lambda v: f"{v / 10} cm", 0.1),
        (lambda v: f"{v / 10}°C".replace(".", ","), 0.1),
        (lambda v: f"{v}m", 1),
        (lambda v: f"{v * 10:,} km/h", 10),
    ],
)
def test_durations_and_quantities_are_numbers(dealt, write, factor):
    data = dealt({"v": list(map(write, VALUES.tolist())), **FILLER}, decimal="." if factor == 10 else None)
    assert_allclose(first_feature(data), np.sort(VALUES) * factor)


@pytest.mark.parametrize("words", [["unknown", "#DIV/0!", "<0.5"], ["not measured"] * 14])
def test_words_among_measurements_are_missing(dealt, words):
    known = VALUES[len(words) :] / 10
    data = dealt({"v": [*words, *map(str, known)], **FILLER})
    assert_allclose(first_feature(data), np.sort([*known, *[known.mean()] * len(words)]))
    assert all(repr(word.lower()) in data.said for word in words)


def test_words_among_quantities_are_missing(dealt):
    data = dealt({"v": ["not weighed"] * 12 + [f"{v} kg" for v in VALUES[:12]], **FILLER})
    assert_allclose(first_feature(data), np.sort([*VALUES[:12], *[VALUES[:12].mean()] * 12]))


@pytest.mark.parametrize(
    ("name", "cells", "reason", "keeper"),
    [
        ("v", range(1, 25), "counts the rows", "numeric"),
        ("v", np.argsort(VALUES), "counts the rows", "numeric"),
        ("index", sorted(VALUES), "an id or free text", "numeric"),
        ("PassengerId", VALUES, "an id or free text", "numeric"),
        ("v", [f"K{v}X" for v in VALUES], "an id or free text", "categorical"),
        ("v", [f"B/{v}" if v % 4 == 0 else str(v) for v in VALUES], "an id or free text", "categorical"),
        ("v", [None] * 24, "empty", "categorical"),
    ],
)
def test_a_column_that_teaches_nothing_is_left_out_unless_kept(dealt, name, cells, reason, keeper):
    data = dealt({name: cells, **FILLER})
    assert data.features == 1 and f"{name} ({reason})" in data.said
    assert dealt({name: cells, **FILLER}, **{keeper: [name]}).features > 1


@pytest.mark.parametrize(
    ("name", "cells"), [("year", range(2000, 2024)), ("NO", VALUES), ("v", [3, 1, 2] * 8)]
)
def test_whole_measurements_stay_numbers(dealt, name, cells):
    assert first_feature(dealt({name: cells, **FILLER})).tolist() == sorted(cells)


@pytest.mark.parametrize(
    ("cells", "settings", "categories"),
    [
        (["AA", "Aa", "aa"], {}, 3),
        (["Yes", "yes", "No", "no"], {}, 2),
        (["Yes", "yes", "No", "no"], {"categorical": ["v"]}, 4),
        (["NA", "EU", None], {}, 3),
        (["01010", "50505", "90909"], {}, 3),
        (["0", "1", "2", "3+"], {}, 4),
        (["20-45-77", "10-11-12", "60-16-13"], {}, 3),
        (["4WD", "FWD", "RWD"], {}, 3),
        (["0.5", "low", "high"], {}, 3),
        (["1st", "2nd", "3rd"], {}, 3),
        (["5 kg", "5 g", "7 kg"], {}, 3),
        (["1.2.3", "1.2.10", "2.0.1"], {}, 3),
        ([1, 2, 3], {"categorical": ["V,y"]}, 3),
    ],
)
def test_categories(dealt, cells, settings, categories):
    data = dealt({"v": cells * (ROWS // len(cells)), **FILLER}, **settings)
    assert len(data.preprocessing.encoder.categories["v"]) == categories


@pytest.mark.parametrize(
    ("cells", "settings", "classes"),
    [
        (["007", "012"], {}, ["007", "012"]),
        (["1.1", "1.10", "2.0"], {}, ["1.1", "2.0", "1.10"]),
        (["1.1", "1.10", "2.0"], {"model": "svm"}, ["1.1", "2.0", "1.10"]),
        ([-1, 1], {}, [-1, 1]),
        (["1 star", "2 stars"], {}, ["1 star", "2 stars"]),
        (["NA", "EU"], {"categorical": ["y"]}, ["NA", "EU"]),
        ([3, 5, 7], {}, [3, 5, 7]),
        ([3, 5, 7], {"numeric": ["y"]}, None),
        ([3, 5, 7], {"task": "regression"}, None),
        (list(range(26)), {}, list(range(26))),
        (list(range(100_000, 250_000, 5000)), {}, None),
        (list(VALUES / 7), {"model": "mlp"}, None),
        ([f"{v} kg" for v in VALUES], {}, None),
    ],
)
def test_the_target_decides_the_task_and_labels_stay_as_written(dealt, cells, settings, classes):
    cells = cells * 10
    assert dealt({"w": np.sqrt(range(len(cells))), "y": cells}, **settings).classes == classes


@pytest.mark.parametrize(
    ("rows", "skipped"),
    [
        ("c,9,\n", "1 row(s) without a target"),
        ("c,9,unknown\n", "1 row(s) without a target"),
        (",26,43.5\n", "1 row(s) of totals"),
        ("All,26,43.5\n", "1 row(s) of totals"),
        ("Total,26,43.5\nMean,4.3,7.25\n", "2 row(s) of totals"),
        ("c,26,4\n", None),
        (",9,4\n", None),
    ],
)
def test_rows_that_are_no_examples(dealt, rows, skipped):
    text = "k,v,y\na,1,2.5\nb,2,4\na,3,5\nb,5,9\na,7,11\nb,8,12\n" + rows
    data = dealt(pd.read_csv(io.StringIO(text)), model="ridge")
    assert data.shards.rows == (6 if skipped else 7)
    assert f"skipped {skipped}" in data.said if skipped else "skipped" not in data.said
    if "totals" in str(skipped):
        assert dealt(pd.read_csv(io.StringIO(text)), model="ridge", keep_totals=True).shards.rows > 6


def test_new_rows_are_read_as_training_s_were():
    frame = pd.DataFrame({"day": MOMENTS, "size": [f"{v} cm" for v in FILLER["w"]], "y": DAYS - FILLER["w"]})
    frame.loc[3, "y"] = None
    model = td.train(frame, nodes=1, l2=1e-9, progress=False).model
    new = {"day": ["2040-01-01", "1 Jan 2040"], "size": ["7 cm", "9"]}
    assert_allclose(model.predict(new), [25567 - 7, 25567 - 9], atol=0.05)
    with pytest.warns(UserWarning, match="count as missing.*'7 km'"):
        model.predict(new | {"size": ["7 km", "9 cm"]})
    with pytest.raises(ValueError, match="not a number in cm"):
        model.predict(new | {"size": ["7 km", "9 km"]})
