"""Lets held-out rows decide how repeats are ranked among discoveries."""

import logging
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.repeats import Choices, Clock, describe_users, fit_repeat_ranker
from upl_dist._serving.ids.lookup import find_users, unite
from upl_dist._serving.search.top_k import Cells, Search
from upl_dist._serving.users.repeats import describe_own_items, measure_scale
from upl_dist._serving.users.rows import find_rows, list_cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import RepeatModel
from upl_dist._training.finishing.model_files import Draft
from upl_dist._training.loop.job import Job

log = logging.getLogger(__name__)

_MOST_USERS, _MOST_ROWS = 4000, 1_000_000
_DISCOVERIES = 50
_REFERENCE_ITEMS = 256


class _Sample(NamedTuple):
    repeats: Choices
    discoveries: Choices
    users: Array


def add_repeat_model(job: Job, prepared: Prepared, draft: Draft) -> Draft:
    """The draft must not have learnt from the held-out rows. Every worker must call it."""

    def fit() -> str:
        model = StoredModel(job.run, manifest=draft.build_manifest(job))
        period, reference = prepared.manifest.summary.repeat_period, _choose_reference(model)
        ids = _sample_users(model, job.config.seed)
        sample = _list_choices(model, ids, Clock.of(period, False), reference, job.group.threads)
        log.info("train: repeats are ranked by the held-out rows of %s users.", f"{len(ids):,}")
        return RepeatModel(
            period=period,
            reference_items=reference.tolist(),
            ranker=fit_repeat_ranker(*sample),
            users=len(ids),
        ).model_dump_json()

    repeats = RepeatModel.model_validate_json(job.group.leader(fit))
    return Draft(draft.files, draft.summary.model_copy(update={"repeats": repeats}))


def _choose_reference(model: StoredModel) -> Array:
    """Evenly spaced over the clicks."""
    clicks = np.cumsum(to_numpy(model.items["count"]), dtype=float)
    places = (np.arange(_REFERENCE_ITEMS) + 0.5) / _REFERENCE_ITEMS
    return np.searchsorted(clicks, places * clicks[-1])


def _sample_users(model: StoredModel, seed: int) -> list[str]:
    """With rows of both parts. Buckets follow a hash, so the first few stand for all."""
    ids, rows = list[str](), 0
    for bucket in range(len(model.buckets)):
        table, n_users = model.rows(bucket), model.buckets.users[bucket]
        user, held_out = to_numpy(table["user"]), to_numpy(table["validation"])
        is_target = to_numpy(table["target"]) if "target" in table.column_names else True
        earlier = np.bincount(user[~held_out], minlength=n_users)
        active = np.unique(user[held_out & is_target & (earlier[user] > 0)])
        active = np.random.default_rng([seed, bucket]).permutation(active)[: _MOST_USERS - len(ids)]
        ids += model.users(bucket)["id"].take(active).to_pylist()
        rows += earlier[active].sum()
        if len(ids) == _MOST_USERS or rows >= _MOST_ROWS:
            break
    return ids


def _list_choices(
    model: StoredModel, ids: list[str], clock: Clock, reference: Array, threads: int
) -> _Sample:
    users, earlier = find_users(model, ids), find_rows(model, ids, "training")
    bought = unite(list_cells(find_rows(model, ids, "held_out").select_targets()))
    share = 1 / np.bincount(bought.row, minlength=len(ids))
    repeats, features = describe_own_items(model, earlier, clock, "training")
    search = Search(model.item_vectors, model.layers)
    lists = search.top(users.vectors, _DISCOVERIES, users.clicks, threads=threads)
    mean, deviation = measure_scale(search, users.vectors, reference)
    standard = (lists.score - mean[lists.row]) / deviation[lists.row]
    # After a warm start, the first purchases that were already learnt are no candidates.
    firsts = bought.where(~bought.among(repeats))
    unlearnt = np.count_nonzero(~firsts.among(users.clicks))
    found = Cells(lists.row, lists.item).among(bought) * len(firsts.row) / max(1, unlearnt)
    return _Sample(
        Choices(repeats.row, features, repeats.among(bought) * share[repeats.row]),
        Choices(lists.row, standard[:, None], found * share[lists.row]),
        describe_users(earlier, clock),
    )
