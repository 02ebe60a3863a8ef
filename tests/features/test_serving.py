import csv
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.features import shop
from tests.support import PLAIN, make_run, retrain, shell, table, write
from upl_dist import UplError, load
from upl_dist._store.model import StoredModel
from upl_dist._store.stacked import Stacked


def is_new(item):
    return int(item[1:]) >= shop.LOGGED


def rows_of(done):
    assert done.code == 0, done.err
    return list(csv.DictReader(io.StringIO(done.out)))


@pytest.mark.parametrize("slots", [1, 4, 9])
def test_reserved_places_go_to_the_best_new_items_and_the_rest_to_the_best_of_all(described, slots):
    model, denied = load(described.uri), ["i241", "i1"]
    for user in shop.USERS[:8]:
        everything = model.recommend(user, 300, deny=denied)["item"].to_pylist()
        reserved = list(filter(is_new, everything))[: min(slots, 6)]
        rest = [item for item in everything if item not in reserved][: 6 - len(reserved)]
        lists = model.recommend(["u9", user], 6, min_new=slots, deny=denied)[6:]
        assert lists["item"].to_pylist() == [i for i in everything if i in reserved + rest]
        assert lists["rank"].to_pylist() == [1, 2, 3, 4, 5, 6]


def test_the_command_and_the_spark_job_give_pythons_lists(upl, spark, described, tmp_path):
    wanted = load(described.uri).recommend("u3", 5, min_new=2, show="shelf")
    options = ["--k", 5, "--min-new", 2, "--show", "shelf"]
    assert upl("recommend", described, "--spark", "--out", tmp_path / "all", *options).code == 0
    assert pq.read_table(tmp_path / "all", filters=[("user", "=", "u3")]) == wanted
    rows = rows_of(upl("recommend", described, "--user", "u3", *options))
    assert [(r["item"], r["shelf"]) for r in rows] == [
        (item, shop.TOPICS[shop.topic_of(item)]) for item in wanted["item"].to_pylist()
    ]
    assert all(is_new(row["item"]) for row in rows_of(upl("recommend", described, "--only-new")))


def test_an_index_has_new_and_added_items_and_keeps_their_places(upl, shop_run, files, monkeypatch):
    monkeypatch.setattr("upl_dist._serving.lists.tuning.TUNING_LISTS", 100)
    monkeypatch.setattr("upl_dist._serving.search.faiss_index._PRODUCT_SPEED", 0)
    options = "--recall", 0.6, "--k", 6, "--min-new", 3
    assert "Building" in upl("recommend", shop_run, *options).err
    assert upl("add-items", shop_run, "--features", files / "today.csv").code == 0
    done = upl("recommend", shop_run, *options)
    assert "Building" in done.err and "probes" in done.err
    rows = pd.DataFrame(rows_of(done))
    assert set(rows.groupby("user").size()) == {6}
    assert rows["item"].map(is_new).groupby(rows["user"]).sum().min() == 3
    assert any(int(item[1:]) >= 300 for item in rows["item"])


def test_titles_stay_text_in_csv_and_in_the_report(upl, shop_run):
    options = ["--k", 300, "--show", "Title", "--raw-ids"]
    rows = rows_of(upl("similar", shop_run, "--item", "i246", *options))
    assert {row["title"] for row in rows} == {"<script>alert(1)</script>"}
    assert {r["similar"]: r["similar_title"] for r in rows}["i0"] == '\'=HYPERLINK("x")'
    assert np.mean([shop.topic_of(row["similar"]) == 0 for row in rows[:20]]) > 0.9
    retrain(shop_run, {"train.new_item_scale": 100})
    upl("report", shop_run)
    page = shop_run.read("report.html").to_pybytes().decode()
    assert "i246: &lt;script&gt;" in page and "<script" not in page and "some clicks" in page
    upl("report", shop_run, "--show", "shelf")
    assert b"i246: garden" in shop_run.read("report.html").to_pybytes()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [({"show": "title"}, "no catalogue to show"), ({"only_new": True}, "without features.items")],
)
def test_a_model_without_a_catalogue_says_so(trained, arguments, said):
    with pytest.raises(UplError, match=said):
        load(trained.uri).recommend("u1", **arguments)


def test_a_wrong_column_or_number_is_named(described):
    with pytest.raises(UplError, match=r"no column 'name' to show. It has \['title', 'shelf'"):
        load(described.uri).recommend("u1", show="name")
    with pytest.raises(UplError, match="min_new must be"):
        load(described.uri).recommend("u1", min_new=-1)


def test_stacked_matrices_read_as_one():
    whole = np.arange(20.0).reshape(10, 2)
    stacked = Stacked(whole[:7], whole[7:])
    for rows in (slice(2, 5), slice(5, 99), slice(8, 10), np.array([9, 0, 7]), np.zeros(0, int)):
        np.testing.assert_array_equal(stacked[rows], whole[rows])


