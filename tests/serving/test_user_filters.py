import csv
import gzip
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import contents, write
from upl_dist import UplError, load
from upl_dist._serving.filters import filter_files

USERS = [f"u{n}" for n in range(1, 40)]


@pytest.fixture(scope="module")
def model(trained):
    return load(trained.uri)


@pytest.fixture(scope="module")
def lists(model):
    """Some items for two thirds of the users, with a repeat and an unknown one."""
    rng, items = np.random.default_rng(0), model.recommend("u1", 999, keep_seen=True)["item"]
    allowed = {u: rng.choice(items.to_pylist(), 60).tolist() for u in USERS if int(u[1:]) % 3}
    return allowed | {"u1": [*allowed["u1"], "no such"], "u2": []}


def rows_of(lists):
    rows = [(user, item) for user, listed in lists.items() for item in listed or [None]]
    return pd.DataFrame(rows, columns=["user_id", "item_id"])


def one_by_one(model, name, lists, **options):
    """What flat lists give."""
    return pa.concat_tables(
        model.recommend(user, 7, **{name: lists.get(user, [])}, **options) for user in USERS
    )


FORMS = {
    "mapping": lambda lists: lists,
    "sets": lambda lists: {user: set(listed) for user, listed in lists.items()} | {"u3": None},
    "series": pd.Series,
    "frame": rows_of,
    "frame of lists": lambda lists: pd.DataFrame({"user": list(lists), "items": lists.values()}),
    "indexed": lambda lists: rows_of(lists).set_index("user_id"),
    "stream": lambda lists: pa.table(rows_of(lists)).to_reader(),
    "polars": lambda lists: pl.from_pandas(rows_of(lists).assign(click=0)),
}


@pytest.mark.parametrize("name", ["allow", "deny"])
@pytest.mark.parametrize("form", FORMS)
def test_each_user_gets_what_a_flat_list_of_their_own_gives(model, lists, caplog, name, form):
    found = model.recommend(USERS, 7, **{name: FORMS[form](lists)})
    assert ("13 users have no row" in caplog.text) == (name == "allow")
    assert "'no such'" in caplog.text
    assert found == one_by_one(model, name, lists) != model.recommend(USERS, 7)


def test_own_lists_go_with_flat_ones_with_each_other_and_with_histories(model, lists):
    flat = lists["u4"]
    assert model.recommend(USERS, 7, allow=lists, deny=flat) == one_by_one(
        model, "allow", lists, deny=flat
    )
    found = model.recommend(
        ["u4", "u5", "u4"], 99, allow=lists, deny={"u4": flat[1:]}, keep_seen=True
    )
    mine = [row["item"] for row in found.to_pylist() if row["user"] == "u4"]
    assert mine == 2 * list(set(flat) - set(flat[1:])) and len(found) == len(mine) + len(
        set(lists["u5"])
    )
    found = model.recommend(7, 99, history={7: flat[:3]}, allow={7: flat})
    assert set(found["item"].to_pylist()) == set(flat) - set(flat[:3])


@pytest.mark.parametrize("value", [1.5, "why", None, {"price": 3}])
def test_a_mapping_without_lists_means_its_keys(model, lists, value):
    flat = lists["u4"]
    assert model.recommend(USERS, deny=dict.fromkeys(flat, value)) == model.recommend(
        USERS, deny=flat
    )


@pytest.mark.parametrize(
    "allow",
    [{}, {"u2": ["i1"]}, {"u1": None}, rows_of({"u2": ["i1"]}), rows_of({}), pd.DataFrame()],
)
def test_no_row_means_no_item(model, allow):
    assert len(model.recommend(["u1", "a stranger"], allow=allow)) == 0


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_a_single_item_is_its_users_list(model, form):
    best, second = model.recommend("u1", 2)["item"].to_pylist()
    given = form({"u1": best})
    assert model.recommend("u1", 1, deny=given)["item"].to_pylist() == [second]
    assert model.recommend("u2", 999, deny=given) == model.recommend("u2", 999)
    assert model.recommend(["u1", "u2"], allow=given)["item"].to_pylist() == [best]


