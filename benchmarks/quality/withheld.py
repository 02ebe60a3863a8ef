"""Item features with 15% of the items withheld: known and new items, each among their own."""

import json
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from benchmarks.bench import Bench, click_matrix, show
from benchmarks.judging import Judge, Vectors, read_lists, vectors_of
from upl_dist._config import Config, override
from upl_dist._serving.search.top_k import normalise
from upl_dist._store.catalogue import Encoded
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

Lists = dict[str, list[str]]


class Withheld(NamedTuple):
    log: Path
    catalogue: Path
    noise: Path
    """The catalogue with each item's tags given to another."""
    known: Lists
    """A fifth of the clicks on the items that were not withheld."""
    new: Lists


def measure(bench: Bench) -> None:
    for name in ("amazon-beauty", "citeulike-a"):
        data, rows = withheld(bench, name), []
        for method in ("upl", "bpr"):
            for label, file in (
                ("alone", None),
                ("noise", data.noise),
                ("features", data.catalogue),
            ):
                config = override(Config(), {"method": method, "features.items": file})
                run = bench.pipeline.run_all(data.log, bench.work / f"{name}-{label}", config)
                rows.append([f"{method}, {label}", *recalls(run, vectors_of(run), data)])
        rows.append(["nearest by content", *recalls(run, _by_content(run), data)])
        if find_spec("lightfm"):
            rows.append(["LightFM", *recalls(run, _lightfm(run), data)])
        show([f"{name}, Recall@20", "known items", "new items"], rows)


def recalls(run: Run, vectors: Vectors, data: Withheld) -> list[str]:
    judge, is_new = Judge(run), np.arange(len(vectors[1])) >= StoredModel(run).logged_items
    known = f"{judge.among(vectors, data.known, ~is_new):.4f}"
    if not is_new.any():
        return [known, ""]
    held = {item for items in data.new.values() for item in items}
    is_new &= [item in held for item in StoredModel(run).items["id"].to_pylist()]
    return [known, f"{judge.among(vectors, data.new, is_new):.4f}"]


def withheld(bench: Bench, name: str) -> Withheld:
    clicks, tags = _read(bench, name)
    rng, items = np.random.default_rng(0), sorted(tags)
    held = set(rng.choice(items, len(items) * 15 // 100, replace=False).tolist())
    train, known, new = (defaultdict[str, list[str]](list) for _ in range(3))
    for user, clicked in clicks.items():
        for item in clicked:
            (new if item in held else known if rng.random() < 0.2 else train)[user].append(item)
    tables = {
        "log": {"user": list(train), "item": list(train.values())},
        "catalogue": {"item": items, "tags": [tags[item] for item in items]},
        "noise": {"item": items, "tags": [tags[item] for item in rng.permutation(items)]},
    }
    files = [bench.work / f"{name}-{part}.parquet" for part in tables]
    for file, columns in zip(files, tables.values(), strict=True):
        if not file.exists():
            pq.write_table(pa.table(columns), file)
    return Withheld(files[0], files[1], files[2], known, new)


def _read(bench: Bench, name: str) -> tuple[Lists, dict[str, list[Any]]]:
    if name == "amazon-beauty":
        tags = json.loads(Path(bench.data(f"{name}/Beauty_item2attributes.json")).read_text())
        return read_lists(bench.data(f"{name}/Beauty.txt")), tags

    def by_line(file: str) -> Lists:
        lines = Path(bench.data(f"{name}/{file}")).read_text().splitlines()
        return {str(number): line.split()[1:] for number, line in enumerate(lines)}

    return by_line("users.dat"), by_line("item-tag.dat")


def _features(run: Run) -> sparse.csr_matrix:
    encoded = Encoded(run)
    return sparse.vstack([encoded.matrix(shard) for shard in range(len(encoded.spans))], "csr")


def _by_content(run: Run) -> Vectors:
    """The cosine of an item's features with the sum of those that the user clicked."""
    features, clicks = _features(run), click_matrix(run) + click_matrix(run, True)
    profiles = clicks @ features[: clicks.shape[1]]
    if features.shape[1] < profiles.shape[0]:
        return normalise(profiles.toarray()), features.toarray()
    return np.eye(profiles.shape[0], dtype="f"), (features @ profiles.T).toarray()


def _lightfm(run: Run) -> Vectors:
    """WARP with tags and ids. Held-out clicks choose its epochs, and then it learns those too."""
    from lightfm import LightFM

    tags, clicks, judge = _features(run), click_matrix(run), Judge(run)
    features = sparse.hstack([tags, sparse.eye(tags.shape[0], clicks.shape[1])], "csr", "f")

    def trained(matrix: Any, epochs: int, peer: Any = None) -> tuple[Any, Vectors]:
        peer = peer or LightFM(64, loss="warp", max_sampled=30, item_alpha=1e-6, random_state=0)
        logged_features = features[: clicks.shape[1]]
        peer.fit_partial(matrix, item_features=logged_features, epochs=epochs, num_threads=2)
        biases, items = peer.get_item_representations(features)
        users = peer.user_embeddings
        return peer, (np.c_[users, np.ones(len(users), "f")], np.c_[items, biases])

    peer, scores = None, {}
    for epochs in (10, 20, 30):
        peer, vectors = trained(clicks, 10, peer)
        scores[epochs] = judge.validation(vectors)
    return trained(clicks + click_matrix(run, True), max(scores, key=scores.__getitem__))[1]
