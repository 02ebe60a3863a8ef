"""With `input.repeats=keep`, repeats and discoveries compete for one list."""

import io
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import upl_dist
from benchmarks import shops
from tests.support import make_run, quick, retrain, table, vectors, write
from upl_dist import UplError
from upl_dist._config import override
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run

USERS = [f"u{n}" for n in range(300)]


@pytest.fixture(scope="module")
def model(keeping):
    return upl_dist.load(keeping.uri)


@pytest.fixture(scope="module")
def past(purchases):
    return pd.read_csv(purchases[0])


def recommend(model, *arguments, **options):
    return model.recommend(*arguments, **options).to_pandas()


def pairs(rows):
    return set(zip(rows["user"], rows["item"], strict=True))


def mean_recall(lists, wanted):
    wanted = wanted[["user", "item"]].drop_duplicates()
    hits = [pair in pairs(lists) for pair in map(tuple, wanted.to_numpy())]
    return wanted.assign(hit=hits).groupby("user")["hit"].mean().mean()


def test_the_run_keeps_every_row_with_its_time(keeping, past):
    rows = table(keeping, "repeats").to_pandas()
    rows["user"] = np.array(table(keeping, "users")["id"])[rows["u"]]
    rows["item"] = np.array(table(keeping, "items")["id"])[rows["i"]]
    assert sorted(zip(rows.user, rows.item, rows.time // 1000, strict=True)) == sorted(
        past.itertuples(index=False, name=None)
    )
    cut = keeping.completed("prepare").summary.period.start
    assert (rows["validation"] == (rows["time"] > cut)).all()


def test_discoveries_alone_are_the_lists_of_a_merging_run(model, keeping, merging):
    np.testing.assert_array_equal(vectors(keeping), vectors(merging))
    alone = model.recommend(USERS, only="discoveries")
    assert not any(alone["repeat"].to_pylist())
    assert alone.drop_columns("repeat") == upl_dist.load(merging.uri).recommend(USERS)


@pytest.mark.parametrize("debias", [None, 0, 1])
def test_one_list_has_the_best_of_both_kinds_and_says_which(model, past, debias):
    lists = recommend(model, USERS, 8, debias=debias)
    had = pairs(past)
    assert list(lists["repeat"]) == [
        pair in had for pair in zip(lists.user, lists.item, strict=True)
    ]
    assert 0.2 < lists["repeat"].mean() < 0.8
    kinds = (
        recommend(model, USERS, 8, only=kind, debias=debias) for kind in ("repeats", "discoveries")
    )
    best = pd.concat(kinds).sort_values("score", ascending=False).groupby("user").head(8)
    assert pairs(best) == pairs(lists)
    scores = model.score(lists["user"], lists["item"], debias=debias)
    np.testing.assert_array_equal(scores, lists["score"])


def test_it_beats_the_most_bought_and_reports_both_kinds(model, keeping, past, purchases):
    future = pd.read_csv(purchases[1])
    result = evaluate(keeping, keeping.config(), str(purchases[1]))
    recall = result["metrics"]["all"]["recall@5"]
    assert recall == pytest.approx(mean_recall(recommend(model, USERS, 5), future))
    counts = past.groupby(["user", "item"])["timestamp"].agg(["size", "max"]).reset_index()
    most_bought = counts.sort_values(["size", "max"], ascending=False).groupby("user").head(5)
    assert result["most_bought"]["recall@5"] == pytest.approx(mean_recall(most_bought, future))
    assert recall > 1.3 * result["most_bought"]["recall@5"]

    had = pairs(past)
    is_repeat = np.array([pair in had for pair in zip(future.user, future.item, strict=True)])
    for name, only, rows in (
        ("repeats", "repeats", future[is_repeat]),
        ("first_purchases", "discoveries", future[~is_repeat]),
    ):
        kind = result["kinds"][name]
        assert kind["model"] == pytest.approx(mean_recall(recommend(model, USERS, 5), rows))
        alone = mean_recall(recommend(model, USERS, 5, only=only), rows)
        assert kind["asked_for_alone"] == pytest.approx(alone)


def test_held_out_repeats_are_judged_without_their_own_rows(upl, keeping, purchases):
    """A leak would put nearly every one of them in its list."""
    held_out, tested = (
        evaluate(keeping, keeping.config(), log)["kinds"]["repeats"]
        for log in (None, str(purchases[1]))
    )
    assert held_out["asked_for_alone"] == pytest.approx(tested["asked_for_alone"], abs=0.1)
    assert held_out["most_bought"] == pytest.approx(tested["most_bought"], abs=0.1)
    printed = upl("evaluate", keeping).out
    assert "first purchases" in printed and "beats recommending each user's most bought" in printed
    assert upl("report", keeping).code == 0
    assert "Repeats and first purchases" in keeping.read("report.html").to_pybytes().decode()


def test_places_can_be_reserved_for_either_kind(model):
    def count_repeats(**options):
        lists = recommend(model, USERS, 4, **options)
        assert lists.groupby("user")["score"].is_monotonic_decreasing.all() and len(lists) == 1200
        return lists.groupby("user")["repeat"].sum()

    free = count_repeats()
    assert free.min() < 2 < free.max()
    assert (count_repeats(min_repeats=3) == free.clip(lower=3)).all()
    assert (count_repeats(min_discoveries=3) == free.clip(upper=1)).all()
    assert (count_repeats(min_repeats=2, min_discoveries=2) == 2).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": "new"}, "only must be 'repeats' or 'discoveries'"),
        ({"min_repeats": -1}, "min_repeats must be an integer"),
        ({"min_repeats": 6, "min_discoveries": 5}, "Cannot reserve 11 places in a list of 10"),
        ({"only": "repeats", "min_discoveries": 1}, "no place to reserve for discoveries"),
    ],
)
def test_impossible_lists_are_refused(model, options, message):
    with pytest.raises(UplError, match=message):
        model.recommend("u1", **options)


