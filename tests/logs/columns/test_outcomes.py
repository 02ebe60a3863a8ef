import json

import pandas as pd
import pyarrow as pa
import pytest

from tests.logs.advice import CLEAN, SHOWN, obeyed, said_of, settings_of, text_of
from tests.logs.reading import clicks
from tests.support import write
from upl_dist._logs import open_test_log
from upl_dist._logs.columns.matching import NO_IDS
from upl_dist._logs.columns.rule import select_clicks_and_returns
from upl_dist._logs.formats.frames import Columns
from upl_dist._serving.ids.lookup import History
from upl_dist._serving.users.history import read_history

SPELLINGS = [("1", "0"), ("true", "False"), ("t", "f"), ("Yes", "NO"), ("Y", "N"), ("1", "-1")]
SPELLINGS += [("1.000", "0.000"), ("1", ""), ("2", "0")]
EVENTS = [
    ("event_type", "click", "impression"),
    ("feedback_type", "CLICK", "Shown"),
    ("was", "ad_click", "ad_impression"),
    ("event_name", "select_item", "view_item_list"),
    ("event", "Product Clicked", "Product List Viewed"),
    ("kind", "click", "view"),
    ("result", "clicked", "not_clicked"),
    ("action", "null", "exposure"),
    ("action", 'it\'s [a], "click"', "exposure"),
]


def flagged(tmp_path, name, yes, no):
    """Beside the decoys: a slot, a quantity, a model's score and a flag of the user."""
    rows = [
        (user, item, 1 + n % 3, 1, n % 7 / 3, int(user) % 2, yes if clicked else no)
        for n, (user, item, clicked) in enumerate(SHOWN)
    ]
    frame = pd.DataFrame(rows, columns=["user", "item", "slot", "quantity", "score", "vip", name])
    return write(tmp_path, frame.to_csv(index=False))


@pytest.mark.parametrize("name", ["clicked", "was_clicked", "clk", "isClick"])
@pytest.mark.parametrize(("yes", "no"), SPELLINGS)
def test_a_click_flag_is_named_before_any_decoy(tmp_path, caplog, name, yes, no):
    assert obeyed(flagged(tmp_path, name, yes, no), caplog) == CLEAN


@pytest.mark.parametrize(("name", "yes", "no"), [*EVENTS, ("geklickt", "yes", "no")])
def test_so_are_impressions_among_events_and_a_flag_of_any_name(tmp_path, caplog, name, yes, no):
    assert obeyed(flagged(tmp_path, name, yes, no), caplog) == CLEAN


def test_so_is_a_time_that_only_clicks_have(tmp_path, caplog):
    assert obeyed(flagged(tmp_path, "clicked_at", "2024-05-01 10:00", r"\N"), caplog) == CLEAN


def test_a_rule_on_another_column_does_not_hide_them(tmp_path, caplog):
    assert clicks(flagged(tmp_path, "clk", 1, 0), min_value=1) == CLEAN
    scored = [(user, item, n % 7 / 3, int(c)) for n, (user, item, c) in enumerate(SHOWN)]
    file = write(tmp_path, text_of("user,item,score,clk", scored))
    assert obeyed(file, caplog, "input.min_value=1") == CLEAN
    events = flagged(tmp_path, *EVENTS[0])
    assert obeyed(events, caplog, "input.value=quantity", "input.min_value=1") == CLEAN
    rows = [("promo", *row) for row in SHOWN]
    file = write(tmp_path, text_of("event,user,item,clk", rows))
    assert obeyed(file, caplog, "input.events=promo") == CLEAN
    assert clicks(file, min_value=1) == CLEAN


def test_a_flag_without_a_header_or_in_lists_is_named_too(tmp_path, caplog):
    rows = [(f"u{user}", f"i{item}", "ft"[clicked]) for user, item, clicked in SHOWN]
    assert obeyed(write(tmp_path, text_of("", rows)), caplog) == [
        (f"u{u}", f"i{i}") for u, i in CLEAN
    ]
    slates = pd.DataFrame(SHOWN, columns=["user", "items", "clicked"]).groupby("user").agg(list)
    text = "\n".join(map(json.dumps, slates.reset_index().to_dict("records")))
    assert obeyed(write(tmp_path, text), caplog) == CLEAN
    assert obeyed(write(tmp_path, slates.to_csv()), caplog) == CLEAN


