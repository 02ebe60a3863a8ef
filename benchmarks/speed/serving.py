"""Exact top 20 beside `implicit`, and the Faiss index beside exact search."""

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.bench import REPEATS, Bench, median_ratio, seconds, show
from upl_dist import load
from upl_dist._config import override
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._serving.export.index import build_tuned_index
from upl_dist._serving.ids.lookup import find_users
from upl_dist._serving.search.top_k import Search
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run


def measure(bench: Bench) -> None:
    _exact(_trained(bench, bench.yelp()))
    _approximate(_trained(bench, bench.large()))


def _trained(bench: Bench, run: Run) -> StoredModel:
    bench.pipeline.fit("train", run, override(run.config(), {"train.epochs": 3}))
    return StoredModel(run)


def _exact(stored: StoredModel) -> None:
    ids, model = sample_model_users(stored, 10**9), load(stored.run.uri)
    users = find_users(stored, ids)
    seen = sparse.csr_matrix(
        (np.ones(len(users.seen.row)), users.seen), (len(ids), len(stored.items))
    )
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(64, num_threads=2)
    peer.user_factors, peer.item_factors = users.vectors, to_numpy(stored.items["vector"]).copy()

    def theirs(blas_threads: int) -> float:
        with threadpool_limits(blas_threads, "blas"):
            return seconds(lambda: peer.recommend(np.arange(len(ids)), seen, N=20))

    repeats = [
        (seconds(lambda: model.recommend(ids, 20)), min(theirs(1), theirs(2)))
        for _ in range(REPEATS)
    ]
    our_seconds, other = zip(*repeats, strict=True)
    rows = [
        [
            "`Model.recommend`, in original ids",
            f"{np.median(our_seconds):.2f}",
            median_ratio(other, our_seconds),
        ],
        ["`implicit`, at its best BLAS setting", f"{np.median(other):.2f}", ""],
    ]
    show(["top 20 of every Yelp2018 user", "seconds", "ratio"], rows)


def _approximate(stored: StoredModel) -> None:
    users = find_users(stored, sample_model_users(stored, 4000)).vectors
    items = to_numpy(stored.items["vector"])
    search = Search(items)
    index, recall = build_tuned_index(search, users, 20)
    repeats = [
        (
            seconds(lambda: index.search(users, 20)),
            seconds(lambda: search.top(users, 20, threads=2)),
        )
        for _ in range(REPEATS)
    ]
    our_seconds, exact = zip(*repeats, strict=True)
    row = [f"{index.nprobe} of {index.nlist}", f"{recall:.3f}", median_ratio(exact, our_seconds)]
    show(["Faiss on 200,000 items: cells searched", "recall at 20", "speed-up over exact"], [row])
