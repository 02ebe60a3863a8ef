import csv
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
from upl_dist._serving import filter_files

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
    return pa.concat_tables(model.recommend(u, 7, **{name: lists.get(u)}, **options) for u in USERS)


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
    assert ("13 users have no allow list" in caplog.text) == (name == "allow")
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
    assert "lacks 1 of the allow list's items" in done.err and "no allow list of their" in done.err
    found = pq.read_table(tmp_path / "out").sort_by("user")
    everyone = sorted(pq.read_table(f"{trained}/users")["id"].to_pylist())
    assert found == model.recommend(everyone, allow=lists, deny=denied)

    before = contents(tmp_path, "out")
    bad = write(tmp_path, "user,item\n" + "u1,1\n" * 60_000 + "u1,2,3\n")
    done = upl("recommend", trained, "--deny", bad, "--spark", "--out", tmp_path / "out")
    assert done.code == 2 and "'u1,2,3' has 3 fields" in done.err
    assert contents(tmp_path, "out") == before
