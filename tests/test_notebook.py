"""The Python API, given what a notebook holds."""

import copy
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import upl_dist
from tests.support import QUICK, contents, quick, retrain, table, write
from upl_dist import UplError, load
from upl_dist._pipeline import Pipeline

FRAME = pd.DataFrame({"userId": [0, 0, 1, 2], "movieId": [3, 4, 3, 5], "note": [1, "x", None, {}]})


def prepared(source, out, changes=None):
    with Pipeline() as pipeline:
        return pipeline.prepare(source, out, quick({"split.validation": 0} | (changes or {})))


@pytest.fixture(scope="module")
def from_files(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    paths = [write(folder, "user,item\n0,3\n0,4\n", "a"), folder / "b"]
    write(folder, "user,item\n1,3\n2,5\n", "b")
    run = prepared(paths, folder / "run")
    assert len(table(run, "clicks")) == 4
    return contents(run, "users", "items", "clicks")


@pytest.mark.parametrize(
    "log",
    [
        FRAME.astype({"movieId": "category"}).set_index("userId"),
        pd.DataFrame([[0.0, "3"], [0, 4], [1, 3.0], [2, 5], [None, 9]]),
        FRAME.groupby("userId").movieId.agg(list).to_frame(),
        pa.table(FRAME[["movieId", "userId"]]),
        sparse.csr_array(([1, 2, 1, 0, 1], ([0, 0, 1, 1, 2], [3, 4, 3, 4, 5]))),
    ],
    ids=["indexed", "mixed and unnamed", "lists", "arrow", "sparse"],
)
def test_a_log_in_memory_reads_as_its_files_do(from_files, tmp_path, log):
    run = prepared(log, tmp_path / "run")
    assert contents(run, "users", "items", "clicks") == from_files
    assert not run.exists("frame.parquet")


def test_a_changed_frame_is_read_again_and_an_equal_one_is_not(spark, tmp_path, caplog):
    caplog.set_level("INFO")
    frame = FRAME.copy()
    prepared(frame, tmp_path / "run")
    prepared(frame.copy(), tmp_path / "run")
    assert caplog.text.count("up to date") == 1
    frame.loc[3, "movieId"] = 6
    assert "6" in table(prepared(frame, tmp_path / "run"), "items")["id"].to_pylist()


def test_a_notebook_sees_progress_and_what_it_got(spark, log, tmp_path, monkeypatch, capsys):
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None), version_info=(9,))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    config = write(tmp_path, "method: bpr\ntrain:\n  dim: 5\n  epochs: 1\n", "settings.yaml")
    model, shown = upl_dist.run(pd.read_csv(log), tmp_path / "run", config), capsys.readouterr().err
    assert " tasks" in shown and " pairs/s" in shown and "train: epoch 1," in shown
    assert repr(model).startswith(
        "<bpr model of 600 users, 120 items, 5 factors, validation score 0."
    )


def test_a_copy_is_small_and_stays_the_same_model(spark, run):
    model = load(run.uri)
    wanted, pickled = model.recommend(["u1", "u2"]), pickle.dumps(model)
    retrain(run, {"train.seed": 1})
    assert len(pickled) < 10_000 and load(run.uri).recommend(["u1", "u2"]) != wanted
    for twin in (pickle.loads(pickled), copy.deepcopy(model)):
        assert twin.recommend(["u1", "u2"]) == wanted
    in_tasks = spark.sparkContext.parallelize(["u1"], 1).map(lambda user: model.score(user, "i1"))
    assert in_tasks.collect() == [model.score("u1", "i1")]


def test_lists_and_histories_come_in_any_container(trained):
    model = load(trained.uri)
    best = model.recommend("u1", 2)["item"].to_pylist()
    rows = pd.DataFrame({"user_id": [5, 5], "item_id": best})
    one_user = rows.assign(user_id="u1")
    for given in (
        one_user,
        rows.item_id,
        rows[["item_id"]],
        pa.table(one_user),
        np.array(best),
        set(best),
    ):
        assert model.recommend("u1", deny=given) == model.recommend("u1", deny=best)
        assert model.recommend("u1", allow=given)["item"].to_pylist() == best
    wanted = model.recommend("5", history={"5": best})
    histories = rows, pa.table(rows), rows.groupby("user_id").item_id.agg(list), {np.int8(5): best}
    for given in (*histories, rows.set_index("user_id").item_id):
        assert model.recommend(5, history=given) == wanted
    assert model.recommend(pd.Series([5.0]), history=rows) == wanted


@pytest.mark.parametrize(
    ("call", "accepted"),
    [
        (lambda model, out: upl_dist.run(np.eye(3), out), "pandas or Spark DataFrame"),
        (lambda model, out: upl_dist.run([(1, 2)], out), "list of paths"),
        (lambda model, out: upl_dist.run(pd.DataFrame(np.eye(30)), out), "sparse matrix"),
        (lambda model, out: upl_dist.run(FRAME[:0], out), "empty"),
        (lambda model, out: upl_dist.run(FRAME, out, [QUICK]), "YAML file"),
        (lambda model, out: upl_dist.run(FRAME, None), "text or a Path"),
        (lambda model, out: model.recommend(None), "text or integers"),
        (lambda model, out: model.recommend([1.5]), "text or integers"),
        (lambda model, out: model.recommend("u1", "5"), "an integer"),
        (lambda model, out: model.recommend("u1", history=["i1"]), "mapping or a Series"),
        (
            lambda model, out: model.recommend("u1", deny=pd.DataFrame({"a": ["x"], "b": ["y"]})),
            "'a', 'b'",
        ),
    ],
)
def test_a_wrong_type_is_told_the_right_ones(trained, tmp_path, call, accepted):
    with pytest.raises(UplError, match=accepted):
        call(load(trained.uri), tmp_path / "run")
    assert not (tmp_path / "run").exists()
