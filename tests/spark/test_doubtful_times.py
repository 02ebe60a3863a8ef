"""A log's last days cannot be taken over by a few rows or users, and real news is followed."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import faults
from tests.fashions import DEFAULTS, fashions
from tests.support import make_run, quick, table
from upl_dist import load
from upl_dist._method.doubtful_times import TimedClicks, find_doubtful_times
from upl_dist._pipeline import Pipeline

ROWS = fashions(users=1000, items=400)
NEWS = ["news1", "news2", "news3"]


@pytest.fixture
def prepare(spark, tmp_path):
    def call(rows, changes=None):
        rows.to_csv(tmp_path / "log.csv", index=False)
        with Pipeline() as pipeline:
            return pipeline.prepare(tmp_path / "log.csv", tmp_path / "run", quick(changes))

    return call


def find_doubts(rows):
    rows = rows.sort_values("timestamp").drop_duplicates(["user", "item"])
    ids = (pd.factorize(rows[side])[0] for side in ("user", "item"))
    return find_doubtful_times(TimedClicks(*ids, rows["timestamp"].to_numpy() * 1000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "reason", "shown"),
    [
        (partial(faults.date_in_2099, count=30), "stray", "at 2099-01-01 00:00 UTC"),
        (faults.restamp_old_rows, "restamped", "old rows with new times"),
        (faults.add_robots, "dominant_user", "input.drop_users=robot"),
    ],
)
def test_doubtful_rows_are_shown_trained_on_and_never_held_out(
    prepare, caplog, spoil, reason, shown
):
    dirty = spoil(ROWS)
    run = prepare(dirty)
    summary, clicks = run.completed("prepare").summary, table(run, "clicks").to_pandas()
    assert shown in caplog.text and "split.trust_times=true" in caplog.text
    assert summary.clicks == len(dirty)
    assert summary.rows.untimed == {reason: clicks["time"].isna().sum()}
    assert clicks["time"].max() <= 1000 * ROWS["timestamp"].max()
    assert not clicks["validation"][clicks["time"].isna()].any()
    clean_length = np.ptp(ROWS["timestamp"][-len(ROWS) // 10 :]) * 1000
    assert summary.period.length == pytest.approx(clean_length, rel=0.2)


def test_the_setting_keeps_every_time(prepare, caplog):
    run = prepare(faults.add_late_user(ROWS), {"split.trust_times": True})
    assert table(run, "clicks")["time"].null_count == 0 and "ignored" not in caplog.text


@pytest.mark.parametrize("changes", [{}, {"split.by": "time"}], ids=str)
def test_a_column_that_turns_from_iso_to_epoch_is_read_whole(prepare, changes):
    run = prepare(faults.turn_to_epoch(ROWS, 2000), changes)
    assert sorted(table(run, "clicks")["time"].to_pylist()) == sorted(1000 * ROWS["timestamp"])


def test_a_real_burst_is_followed(spark, tmp_path, caplog):
    run = make_run(faults.add_news(ROWS, NEWS), tmp_path / "run", DEFAULTS)
    assert "followed as news" in caplog.text and not run.completed("prepare").summary.rows.untimed
    users = [f"u{n}" for n in range(200)]
    listed = load(run.uri).recommend(users, 5, keep_seen=True)["item"].to_pandas()
    assert listed.isin(NEWS).sum() > 0.8 * len(NEWS) * len(users)


@pytest.mark.parametrize("seed", range(5))
def test_a_clean_log_draws_no_doubt_at_any_length_or_resolution(seed):
    rows = fashions(seed)
    for length, unit in ((300, 1), (3000, 3600), (len(rows), 1), (len(rows), faults.DAY)):
        some = rows[:length].assign(timestamp=rows["timestamp"] // unit * unit)
        found = find_doubts(some)
        assert not (found.users or found.restamped or found.news)
        assert found.last_credible >= 1000 * some["timestamp"].max()


def test_a_shop_that_opens_again_after_a_break_is_believed():
    is_later = np.arange(len(ROWS)) > 0.98 * len(ROWS)
    rows = ROWS.assign(timestamp=ROWS["timestamp"] + 14 * faults.DAY * is_later)
    assert find_doubts(rows).last_credible > 1000 * rows["timestamp"].max()


@pytest.mark.parametrize("clicks", [1, 12, 300])
def test_late_clicks_are_doubted_whatever_their_number(clicks):
    found = find_doubts(faults.add_late_user(ROWS, clicks))
    assert found.users or found.last_credible < 1000 * (ROWS["timestamp"].max() + 2 * faults.DAY)


def test_old_items_in_the_news_are_told_from_the_oldest_rows_restamped():
    assert find_doubts(faults.add_news(ROWS, list(ROWS["item"].unique()[:3]))).news
    assert find_doubts(faults.restamp_old_rows(ROWS, oldest=True)).restamped
