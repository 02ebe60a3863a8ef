"""`input.event_weights` and `input.weight_column`, from a log's rows to the lists."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import upl_dist
from benchmarks import shops
from tests.support import make_run, quick, retrain, table, vectors, write
from upl_dist import UplError
from upl_dist._config import Config, override
from upl_dist._config.loading import read_changes
from upl_dist._data.interactions import Interactions
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._pipeline import Pipeline
from upl_dist._spark.pairs.stage import count_affordable_negatives
from upl_dist._spark.prepare.clicks import merge_repeats
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

SOFTMAX = {"train.loss": "softmax", "train.temperature": 0.14}
WEIGHTS = {"input.event_weights": {"view": 1, "buy": 8}}
EVENTS = shops.generate_browsers(0)


@pytest.fixture(scope="module")
def alike(spark, tmp_path_factory):
    return make_run(EVENTS, tmp_path_factory.mktemp("alike") / "run", SOFTMAX)


@pytest.fixture(scope="module")
def weighted(spark, tmp_path_factory):
    return make_run(EVENTS, tmp_path_factory.mktemp("weighted") / "run", SOFTMAX | WEIGHTS)


def name_rows(run, folder):
    rows = table(run, folder).to_pandas()
    users, items = (np.array(table(run, ids)["id"]) for ids in ("users", "items"))
    return rows.assign(user=users[rows["u"]], item=items[rows["i"]])


def shelve(items):
    return items.str[1:].astype(int) // shops.SHELF_ITEMS


def share_on_the_buying_shelf(run):
    bought = EVENTS[EVENTS["event"] == "buy"].groupby("user")["item"].first()
    lists = upl_dist.load(run.uri).recommend(list(bought.index)).to_pandas()
    return np.mean(shelve(lists["item"]).to_numpy() == shelve(bought[lists["user"]]).to_numpy())


def test_the_check_of_free_space_counts_every_column(weighted, monkeypatch):
    prepared, config = Prepared(weighted), weighted.config()
    row = sum(field.type.byte_width for field in table(weighted, "pairs").schema)
    needed = row * prepared.n_clicks * count_affordable_negatives(prepared, config)
    free = needed - sum(weighted.listing("pairs").values()) - 1
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free))
    with pytest.raises(UplError, match="GB free"):
        count_affordable_negatives(prepared, config)


def test_the_weight_multiplies_upls_in_the_shards(weighted, alike):
    ours, plain = name_rows(weighted, "pairs"), name_rows(alike, "pairs")
    given = np.where(ours.merge(EVENTS, how="left")["event"] == "buy", 8, 1)
    np.testing.assert_allclose(ours["weight"], plain["weight"] * given, rtol=1e-6)
    theta = table(weighted, "items")["theta"].to_numpy()
    np.testing.assert_allclose(ours["click_weight"], given / theta[ours["i"]], rtol=1e-6)
    assert "click_weight" not in plain and "weight" not in table(alike, "clicks").column_names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "workers"),
    [
        ({}, 1),
        ({"method": "bpr"}, 1),
        ({"train.step": "ops"}, 1),
        ({"train.items": "sharded"}, 1),
        ({"train.loss": "logistic"}, 1),
        pytest.param({"train.items": "sharded"}, 2, marks=pytest.mark.slow),
        pytest.param({"train.items": "replicated", "train.step": "ops"}, 2, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_lists_follow_what_users_buy_and_not_what_they_view(
    weighted, alike, tmp_path, changes, workers
):
    shares = []
    for name, run in (("alike", alike), ("weighted", weighted)):
        copy = Run.open(shutil.copytree(run.uri, tmp_path / name))
        retrain(copy, changes, workers, force=False)
        shares.append(share_on_the_buying_shelf(copy))
    assert shares[0] < 0.3 and shares[1] > 0.6, shares


@pytest.mark.slow
@pytest.mark.parametrize(
    "equal", [{"input.event_weights": "view: 3, buy: 3"}, {"input.weight_column": "hours"}], ids=str
)
def test_equal_weights_give_the_unweighted_model(alike, tmp_path, equal):
    with_repeats = pd.concat([EVENTS, EVENTS[::7]]).assign(hours=2.5)
    # At so low a temperature as the other tests have, training magnifies the weights' rounding.
    steady = {"train.temperature": 0.4}
    run = make_run(with_repeats, tmp_path / "run", SOFTMAX | steady | equal)
    unweighted = Run.open(shutil.copytree(alike.uri, tmp_path / "unweighted"))
    retrain(unweighted, steady)
    np.testing.assert_allclose(vectors(run), vectors(unweighted), atol=1e-4)


def test_a_history_is_weighted_with_the_clicks_that_the_model_has(weighted):
    model = upl_dist.load(weighted.uri)

    def count_by_shelf(user, rows):
        history = pd.DataFrame([(user, *row) for row in rows], columns=EVENTS.columns)
        return shelve(model.recommend(user, history=history).to_pandas()["item"]).value_counts()

    views, others = [(f"i{n}", "view") for n in range(6)], [f"i{n}" for n in range(30, 33)]
    assert count_by_shelf("new", views + [(item, "view") for item in others]).idxmax() == 0
    assert count_by_shelf("new", views + [(item, "buy") for item in others]).idxmax() == 1
    own = EVENTS[EVENTS["user"] == "u0"]
    one_more_view = [tuple(own.iloc[0, 1:])]
    assert count_by_shelf("u0", one_more_view).idxmax() == shelve(own["item"]).iloc[-1]


@pytest.mark.slow
def test_choices_and_the_report_can_be_for_purchases(upl, alike, tmp_path):
    run = make_run(EVENTS, tmp_path / "run", SOFTMAX | WEIGHTS | {"input.target_events": "buy"})
    clicks = name_rows(run, "clicks").merge(EVENTS)
    assert (clicks["target"] == (clicks["event"] == "buy")).all()
    assert evaluate(run, run.config())["clicks"] == (clicks["validation"] & clicks["target"]).sum()
    assert "Only clicks with the event 'buy' count." in upl("evaluate", run).out
    # Without weights the model is the same, and held-out purchases find it far worse than views do.
    judged = make_run(EVENTS, tmp_path / "judged", SOFTMAX | {"input.target_events": "buy"})
    by_all, by_purchases = (r.completed("train").summary.best.validation for r in (alike, judged))
    assert by_purchases < 0.8 * by_all
    test = write(tmp_path, "user,item,event\nu0,x,view\nu0,y,buy\nu1,z,view\n")
    result = evaluate(run, run.config(), test)
    assert result["clicks"] == 1 and result["rows_left_out"] == {"not_a_target_event": 2}
    only_purchases = write(tmp_path, "user,item\nu0,x\nu0,y\n", "purchases.csv")
    assert evaluate(run, run.config(), only_purchases)["clicks"] == 2


SALES = """user,item,quantity,timestamp
a,plain,2,1700000001
a,twice,2,1700000002
a,twice,4,1700000003
a,returned,6,1700000004
a,returned,-6,1700000005
a,partly,6,1700000006
a,partly,-5,1700000007
b,huge,80995,1700000008
b,empty,,1700000009
b,zero,0,1700000010
b,only_returned,-1,1700000011
b,unreadable,many,1700000012
b,infinite,1e999,1700000013
b,plain,2,1700000014
"""


@pytest.mark.parametrize("repeats", ["merge", "keep"])
def test_every_kind_of_quantity_has_a_clear_result(spark, tmp_path, caplog, repeats):
    changes = {"input.weight_column": "quantity", "input.max_bad_rows": 0.2, "split.by": "time"}
    with Pipeline() as pipeline:
        config = quick(changes | {"input.repeats": repeats})
        run = pipeline.prepare(write(tmp_path, SALES), tmp_path / "run", config)
    clicks = name_rows(run, "clicks")
    weights = {"plain": 1, "twice": 2, "partly": 0.5, "huge": 10, "empty": 0.5}
    assert dict(zip(clicks["item"], clicks["weight"], strict=True)) == weights
    rows = run.completed("prepare").summary.rows
    dropped = {"return": 3, "cancelled_by_a_return": 1, "zero_weight": 1, "unparseable": 2}
    assert (rows.kept, rows.merged) == (6, 1) and rows.dropped == dropped | {"too_few_clicks": 0}
    assert "empty cells. Each counts as 1" in caplog.text and "'many' is not a" in caplog.text
    if repeats == "keep":
        kept = name_rows(run, "repeats").groupby("item")["weight"].apply(list).to_dict()
        assert kept == {k: [w] for k, w in weights.items()} | {"plain": [1, 1], "twice": [1, 2]}


def test_a_return_event_cancels_and_an_unknown_event_is_named(spark, tmp_path, caplog):
    rows = (
        "a,x,VIEW\na,x,view\na,x,buy\na,x,refund\na,y,buy\nb,x,buy\nb,x,refund\nb,y,share\nb,z,ad\n"
    )
    changes = {"input.event_weights": "view: 2, buy: 10, refund: -10, ad: 0", "split.validation": 0}
    with Pipeline() as pipeline:
        run = pipeline.prepare(write(tmp_path, rows), tmp_path / "run", quick(changes))
        clicks = name_rows(run, "clicks")[["user", "item", "weight"]]
        assert clicks.to_numpy().tolist() == [["a", "x", 1], ["a", "y", 5]]
        assert "no weight for the event types ['share']" in caplog.text
        typo = quick({"input.target_events": "purchase", "input.event": 3})
        with pytest.raises(UplError, match="No click has the event type 'purchase'"):
            pipeline.prepare(write(tmp_path, rows), tmp_path / "other", typo)


def cancel_one_by_one(weights):
    returned, left = -sum(w for w in weights if w < 0), [0]
    for weight in sorted((w for w in weights if w > 0), reverse=True):
        left.append(max(weight - returned, 0))
        returned = max(returned - weight, 0)
    return max(left)


@given(st.lists(st.lists(st.integers(-9, 9).filter(bool), min_size=1, max_size=6), min_size=1))
def test_a_return_cancels_the_heaviest_rows_first(by_item):
    items = np.repeat(np.arange(len(by_item)), list(map(len, by_item)))
    rows = Interactions.from_one_user(items, weight=np.concatenate(by_item).astype("f") / 10)
    clicks = rows.drop_returned().merge_repeats()
    expected = {item: w / 10 for item, w in enumerate(map(cancel_one_by_one, by_item)) if w}
    assert dict(zip(clicks.item, clicks.weight, strict=True)) == pytest.approx(expected, abs=1e-6)


def test_spark_cancels_in_the_same_way(spark):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"item": rng.integers(200, size=800), "tenths": rng.integers(-6, 9, 800)})
    given = [("u", str(item), 0, tenths / 10) for item, tenths in rows.to_numpy().tolist()]
    frame = spark.createDataFrame(given, "user string, item string, time long, weight double")
    merged = {int(row.item): row.weight for row in merge_repeats(frame).collect() if row.weight}
    expected = rows.groupby("item")["tenths"].apply(cancel_one_by_one) / 10
    assert merged == pytest.approx(expected[expected > 0].to_dict())


@pytest.mark.parametrize(
    "text", ['{"view": 1, "buy": 5}', "{view:1,buy:5}", "view=1, buy=5", "{'view': 1, 'buy': 5.0}"]
)
def test_weights_can_be_typed_in_several_ways(text, tmp_path):
    typed = override(Config(), read_changes(overrides=[f"input.event_weights={text}"]))
    file = write(tmp_path, "input:\n  event_weights:\n    view: 1\n    buy: 5\n", "shop.yaml")
    assert typed == override(Config(), read_changes(file))
    assert typed.input.event_weights == {"view": 1, "buy": 5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input.event_weights": "view, buy"}, "give each event type a number"),
        ({"input.event_weights": "view: much"}, "valid number"),
        ({"input.event_weights": "view: 0, refund: -1"}, "a weight above 0"),
        ({"input.event_weights": "view: 1, View: 2"}, "named twice"),
        ({"input.event_weights.buy": "5"}, "as a whole"),
        (WEIGHTS | {"input.events": "cart"}, "no weight for 'cart'"),
        (WEIGHTS | {"input.target_events": "cart"}, "'cart' of input.target_events is no click"),
        (WEIGHTS | {"method": "wmf"}, "do not work with method=wmf"),
    ],
)
def test_weights_that_make_no_sense_are_refused(changes, message):
    with pytest.raises(UplError, match=message):
        override(Config(), changes)


@pytest.mark.parametrize("header", ["", "user,item,category,behavior,timestamp\n"])
def test_event_types_draw_the_same_warning_without_a_header(upl, spark, tmp_path, header):
    events = ["pv"] * 17 + ["cart", "buy", "fav"]
    rows = (
        f"{n // 4},{900 + n % 37},{n % 50}7,{events[n % 20]},{1511658000 + n}\n" for n in range(200)
    )
    done = upl("prepare", write(tmp_path, header + "".join(rows)), "--out", tmp_path / "run")
    assert "has ['pv', 'cart', 'buy', 'fav']. To keep only some" in done.err
    assert f"input.event={'behavior' if header else 4} " in done.err
