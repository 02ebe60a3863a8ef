"""Warnings that take the whole log to see."""

import logging
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._logs.columns.rule import Rule
from upl_dist._logs.spellings import find_plainer_spellings, warn_of_twins
from upl_dist._store.prepared import Prepared

log = logging.getLogger(__name__)

_BUCKETS_READ = 16


def warn_of_suspect_ids(prepared: Prepared, rule: Rule, odd_users: Mapping[str, str]) -> None:
    """`odd_users` holds the plain spelling of a few users who have another."""
    if rule.guess is not None and prepared.n_items >= 10 * prepared.n_users:
        log.warning(
            "The log has %s users and %s items, so its columns look swapped. If they are, set "
            "input.user=%d and input.item=%d to turn them round.",
            *(f"{prepared.n_users:,}", f"{prepared.n_items:,}"),
            *(rule.places["item"] + 1, rule.places["user"] + 1),
        )
    items = prepared.read_item_ids()
    _warn_if_twins("item", find_plainer_spellings(items), items)
    for bucket in sorted({prepared.buckets.of(u) for u in odd_users.values()})[:_BUCKETS_READ]:
        if _warn_if_twins("user", odd_users, prepared.read_user_ids(bucket)):
            break


def _warn_if_twins(kind: str, odd: Mapping[str, str], ids: pa.Array | pa.ChunkedArray) -> bool:
    place = pc.index(pc.is_in(pa.array(list(odd.values()), ids.type), ids), True).as_py()
    if place >= 0:
        warn_of_twins(kind, *list(odd.items())[place])
    return bool(place >= 0)
