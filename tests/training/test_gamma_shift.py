import numpy as np
import pytest

from benchmarks.logs import generated_log
from tests.support import quick, table
from upl_dist._pipeline import Pipeline
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._training.finishing import gamma_shift


def predicted_over_clicks(run):
    model, items = StoredModel(run, "relevance"), table(run, "items")
    vectors, theta = model.item_vectors, items["theta"].to_numpy().astype(np.float32)
    users = np.concatenate([to_numpy(model.users(b)["vector"]) for b in range(len(model.buckets))])
    blocks = np.array_split(users, len(users) // 100)
    total = sum(float(np.sum(1 / (1 + np.exp(-block @ vectors.T)) @ theta)) for block in blocks)
    return total / items["count"].to_numpy().sum()


def test_a_small_log_is_summed_whole(trained):
    assert predicted_over_clicks(trained) == pytest.approx(1, abs=0.002)


@pytest.mark.slow
def test_the_shift_holds_where_the_sampled_cells_have_hardly_a_click(spark, tmp_path, monkeypatch):
    """These cells hold about 15 clicks, as the usual sample does at 10 million items."""
    monkeypatch.setattr(gamma_shift, "_USERS", 500)
    monkeypatch.setattr(gamma_shift, "_ITEMS", 128)
    config, reported = quick({"relevance.negatives": 4, "relevance.epochs": 2}), set()
    with Pipeline(force=True) as pipeline:
        run = pipeline.prepare(
            generated_log(tmp_path, 4000, 60_000, 65_000), tmp_path / "r", config
        )
        for draws in range(3):
            monkeypatch.setattr(gamma_shift, "_DRAWS", draws)
            pipeline.fit("relevance", run, config)
            summary = run.completed("relevance").summary
            assert predicted_over_clicks(run) == pytest.approx(1, abs=0.05)
            assert summary.calibration == pytest.approx(1, abs=0.07) and abs(summary.shift) < 1
            reported.add(round(summary.calibration, 4))
    assert len(reported) == 3  # A check on the cells that chose the shift would always give 1.
