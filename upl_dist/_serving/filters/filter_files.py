"""The files of --allow and --deny: a list for everyone, or a table with each user's own."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config.input import InputSettings
from upl_dist._logs import Log, Tally, open_log, open_side_log
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.matching import Matcher, RunIds
from upl_dist._logs.item_files import open_item_list, read_first_cells
from upl_dist._logs.log import EmptyTable
from upl_dist._logs.side import name_columns
from upl_dist._serving.filters.user_filters import UserFilter, select_rows_of, warn_of_strangers
from upl_dist._serving.ids.respelling import match_items
from upl_dist._serving.ids.run_ids import describe_ids
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)

_MOST_ROWS = 10_000_000


def open_filter(
    model: StoredModel, name: str, location: str, settings: InputSettings, asked: Sequence[str]
) -> list[str] | Log:
    """Every row of a table counts, whatever the run's rule for a click. It may have none."""
    try:
        return _open_rows(model, name, location, settings, asked)
    except EmptyTable:
        if name == "allow":
            log.warning("%s has no rows, and so allows no item.", format_location(location))
        return []


def _open_rows(
    model: StoredModel, name: str, location: str, settings: InputSettings, asked: Sequence[str]
) -> list[str] | Log:
    rows, plain, run = (
        read_first_cells(location),
        settings.drop_rule(),
        describe_ids(model, settings),
    )
    if rows and len(rows[0]) == 1 and _is_user_column(model, rows[0][0], run):
        raise UplError(f"{format_location(location)} has a column of users, and none of items.")
    if any(naming.has_user(cells, run.columns.get("user")) for cells in rows[:10]):
        opened = open_side_log(location, plain, run)
    elif headless := _open_headless(model, location, plain, run, rows):
        opened = headless
    else:
        listed = open_item_list(location, run)
        if (user := Matcher(listed.sample, run).find_unnamed_users(listed.item, name)) is None:
            return listed.read()
        places = {"user": user, "item": listed.item}
        opened = open_log(
            location, name_columns(listed.settings, listed.first, places), checks_values=False
        )
    opened = dataclasses.replace(opened, rule=dataclasses.replace(opened.rule, needs_item=False))
    opened.announce()
    warn_of_strangers(model, name, _read_first(opened, "user"), asked)
    return opened


def _is_user_column(model: StoredModel, name: str, run: RunIds) -> bool:
    is_named = name == run.columns.get("user") or naming.settles("user", name)
    return is_named and match_items(model, [name])[0] < 0


def _open_headless(
    model: StoredModel, location: str, settings: InputSettings, run: RunIds, rows: list[list[str]]
) -> Log | None:
    """Without names, it is a table of users only if no line is an item and its items are."""
    names = "id", run.columns.get("item", "id")
    if any(
        naming.find_candidates("item", cells) or any(naming.find_named(n, cells) for n in names)
        for cells in rows[:10]
    ):
        return None
    with contextlib.suppress(UplError):
        opened = open_side_log(location, settings)
        lines = [(opened.first.separator or ",").join(cells) for cells in rows]
        is_flat = (match_items(model, lines) >= 0).any() or lines[0].startswith("[")
        if not is_flat and (match_items(model, _read_first(opened, "item")) >= 0).mean() > 0.5:
            return opened
    return None


def _read_first(opened: Log, role: str) -> list[str]:
    table = next(opened.batches(Tally()), None)
    return list(table[role][:1000].drop_null().to_pylist()) if table else [""]


def check_rows(tally: Tally, name: str) -> None:
    """A lost row could let a denied item through."""
    if tally.example:
        raise UplError(f"Cannot parse the {name} list {tally.example}.")
    tally.check()
    if lost := tally.dropped["no_user"]:
        log.warning("%s rows of the %s list have no user, and are left out.", f"{lost:,}", name)


def read_user_filter(
    model: StoredModel, name: str, opened: Log, asked: Sequence[str]
) -> UserFilter:
    """Of the users asked for, or without any, of all."""
    tally, rows = Tally(), 0
    parts = [pa.table(dict.fromkeys(("user", "item"), pa.array([], pa.string())))]
    for table in opened.batches(tally):
        table = select_rows_of(model, table, asked) if asked else table.select(["user", "item"])
        parts.append(table)
        if (rows := rows + len(table)) > _MOST_ROWS:
            raise UplError(
                f"{format_location(str(opened.first.file))} has over {_MOST_ROWS:,} rows to apply, "
                "too many for one process. Add --spark and --out."
            )
    check_rows(tally, name)
    kept = pa.concat_tables(parts)
    # All users are looked up at once, as each batch would read every bucket.
    return UserFilter.of(model, name, kept if asked else select_rows_of(model, kept, asked))
