"""Warns of ids that stand for no one, such as a guest's, once the whole log has been read."""

import logging
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.console import Private
from upl_dist._logs.columns import advice
from upl_dist._logs.columns.rule import Rule
from upl_dist._logs.columns.values import is_null_like
from upl_dist._logs.tally import Tally, quote

log = logging.getLogger(__name__)

_NOTED = 0.005  # Of a batch. So a count is short by less than this share of the clicks.
_LARGE_SHARE, _TIMES_THE_MEAN, _FEW_CLICKS = 0.05, 10, 5
_MANY_LOST = 0.2


def note_ids(clicks: pa.Table, tally: Tally) -> None:
    """Count the null-like ids of a batch, and its busiest users."""
    users = pc.value_counts(clicks["user"])
    busy = pc.greater_equal(users.field("counts"), _NOTED * len(clicks))
    items = pc.value_counts(clicks["item"])
    for role, found in (
        ("user", users.filter(pc.or_(busy, is_null_like(users.field("values"))))),
        ("item", items.filter(is_null_like(items.field("values")))),
    ):
        ids, counts = (column.to_pylist() for column in found.flatten())
        tally.note(Counter({(role, suspect): n for suspect, n in zip(ids, counts, strict=True)}))


def warn_of_ids(tally: Tally, rule: Rule, users: int) -> None:
    """Shares are of the rows that are clicks, before repeats are merged."""
    clicks = tally.read - sum(tally.dropped.values())
    large = max(_LARGE_SHARE, min(0.5, _TIMES_THE_MEAN / users)) * clicks
    for role in ("user", "item"):
        counts = {suspect: n for (kind, suspect), n in tally.noted.most_common() if kind == role}
        ids = pa.array(list(counts), pa.string())
        null_like = ids.filter(is_null_like(ids)).to_pylist()
        found = [o for o, n in counts.items() if o in null_like or n > max(large, _FEW_CLICKS)]
        if not found:
            continue
        shares = ", ".join(
            f"{quote(suspect)} has {_format_share(counts[suspect] / clicks)}"
            for suspect in found[:5]
        )
        dropped = [*(getattr(rule.settings, f"drop_{role}s") or []), *found]
        fixes = [f"{advice.suggest_setting(f'drop_{role}s', dropped)} to leave it out"]
        if role == "user" and rule.other_user_column:
            too_many_to_lose = sum(counts[suspect] for suspect in found) > _MANY_LOST * clicks
            fixes.insert(
                not too_many_to_lose, f"{rule.other_user_column} to take that for the user"
            )
        log.warning(
            "Of the clicks, the %s %s. It may stand for %s. Set %s.",
            *(role, Private(shares) if role == "user" else shares),
            "guests or a robot" if role == "user" else "a missing id",
            Private(", or set ".join(fixes)),
        )
    if (lost := tally.dropped["no_user"]) > _MANY_LOST * tally.read:
        fix = f" Set {rule.other_user_column} to keep them." if rule.other_user_column else ""
        log.warning(
            "%s of the rows have no user, and are left out.%s",
            _format_share(lost / tally.read),
            fix,
        )


def _format_share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
