from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from upl_dist._evaluation.exposure import assign_popularity_groups, gini, measure_exposure
from upl_dist._method.metrics import compute_catalogue_metrics, compute_paper_metrics

WORKED = [
    ("0101001000", 0.5, 0.666667, 0.333333),
    ("1010000001", 0.543643, 0.666667, 0.555556),
    ("001", 0.630930, 1, 0.333333),
    ("000", 0, 0, 0),
]


def test_the_papers_metrics_match_the_worked_examples():
    user = np.repeat(range(4), [len(example[0]) for example in WORKED])
    relevant = np.array([digit == "1" for example in WORKED for digit in example[0]])
    order = np.random.default_rng(0).permutation(len(user))
    found = compute_paper_metrics(user[order], -order, relevant[order])
    for column, name in enumerate(("dcg@5", "recall@5", "map@5"), 1):
        assert found[name] == pytest.approx([example[column] for example in WORKED], abs=1e-6)


def test_constant_scores_do_no_better_than_chance():
    user, relevant = np.repeat(range(500), 10), np.tile(np.arange(10) < 2, 500)
    constant = compute_paper_metrics(user, np.zeros(5000), relevant)
    chance = compute_paper_metrics(user, np.random.default_rng(0).random(5000), relevant)
    assert all(constant[name].mean() < chance[name].mean() for name in chance)


def test_standard_and_weighted_metrics():
    # Three relevant items weigh 2, 4 and 6. The first two are at ranks 1 and 3.
    found = compute_catalogue_metrics(
        np.array([[2.0, 0, 4, 0]]), np.array([3]), np.array([4.0]), [2, 4]
    )
    ideal = 1 + 1 / np.log2(3) + 0.5
    wanted = {
        "ndcg@4": 1.5 / ideal,
        "recall@4": 2 / 3,
        "map@4": (1 + 2 / 3) / 3,
        "map@2": 1 / 2,
        "ips_recall@4": 6 / 3,
        "ips_ndcg@4": 4 / ideal,
        "snips_recall@4": 6 / 12,
    }
    assert {name: found[name][0] for name in wanted} == pytest.approx(wanted)


def test_exposure():
    counts = np.array([30, 15, 15, 10, 10, 10, 0])
    assert assign_popularity_groups(counts).tolist() == [2, 1, 1, 0, 0, 0, 0]
    rows, items = np.r_[0:6, 0, 1, 2, 3], np.repeat([0, 1, 3], [6, 2, 2])
    model = SimpleNamespace(items=pa.table({"count": counts}))
    found = measure_exposure(model, SimpleNamespace(row=rows, item=items))
    assert [found[k] for k in ("hot", "middle", "long_tail", "coverage")] == [0.6, 0.2, 0.2, 3 / 7]
    assert (gini(np.ones(4)), gini(np.array([0, 0, 0, 8]))) == (0, 0.75)