def test_an_added_item_scores_as_the_catalogues_twin_does(upl, spark, shop_run, tmp_path):
    retrain(shop_run, {"train.popularity": 0.7, "train.refit": True, "method": "upl"})
    twins = shop.catalogue(range(250, 260)).assign(item=lambda rows: "a" + rows["item"].str[1:])
    twins.to_json(file := tmp_path / "twins.jsonl", orient="records", lines=True)
    assert upl("add-items", shop_run, "--features", file).code == 0
    assert (
        shop.on_topic(load(shop_run.uri).recommend("x4", 3, history={"x4": ["a250", "a256"]})) > 0
    )
    for _ in ("as trained", "calibrated"):
        model = load(shop_run.uri)
        added, listed = (model.score("u1", [f"{k}{n}" for n in range(250, 260)]) for k in "ai")
        np.testing.assert_allclose(added, listed, atol=1e-4)
        shop.calibrate(upl, shop_run, tmp_path)
    assert upl("export", shop_run, "--out", tmp_path / "out", "--faiss", "--saved-model").code == 0
    users, items = (
        table(tmp_path / "out", name).to_pandas().set_index("id")["vector"]
        for name in ("user_vectors", "item_vectors")
    )
    assert len(items) == len(table(tmp_path / "out", "faiss/ids.parquet")) == 310
    np.testing.assert_allclose(
        np.stack(items) @ users["u1"], model.score("u1", items.index), atol=1e-4
    )
    assert (
        upl("evaluate", shop_run).code
        == upl("report", shop_run).code
        == upl("shift", shop_run, shop_run).code
        == 0
    )


def test_adding_needs_no_engine_and_leaves_an_open_model_alone(upl, shop_run, files, tmp_path):
    server = load(shop_run.uri)
    before = server.recommend(shop.USERS, only_new=True)
    program = "import sys; from upl_dist.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    done = shell("python", "-c", program, "add-items", shop_run, "--features", files / "today.csv")
    assert done.code == 0 and not {"pyspark", "tensorflow"} & set(done.out.split()), done.err
    assert server.recommend(shop.USERS, only_new=True) == before
    today, sent = [f"i{n}" for n in range(300, 330)], pickle.dumps(load(shop_run.uri))
    lists = load(shop_run.uri).recommend(shop.USERS, 3, allow=today, show="title")
    assert shop.on_topic(lists) > 0.85 and lists["title"][0].as_py().startswith("A fine thing")

    later = write(tmp_path, "item,shelf\ni1,toys\ni300,toys\nodd,unheard of\n")
    done = upl("add-items", shop_run, "--features", later)
    for said in ("has 1 of these", "lacks the columns", "'odd', have no feature", "which makes 31"):
        assert said in done.err
    nearest = load(shop_run.uri).similar_items("i300", 5)["similar"].to_pylist()
    assert set(map(shop.topic_of, nearest)) == {shop.TOPICS.index("toys")}
    assert upl("add-items", shop_run, "--undo").code == 0 and "300 items" in repr(
        load(shop_run.uri)
    )
    assert pickle.loads(sent).recommend(shop.USERS, 3, allow=today, show="title") == lists


@pytest.mark.parametrize(
    ("text", "said"),
    [("item,colour\nx,red\n", "none of the model's columns"), ("item,shelf\n", "has no rows")],
)
def test_a_bad_file_of_additions_changes_nothing(upl, shop_run, files, tmp_path, text, said):
    upl("add-items", shop_run, "--features", files / "today.csv")
    done = upl("add-items", shop_run, "--features", write(tmp_path, text))
    assert done.code == 2 and said in done.err and "330 items" in repr(load(shop_run.uri))


def test_adding_to_a_model_without_a_catalogue_is_refused(upl, run, files):
    assert "without a catalogue" in upl("add-items", run, "--features", files / "today.csv").err


@pytest.mark.slow
@pytest.mark.parametrize("with_catalogue", [True, False])
def test_a_warm_start_carries_added_items_over(
    upl, spark, shop_run, files, tmp_path, with_catalogue
):
    retrain(shop_run, PLAIN)  # So that kept vectors belong with those that are carried over.
    upl("add-items", shop_run, "--features", files / "today.csv")
    log = pd.concat([shop.clicks(), pd.DataFrame({"user": ["u0"], "item": ["i301"]})])
    settings = shop.SETTINGS | PLAIN | {"train.learning_rate": 1e-9, "split.validation": 0}
    settings |= {"features.items": files / "items.csv"} if with_catalogue else {}
    run = make_run(log, tmp_path / "next", settings | {"train.warm_start": shop_run.uri})
    for _ in ("from another run", "from itself"):
        model = load(run.uri)
        assert StoredModel(run).additions.summary.items == 29
        assert (
            shop.on_topic(model.recommend(shop.USERS, 3, allow=[f"i{n}" for n in range(300, 330)]))
            > 0.85
        )
        assert set(map(shop.topic_of, model.similar_items("i301", 5)["similar"].to_pylist())) == {1}
        retrain(run, {"train.warm_start": run.uri})
    done = upl("train", run, "--set", "train.warm_start=")
    assert bool(StoredModel(run).additions) == with_catalogue
    assert with_catalogue or "29 added items are left out" in done.err


def test_places_are_reserved_within_a_users_own_list(described):
    model, listed = load(described.uri), [f"i{n}" for n in range(200, 260)]
    allow = {"u1": listed, "u2": model.recommend("u2", 999)["item"]}
    found = model.recommend(["u2", "u1"], 6, min_new=3, allow=allow, deny={"u2": listed})
    assert found[:6] == model.recommend("u2", 6, min_new=3, deny=listed)
    assert found[6:] == model.recommend("u1", 6, min_new=3, allow=listed)
