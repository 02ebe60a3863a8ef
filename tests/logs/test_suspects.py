import re

import pyarrow.parquet as pq
import pytest

from tests.logs.advice import CLEAN, advised, settings_of, text_of
from tests.logs.reading import clicks, read
from tests.support import quick, write
from upl_dist._logs import open_log
from upl_dist._logs.suspects import note_ids, warn_of_ids
from upl_dist._pipeline import Pipeline


def warning_of(file, caplog, *typed):
    log = open_log(file, settings_of(typed)[0])
    tally, users = log.make_tally(), set()
    for table in log.batches(tally):
        note_ids(table, tally)
        users |= set(table["user"].to_pylist())
    caplog.clear()
    warn_of_ids(tally, log.rule, len(users))
    return caplog.text


def test_a_warehouses_null_is_missing_in_every_column(tmp_path):
    rows = [(*pair, "2024-05-01") for pair in CLEAN]
    rows += [(r"\N", 21, "2024-05-01"), (1, r"\N", "2024-05-01"), (1, 99, r"\N"), (1, 98, "NULL")]
    found, tally = read(write(tmp_path, text_of("user,item,ts", rows, "\t")), needs_time=True)
    assert len(found) == 12 and tally.dropped == {"no_user": 1, "no_item": 1, "no_time": 2}


@pytest.mark.parametrize(
    "marker", ["NA", "NULL", "null", "(not set)", "-1", "[deleted]", "undefined"]
)
@pytest.mark.parametrize("role", ["user", "item"])
def test_a_null_like_id_stays_until_the_advice_is_taken(tmp_path, caplog, role, marker):
    odd = (marker, "21") if role == "user" else ("1", marker)
    file = write(tmp_path, text_of("user,item", [*CLEAN, odd]))
    assert clicks(file) == [*CLEAN, odd]
    typed = advised(said := warning_of(file, caplog))
    assert f"the {role} {marker!r} has 8%" in said and not warning_of(file, caplog, *typed)
    assert clicks(file, **settings_of(typed)[0].model_dump()) == CLEAN


def test_a_user_with_a_large_share_is_shown_and_earlier_drops_are_kept(tmp_path, caplog):
    people = [(f"u{n // 2}", n % 50) for n in range(900)]
    file = write(tmp_path, text_of("user,item", people))
    assert not warning_of(file, caplog)
    file = write(tmp_path, text_of("user,item", people + [("0", 7)] * 100 + [("bot", 7)] * 9))
    said = warning_of(file, caplog, "input.drop_users=bot")
    assert "the user '0' has 10%" in said and advised(said) == ["input.drop_users=bot,0"]


@pytest.mark.parametrize("guest", ["", "NA", "0"])
def test_the_column_that_could_stand_in_is_named(tmp_path, caplog, guest):
    rows = [
        (f"m{user}" if n > 7 else guest, f"s{n}", user, item)
        for n, (user, item) in enumerate(CLEAN)
    ]
    file = write(tmp_path, text_of("user_id,session_id,anonymous_id,item", rows))
    said = warning_of(file, caplog)
    assert "67%" in said and re.search("[Ss]et input.user=anonymous_id to", said)
    assert clicks(file, user="anonymous_id") == CLEAN
    assert not warning_of(file, caplog, "input.user=anonymous_id")


def test_prepare_gives_the_warnings_for_files_and_for_a_dataframe(spark, upl, tmp_path, caplog):
    rows = [("NULL" if user < "3" else user, user, item) for user, item in CLEAN]
    with Pipeline() as pipeline:
        frame = spark.createDataFrame(rows, ["user_id", "cookie", "item"])
        pipeline.prepare(frame, tmp_path / "frame", quick())
    assert "'NULL' has 50%" in caplog.text and "input.user=cookie" in caplog.text
    file = write(tmp_path, text_of("user_id,cookie,item", rows))
    [typed] = advised(upl("prepare", file, "--out", tmp_path / "run").err.rpartition(", or")[2])
    done = upl("prepare", file, "--out", tmp_path / "run", "--set", typed)
    assert "6 dropped (dropped_user)" in done.err and not advised(done.err)
    assert sorted(pq.read_table(tmp_path / "run/users")["id"].to_pylist()) == ["3", "4"]
