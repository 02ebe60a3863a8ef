"""Verdicts carry their uncertainty, and two sides are compared on the same users and rows."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import make_run, write
from upl_dist import load
from upl_dist._evaluation.uncertainty import (
    count_users_for_ab_test,
    estimate_difference,
    estimate_interval,
    judge,
)

USERS = [f"u{n}" for n in range(300)]


def measure(upl, run, *more):
    done = upl("evaluate", run, "--json", *more)
    assert done.code == 0, done.err
    return json.loads(done.out)


def save(rows, path):
    rows.to_csv(path, index=False)
    return path


def recall_by_user(lists, test):
    hits = test.merge(lists[["user", "item"]], how="left", indicator=True)
    return (hits["_merge"] == "both").groupby(hits["user"]).mean()


@pytest.fixture(scope="module")
def later(world):
    """Clicks that the log lacks."""
    is_new = (np.random.default_rng(0).random(world.gamma.shape) < world.gamma / 4) & ~world.clicks
    cells = [(f"u{u}", f"i{i}") for u, i in zip(*is_new[: len(USERS)].nonzero(), strict=True)]
    return pd.DataFrame(cells, columns=["user", "item"])


def test_a_gain_counts_only_if_its_interval_is_above_zero():
    rng = np.random.default_rng(0)
    theirs, noise = rng.random(70), rng.normal(0, 0.2, 70)
    noise -= noise.mean()
    verdicts = [judge(estimate_difference(theirs + noise + by, theirs)) for by in (0.02, 0.1, -0.1)]
    assert verdicts == ["unclear", "better", "worse"]
    assert judge(estimate_difference(np.ones(3), np.zeros(3))) == "unclear"
    expected = stats.t.interval(0.95, len(theirs) - 1, theirs.mean(), stats.sem(theirs))
    assert estimate_interval(theirs) == pytest.approx(list(expected))


def test_an_ab_test_of_the_advised_size_has_the_stated_power():
    rng = np.random.default_rng(0)
    users = count_users_for_ab_test((np.arange(1000) < 300) * 1.0, (np.arange(1000) < 200) * 1.0)
    arms = (rng.random((2000, users)) < rate for rate in (0.3, 0.2))
    p_values = stats.ttest_ind(*(arm.astype(float) for arm in arms), axis=1).pvalue
    assert np.mean(p_values < 0.05) == pytest.approx(0.8, abs=0.03)


def test_few_users_give_no_clear_difference(upl, run, tmp_path):
    best = load(run.uri).recommend(["u1", "u2"], 1).to_pandas()[["user", "item"]]
    done = upl("evaluate", run, "--test", save(best, tmp_path / "test.csv"))
    assert "no clear difference" in done.out and "beats" not in done.out


def test_a_test_log_leaves_the_held_out_figures_alone(upl, run, later, tmp_path):
    held_out = measure(upl, run)
    tested = measure(upl, run, "--test", save(later, tmp_path / "later.csv"))
    assert run.read_json("metrics.json") == held_out
    by_user = recall_by_user(load(run.uri).recommend(USERS, 20).to_pandas(), later)
    assert tested["intervals"]["recall@20"] == pytest.approx(estimate_interval(by_user))
    status = json.loads(upl("status", run, "--json").out)
    assert status["evaluation"]["test"] is None
    assert status["test_evaluation"]["model"]["recall@20"] == pytest.approx(by_user.mean())
    assert upl("report", run).code == 0 and b"later.csv: By recall@20" in bytes(
        run.read("report.html")
    )


@pytest.mark.parametrize(
    ("column", "bought", "returned", "setting"),
    [("quantity", 1, -1, "input.min_value=1"), ("event", "buy", "Refund", "input.events=buy")],
)
def test_returns_are_not_impressions(upl, run, later, tmp_path, column, bought, returned, setting):
    returns = pd.DataFrame({"user": USERS, "item": "i0", column: returned})
    rows = pd.concat([later.assign(**{column: bought}), returns, later[:2].assign(user="")])
    rows = rows.fillna({column: bought})
    rule = ["--set", setting, "--set", f"input.{'value' if bought == 1 else 'event'}={column}"]
    arguments = "--test", save(rows, tmp_path / "test.csv"), *rule
    result = measure(upl, run, *arguments)
    assert result["headline"] == "recall@20" and "shown_ndcg@5" not in result["metrics"]["all"]
    assert "302 rows are left out: 2 no user, 300 return" in upl("evaluate", run, *arguments).out


def test_a_few_non_clicks_do_not_change_the_headline(upl, run, later, tmp_path):
    for users, headline in ((USERS[:20], "recall@20"), (USERS, "shown_ndcg@5")):
        shown = pd.DataFrame({"user": users, "item": "unliked", "click": -1})
        test = save(pd.concat([later.assign(click=1), shown]), tmp_path / "test.csv")
        assert measure(upl, run, "--test", test)["headline"] == headline


def test_nothing_that_either_run_has_seen_counts(upl, run, log, later, tmp_path):
    """The other run has other items too, and has learnt half of the test."""
    learnt, fresh = later[::2], later[1::2]
    extra = pd.DataFrame({"user": USERS[::2], "item": "a new one"})
    their_log = pd.concat([pd.read_csv(log).set_axis(["user", "item"], axis=1), learnt, extra])
    other = make_run(their_log, tmp_path / "other", {"method": "bpr"})
    fresh = pd.concat([fresh, pd.DataFrame({"user": USERS[1::2], "item": "a new one"})])
    test = save(pd.concat([learnt, fresh]), tmp_path / "test.csv")
    result = measure(upl, run, "--test", test, "--against", other)
    ours = load(run.uri).recommend(USERS, 20, deny=learnt).to_pandas()
    theirs = load(other.uri).recommend(USERS, 20).to_pandas()
    by_user = [recall_by_user(lists, fresh) for lists in (ours, theirs)]
    recall = result["metrics"]["recall@20"]
    assert [recall["ours"], recall["theirs"]] == pytest.approx([side.mean() for side in by_user])
    assert recall["interval"] == pytest.approx(estimate_interval(by_user[0] - by_user[1]))
    assert result["rows_left_out"] == {"seen_by_the_other": len(learnt)}
    turned = measure(upl, other, "--test", test, "--against", run)["metrics"]["recall@20"]
    assert turned["mean"] == pytest.approx(-recall["mean"])
    assert "users in each arm" in upl("evaluate", run, "--test", test, "--against", other).out


def test_a_run_does_not_differ_from_its_copy(upl, run, later, tmp_path):
    copy, test = shutil.copytree(run.uri, tmp_path / "copy"), save(later, tmp_path / "test.csv")
    done = upl("evaluate", run, "--test", test, "--against", copy)
    assert "no clear difference" in done.out and "(+0.0000" in done.out and "A/B" not in done.out


@pytest.mark.parametrize("order", ["rank", "score", "prediction", None])
def test_a_table_of_lists_is_compared_at_its_length_on_its_users(upl, run, later, tmp_path, order):
    """It has each user's worst ten items, among some that they have seen or that no one knows."""
    model = load(run.uri)
    everything = model.recommend(USERS[:200], 999).to_pandas()
    worst = everything.groupby("user").tail(10)
    beyond = worst.drop_duplicates("user")[:50].assign(item="unknown", rank=999, score=-99)
    rows = pd.concat([worst, beyond]).assign(prediction=lambda rows: rows["score"])
    rows = rows.sample(frac=1, random_state=0) if order else rows
    lists = save(rows[["user", "item", *filter(None, [order])]], tmp_path / "lists.csv")
    result = measure(upl, run, "--test", save(later, tmp_path / "test.csv"), "--against", lists)
    common, recall = later[later["user"].isin(USERS[:200])], result["metrics"]["recall@10"]
    assert recall["theirs"] == pytest.approx(recall_by_user(worst, common).mean())
    assert recall["ours"] == pytest.approx(
        recall_by_user(everything[everything["rank"] <= 10], common).mean()
    )
    assert result["rows_left_out"] == {"user_without_a_list": len(later) - len(common)}