EMPTY = {
    "nothing.csv": b"",
    "blank.txt": b"\r\n",
    "mark.csv": b"\xef\xbb\xbf",
    "item.csv": b"item\n",
    "table.csv": b"item_id,reason\r\n",
    "users.csv": b"user_id,item_id\n",
    "array.json": b"[]",
    "zipped.csv.gz": gzip.compress(b"user,item\n", mtime=0),
    "users.parquet": rows_of({}).astype(str).to_parquet(),
    "items.parquet": rows_of({})[["item_id"]].astype(str).to_parquet(),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_file_denies_nothing_and_allows_nothing(upl, trained, tmp_path, name):
    command, file = ("recommend", trained, "--user", "u1"), write(tmp_path, EMPTY[name], name)
    denied, allowed = upl(*command, "--deny", file), upl(*command, "--allow", file)
    assert denied.out == upl(*command).out and "warning" not in denied.err, denied.err
    assert allowed[:2] == (0, "user,item,rank,score\n"), allowed.err


def test_a_deny_table_that_has_lost_its_items_stops_the_job(upl, trained, tmp_path):
    done = upl("recommend", trained, "--deny", write(tmp_path, "user_id\nu1\nu2\n"))
    assert done.code == 2 and "a column of users, and none of items" in done.err


def test_an_empty_part_hides_no_other(upl, trained, model, tmp_path):
    best = model.recommend("u1", 1)["item"][0].as_py()
    write(tmp_path, "user,item\n", "deny/a.csv")
    write(tmp_path, f"user,item\nu1,{best}\n", "deny/b.csv")
    done = upl("recommend", trained, "--user", "u1", "--deny", tmp_path / "deny")
    assert done.code == 0 and f",{best}," not in done.out


def test_lists_that_match_nothing_are_not_passed_over_in_silence(model, lists, caplog):
    model.recommend("u1", deny={"U1": lists["u4"]})
    assert "knows none of the first users of the deny list, such as 'U1'" in caplog.text
    with pytest.raises(UplError, match="no item of the allow list"):
        model.recommend("u1", allow={"u1": ["x"]})


def saved(lists, folder, kind):
    rows, file = rows_of(lists), folder / "lists"
    if kind == "parquet":
        pq.write_table(pa.table({"user": list(lists), "item": list(lists.values())}), file)
    elif kind == "jsonl":
        file.write_text("\n".join(json.dumps({"user": u, "items": i}) for u, i in lists.items()))
    else:
        rows.to_csv(file, index=False, header=kind == "csv", sep=",\t"[kind != "csv"])
    return file


@pytest.mark.parametrize("name", ["allow", "deny"])
@pytest.mark.parametrize("kind", ["csv", "headless", "parquet", "jsonl"])
def test_the_command_applies_a_table_by_user(upl, trained, model, lists, tmp_path, name, kind):
    wanted = model.recommend(USERS, 7, **{name: lists}).select(["user", "item"]).to_pylist()
    options = "recommend", trained, "--k", 7, f"--{name}", saved(lists, tmp_path, kind)
    for users in (["--user", *USERS], []):
        done = upl(*options, *users)
        rows = [r for r in csv.DictReader(io.StringIO(done.out)) if r["user"] in USERS]
        rows.sort(key=lambda row: USERS.index(row["user"]))
        assert [{"user": row["user"], "item": row["item"]} for row in rows] == wanted, done.err


def test_the_spark_job_takes_tables_too_large_for_one_process(
    upl, spark, trained, model, lists, tmp_path, monkeypatch
):
    monkeypatch.setattr(filter_files, "_MOST_ROWS", 100)
    denied = {user: listed[::2] for user, listed in lists.items()} | {"u3": lists["u4"]}
    (tmp_path / "deny").mkdir()
    options = ["recommend", trained, "--allow", saved(lists, tmp_path, "parquet")]
    options += ["--deny", saved(denied, tmp_path / "deny", "csv")]
    assert "Add --spark and --out" in upl(*options).err
    done = upl(*options, "--spark", "--out", tmp_path / "out")
    assert "lacks 1 of the allow list's items" in done.err and "and so get no item" in done.err
    found = pq.read_table(tmp_path / "out").sort_by("user")
    everyone = sorted(pq.read_table(f"{trained}/users")["id"].to_pylist())
    assert found == model.recommend(everyone, allow=lists, deny=denied)

    before = contents(tmp_path, "out")
    bad = write(tmp_path, "user,item\n" + "u1,1\n" * 60_000 + "u1,2,3\n")
    done = upl("recommend", trained, "--deny", bad, "--spark", "--out", tmp_path / "out")
    assert done.code == 2 and "'u1,2,3' has 3 fields" in done.err
    assert contents(tmp_path, "out") == before
