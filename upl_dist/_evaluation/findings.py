"""What an evaluation and a model's own choices come to, in sentences."""

from collections.abc import Mapping
from typing import Any

from upl_dist._evaluation.tables import BASELINES, format_interval, format_name, get_baselines
from upl_dist._evaluation.uncertainty import judge
from upl_dist._method.biases import format_duration
from upl_dist._method.ridge import LEAST_EXPLAINED
from upl_dist._store.summaries import BiasStrengths, CalibrationSummary, CatalogueUse

VERBS = {"better": "beats", "worse": "loses to", "unclear": "shows no clear difference from"}


def describe_difference(difference: Mapping[str, Any], other: str) -> str:
    """It completes "the model"."""
    interval = difference["interval"]
    detail = f"95% interval {format_interval(interval, '+')}" if interval else "too few users"
    return f"{VERBS[judge(difference)]} {other} ({difference['mean']:+.4f}, {detail})"


def state_verdict(result: Mapping[str, Any]) -> str:
    metric, users = result["headline"], result["metrics"]["all"]["users"]
    findings = (
        describe_difference(result["differences"][name][metric], BASELINES[name])
        for name in get_baselines(result)
    )
    text = f"By {metric} on {users:,} users, the model {', and '.join(findings)}."
    if events := result.get("target_events"):
        text += f" Only clicks with the event {' or '.join(map(repr, events))} count."
    if result["before_refit"]:
        text += " Its accuracy is from before it learnt from the held-out clicks too."
    return text


def describe_left_out(counts: Mapping[str, int]) -> str:
    reasons = ", ".join(f"{rows:,} {format_name(reason)}" for reason, rows in counts.items())
    return f"{sum(counts.values()):,} rows are left out: {reasons}."


def describe_cost_of_calibration(result: Mapping[str, Any]) -> str:
    before, k = result["uncalibrated"], result["exposure"]["k"]
    users = result["exposure_users"]
    leader = result["most_recommended"][0]["lists"]
    text = (
        f"The calibration takes coverage from {before['coverage']:.1%} to "
        f"{result['exposure']['coverage']:.1%}, and the most recommended item from "
        f"{before['most_lists'] / users:.0%} of the lists to {leader / users:.0%}."
    )
    if result["metrics"]:
        rows = "the test log" if result["test"] else "held-out clicks"
        recall = result["metrics"]["all"][f"recall@{k}"]
        text += f" Recall@{k} on {rows} goes from {before['recall']:.4f} to {recall:.4f}."
    return text


def describe_biases(strengths: BiasStrengths) -> str:
    text = _describe_strengths(strengths)
    if not (newcomers := strengths.newcomers):
        return text
    half_life = newcomers.half_life
    age = f", with a half-life of {format_duration(half_life)}" if half_life else ""
    before, after = newcomers.recalls
    return (
        f"{text} Users without a click get the most clicked items{age}. On newcomers' held-out "
        f"clicks that has a Recall@20 of {after:.3f}, and the average user's list {before:.3f}."
    )


def _describe_strengths(strengths: BiasStrengths) -> str:
    used = [f"popularity at a strength of {strengths.popularity:.2g}"] * bool(strengths.popularity)
    if strengths.trend:
        half_life = f"a half-life of {format_duration(strengths.half_life or 0)}"
        used.append(f"the trend at {strengths.trend:.2g}, with {half_life}")
    if not used:  # An earlier release could leave both out.
        return "The score has no bias for popularity or a trend."
    score = "The score" if strengths.debias is None else "At debias 0 the score"
    text = f"{score} {'adds' if strengths.applied else 'could add'} {' and '.join(used)}."
    if strengths.recalls:
        takes = "takes" if strengths.applied else "would take"
        text += " That {} Recall@20 on held-out clicks from {:.3f} to {:.3f}.".format(
            takes, *strengths.recalls
        )
    if not strengths.applied:
        text += (
            " Such biases are partly exposure, which this method removes. To have them, set "
            "train.popularity=auto and train.trend=auto."
        )
    return text


def describe_features(used: CatalogueUse) -> str:
    if used.explained < LEAST_EXPLAINED:
        text = (
            "The features predict next to nothing of the item vectors, so only new items use them."
        )
    else:
        text = (
            f"The features predict {used.explained:.0%} of the item vectors' variance, and count "
            f"for {used.pull:g} clicks."
        )
    return f"{text} A new item's vector is {used.new_item_scale:.2g} times its prediction."


def describe_new_items(new: Mapping[str, Any]) -> str:
    text = f"{new['items']:,} items without a training click fill {new['lists']:.1%} of the lists"
    return text + (
        "." if new["clicks"] is None else f", and get {new['clicks']:.1%} of the clicks."
    )


def describe_calibration(summary: CalibrationSummary) -> str:
    low, high = summary.interval
    why = "Too few clicks to trust" if low > 0 else "No clear gain"
    outcome = "The model is calibrated" if summary.applied else f"{why}, so the plain model is kept"
    return (
        f"On held-out users of {summary.rows:,} random rows, calibration changes the AUC of "
        f"{summary.auc:.3f} by {summary.gain:+.3f} (95% interval {low:+.3f} to {high:+.3f}). "
        f"{outcome}."
    )