@pytest.mark.slow
def test_a_merging_run_names_the_setting(upl, merging, keeping, purchases, tmp_path):
    with pytest.raises(UplError, match=r"input\.repeats=keep"):
        upl_dist.load(merging.uri).recommend("u1", only="repeats")
    summary, rows = merging.completed("prepare").summary, pd.read_csv(purchases[0])
    is_latest = 1000 * rows["timestamp"] > summary.period.start
    truth = rows.duplicated(["user", "item"])[is_latest].mean()
    assert summary.repeat_share == pytest.approx(truth, abs=0.03)

    def warns(log, *options):
        log.to_csv(tmp_path / "log.csv", index=False)
        done = upl("prepare", tmp_path / "log.csv", "--out", tmp_path / "run", *options)
        return "set input.repeats=keep" in done.err

    assert warns(rows) and not warns(rows, "--set=input.repeats=keep")
    once = rows.drop_duplicates(["user", "item"])
    assert not warns(pd.concat([once, once]), "--set=input.repeats=merge")


def test_filters_apply_to_repeats_too(model):
    first, second = recommend(model, "u1", 2, only="repeats")["item"]
    for deny in ([first], {"u1": [first]}):
        assert recommend(model, "u1", 1, only="repeats", deny=deny)["item"][0] == second
    for allow in ([second], {"u1": [second]}):
        assert list(recommend(model, "u1", allow=allow)["item"]) == [second]


def test_a_history_adds_purchases_once_and_makes_repeats_for_a_new_user(model, past):
    def rank_own(user, history=None):
        return list(recommend(model, user, 300, only="repeats", history=history)["item"])

    own = rank_own("u1")
    assert rank_own("u1", past[past["user"] == "u1"]) == own
    days = past["timestamp"].max() + shops.DAY * np.arange(4)
    lately = pd.DataFrame({"user": "u1", "item": own[-1], "timestamp": days})
    assert rank_own("u1", lately).index(own[-1]) < len(own) / 3
    assert rank_own("stranger", {"stranger": ["i3", "i5", "i5", "i5"]}) == ["i5", "i3"]


def test_the_command_the_spark_job_and_a_pickle_agree(upl, model, keeping, tmp_path):
    expected = recommend(model, USERS, 6, min_discoveries=4).sort_values(["user", "rank"])
    options = "--k", 6, "--min-discoveries", 4
    printed = pd.read_csv(
        io.StringIO(upl("recommend", keeping, *options).out), dtype={"score": "f"}
    )
    assert upl("recommend", keeping, *options, "--spark", "--out", tmp_path / "lists").code == 0
    copied = recommend(pickle.loads(pickle.dumps(model)), USERS, 6, min_discoveries=4)
    for found in (printed, table(tmp_path, "lists").to_pandas(), copied):
        assert (
            found.sort_values(["user", "rank"]).to_numpy().tolist() == expected.to_numpy().tolist()
        )
    history = write(tmp_path, "user,item,timestamp\nnew,i3,1717000000\n")
    only = upl("recommend", keeping, "--history", history, "--only", "repeats").out.splitlines()
    assert len(only) == 2 and only[1].startswith("new,i3,1,") and only[1].endswith(",true")


