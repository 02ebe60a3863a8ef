"""Logs whose shape, and not only whose spelling, differs from a row for each click."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.logs.reading import clicks, read
from tests.support import write
from upl_dist import UplError
from upl_dist._config import read_changes
from upl_dist._config.input import InputSettings
from upl_dist._logs import open_item_list, open_log, read_propensities
from upl_dist._logs.formats import json_records

LISTS = {7: [21, 35, 40], 8: [21], 9: [35, 52]}
PAIRS = [(user, item) for user, items in LISTS.items() for item in items]
WANTED = [(str(user), str(item)) for user, item in PAIRS]
RECORDS = [{"userId": user, "movieId": item} for user, item in PAIRS]


def lines(pattern, top=""):
    rows = (pattern.format(n=n, r=n + 1, u=u, i=i) for n, (u, i) in enumerate(PAIRS))
    return top + "".join(f"{row}\n" for row in rows)


def by_user(spell, top="user,items\n"):
    return top + "".join(f"{spell(user, items)}\n" for user, items in LISTS.items())


def joined(mark, items):
    return mark.join(map(str, items))


SHAPES = {
    "row number": lines("{n}\t{u}\t{i}"),
    "row number from 1, and a rating": lines("{r};{u};{i};4"),
    "pandas' header": lines("{n},{u},{i}", ",0,1\n"),
    "pandas' header, shuffled": lines("{i}{u},{u},{i}", ",0,1\n"),
    "R's write.csv": lines('"{r}",{u},{i}', '"","V1","V2"\n'),
    "R's write.table": lines('"{r}" {u} {i}', '"user" "item"\n'),
    "R's write.table without names": lines('"{r}" {u} {i}', '"V1" "V2"\n'),
    "pandas' header, padded": lines("{n},{u},{i},", ",0,1,\n"),
    "Spark's header": lines("{u},{i}", "_c0,_c1\n"),
    "time and place between": lines("{u}\t2020-01-0{r}T10:00:00Z\t1.{r}5\t-3.{r}\t{i}"),
    "time first": lines("1/{r}/2020 9:00,{u},{i}"),
    "python dicts": lines("{{u'user_id': {u}L, 'item_id': '{i}', 'x': (None, \"it's\", True,)}}"),
    "python list of dicts": str(RECORDS),
    "one array": json.dumps(RECORDS),
    "pretty array": json.dumps(RECORDS, indent=2),
    "pretty records": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "wrapped array": json.dumps({"count": 6, "data": RECORDS}, indent=1),
    "tracker": lines('{{"userId": {u}, "event": "View", "properties": {{"product_id": {i}}}}}'),
    "json lists": by_user(lambda u, clicked: json.dumps({"user": u, "item_ids": clicked}), ""),
    "json events": by_user(
        lambda u, clicked: json.dumps(
            {"session": u, "events": [{"aid": i, "ts": 1} for i in clicked]}
        ),
        "",
    ),
    "lists in a cell": by_user(lambda u, clicked: f'{u},"{clicked}"'),
    "lists of strings": by_user(lambda u, clicked: f'{u},"{list(map(str, clicked))}"'),
    "NumPy's lists": by_user(lambda u, clicked: f"{u},[{joined(' ', clicked)}]"),
    "lists of NumPy's numbers": by_user(
        lambda u, clicked: f'{u},"[{joined(", ", (f"np.int64({i})" for i in clicked))}]"'
    ),
    "Postgres' arrays": by_user(lambda u, clicked: f"{u}\t{{{joined(',', clicked)}}}", ""),
    "Matrix Market": lines(
        "{u} {i} 1", "%%MatrixMarket matrix coordinate real general\n%\n9 60 6\n"
    ),
    "Matrix Market pattern": lines(
        "{u} {i}", "%%MatrixMarket matrix coordinate pattern general\n9 60 6\n"
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_gives_the_same_clicks(tmp_path, name):
    assert clicks(write(tmp_path, SHAPES[name]), piece=200) == WANTED
    assert (
        clicks(write(tmp_path, SHAPES[name].replace("\n", "\r\n"), encoding="utf-8-sig")) == WANTED
    )
    assert read(write(tmp_path, SHAPES[name], encoding="utf-16"))[1].read == len(WANTED)


def test_a_guess_is_printed_with_its_reason(tmp_path, caplog):
    caplog.set_level("INFO")
    open_log(write(tmp_path, SHAPES["row number"]), InputSettings()).announce()
    assert "user = column 2" in caplog.text and "column 1 is a row number" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{u},170000000{n},{i}"), "column 2 is perhaps a time.*input.item"),
        (lines("{u},2020-01-0{r}"), "column 2 is a time"),
        (lines("{u},0.{r}5"), "column 2 is a measurement"),
        (lines("{u},2020-01-0{r},{i},shop{n}"), "column 2 is a time.*input.item"),
        (lines("{n},{u},{r}"), "perhaps a row number"),
        (
            by_user(lambda u, clicked: f'{u},"{joined(",", clicked)}"'),
            "input.list_separator to ','",
        ),
        (
            by_user(lambda u, clicked: f"{u},{joined(' ', clicked)}"),
            "input.list_separator to space",
        ),
        ("user,items\n1,[1 2 ... 8 9]\n", "shortened"),
        ("21:\n7,4\n8,5\n35:\n7,1\n", "blocks of rows"),
        ("// export\n" + SHAPES["pretty array"], "above its JSON"),
        (json.dumps(PAIRS), "without names"),
        (lines("({u}, {i})"), "without names"),
        ("%%MatrixMarket matrix array real general\n2 1\n1\n0\n", "not of general coordinates"),
        (
            '{"user": 1, "item": [1, 2], "x": 1}\n{"user": [1, 2], "item": [1]}\n',
            "different lengths",
        ),
        ('{"user": 1, "item": 2}\n{"user": 1, "item": ' + "[" * 40 + "]" * 40 + "}\n", "32 levels"),
        ('[{"a": ' + "[" * 100_000, "nested too deeply"),
        ("{'user': 1, 'item': 2}\n{'user': 1, 'item': print('run')}\n", "not a JSON object"),
    ],
    ids=lambda value: repr(value[:25]),
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(UplError, match=message):
        read(write(tmp_path, text))


def test_a_json_document_has_a_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(json_records, "MAX_DOCUMENT", 100)
    with pytest.raises(UplError, match="Save it as JSON Lines"):
        read(write(tmp_path, SHAPES["one array"]))


def test_the_setting_decides_about_bare_lists(tmp_path):
    file = write(tmp_path, by_user(lambda u, clicked: f"{u},{joined('|', clicked)}"))
    assert clicks(file, list_separator="|") == WANTED
    assert clicks(file, list_separator="none")[0] == ("7", "21|35|40")


@pytest.mark.parametrize(
    "items", [["[REC]", "Heat", "Up, Up"], ["1|2", "3|4", "1|4"], ["{A-1}", "{B-2}", "{C-3}"]]
)
def test_ids_that_only_resemble_lists_stay_whole(tmp_path, items):
    file = write(tmp_path, "user,item\n" + "".join(f'u,"{item}"\n' for item in items))
    assert clicks(file) == [("u", item) for item in items]


def test_users_in_order_and_long_numbers_are_still_ids(tmp_path):
    assert clicks(write(tmp_path, lines("{r},{i},170000000{n}")))[0] == ("1", "21")
    assert clicks(write(tmp_path, lines("{u},15000000{i},4")))[0] == ("7", "1500000021")


def test_a_rule_applies_within_lists(tmp_path):
    events = [
        [{"sku": "a", "rating": 5}, {"sku": "b", "rating": 1}],
        [],
        [{"sku": "c", "rating": 4}],
    ]
    table = pa.table({"user": [1, 2, 3], "events": events})
    pq.write_table(table, tmp_path / "typed")
    texts = [
        "".join(json.dumps(row) + "\n" for row in table.to_pylist()),
        "user;items;ratings\n1;[a, b];[5, 1]\n2;[];[]\n3;[c];[4]\n",
    ]
    for file in (tmp_path / "typed", *(write(tmp_path, text, str(len(text))) for text in texts)):
        assert clicks(file, min_value=4) == [("1", "a"), ("3", "c")]
        assert read(file, min_value=4)[1].dropped == {"no_item": 1, "below_min_value": 1}


def test_an_event_value_is_a_value(tmp_path):
    text = "USER_ID,ITEM_ID,EVENT_TYPE,EVENT_VALUE\n1,2,watch,5\n1,3,watch,2\n"
    assert clicks(write(tmp_path, text), min_value=4) == [("1", "2")]


@pytest.mark.parametrize("pm", [" PM", " pm", "PM"])
def test_hours_of_twelve_are_read_whichever_come_first(tmp_path, pm):
    am = pm.replace("P", "A").replace("p", "a")
    times = [f"5/13/2024 {time}" for time in (f"1:00{pm}", f"2:00{pm}", f"3:00{pm}", f"12:00{am}")]
    rows, _ = read(
        write(tmp_path, "user,item,time\n" + "".join(f"u,i,{t}\n" for t in times)), needs_time=True
    )
    assert [time // 3_600_000 % 24 for time in rows["time"].to_pylist()] == [13, 14, 15, 0]


@pytest.mark.parametrize(
    ("before", "after", "since"),
    [
        ("2023-12-31", "2024-01-01", "2024"),
        ("1704067199", "1704067200", "2024"),
        ("2024-02-29", "2024-03-01", "202403"),
        ("2023", "2024", "2024"),
    ],
)
def test_a_year_is_a_year_unless_times_are_a_counter(tmp_path, before, after, since):
    file = write(tmp_path, f"user,item,time\nold,i,{before}\nnew,i,{after}\n")
    assert clicks(file, since=since) == [("new", "i")]


@pytest.mark.parametrize(
    "text",
    [
        "Exposure by item, May\n\nitem,theta\n7,0.5\n",
        "sep=;\r\nitem;theta\r\n7;0,5\r\n",
        ",0,1\n0,7,0.5\n",
        '[{"item": 7, "theta": 0.5}]',
    ],
)
def test_propensities_are_as_tolerant_as_logs(tmp_path, text):
    assert read_propensities(write(tmp_path, text)).to_pylist() == [{"item": "7", "theta": 0.5}]


@pytest.mark.parametrize(
    "text",
    [
        "Items to block\n\nitem\n7\n8\n",
        "sep=;\nsku;why\n7;old\n8;sold\n",
        "Blocked,\nsku,why\n7,old\n8,sold\n",
        '{"items": [7, 8]}',
        "[7, 8]",
        '[\n "7",\n "8"\n]',
    ],
)
def test_item_lists_are_too(tmp_path, text):
    assert open_item_list(write(tmp_path, text)).read() == ["7", "8"]


def test_settings_in_a_code_page_are_warned_of(tmp_path, caplog):
    read_changes(write(tmp_path, "input:\n  events: [покупка]\n", encoding="utf-8"))
    assert not caplog.text
    read_changes(write(tmp_path, "input:\n  events: [покупка]\n", encoding="cp1251"))
    assert "not in UTF-8" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 5000,
        "a: &a {b: *a}",
        "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} {{b: *a{n}, c: *a{n}}}\n" for n in range(60)),
    ],
    ids=["deep", "circular", "vast"],
)
def test_settings_past_the_limits_are_refused(tmp_path, text):
    with pytest.raises(UplError, match="levels"):
        read_changes(write(tmp_path, text))


@pytest.mark.parametrize("mark", "-:")
def test_a_flag_after_each_listed_item_is_named_and_can_be_followed(tmp_path, mark):
    file = write(tmp_path, "U1\tN17-1 N31-0\nU2\tN17-0 N5-1 N31-0\n".replace("-", mark))
    listed = {"user": 1, "item": 2, "list_separator": "space"}
    with pytest.raises(UplError, match=f"suffix .* input.flag_separator={mark} if"):
        clicks(file, **listed)
    assert clicks(file, flag_separator=mark, **listed) == [("U1", "N17"), ("U2", "N5")]
    assert len(clicks(file, flag_separator="none", **listed)) == 5


@pytest.mark.parametrize(
    "time",
    ["Wed Mar 13 02:23:27 +0100 2024", "March 13th, 2024 at 01:23:27", "13 Mar 2024 01:23:27"],
)
def test_a_time_with_a_months_name_is_read_in_any_order(tmp_path, time):
    rows, _ = read(write(tmp_path, f"user\titem\ttimestamp\n1\t2\t{time}\n"), needs_time=True)
    assert rows["time"].to_pylist() == [1_710_293_007_000]
