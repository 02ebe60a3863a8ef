from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from tests.logs.reading import clicks, read
from tests.support import write
from upl_dist import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs import open_item_list, open_side_log, read_propensities

PUBLISHED = {
    "movielens-small.csv": (100_004, 100_004, 671, 9_066),
    "movietweetings.dat": (100_000, 100_000, 16_554, 10_506),
    "steam.csv": (70_489, 69_888, 9_418, 3_598),
    "taobao.csv": (96_169, 94_425, 58_732, 75_385),
    "book-crossing.csv": (39_268, 39_268, 4_287, 29_248),
    "amazon-bom.csv": (100, 100, 100, 20),
    "online-retail": (22_523, 13_447, 622, 2_018),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_logs_give_their_counts(real_data, name):
    rows, tally = read(real_data / "logs" / name, piece=300_000)
    distinct = len(rows.group_by(["user", "item"]).aggregate([]))
    assert (
        tally.read,
        distinct,
        len(rows["user"].unique()),
        len(rows["item"].unique()),
    ) == PUBLISHED[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_logs_train_with_no_settings(spark, upl, real_data, tmp_path, name):
    done = upl("run", real_data / "logs" / name, "--out", tmp_path / "run")
    _, distinct, users, items = PUBLISHED[name]
    assert done.code == 0 and f"{users:,} users, {items:,} items, {distinct:,} clicks" in done.err


def test_parts_may_differ_in_order_format_and_spelling(tmp_path):
    write(tmp_path, "user,item\n1,a\n", "a.csv")
    write(tmp_path, "itemId\tuserId\nb\t2\n", "b.tsv")
    write(tmp_path, "3,c\n", "c.csv")
    write(tmp_path, "", "empty.csv")
    write(tmp_path, "junk", "_SUCCESS")
    pq.write_table(pa.table({"item": ["d"], "user": [4]}), tmp_path / "d.parquet")
    orc.write_table(pa.table({"user": [5], "item": ["e"]}), tmp_path / "e.orc")
    assert clicks(tmp_path) == list(zip("12345", "abcde", strict=True))
    assert clicks(tmp_path / "[ab].*") == [("1", "a"), ("2", "b")]


def test_a_part_without_the_column_is_named(tmp_path):
    write(tmp_path, "user,item\n1,a\n", "a.csv")
    write(tmp_path, "user,price,tax\n2,3,4\n", "b.csv")
    with pytest.raises(UplError, match=r"b\.csv has no one item column"):
        read(tmp_path)


def test_hive_partitions_are_columns(tmp_path):
    rows = pa.table(
        {"user": [1, 2, 3], "item": ["007", "a/b", "c"], "event": ["buy", "buy", "view"]}
    )
    pq.write_to_dataset(rows, tmp_path, ["event", "item"])
    assert clicks(tmp_path, events=["buy"]) == [("1", "007"), ("2", "a/b")]


def test_row_groups_are_read_once_however_the_file_is_cut(tmp_path):
    pq.write_table(
        pa.table({"user": range(99), "item": range(99)}), tmp_path / "p", row_group_size=10
    )
    assert clicks(tmp_path / "p", piece=300) == [(str(n), str(n)) for n in range(99)]


@pytest.mark.parametrize("stored", [17850, 17850.0, Decimal("17850.00"), b"17850", " 17850 "])
def test_a_whole_number_of_any_type_is_its_digits(tmp_path, stored):
    pq.write_table(pa.table({"user": [stored, None], "item": ["a", "b"]}), tmp_path / "p")
    assert clicks(tmp_path / "p") == [("17850", "a")]


def test_ids_that_floats_have_rounded_are_refused(tmp_path):
    pq.write_table(pa.table({"user": [2.0**53], "item": ["a"]}), tmp_path / "p")
    with pytest.raises(UplError, match="floating-point"):
        read(tmp_path / "p")


@pytest.mark.parametrize(
    ("training", "text", "wanted"),
    [
        ({"user": 2, "item": 1}, "user,item\nu,i\n", ["u"]),
        ({"user": 2, "item": 1}, "i1,u1\n", ["u1"]),
        ({"user": "who", "item": "what"}, "what;who\ni;u\n", ["u"]),
        ({"user": "who", "item": "what", "separator": ";"}, "user,item\nu,i\n", ["u"]),
        ({"min_value": 4}, "user,item,rating\nu,i,5\nv,i,1\n", ["u"]),
        ({"min_value": 4, "since": "2020-01-01"}, "user,item\nu,i\nv,i\n", ["u", "v"]),
        ({"format": "adjacency"}, "1 2 3\n", ["1", "1"]),
        ({"format": "adjacency"}, "1,2,3\n", ["1"]),
    ],
)
def test_a_side_log_follows_the_training_settings_where_they_fit(tmp_path, training, text, wanted):
    log = open_side_log(write(tmp_path, text), InputSettings(**training))
    rows = pa.concat_tables(log.batches(log.make_tally()))
    assert rows.filter(rows["click"])["user"].to_pylist() == wanted


@pytest.mark.parametrize(
    "text",
    ["007\nToy Story, The\n", "item\n007\nToy Story, The\n", 'n,sku\n1,007\n2,"Toy Story, The"\n'],
)
def test_item_lists(tmp_path, text):
    assert open_item_list(write(tmp_path, text, encoding="utf-16")).read() == [
        "007",
        "Toy Story, The",
    ]


def test_propensities_may_have_decimal_commas_but_not_two_values(tmp_path):
    found = read_propensities(write(tmp_path, "Theta;Item\n0,125;007\n1;7\n"))
    assert found.to_pydict() == {"item": ["007", "7"], "theta": [0.125, 1]}
    with pytest.raises(UplError, match="two thetas"):
        read_propensities(write(tmp_path, "item,theta\na,0.5\na,0.6\n"))
