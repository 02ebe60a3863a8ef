"""With default settings, times are used where they can be, and never cost a row."""

import json

import pandas as pd
import pytest

from tests.support import quick, table, write
from upl_dist._pipeline import Pipeline

ROWS = 200


def dated(n):
    return 1_700_000_000 + 3600 * n


def lines(time_of, name="timestamp", numbers=range(ROWS)):
    return f"user,item,{name}\n" + "".join(f"u{n % 23},i{n % 19},{time_of(n)}\n" for n in numbers)


@pytest.fixture
def prepare(spark, tmp_path, caplog):
    caplog.set_level("INFO", "upl_dist")

    def call(source, changes=None):
        source = write(tmp_path, source) if isinstance(source, str) and "\n" in source else source
        with Pipeline() as pipeline:
            run = pipeline.prepare(source, tmp_path / "run", quick(changes))
        summary = run.completed("prepare").summary
        assert summary.clicks == summary.rows.read == ROWS
        return summary, table(run, "clicks").to_pandas()

    return call


def test_the_latest_are_held_out_and_a_row_without_a_time_is_kept(prepare, caplog):
    odd = {3: "", 4: "soon", 5: 0}
    summary, clicks = prepare(lines(lambda n: odd.get(n, dated(n))))
    held_out = clicks["time"][clicks["validation"]]
    assert sorted(held_out / 1000) == [dated(n) for n in range(180, ROWS)]
    assert clicks["time"].isna().sum() == 3
    assert "held out the 20 clicks of the 20 hours" in caplog.text
    assert "3 of 200 clicks have no usable time" in caplog.text and "One is 'soon'" in caplog.text
    assert summary.rows.untimed == {"missing_or_unreadable": 3}
    assert summary.period.start == 1000 * dated(179)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "said"),
    [
        (lines(lambda n: dated(0)), "200 of 200 clicks share one"),
        (lines(lambda n: "whenever"), "Cannot tell how 'whenever'"),
        (lines(lambda n: f"0{n % 9 + 1}/04/2024"), "Day and month could be swapped"),
        (lines(lambda n: f"{dated(n)},{dated(n)}", "ts,timestamp"), "could each be the time"),
        (lines(lambda n: n, "time"), "holds no dates"),
        (lines(lambda n: f'"[{dated(n)}, 1]"'), "holds lists"),
        (lines(lambda n: dated(n) if n % 3 == 0 else ""), "Only 67 of 200 clicks have a time"),
        (lines(lambda n: dated(n % 23)), "Only 0 of the latest 16 clicks have an earlier user"),
    ],
    ids=["constant", "unreadable", "day or month", "two", "a duration", "lists", "few", "sign-up"],
)
def test_times_that_cannot_be_used_lead_to_the_random_split(prepare, caplog, text, said):
    summary, clicks = prepare(text)
    assert said in caplog.text and "at random" in caplog.text
    assert summary.period is None and "time" not in clicks and clicks["validation"].any()


def test_a_counter_that_the_user_names_orders_the_clicks(prepare):
    _, clicks = prepare(lines(lambda n: n, "step"), {"input.time": "step"})
    assert clicks["time"][clicks["validation"]].min() == 180_000


def test_a_part_without_times_or_with_odd_ones_loses_no_row(prepare, tmp_path):
    def part(name, numbers, time_of):
        rows = ({"user": n % 23, "item": n % 19} | time_of(n) for n in numbers)
        write(tmp_path, "".join(json.dumps(row) + "\n" for row in rows), f"parts/{name}.jsonl")

    part("a", range(60, ROWS), lambda n: {"ts": dated(n)})
    part("b", range(18), lambda n: {})
    write(tmp_path, '{"user": 18, "item": [18, 99], "ts": [1, 2, 3]}', "parts/uneven.jsonl")
    part("c", range(20, 40), lambda n: {"ts": [1, 2]})
    part("d", range(40, 60), lambda n: {"ts": [True, "x", {"a": 1}, 2.5][n % 4]})
    summary, clicks = prepare(tmp_path / "parts")
    assert summary.period and clicks["time"].notna().sum() == 140


@pytest.mark.slow
def test_frames_are_split_by_time_too_whatever_their_other_cells_hold(spark, prepare):
    rows = pd.DataFrame({"user": range(ROWS), "item": range(ROWS)}) % [23, 19]
    rows["date"] = pd.to_datetime([dated(n) for n in range(ROWS)], unit="s")
    for source in (rows, spark.createDataFrame(rows)):
        assert prepare(source)[0].validation_clicks == 20
    rows["date"] = [dated(n) if n % 50 else object() for n in range(ROWS)]
    prepare(rows)