def test_an_index_finds_the_same_repeats(keeping, tmp_path):
    from upl_dist._serving.lists.recommender import Recommender
    from upl_dist._serving.search.faiss_index import build_index
    from upl_dist._store.model import StoredModel

    exact = Recommender(StoredModel(keeping))
    index = build_index(exact.exact_search, exact.queries.find(USERS).vectors)
    wanted, found = (
        finder.recommend_to_users(USERS, 8, False).to_pandas()
        for finder in (exact, exact.with_index(index, 1))
    )
    assert len(found) == len(wanted) and pairs(wanted[wanted["repeat"]]) <= pairs(found)
    assert not found["repeat"].all()


def test_an_export_gives_the_same_lists(upl, model, keeping, tmp_path):
    assert upl("export", keeping, "--out", tmp_path / "export").code == 0
    users, items, repeats = (
        table(tmp_path / "export", part).to_pandas().set_index("id")
        for part in ("user_vectors", "item_vectors", "repeat_items")
    )
    for user in USERS[:20]:
        scores = pd.Series(np.stack(items["vector"]) @ users["vector"][user], items.index)
        scores[repeats["items"][user]] = repeats["scores"][user]
        assert list(scores.nlargest(10).index) == list(recommend(model, user)["item"])


def test_rows_that_were_trained_on_are_no_repeats(upl, keeping, merging, past, purchases, tmp_path):
    pd.concat([past[-500:], pd.read_csv(purchases[1])]).to_csv(tmp_path / "both.csv", index=False)
    for run, more in ((keeping, []), (merging, ["--against", keeping])):
        later, both = (
            json.loads(upl("evaluate", run, "--json", "--test", test, *more).out)
            for test in (purchases[1], tmp_path / "both.csv")
        )
        assert both["rows_left_out"]["trained_on"] == 500
        found = [one["metrics"].get("all") or one["metrics"]["recall@5"] for one in (later, both)]
        assert found[0] == found[1]


def test_a_comparison_counts_repeats_and_a_promotion_passes(
    upl, keeping, merging, purchases, tmp_path
):
    def compare(run, other):
        done = upl("evaluate", run, "--test", purchases[1], "--against", other, "--json")
        return json.loads(done.out)["metrics"]["recall@5"]

    forward, backward = compare(keeping, merging), compare(merging, keeping)
    assert forward["ours"] > 2 * forward["theirs"] > 0
    assert (backward["theirs"], backward["ours"]) == (forward["ours"], forward["theirs"])
    assert upl("recommend", keeping, "--k", 5, "--out", tmp_path / "lists.csv").code == 0
    assert compare(keeping, tmp_path / "lists.csv")["mean"] == 0
    for day in ("first", "second"):
        run = shutil.copytree(keeping.uri, tmp_path / day)
        same_log = "--set", "promotion.min_new_clicks=0"
        assert upl("promote", run, "--to", tmp_path / "current", *same_log).code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "workers"),
    [
        ({"train.refit": False}, 1),
        ({"train.ranker": "mlp"}, 1),
        pytest.param({"train.items": "sharded"}, 2, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_other_models_rank_repeats_too(keeping, purchases, tmp_path, changes, workers):
    run = Run.open(shutil.copytree(keeping.uri, tmp_path / "run"))
    retrain(run, changes, workers)
    for log in (None, str(purchases[1])):
        result = evaluate(run, run.config(), log)
        assert result["metrics"]["all"]["recall@5"] > 1.3 * result["most_bought"]["recall@5"]


def test_a_warm_start_keeps_the_mix(model, keeping, purchases, tmp_path):
    warm = make_run(
        list(purchases),
        tmp_path / "run",
        {"input.repeats": "keep", "train.warm_start": keeping.uri},
    )
    before, after = (
        recommend(m, USERS, 5)["repeat"].mean() for m in (model, upl_dist.load(warm.uri))
    )
    assert after == pytest.approx(before, abs=0.1)


def test_without_times_repeats_go_by_their_counts(spark, past, tmp_path):
    run = make_run(past[["user", "item"]], tmp_path / "run", {"input.repeats": "keep"})
    best = recommend(upl_dist.load(run.uri), USERS, 1, only="repeats")
    counts = past.groupby(["user", "item"]).size()
    # Among the items that are bought again at all, this shop's counts differ only by chance.
    assert (counts > 1).mean() < 0.35 and (counts[list(pairs(best))] > 1).mean() > 0.95


def test_repeats_need_held_out_rows():
    with pytest.raises(UplError, match=r"does not work with split\.validation=0"):
        override(quick(), {"input.repeats": "keep", "split.validation": 0})


def test_going_back_to_merge_removes_the_rows(keeping, purchases, tmp_path):
    run = Run.open(shutil.copytree(keeping.uri, tmp_path / "run"))
    with Pipeline() as pipeline:
        pipeline.prepare(purchases[0], run.uri, quick())
    assert not run.listing("repeats") and len(
        upl_dist.load(run.uri).recommend("u1", only="repeats")
    )