def test_the_advice_on_ratings_keeps_the_high_ones(tmp_path, caplog):
    rows = [(u, i, 1 + n % 4, 4 + n % 2 if c else 1 + n % 3) for n, (u, i, c) in enumerate(SHOWN)]
    assert obeyed(write(tmp_path, text_of("user,item,position,note", rows)), caplog) == CLEAN


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("type", ("show", "show")),
        ("medium", ("display", "email")),
        ("gender", "fm"),
        ("slot", "01"),
    ],
)
def test_other_columns_draw_no_warning(tmp_path, caplog, name, values):
    rows = [(user, item, values[n % 2]) for n, (user, item) in enumerate(CLEAN)]
    assert not said_of(write(tmp_path, text_of(f"user,item,{name}", rows)), caplog)


def as_history(frame, settings):
    return History([], select_clicks_and_returns(Columns(frame).read_rows(settings, NO_IDS)))


def pairs_of(history):
    return [(row["user"], row["item"]) for row in history.rows.to_pylist()]


@pytest.mark.parametrize("typed", [[], ["input.min_value=0.1"]])
@pytest.mark.parametrize(
    "case", [*(("was_clicked", *spelling) for spelling in SPELLINGS), *EVENTS], ids=str
)
def test_a_history_and_a_test_log_apply_them(tmp_path, case, typed):
    file, settings = flagged(tmp_path, *case), settings_of(typed)[0]
    if typed and case in EVENTS:
        settings = settings.model_copy(update={"value": "quantity"})
    assert pairs_of(read_history(file, settings)) == CLEAN
    assert pairs_of(as_history(pd.read_csv(file, keep_default_na=False), settings)) == CLEAN
    log = open_test_log(file, settings)
    rows = pa.concat_tables(log.batches(log.make_tally()))
    assert [(r["user"], r["item"]) for r in rows.to_pylist() if r["click"]] == CLEAN


def test_a_history_keeps_the_runs_rule_where_that_fits(tmp_path):
    settings = settings_of(["input.min_value=4"])[0]
    for column, values in (("click", (1, 0, 0)), ("clicks", (5, 1, 0)), ("rating", (4, 1, 0))):
        rows = [(9, item, value) for item, value in zip("abc", values, strict=True)]
        file = write(tmp_path, text_of(f"user,item,{column}", rows))
        assert pairs_of(read_history(file, settings)) == [("9", "a")]


def test_a_history_names_a_flag_that_it_cannot_be_sure_of(tmp_path, caplog):
    file = flagged(tmp_path, "geklickt", "t", "f")
    assert len(pairs_of(read_history(file, settings_of([])[0]))) == len(SHOWN)
    typed = ["input.value=geklickt", "input.min_value=1"]
    assert " and ".join(typed) in caplog.text
    assert pairs_of(read_history(file, settings_of(typed)[0])) == CLEAN
    as_history(pd.read_csv(file), settings_of([])[0])
    assert "If 'geklickt' says which are, rename it to click" in caplog.text


def test_a_click_flag_with_a_spoilt_cell_is_still_named(tmp_path, caplog):
    file = write(tmp_path, "user,item,clicked\n1,a,1\n1,b,0\n1,c,#REF!\n")
    assert "input.value=clicked" in said_of(file, caplog)


def test_impressions_in_a_folder_of_their_own_are_found(tmp_path, caplog):
    events = ["impression" if not c else "click" if u < "4" else "purchase" for u, _, c in SHOWN]
    rows = pd.DataFrame(SHOWN, columns=["user", "item", "event_type"]).assign(event_type=events)
    rows.to_parquet(tmp_path, partition_cols=["event_type"])
    assert obeyed(tmp_path, caplog) == CLEAN
    assert pairs_of(read_history(str(tmp_path), settings_of([])[0])) == CLEAN
