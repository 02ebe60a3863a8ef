"""A table of more than 2³¹ numbers trains, saves and loads, in 12 GB of memory and 20 of disk."""

import shutil

import numpy as np

from benchmarks.bench import EPOCHS_ONLY, Bench, seconds, show, upl
from benchmarks.logs import generated_log
from upl_dist import load
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._training.state.embeddings import INITIAL_ACCUMULATOR

_ITEMS, _DIM = 2_200_000, 1024


def measure(bench: Bench) -> None:
    log = generated_log(bench.work, users=20_000, items=_ITEMS, clicks=2_300_000)
    settings = {"method": "bpr", "pairs.negatives": 1, "split.validation": 0.001}
    settings |= {"train.dim": _DIM, "train.epochs": 1, "train.shared_negatives": 16}
    run = bench.with_pairs("huge", log, EPOCHS_ONLY | settings)
    cost = upl("train", run, "--force", "--workers", 2)
    stored, model = StoredModel(run), load(run.uri)
    last = slice(2**31 // _DIM, None)
    trained = np.mean(to_numpy(stored.items["accumulator"])[last] > np.float32(INITIAL_ACCUMULATOR))
    vectors, item = stored.item_vectors, stored.items["id"][-1].as_py()
    user = stored.users(0)
    wanted = float(to_numpy(user["vector"])[0].astype(float) @ np.asarray(vectors)[-1])
    agrees = np.isclose(model.score(user["id"][0].as_py(), item), wanted)
    took = seconds(lambda: model.recommend(user["id"][0].as_py(), 10))
    rows: list[list[object]] = [
        ["numbers in the table", f"{vectors.size:,}"],
        [f"train stage, items {stored.summary.items}", f"{cost.seconds:.0f} s"],
        ["peak memory of a worker", f"{cost.megabytes:,.0f} MB"],
        ["rows past the 2³¹st number that were trained", f"{trained:.1%}"],
        ["the last item's score is its vector's", bool(agrees)],
        ["one user's exact top 10", f"{took:.1f} s"],
    ]
    shutil.rmtree(run.uri)
    show([f"{_ITEMS:,} items of {_DIM:,} factors", ""], rows)
