import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import upl_dist
from tests.features import shop
from tests.support import QUICK, contents, quick, sets
from upl_dist import Config, UplError, load
from upl_dist._config import override
from upl_dist._pipeline import Pipeline
from upl_dist._store import catalogue
from upl_dist._store.catalogue import Encoded
from upl_dist._store.run import Run


@pytest.fixture
def encode(shop_run, files):
    def with_catalogue(given, **more):
        with Pipeline() as pipeline:
            config = quick(shop.SETTINGS | {"features.items": given} | more)
            return Encoded(pipeline.prepare(files / "clicks.csv", shop_run.uri, config))

    return with_catalogue


def test_the_run_says_what_it_took_each_column_for_and_redoes_only_what_changed(
    upl, shop_run, files
):
    settings = QUICK | shop.SETTINGS | {"features.items": files / "items.csv"}
    done = upl(
        "run", files / "clicks.csv", "--out", shop_run, *sets(settings | {"features.text": "shelf"})
    )
    assert "'shelf' is free text" in done.err and "'price' is a number" in done.err
    assert "240 of the log's 240 items and 60 new ones" in done.err
    current = [line.split(":")[0] for line in done.err.splitlines() if "up to date" in line]
    assert current == ["prepare", "pairs"] and "of the lists" in done.out
    assert "features   done" in upl("status", shop_run).out
    assert "Run `upl prepare` with" in upl("train", shop_run, "--set", "features.ignore=price").err
    assert upl("train", shop_run, *sets({"features.items": "", "features.text": ""})).code == 0
    assert "240 items" in repr(load(shop_run.uri))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pandas", "indexed", "arrow", "spark", "table"])
def test_a_table_in_memory_or_in_spark_gives_the_same_features(
    spark, encode, described, files, kind
):
    frame, more = pd.read_csv(files / "items.csv")[::-1], {}
    if kind == "table":
        spark.createDataFrame(frame).createOrReplaceTempView("shop_items")
        more = {"features.format": "table"}
    given = {
        "pandas": lambda: frame,
        "indexed": lambda: frame.set_index("item").rename_axis(None),
        "arrow": lambda: pa.Table.from_pandas(frame, preserve_index=False),
        "spark": lambda: spark.createDataFrame(frame).repartition(3),
        "table": lambda: "shop_items",
    }[kind]()
    found, wanted = encode(given, **more), Encoded(described)
    assert all((found.matrix(shard) != wanted.matrix(shard)).nnz == 0 for shard in (0, 1))


def test_python_takes_a_dataframe_in_a_config(spark, tmp_path):
    config = Config(method="bpr", features={"items": shop.catalogue()}, train={"epochs": 4})
    model = upl_dist.run(shop.clicks(), tmp_path / "run", override(config, {"split.buckets": 2}))
    assert shop.on_topic(model.recommend(shop.USERS, 5, only_new=True)) > 0.8
    assert Run.open(tmp_path / "run").config().features.items == "<a table in memory>"


def test_repeated_ids_are_merged_and_empty_cells_cost_no_item(encode, caplog):
    rows = shop.catalogue()[["item", "shelf"]]
    rows.loc[[1, 250], "shelf"] = None
    more = pd.DataFrame({"item": ["i299", "i299", None], "shelf": ["toys", "travel", "toys"]})
    encoded = encode(pd.concat([rows[2:], rows[1:2], more], ignore_index=True))
    new = dict(zip(encoded.read_new_ids().to_pylist(), encoded.matrix(1).toarray(), strict=True))
    assert len(new) == 60 and not new["i250"].any() and encoded.summary.matched == 239
    np.testing.assert_allclose(new["i299"], (new["i298"] + new["i293"]) / 2**0.5, rtol=1e-6)
    assert "'i299', have several rows" in caplog.text and "1 rows without an id" in caplog.text


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (
            lambda rows: rows.assign(item=rows["item"].str.upper()),
            "look like .'I0'.*log's like .'i0'",
        ),
        (lambda rows: rows.assign(item=range(300), code=rows["item"]), "Set features.id=code"),
        (
            lambda rows: (
                rows[["item"]]
                .assign(code=range(5, 305))
                .astype(str)
                .assign(code=lambda r: "x" + r["code"])
            ),
            "No two items",
        ),
        (
            lambda rows: rows.assign(v=[[0.5, n] + [1.5] * (n == 7) for n in range(300)]),
            "'i7' has 3",
        ),
        (lambda rows: rows[:0], "has no rows"),
        (lambda rows: [1, 2], "must be a path"),
    ],
)
def test_a_bad_catalogue_is_refused_and_nothing_is_lost(encode, shop_run, change, said):
    from upl_dist._spark.session.opening import shorten_errors

    before = contents(shop_run, "features", "manifests")
    with pytest.raises(UplError, match=said), shorten_errors():
        encode(change(shop.catalogue()))
    assert contents(shop_run, "features", "manifests") == before
    assert len(load(shop_run.uri).recommend("u1", only_new=True)) == 10


def test_few_ids_in_common_draw_a_warning(encode, caplog):
    assert encode(shop.catalogue(range(200, 300))).summary.matched == 40
    assert "only 40 of the log's 240 items" in caplog.text


def test_small_shards_give_the_same_model(described, shop_run, files, monkeypatch):
    monkeypatch.setattr(catalogue, "ITEMS_A_SHARD", 50)
    with Pipeline(force=True) as pipeline:
        pipeline.run_all(files / "clicks.csv", shop_run.uri, shop_run.config())
    assert len(Encoded(shop_run).spans) == 7
    found = load(shop_run.uri).recommend(shop.USERS, 300, show="title")
    monkeypatch.undo()
    assert found == load(described.uri).recommend(shop.USERS, 300, show="title")


def test_the_mlp_refuses_by_name():
    with pytest.raises(UplError, match=r"features\.items does not work with train\.ranker=mlp"):
        quick({"features.items": "items.csv", "train.ranker": "mlp"})
