"""An evaluation in a few plain sentences, for a reader who knows no metric."""

from collections.abc import Mapping, Sequence
from typing import Any

from upl_dist._evaluation.findings import VERBS
from upl_dist._evaluation.tables import BASELINES, get_baselines
from upl_dist._evaluation.uncertainty import judge

Result = Mapping[str, Any]
"""What `evaluate` returns."""

_NOTHING_MEASURED = "No click was held out, so the model's accuracy is not known."
_BASES = {
    "snips_recall": "counts a click on a rarely shown item for more",
    "shown_ndcg": "is by the order of the items that each user was shown",
}


def summarise_verdict(result: Result) -> str:
    """By the headline metric, and with no figure."""
    if not result["metrics"]:
        return _NOTHING_MEASURED
    findings = (
        f"{VERBS[judge(result['differences'][name][result['headline']])]} {BASELINES[name]}"
        for name in get_baselines(result)
    )
    return f"The model {', and '.join(findings)}."


def rate_verdict(result: Result) -> str:
    """Of the outcomes against all baselines, the least good: worse, unclear or better."""
    differences = result["differences"].values() if result["metrics"] else ()
    outcomes = {judge(by_metric[result["headline"]]) for by_metric in differences}
    return next((name for name in ("worse", "unclear", "better") if name in outcomes), "unclear")


def summarise_accuracy(result: Result) -> list[str]:
    """Plain recall beside each baseline's, and then the metric of the verdict if it is another."""
    if not result["metrics"]:
        return []
    k, ours = result["exposure"]["k"], result["metrics"]["all"]
    recall, source = f"recall@{k}", "in the test log" if result["test"] else "that were held out"
    shares = [min(max(end, 0), 1) for end in result["intervals"][recall] or ()]
    lines = [
        f"A list of {k} finds {ours[recall]:.1%} of a user's clicks {source}, on average over "
        f"{ours['users']:,} users{_format_interval(shares, '.1%')}."
    ]
    for name, baseline in get_baselines(result).items():
        difference = result["differences"][name][recall]
        points = [100 * end for end in difference["interval"] or ()]
        lines.append(
            f"{BASELINES[name].capitalize()} finds {baseline[recall]:.1%}, so the difference is "
            f"{100 * difference['mean']:+.1f} points{_format_interval(points, '+.1f')}."
        )
    if events := result.get("target_events"):
        lines.append(f"Only clicks with the event {' or '.join(map(repr, events))} count.")
    return lines


def explain_verdict(result: Result) -> str | None:
    """What the verdict is by, where that is not plain recall."""
    basis = _BASES.get(result["headline"].partition("@")[0]) if result["metrics"] else None
    return basis and f"The verdict {basis}; its own figures are under Diagnostics."


def has_trade(result: Result) -> bool:
    """Whether the model has a dial that changes its lists."""
    points = (result.get("frontier") or {}).get("points", ())
    return len({(point["recall"], point["long_tail"]) for point in points}) > 1


def summarise_trade(result: Result) -> list[str]:
    spread, users = result["exposure"], result["exposure_users"]
    if has_trade(result):  # So that the figures are those of the dial's table.
        users, points = result["frontier"]["users"], result["frontier"]["points"]
        spread = next(point for point in points if point["debias"] == result["debias"])
    lines = [
        f"The lists of {users:,} users show {spread['coverage']:.1%} of the items. The long tail, "
        f"or the least clicked items with a third of all clicks, fills {spread['long_tail']:.1%} "
        "of them."
    ]
    if has_trade(result):
        first, *_, last = result["frontier"]["points"]
        lines.append(
            f"The model is served at debias {result['debias']:g}. From 0 to 1, the clicks found go "
            f"from {first['recall']:.1%} to {last['recall']:.1%}, and the long tail's share from "
            f"{first['long_tail']:.1%} to {last['long_tail']:.1%}."
        )
    elif result.get("frontier"):
        lines.append("Every value of debias gives the same lists, as the score has no biases.")
    return lines


def _format_interval(interval: Sequence[float] | None, style: str) -> str:
    return f" (95% interval {interval[0]:{style}} to {interval[1]:{style}})" if interval else ""
