"""The three public logs that come with ratings or clicks of randomly shown items."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.bench import Bench
from benchmarks.judging import Vectors, read_lists
from benchmarks.quality.new_users import write_clicks
from upl_dist._experiments.protocols import Protocol, read_ratings
from upl_dist._method import Array
from upl_dist._method.metrics import compute_paper_metrics, shown_ndcg
from upl_dist._serving.ids.lookup import find_items
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

NAMES = ("KuaiRand", "Yahoo! R3", "Coat")


class Unbiased(NamedTuple):
    name: str
    log: Path
    user: Array
    item: Array
    click: Array

    @classmethod
    def read(cls, bench: Bench, name: str) -> "Unbiased":
        if name == "KuaiRand":
            train, liked, passed = (
                np.array([(u, i) for u, clicked in lists.items() for i in clicked], int)
                for file in ("train", "test_ood", "test_neg")
                if (lists := read_lists(bench.data(f"kuairand/{file}.txt")))
            )
            np.savetxt(log := bench.work / "kuairand.csv", train, "%d", ",")
            user, item = np.concatenate([liked, passed]).T
            return cls(name, log, user, item, np.arange(len(user)) < len(liked))
        dataset, folder = ("coat", "coat") if name == "Coat" else ("yahoo", "yahoo-r3")
        rated, test = (
            read_ratings(dataset, bench.data(folder), part) for part in ("train", "test")
        )
        log = write_clicks(bench, dataset, rated, Protocol("defaults", dataset).clicks(rated, 0))
        return cls(name, log, test.user, test.item, test.stars == 5)

    def where(self, kept: Array) -> "Unbiased":
        return self._replace(user=self.user[kept], item=self.item[kept], click=self.click[kept])

    def scores(self, run: Run, vectors: Vectors) -> Array:
        """An unknown user is the average one, and an unknown item comes last."""
        model, (users, items) = StoredModel(run), vectors
        ids = [u for b in range(len(model.buckets)) for u in model.users(b)["id"].to_pylist()]
        row = np.full(max(self.user.max(), *map(int, ids)) + 1, len(ids))
        row[list(map(int, ids))] = np.arange(len(ids))
        place = find_items(model, list(map(str, range(self.item.max() + 1))))[self.item]
        left = np.vstack([users, users.mean(axis=0)])[row[self.user]]
        return np.where(place >= 0, np.einsum("nd,nd->n", left, items[place]), -np.inf)

    def quality(self, scores: Array) -> float:
        """NDCG@5 on KuaiRand, and the paper's DCG@5 on its own two sets."""
        if self.name == "KuaiRand":
            return float(shown_ndcg(self.user, scores, self.click).mean())
        return float(compute_paper_metrics(self.user, scores, self.click)["dcg@5"].mean())
