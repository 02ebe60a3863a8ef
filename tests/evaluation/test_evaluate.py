import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.support import make_run, retrain, table, write
from upl_dist import load
from upl_dist._evaluation.cautions import list_cautions
from upl_dist._store.model import StoredModel


def measure(upl, run, *more):
    done = upl("evaluate", run, "--json", *more)
    assert done.code == 0, done.err
    return json.loads(done.out)


def test_a_test_log_is_scored_on_the_lists_that_are_served(upl, run, world, tmp_path):
    first, second = (load(run.uri).recommend(user, 30)["item"].to_pylist() for user in ("u1", "u2"))
    seen = f"i{world.clicks[1].argmax()}"
    test = write(tmp_path, f"user,item\nu1,{first[0]}\nu1,{seen}\nu2,{second[6]}\nu2,unknown\n")
    result = measure(upl, run, "--test", test)
    found = result["metrics"]["all"]
    assert (found["recall@5"], found["recall@10"], result["clicks_already_seen"]) == (0.5, 0.75, 1)
    assert "paper_dcg@5" not in found and run.read_json("test-metrics.json") == result


def test_rated_candidates_give_the_papers_metrics(upl, run, tmp_path):
    ranked = load(run.uri).recommend("u1", 3)["item"].to_pylist()
    rows = "".join(f"u1,{item},{stars}\n" for item, stars in zip(ranked, (1, 2, 5), strict=True))
    test = write(tmp_path, f"user,item,rating\n{rows}u2,i1,1\n")
    found = measure(upl, run, "--test", test, "--set", "input.min_value=5")["metrics"]["all"]
    assert found["paper_dcg@5"] == pytest.approx(0.630930 / 2, abs=1e-6)


def test_a_model_with_constant_scores_does_no_better_than_chance(upl, run, monkeypatch):
    zeros = np.zeros_like(StoredModel(run).item_vectors)
    monkeypatch.setattr(StoredModel, "item_vectors", zeros)
    assert measure(upl, run)["metrics"]["all"]["recall@20"] == 0


def test_ids_that_do_not_match_are_warned_of_with_examples(upl, run, tmp_path):
    done = upl("evaluate", run, "--test", write(tmp_path, "user,item\n1,i1\n2,i2\n"))
    assert re.search(r"0 of 2 user ids match.*\['1', '2'\].*\['u\d+'", done.err)


def test_many_users_are_sampled(upl, run, log, tmp_path):
    test = write(tmp_path, "user,item\n" + "".join(f"u{n},new\n" for n in range(500)))
    few = ["--set", "evaluation.max_users=100"]
    assert measure(upl, run, "--test", test, *few)["users"] == 100
    assert 70 < measure(upl, run, *few)["users"] < 130


def test_the_report_is_self_contained(upl, run):
    retrain(run, {"train.loss": "logistic"})  # With it, the weights have a figure too.
    page = Path(upl("report", run).out.strip()).read_text()
    assert page.count('src="data:image/svg+xml') == page.count("src=") == 6
    assert "snips_recall@20" in page and "<script" not in page and "href=" not in page


def test_doubtful_runs_get_warnings(spark, log, trained, tmp_path):
    theta = "item,theta\ni0,0.00001\n" + "".join(f"i{n},0.01\n" for n in range(1, 120))
    changes = {"propensity.file": write(tmp_path, theta), "pairs.negatives": 2}
    changes["train.loss"] = "logistic"  # Only it has the weights' variance, and no more negatives.
    doubtful = " ".join(list_cautions(StoredModel(make_run(log, tmp_path / "run", changes))))
    sound = " ".join(list_cautions(StoredModel(trained)))
    assert all(text in doubtful for text in ("effective sample", "γ is off", "too few negatives"))
    assert "effective sample" not in sound and "γ is off" not in sound


def test_a_wrong_gamma_draws_no_warning_where_the_log_is_too_sparse_for_it_to_matter(run):
    def is_warned_of(users):
        manifest = run.read_json("manifests/train.json")
        manifest["summary"]["buckets"]["users"][0] = users
        run.write_json("manifests/train.json", manifest)
        return "γ is off" in " ".join(list_cautions(StoredModel(run)))

    manifest = run.read_json("manifests/relevance.json")
    manifest["summary"]["calibration"] = 0.6
    run.write_json("manifests/relevance.json", manifest)
    assert is_warned_of(users=150) and not is_warned_of(users=10**7)


def test_shift_shows_upl_moving_exposure_away_from_hot_items(upl, run, trained):
    same = json.loads(upl("shift", trained, run, "--json").out)
    assert same["overlap"] == 1 and {group["change"] for group in same["groups"].values()} == {0}
    retrain(run, {"method": "bpr"})
    moved = json.loads(upl("shift", run, trained, "--json").out)
    assert moved["groups"]["hot"]["change"] < 0 < moved["groups"]["long_tail"]["change"]
    assert 0.3 < moved["overlap"] < 1 and "long tail" in upl("shift", run, trained).out


def test_the_headline_sets_the_model_beside_popularity_on_the_same_rows(upl, run, tmp_path):
    items = sorted(table(run, "items").to_pylist(), key=lambda item: -item["count"])
    unseen = load(run.uri).recommend("u1", 999)["item"].to_pylist()
    order = [item["id"] for item in items if item["id"] in unseen]
    rows = f"u1,{order[0]},0\nu1,{order[4]},1\nu1,{order[5]},1\nu1,{order[20]},1\n"
    test = write(tmp_path, f"user,item,click\n{rows}")
    found = measure(upl, run, "--test", test)["popularity"]
    assert (found["recall@5"], found["recall@20"]) == pytest.approx((1 / 3, 2 / 3))
    gains = 1 / np.log2([2, 3, 4, 5])
    assert found["shown_ndcg@5"] == pytest.approx(gains[1:].sum() / gains[:3].sum())
    for text in (upl("evaluate", run).out, Path(upl("report", run).out.strip()).read_text()):
        assert text.index("popularity") < text.index("map@5") and "can exceed 1" in text
        assert "the model beats recommending the most popular" in text
