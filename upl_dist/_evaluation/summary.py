"""An evaluation in a few plain sentences, for a reader who knows no metric."""

from collections.abc import Mapping, Sequence
from typing import Any

from upl_dist._evaluation.findings import VERBS
from upl_dist._evaluation.tables import BASELINES, describe_listed_users, get_baselines
from upl_dist._evaluation.uncertainty import judge

Result = Mapping[str, Any]
"""What `evaluate` returns."""

_NOTHING_MEASURED = "No click was held out, so the model's accuracy is not known."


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
    """The metric of the verdict, beside each baseline's."""
    if not result["metrics"]:
        return []
    metric, ours = result["headline"], result["metrics"]["all"]
    shares = [min(max(end, 0), 1) for end in result["intervals"][metric] or ()]
    interval = _format_interval(shares, ".1%")
    if metric.startswith("recall"):
        verb, source = "finds", "in the test log" if result["test"] else "that were held out"
        lines = [
            f"A list of {result['exposure']['k']} finds {ours[metric]:.1%} of a user's clicks "
            f"{source}, on average over {ours['users']:,} users{interval}."
        ]
    else:
        verb = "scores"
        lines = [
            f"Its order of the items that a user was shown scores {ours[metric]:.1%} of the best "
            f"order's NDCG@5{interval}."
        ]
    for name, baseline in get_baselines(result).items():
        difference = result["differences"][name][metric]
        points = [100 * end for end in difference["interval"] or ()]
        lines.append(
            f"{BASELINES[name].capitalize()} {verb} {baseline[metric]:.1%}, so the difference is "
            f"{100 * difference['mean']:+.1f} points{_format_interval(points, '+.1f')}."
        )
    if events := result.get("target_events"):
        lines.append(f"Only clicks with the event {' or '.join(map(repr, events))} count.")
    return lines


def has_trade(result: Result) -> bool:
    """Whether the model has a dial that changes its lists."""
    points = (result.get("frontier") or {}).get("points", ())
    return len({(point["recall"], point["long_tail"]) for point in points}) > 1


def summarise_trade(result: Result) -> list[str]:
    spread, recent = result["exposure"], "recent" if result["lately_popular"] else "all"
    lines = [
        f"Together, {describe_listed_users(result)} show {spread['coverage']:.1%} of the items. "
        f"Any two users' lists have {spread['shared']:.1%} in common. The long tail, or the least "
        f"clicked items with a third of {recent} clicks, fills {spread['long_tail']:.1%} of them."
    ]
    if has_trade(result):
        first, *_, last = result["frontier"]["points"]
        lines.append(
            f"The model is served at debias {result['debias']:g}. From 0 to 1, returning users' "
            f"recall goes from {first['recall']:.1%} to {last['recall']:.1%}, and their long "
            f"tail from {first['long_tail']:.1%} to {last['long_tail']:.1%}."
        )
    elif result.get("frontier"):
        lines.append("Every value of debias gives the same lists, as the score has no biases.")
    return lines


def _format_interval(interval: Sequence[float] | None, style: str) -> str:
    return f" (95% interval {interval[0]:{style}} to {interval[1]:{style}})" if interval else ""
