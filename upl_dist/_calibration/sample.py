"""Reads a sample of random traffic, and matches it to a model."""

import logging
import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._evaluation.samples import merge_repeated_rows, respell_rows, sample_log_rows
from upl_dist._logs import Log, open_shown_log, warn_if_unmatched
from upl_dist._logs.columns.matching import NO_IDS, RunIds
from upl_dist._logs.tally import quote
from upl_dist._method import Array
from upl_dist._method.calibration import Rows, measure_popularity_lean
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._serving.search.top_k import Cells, score_exactly
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)

_FEWEST = 10
_USERS_AT_ONCE = 4096


class Sample(NamedTuple):
    rows: Rows
    """Their items are the model's indices."""
    user_ids: pa.Array
    cautions: list[str]


def open_sample(location: str, settings: InputSettings, run: RunIds = NO_IDS) -> Log:
    try:
        return open_shown_log(location, settings, run)
    except UplError as error:
        raise type(error)(f"The calibration sample: {error}") from None


def read_sample(opened: Log) -> pa.Table:
    """Distinct rows of user, item and click."""
    table = merge_repeated_rows(sample_log_rows(opened, sys.maxsize)[0])
    _check_outcomes(to_numpy(table["click"]), opened.first.file)
    return table


def match_sample(table: pa.Table, model: StoredModel, source: object) -> Sample:
    """In an order that does not follow the file's, and without the rows of unknown items.

    An unknown user is scored as the average one.
    """
    table = respell_rows(model, table).sort_by([("user", "ascending"), ("item", "ascending")])
    user, item = (as_one_chunk(table[name]).dictionary_encode() for name in ("user", "item"))
    places = find_items(model, item.dictionary.to_pylist())
    cells = Cells(to_numpy(user.indices), places[to_numpy(item.indices)])
    known, score, seen = _score_rows(model, user.dictionary.to_pylist(), cells)
    both = np.count_nonzero(known[cells.row] & (cells.item >= 0))
    sides = {
        "user": (user.dictionary, known, model.users(0)),
        "item": (item.dictionary, places >= 0, model.items),
    }
    for kind, (ids, found, ours) in sorted(sides.items(), key=lambda side: side[1][1].mean()):
        theirs, examples = ids.filter(~found)[:3].to_pylist(), ours["id"][:3].to_pylist()
        if both < len(table) / 4:
            raise UplError(
                f"{source} shares too few ids with the run: only {both:,} of its {len(table):,} "
                f"rows have a known user and item. Its {kind} ids look like {quote(theirs)}, and "
                f"the run's like {quote(examples)}."
            )
        warn_if_unmatched(kind, int(found.sum()), len(ids), theirs, examples)
    kept = cells.item >= 0
    rows = Rows(*cells, score, to_numpy(table["click"])).where(kept)
    _check_outcomes(rows.click, source)
    if (users := len(np.unique(rows.user))) < _FEWEST:
        raise UplError(f"{source} has {users} users, and needs {_FEWEST} to hold some out.")
    return Sample(rows, user.dictionary, _list_cautions(rows, seen[kept], model))


def _score_rows(model: StoredModel, ids: list[str], cells: Cells) -> tuple[Array, Array, Array]:
    """Which users are known; each row's centred score, and whether it is a training click."""
    vectors = np.asarray(model.item_vectors)
    centre = vectors.mean(axis=0, dtype=float)
    known, scores, seen = [], [], []
    for start in range(0, len(ids), _USERS_AT_ONCE):
        users = find_users(model, ids[start : start + _USERS_AT_ONCE])
        their_cells = cells.select_rows(start, start + _USERS_AT_ONCE)
        known.append(users.known)
        seen.append(their_cells.among(users.clicks))
        for block in np.array_split(
            np.arange(len(their_cells.row)), len(their_cells.row) // 8192 + 1
        ):
            items = vectors[their_cells.item[block]] - centre
            scores.append(score_exactly(users.vectors[their_cells.row[block]], items, None))
    return np.concatenate(known), np.concatenate(scores).astype(float), np.concatenate(seen)


def _check_outcomes(click: Array, source: object) -> None:
    clicks, others = np.count_nonzero(click), np.count_nonzero(~click)
    if min(clicks, others) >= _FEWEST:
        return
    found = f"{clicks:,} clicks and {others:,} non-clicks"
    if not clicks or not others:
        found = "only clicks" if clicks else "only non-clicks" if others else "no usable rows"
    raise UplError(
        f"{source} has {found}. Calibration needs every item that was shown at random, clicked "
        f"or not: at least {_FEWEST} of each kind, and better thousands."
    )


def _list_cautions(rows: Rows, seen: Array, model: StoredModel) -> list[str]:
    found = []
    lean, error = measure_popularity_lean(to_numpy(model.items["count"]), rows.item)
    if lean > max(0.3, 3 * error):
        found.append(
            "The sample's items follow the log's popularity, so it was probably not shown at "
            "random. Calibrating on it would bring the log's bias back."
        )
    if (share := seen[rows.click].mean()) > 0.75:
        found.append(
            f"{share:.0%} of the sample's clicks are in the training log, so the model knows them "
            "by heart and the calibration will be too timid. Leave them out of the log."
        )
    return found
