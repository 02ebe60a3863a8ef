import pytest

from tests.logs.reading import clicks, read
from tests.support import write
from upl_dist import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs import open_log

MAY_13 = 1_715_558_400_000


def test_every_row_is_accounted_for(tmp_path):
    text = """user;item;rating;event;time
        kept;a;4,5;Buy;2024-05-13
        ;a;5;buy;2024-05-13
        b;;5;buy;2024-05-13
        c;a;3,5;buy;2024-05-13
        d;a;5;view;2024-05-13
        e;a;5;buy;2024-05-01
        f;a;5;buy;2024-06-01
        g;a;;buy;2024-05-13
        h;a;good;buy;2024-05-13
        i;a;5;buy;
    """
    rule = {"min_value": 4, "events": ["buy"], "since": "2024-05-02", "until": "2024-06-01"}
    rows, tally = read(write(tmp_path, text), max_bad_rows=0.2, **rule)
    once = [
        "no_user",
        "no_item",
        "below_min_value",
        "other_event",
        "no_value",
        "unparseable",
        "no_time",
    ]
    assert rows["user"].to_pylist() == ["kept"] and tally.read == 10
    assert tally.dropped == {**dict.fromkeys(once, 1), "outside_time_window": 2}


@pytest.mark.parametrize(
    "time",
    [
        "1715558400",
        "1715558400000",
        "1715558400.0",
        "2024-05-13",
        "20240513",
        "2024/05/13 00:00",
        "2024-05-13T02:00:00+02:00",
        "2024-05-13 00:00:00 UTC",
        "13/05/2024",
        "5/13/2024 0:00",
        "13.05.2024 00:00:00",
        "13 May 2024",
        "May 13, 2024",
    ],
)
def test_spellings_of_a_time(tmp_path, time):
    rows, _ = read(write(tmp_path, f'user,item,date\na,b,"{time}"\n'), needs_time=True)
    assert rows["time"].to_pylist() == [MAY_13]


def test_a_date_that_could_be_swapped_needs_a_format(tmp_path):
    file = write(tmp_path, "user,item,date\na,b,12/05/2024\n")
    with pytest.raises(UplError, match=r"could be swapped.*input\.time_format"):
        read(file, needs_time=True)
    rows, _ = read(file, needs_time=True, time_format="%d/%m/%Y")
    assert rows["time"].to_pylist() == [MAY_13 - 86_400_000]


def test_a_spreadsheets_day_numbers_need_a_format(tmp_path):
    file = write(tmp_path, "user,item,date\na,b,45425.5\n")
    with pytest.raises(UplError, match="spreadsheet's days"):
        read(file, needs_time=True)
    rows, _ = read(file, needs_time=True, time_format="days")
    assert rows["time"].to_pylist() == [MAY_13 + 43_200_000]


def test_a_comma_that_could_mark_thousands_needs_a_setting(tmp_path):
    file = write(tmp_path, "user\titem\tplays\na\tb\t1,234\nc\td\t9\n")
    with pytest.raises(UplError, match=r"input\.decimal"):
        read(file, min_value=5)
    assert len(clicks(file, min_value=5, decimal=".")) == 2
    assert len(clicks(file, min_value=5, decimal=",")) == 1


def test_columns_without_names_are_found_by_content(tmp_path):
    file = write(tmp_path, "1,2,77,pv,1511658000\n3,4,78,buy,1511658009\n")
    rows, _ = read(file, needs_time=True, events=["buy"])
    assert rows.to_pylist() == [{"user": "3", "item": "4", "time": 1511658009000, "click": True}]


@pytest.mark.parametrize(
    ("text", "settings", "warned"),
    [
        ("user,item,rating\na,b,1\n", {}, True),
        ("user,item,y\na,b,0\na,c,1\n", {}, True),
        ("user,item,rating\na,b,1\n", {"min_value": 1}, False),
        ("user,item,ts\na,b,1511658000\na,c,1511658009\n", {}, False),
    ],
)
def test_a_label_without_a_rule_is_warned_of(tmp_path, caplog, text, settings, warned):
    caplog.set_level("INFO")
    open_log(write(tmp_path, text), InputSettings(**settings)).announce(warn_of_non_clicks=True)
    assert ("Every row is taken as a click" in caplog.text) == warned
    assert "user = 'user'" in caplog.text and "user 'a', item 'b'" in caplog.text
