"""A Faiss inverted-file index: items lie in clusters, of which a search probes only the nearest."""

import math
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._serving.search.top_k import (
    NO_CELLS,
    Cells,
    Lists,
    Search,
    merge_by_row,
    search_in_blocks,
)
from upl_dist._store.folder import Damaged
from upl_dist._store.indexes import IndexFile
from upl_dist._store.large import open_on_disk
from upl_dist._toolchain import count_usable_cores

Index = Any

TUNING_LISTS = 2000
"""Half of them choose the number of probes, and the others measure what that finds."""

SHAPING_LISTS = 400
"""Further lists, which show where the clusters should be small."""

_SHAPING_LENGTH, _DRAWN_ITEMS_A_CLUSTER, _SWEEPS = 400, 20, 10
_ITEMS_AT_ONCE = 2**16
_USERS_AT_ONCE = 2048
_WIDENING = 4
# A matrix product scores about so many items in the time that the index scans one.
_PRODUCT_SPEED = 4


def require_faiss(purpose: str) -> None:
    if not find_spec("faiss"):
        raise UplError(f"{purpose} needs Faiss. Run: pip install faiss-cpu")


def build_index(exact: Search, queries: Array) -> Index:
    """Of the items of an exact search, for `queries` such as these.

    An item joins the nearest centre, and a query probes the centres that it scores highest.
    Faiss by itself would cluster by direction alone, and so lose the biases in a vector's length.
    """
    import faiss
    from faiss.contrib.ivf_tools import add_preassigned

    faiss.omp_set_num_threads(count_usable_cores())
    clusters, dim = math.isqrt(exact.n_items), queries.shape[1]
    k_means = faiss.Kmeans(dim, clusters, niter=_SWEEPS, min_points_per_centroid=1)
    k_means.train(exact.read_vectors(_choose_training_items(exact, queries, clusters)))
    index: Index = faiss.index_factory(dim, f"IVF{clusters},Flat", faiss.METRIC_INNER_PRODUCT)
    index.quantizer.add(k_means.centroids)
    index.is_trained = True
    for start in range(0, exact.n_items, _ITEMS_AT_ONCE):
        vectors = np.ascontiguousarray(exact.read_vectors(slice(start, start + _ITEMS_AT_ONCE)))
        add_preassigned(index, vectors, k_means.assign(vectors)[1])
    return index


def _choose_training_items(exact: Search, queries: Array, clusters: int) -> Array:
    """Lists draw on a small part of most catalogues, which then gets most of the clusters."""
    listed = exact.top(queries, _SHAPING_LENGTH, threads=count_usable_cores()).item
    drawn = np.random.default_rng(0).permutation(exact.n_items)[: clusters * _DRAWN_ITEMS_A_CLUSTER]
    return np.union1d(listed, drawn)


def write_index(index: Index, write: Callable[[bytes], object]) -> None:
    """Faiss's own writer of files passes over an error in its last write."""
    import faiss

    failures: list[BaseException] = []

    def pass_on(data: bytes) -> int:
        try:
            if not failures:
                write(data)
        except BaseException as error:  # Faiss would keep only its text.
            failures.append(error)
        return len(data)

    faiss.write_index(index, faiss.PyCallbackIOWriter(pass_on))  # type: ignore[attr-defined]
    if failures:
        raise failures[0]


def map_index(file: IndexFile) -> Index:
    """The processes of one host then share its pages."""
    import faiss

    with open_on_disk(*file) as path:
        try:
            index: Index = faiss.read_index(path, faiss.IO_FLAG_MMAP | faiss.IO_FLAG_READ_ONLY)
        except RuntimeError:
            raise Damaged(f"{file.folder}/{file.name} is not a whole index.") from None
    # Otherwise every search starts 32 threads to read ahead.
    clusters: Any = faiss.downcast_InvertedLists(index.invlists)
    clusters.prefetch_nthread = 0
    return index


