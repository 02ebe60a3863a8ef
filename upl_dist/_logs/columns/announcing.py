"""Says how a log is read, and what seems wrong with that."""

import logging
from itertools import chain

import pyarrow.compute as pc

from upl_dist._base.console import Private
from upl_dist._logs.columns import outcomes
from upl_dist._logs.columns.deciding import Sample
from upl_dist._logs.columns.rule import Rule
from upl_dist._logs.tally import quote

log = logging.getLogger(__name__)


def announce(sample: Sample, rule: Rule, kind: str) -> None:
    roles = [
        f"{role} = {sample.label(place)}{' (lists)' * (role in rule.lists)}"
        for role, place in rule.places.items()
    ]
    roles += [f"times as {rule.time_format}"] * ("time" in rule.places)
    log.info("Reading %s: %s; %s.", sample.source, kind, ", ".join(roles))
    if rule.guess is not None:
        log.info(
            "  That is a guess from the values%s. If wrong, set input.user and input.item.",
            rule.guess and f": {rule.guess}",
        )
    if rule.descriptions:
        log.info("  --show can put %s beside an item.", " or ".join(map(quote, rule.descriptions)))
    if rule.untimed:
        log.info("  Times are not used, so clicks are held out at random. %s", rule.untimed)
    table = sample.apply(rule)
    for row in table[:3].to_pylist():
        verdict = "" if row["click"] else " (no click)"
        if row.get("weight"):
            verdict = f", weight {row['weight']:g}"
        log.info("  user %s, item %s%s", quote(row["user"]), quote(row["item"]), verdict)
    for role in ("user", "item"):
        rounded = table[role].filter(pc.match_substring_regex(table[role], r"^\d\.\d+E\+\d\d$"))
        if len(rounded):
            log.warning(
                "A spreadsheet may have rounded ids such as %s into one.", Private(rounded[0])
            )


def warn_of_non_clicks(sample: Sample, rule: Rule, of_ratings: bool = True) -> None:
    """Name the column that would tell clicks from other rows, if one is not in use."""
    places = {r: n for r, n in rule.places.items() if r != "time" or not rule.time_is_optional}
    by_time = "time" in places and outcomes.is_click_time(sample.names[places["time"]])
    has_rule = by_time or places.keys() & {"value", "event", "weight_column"}
    given = sample.names, sample.sample_all_event_types(), places
    hints = outcomes.list_hints(*given) if of_ratings and not has_rule else ()
    signs = chain(outcomes.list_signs_of_non_clicks(*given), hints)
    if sign := next(signs, None):
        taken = "Rows are taken as clicks" if has_rule else "Every row is taken as a click"
        log.warning("%s, though %s", taken, sign)
