"""A generated world in which relevance and exposure are known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from upl_dist._method import Array
from upl_dist._method.rankers import score_all, sigmoid
from upl_dist._store.model import StoredModel


@dataclass(frozen=True)
class World:
    gamma: Array
    """users × items."""
    theta: Array
    clicks: Array

    @classmethod
    def generate(
        cls,
        seed: int,
        users: int = 4000,
        items: int = 500,
        offset: float = -1.5,
        least_theta: float = 0.03,
    ) -> "World":
        """γ = σ(a·b + offset) with 4 normal factors; θ falls geometrically over shuffled items."""
        rng = np.random.default_rng(seed)
        gamma = sigmoid(rng.normal(size=(users, 4)) @ rng.normal(size=(4, items)) + offset)
        theta = rng.permutation(np.geomspace(1, least_theta, items))
        return cls(gamma, theta, rng.random(gamma.shape) < theta * gamma)

    def log(self) -> bytes:
        """The clicks as CSV, with ids such as u12 and i7."""
        users, items = np.nonzero(self.clicks)
        table = pa.table({"user": [f"u{u}" for u in users], "item": [f"i{i}" for i in items]})
        sink = pa.BufferOutputStream()
        csv.write_csv(table, sink)
        return bytes(sink.getvalue())

    def write_log(self, path: Path) -> Path:
        path.write_bytes(self.log())
        return path

    def scores(self, model: StoredModel) -> Array:
        """A model's scores in the world's own order; -inf for those it has never seen."""
        users = pa.concat_tables(model.users(bucket) for bucket in range(len(model.buckets)))
        rows, columns = (self.numbers(table["id"].to_pylist()) for table in (users, model.items))
        scores = np.full(self.gamma.shape, -np.inf)
        left, right = model.read_user_vectors(users.combine_chunks()), model.item_vectors
        scores[np.ix_(rows, columns)] = score_all(left, np.asarray(right), model.layers)
        return scores

    @staticmethod
    def numbers(ids: list[str]) -> list[int]:
        return [int(text[1:]) for text in ids]

    def quality(self, scores: Array, k: int = 10) -> float:
        """The true relevance of each user's top k over all items, as a share of the best."""
        top = np.argsort(-scores, axis=1, kind="stable")[:, :k]
        best = np.sort(self.gamma, axis=1)[:, -k:]
        return float(np.take_along_axis(self.gamma, top, axis=1).sum() / best.sum())
