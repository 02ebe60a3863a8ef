import csv
import io
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

from tests.support import make_run, retrain, write
from upl_dist import UplError, load


def rows_of(text):
    return list(csv.reader(io.StringIO(text, newline="")))[1:]


def test_short_lists_are_not_padded(spark, upl, tmp_path):
    log = "user,item\n" + "".join(
        f"{u},{i}\n" for u, items in (("three", "abc"), ("five", "abcde")) for i in items
    )
    run = make_run(write(tmp_path, log), tmp_path / "run", {"split.validation": 0})
    rows = rows_of(upl("recommend", run, "--k", 10).out)
    assert sorted(row[:2] for row in rows) == [["three", "d"], ["three", "e"]]
    assert [row[2] for row in rows] == ["1", "2"] and np.isfinite(
        [float(row[3]) for row in rows]
    ).all()
    assert len(rows_of(upl("recommend", run, "--keep-seen").out)) == 10


def test_one_id_or_many(trained):
    model = load(trained.uri)
    both = model.recommend(["u2", "u1"], k=3)
    assert both[3:].to_pylist() == model.recommend("u1", k=3).to_pylist()
    assert model.score(both["user"], both["item"]).tolist() == both["score"].to_pylist()
    assert model.score("u2", both["item"][0]) == both["score"][0].as_py()
    assert model.score("u2", both["item"][:3]).tolist() == both["score"][:3].to_pylist()
    assert len(model.recommend([])) == len(model.similar_items([])) == len(model.score([], [])) == 0
    mapped = {Path(region.path).name for region in psutil.Process().memory_maps()}
    assert "items.arrow" in mapped


def test_an_unknown_user_gets_the_fallback_and_a_notice(upl, trained):
    done = upl("recommend", trained, "--user", "nobody", "u1", "--k", 2)
    assert [row[0] for row in rows_of(done.out)] == ["nobody"] * 2 + ["u1"] * 2
    assert done.code == 0 and "Unknown user 'nobody'" in done.err


def test_an_unknown_item_is_an_error(upl, trained):
    done = upl("similar", trained, "--item", "nothing")
    assert done.code == 2 and "no item 'nothing'" in done.err
    with pytest.raises(UplError, match="no item 'nothing'"):
        load(trained.uri).score("u1", ["i1", "nothing"])
    with pytest.raises(UplError, match="no item of the history"):
        load(trained.uri).recommend("new", history={"new": ["nothing"]})


def test_allow_and_deny_lists(upl, trained, tmp_path):
    ranked = load(trained.uri).recommend("u1", k=5)["item"].to_pylist()
    allow, deny = (
        write(tmp_path, "\n".join([*ranked[1:], "gone"]), "allow"),
        write(tmp_path, ranked[2], "deny"),
    )
    done = upl("recommend", trained, "--user", "u1", "--allow", allow, "--deny", deny)
    assert [row[1] for row in rows_of(done.out)] == [
        ranked[1],
        *ranked[3:],
    ] and "'gone'" in done.err
    assert len(load(trained.uri).recommend("u1", allow=[])) == 0


def test_similar_items_are_alike_in_truth(trained, world):
    found = load(trained.uri).similar_items([f"i{n}" for n in np.argsort(-world.theta)[:30]], k=3)
    asked, near = (world.numbers(found[name].to_pylist()) for name in ("item", "similar"))
    assert np.corrcoef(world.gamma.T)[asked, near].mean() > 0.5 and not np.equal(asked, near).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["upl", "bpr", "relmf"])
def test_a_folded_in_user_does_about_as_well_as_a_trained_one(run, world, method):
    retrain(run, {"method": method})
    model, users = load(run.uri), range(60)
    history = {f"new{u}": [f"i{i}" for i in np.flatnonzero(world.clicks[u])] for u in users}

    def relevance(found):
        rows = [int(user.lstrip("newu")) for user in found["user"].to_pylist()]
        assert not world.clicks[rows, world.numbers(found["item"].to_pylist())].any()
        return world.gamma[rows, world.numbers(found["item"].to_pylist())].mean()

    folded = relevance(model.recommend(history, history=history))
    assert folded > 0.95 * relevance(model.recommend([f"u{u}" for u in users]))


def test_a_history_file_gives_lists_for_its_users(upl, trained, tmp_path):
    done = upl(
        "recommend", trained, "--history", write(tmp_path, "user,item\nnew,i1\nnew,i2\nnew,gone\n")
    )
    wanted = load(trained.uri).recommend("new", history={"new": ["i2", "i1"]})
    assert [row[1] for row in rows_of(done.out)] == wanted[
        "item"
    ].to_pylist() and "'gone'" in done.err


def test_odd_ids_survive_and_cannot_run_as_formulas(upl, odd, odd_items, tmp_path):
    raw = rows_of(upl("recommend", odd, "--keep-seen", "--raw-ids").out)
    assert {row[1] for row in raw} == set(odd_items) and {"+one", "Zoë, Jr"} < {
        row[0] for row in raw
    }
    safe = {cell for row in rows_of(upl("recommend", odd, "--keep-seen").out) for cell in row[:2]}
    assert {"'=1+1", "'@cmd", "'+one", "-5", "東京"} < safe and not {"=1+1", "@cmd", "+one"} & safe
    assert rows_of(upl("similar", odd, "--item", "=1+1").out)[0][0] == "'=1+1"
    upl("recommend", odd, "--keep-seen", "--out", tmp_path / "lists.parquet")
    assert pq.read_table(tmp_path / "lists.parquet")["item"].to_pylist() == [row[1] for row in raw]
    page = Path(upl("report", odd).out.strip()).read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "<b>" not in page


def test_commands_that_need_plain_vectors_say_so(upl, run, tmp_path):
    retrain(run, {"train.ranker": "mlp", "train.epochs": 1})
    assert upl("recommend", run, "--user", "u1").code == upl("evaluate", run).code == 0
    history = write(tmp_path, "user,item\nnew,i1\n")
    for command in (
        ["export", "--out", tmp_path / "x"],
        ["similar", "--item", "i1"],
        ["recommend", "--history", history],
    ):
        done = upl(*command, run)
        assert done.code == 2 and "needs plain vectors" in done.err