def test_a_model_does_not_beat_its_own_lists(upl, run, later, tmp_path):
    """Whether they are written four times, hold seen items, are short, or are in no order."""
    model, test = load(run.uri), save(later, tmp_path / "test.csv")
    best = model.recommend(USERS, 5).to_pandas()
    for rows in (
        pd.concat([best] * 4),
        model.recommend(USERS, 10, keep_seen=True).to_pandas(),
        best[(best["rank"] < 3) | (best["user"] < "u3")],
        model.recommend(USERS, 99).to_pandas().rename(columns={"score": "prediction"})[::-1],
    ):
        rows = rows.drop(columns="rank") if "prediction" in rows else rows
        result = measure(upl, run, "--test", test, "--against", save(rows, tmp_path / "lists.csv"))
        assert {figures["mean"] for figures in result["metrics"].values()} == {0}


def test_a_comparison_that_cannot_be_made_says_why(upl, run, log, later, tmp_path):
    test, strangers = save(later, tmp_path / "test.csv"), write(tmp_path, "user,item\nx,i1\n")
    wide = write(tmp_path, "user_id,item_1,item_2,item_3\nu1,i1,i2,i3\n", "wide.csv")
    unknown = write(tmp_path, "user,item,affinity\nu1,i1,0.2\nu1,i2,0.7\n", "unknown.csv")
    for arguments, said in (
        (["--test", test, "--against", wide], "a column for each place: item_1 to item_3"),
        (["--test", test, "--against", unknown], "'affinity' may order the lists"),
        (["--against", run], "needs --test"),
        (["--test", log, "--against", run], "new to both sides"),
        (["--test", test, "--against", strangers], "a list for no user"),
    ):
        done = upl("evaluate", run, *arguments)
        assert done.code == 2 and said in done.err


def test_rows_of_a_table_without_a_rank_are_counted(upl, run, later, tmp_path):
    lists = load(run.uri).recommend(USERS, 20).to_pandas()[["user", "item", "rank"]]
    lists["rank"] = lists["rank"].where(lists["rank"] != 20)
    test, table = save(later, tmp_path / "later.csv"), save(lists, tmp_path / "lists.csv")
    done = upl("evaluate", run, "--test", test, "--against", table)
    assert done.code == 0 and "rows left out of its lists: 300 (no_value)" in done.err
