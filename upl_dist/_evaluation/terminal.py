"""An evaluation, its summary and a comparison as a terminal shows them."""

import shlex
from collections.abc import Mapping
from typing import Any

from upl_dist._evaluation.examples import choose_title_column
from upl_dist._evaluation.exposure import GROUPS
from upl_dist._evaluation.findings import (
    describe_calibration,
    describe_cost_of_calibration,
    describe_difference,
    describe_left_out,
    describe_new_items,
    state_verdict,
)
from upl_dist._evaluation.summary import summarise_accuracy, summarise_trade, summarise_verdict
from upl_dist._evaluation.tables import (
    IPS,
    describe_listed_users,
    format_interval,
    format_name,
    format_table,
    tabulate_frontier,
    tabulate_groups,
    tabulate_headline,
    tabulate_kinds,
    tabulate_metrics,
)
from upl_dist._store.model import StoredModel
from upl_dist._store.summaries import CalibrationSummary


def format_summary(result: Mapping[str, Any]) -> str:
    lines = [summarise_verdict(result), *summarise_accuracy(result), *summarise_trade(result)]
    if result["new_items"]:
        lines.append(describe_new_items(result["new_items"]))
    if result["calibration"]:
        lines.append(describe_calibration(CalibrationSummary(**result["calibration"])))
    if result["uncalibrated"]:
        lines.append(describe_cost_of_calibration(result))
    return "\n".join(lines)


def suggest_next_command(model: StoredModel) -> str:
    """One user's list, with titles if there are any."""
    words = ["upl", "recommend", str(model.run)]
    users = (model.users(bucket)["id"] for bucket in range(len(model.buckets)))
    user = next(ids for ids in users if len(ids))[0].as_py()
    words += ["--user", user if user.isprintable() else "ID"]
    for title in choose_title_column(model):
        words += ["--show", title] if title.isprintable() else []
    return shlex.join(words)


def format_evaluation(result: Mapping[str, Any]) -> str:
    spread, blocks = result["exposure"], []
    if result["metrics"]:
        period = f" {result['held_out']}" if result.get("held_out") else ""
        source = result["test"] or f"held-out clicks{period}, which are as biased as the log"
        blocks.append(
            f"On {source}\n{format_table(tabulate_headline(result))}\n{state_verdict(result)}"
        )
    if result["rows_left_out"]:
        blocks.append(describe_left_out(result["rows_left_out"]))
    if result.get("kinds"):
        blocks.append(format_table(tabulate_kinds(result)))
    if result.get("groups"):
        blocks.append(format_table(tabulate_groups(result)))
    if result.get("frontier"):
        blocks.append(format_table(tabulate_frontier(result)))
    if result["calibration"]:
        blocks.append(describe_calibration(CalibrationSummary(**result["calibration"])))
    if result["uncalibrated"]:
        blocks[-1] += f" {describe_cost_of_calibration(result)}"
    if result["metrics"]:
        blocks.append(f"{format_table(tabulate_metrics(result['metrics']))}\n{IPS}")
    groups = ", ".join(f"{format_name(group)} {spread[group]:.1%}" for group in GROUPS)
    blocks.append(
        f"Top {spread['k']}, in {describe_listed_users(result)}: coverage "
        f"{spread['coverage']:.1%}, Gini {spread['gini']:.3f}, shared {spread['shared']:.1%}; "
        f"{groups}."
    )
    if result.get("new_items"):
        blocks[-1] += f"\n{describe_new_items(result['new_items'])}"
    return "\n\n".join(blocks)


def format_comparison(result: Mapping[str, Any]) -> str:
    rows = [["", "this run", "the other", "difference", "95% interval"]]
    for name, figures in result["metrics"].items():
        means = f"{figures['ours']:.4f}", f"{figures['theirs']:.4f}", f"{figures['mean']:+.4f}"
        rows.append([name, *means, format_interval(figures["interval"], "+")])
    headline = result["metrics"][result["headline"]]
    verdict = describe_difference(headline, result["against"])
    lines = [
        f"On {result['test']}, for the same {result['users']:,} users",
        format_table(rows),
        f"By {result['headline']}, {result['run']} {verdict}.",
    ]
    if users := result["ab_test_users"]:
        lines.append(
            f"An A/B test would need about {users:,} users in each arm to show a difference of "
            "this size, with 80% power at the 5% level. That is a guide from offline data, and "
            "counts only users who click in a period like the test's."
        )
    if result["rows_left_out"]:
        lines.append(describe_left_out(result["rows_left_out"]))
    return "\n".join(lines)