def choose_probes(measure_shares: Callable[[int], Array], aim: float, most: int) -> int:
    """The fewest probes, up to `most`, at which the mean share is above the aim beyond doubt.

    `measure_shares` gives, for so many probes, how much of each exact list is found.
    """
    probes = 1
    while probes < most:
        shares = measure_shares(probes)
        if shares.mean() - 3 * shares.std() / math.sqrt(len(shares)) >= aim:
            break
        probes = min(most, math.ceil(probes * 1.15))
    return probes


class ApproximateSearch:
    """What the index finds is scored and ordered as in the exact search."""

    def __init__(self, exact: Search, index: Index, probes: int) -> None:
        self._exact, self._index, self._probes = exact, index, probes

    def top(
        self,
        users: Array,
        k: int,
        seen: Cells = NO_CELLS,
        threads: int = 1,
        allowed: Array | None = None,
    ) -> Lists:
        """As `Search.top`, and a list is as long as there."""
        n_items = self._exact.n_items
        scanned = n_items * self._probes / self._index.nlist
        if allowed is not None and np.count_nonzero(allowed) <= _PRODUCT_SPEED * scanned:
            return self._exact.top(users, k, seen, threads=threads, allowed=allowed)
        bitmap = None if allowed is None else np.packbits(allowed, bitorder="little")

        def search(rows: slice) -> Lists:
            block_seen = seen.select_rows(rows.start, rows.stop)
            return self._top(users[rows], min(k, n_items), block_seen, bitmap, self._probes)

        return search_in_blocks(search, len(users), _USERS_AT_ONCE, threads)

    def _top(self, users: Array, k: int, seen: Cells, bitmap: Array | None, probes: int) -> Lists:
        """Those whose clusters hold too few items search more of them, and in the end all."""
        cells = self._find_unseen(users, k, seen, bitmap, probes)
        is_short = np.bincount(cells.row, minlength=len(users)) < k
        if probes >= self._index.nlist or not is_short.any():
            return self._exact.search_among(users, k, cells)
        short = np.flatnonzero(is_short)
        wider = self._top(users[short], k, seen.take_rows(short), bitmap, probes * _WIDENING)
        others = self._exact.search_among(users, k, cells.where(~is_short[cells.row]))
        return merge_by_row(others, wider._replace(row=short[wider.row]))

    def _find_unseen(
        self, users: Array, k: int, seen: Cells, bitmap: Array | None, probes: int
    ) -> Cells:
        """Up to k for each user. Users who have seen about as many are searched together."""
        seen_counts = np.bincount(seen.row, minlength=len(users))
        margins = 2 ** np.ceil(np.log2(np.maximum(seen_counts, 8))).astype(int)
        found = np.empty((len(users), k), np.int64)
        for extra in np.unique(margins).tolist():
            rows = np.flatnonzero(margins == extra)
            items = self._probe(users[rows], k + extra, bitmap, probes)
            cells = Cells(np.repeat(rows, k + extra), items.ravel())
            items[cells.among(seen).reshape(items.shape)] = -1
            unseen_first = np.argsort(items < 0, axis=1, kind="stable")[:, :k]
            found[rows] = np.take_along_axis(items, unseen_first, axis=1)
        return Cells(np.nonzero(found >= 0)[0], found[found >= 0])

    def _probe(self, users: Array, depth: int, bitmap: Array | None, probes: int) -> Array:
        """A row of items for each user, from the best, which ends in -1 if there are too few."""
        import faiss

        faiss.omp_set_num_threads(1)  # For this thread, as the caller runs one for each core.
        parameters = faiss.SearchParametersIVF()
        parameters.nprobe = probes
        if bitmap is not None:
            # The parameters only point to the selector, so a variable has to keep it alive.
            parameters.sel = _selector = faiss.IDSelectorBitmap(len(bitmap), faiss.swig_ptr(bitmap))
        return np.asarray(self._index.search(users, depth, params=parameters)[1])
