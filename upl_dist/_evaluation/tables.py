"""Results as rows of text, for a terminal and for a report."""

from collections.abc import Mapping, Sequence
from typing import Any

from upl_dist._evaluation.exposure import GROUPS

Rows = list[list[str]]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def spoken(name: str) -> str:
    return name.replace("_", " ")


def metric_rows(metrics: Mapping[str, Mapping[str, float]], brief: bool = False) -> Rows:
    """A column for each subset of users or items."""
    names = [name for name in metrics["all"] if name != "users"]
    if brief:
        names = [name for name in names if "map@" not in name and not name.startswith("ips_")]
    return [
        ["metric", *map(spoken, metrics)],
        ["users", *(f"{subset['users']:,}" for subset in metrics.values())],
        *([name, *(f"{subset[name]:.4f}" for subset in metrics.values())] for name in names),
    ]


def evaluation_text(result: Mapping[str, Any], brief: bool = False) -> str:
    spread = result["exposure"]
    groups = ", ".join(f"{spoken(group)} {spread[group]:.1%}" for group in GROUPS)
    lines = [
        f"Top {spread['k']}: coverage {spread['coverage']:.1%}, "
        f"Gini {spread['gini']:.3f}; {groups}."
    ]
    if result["metrics"]:
        source = (
            result["test"] or "held-out clicks, which are as biased as the log: judge by snips_"
        )
        lines[:0] = [f"On {source}", aligned(metric_rows(result["metrics"], brief))]
    return "\n".join(lines)


def shift_text(result: Mapping[str, Any]) -> str:
    rows = [["share of lists", "items", "before", "after", "change"]]
    for name, group in result["groups"].items():
        change = "" if group["change"] is None else f"{group['change']:+.1%}"
        rows.append(
            [
                spoken(name),
                f"{group['items']:,}",
                f"{group['before']:.1%}",
                f"{group['after']:.1%}",
                change,
            ]
        )
    overlap = (
        f"The top {result['k']} of {result['users']:,} users overlap by {result['overlap']:.1%}."
    )
    return f"{aligned(rows)}\n{overlap}"
