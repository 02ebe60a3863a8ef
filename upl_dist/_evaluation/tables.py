"""Results as rows of text, for a terminal and for a report."""

from collections.abc import Mapping, Sequence
from typing import Any

from upl_dist._evaluation.exposure import GROUPS
from upl_dist._method.ridge import LEAST_EXPLAINED
from upl_dist._store.summaries import CalibrationSummary, CatalogueUse, Terms

Rows = list[list[str]]

BASELINES = {
    "popularity": "recommending the most popular items",
    "lately_popular": "recommending those that were lately popular",
}
IPS = (
    "An ips_ figure counts each hit 1/θ times but divides by the plain number of clicks, so it can "
    "exceed 1. A snips_ one is scaled back by the user's mean 1/θ."
)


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


def headline_rows(result: Mapping[str, Any]) -> Rows:
    """The few figures to decide by, the most telling first, beside each baseline's."""
    k, baselines = result["exposure"]["k"], _baselines(result)
    ours = result["metrics"]["all"] | result["exposure"]
    meanings = {
        f"recall@{k}": f"share of clicks in the top {k}",
        f"ndcg@{k}": "how near the top they are",
        "coverage": "share of items in any list",
    }
    if "shown_ndcg@5" in ours:
        meanings = {"shown_ndcg@5": "order of each user's own test rows", **meanings}
    elif not result["test"]:
        meanings = {f"snips_recall@{k}": "recall, with exposure corrected", **meanings}
    rows = [["", "model", *(word for name in baselines for word in (spoken(name), "ratio"))]]
    for name, meaning in meanings.items():
        rows.append([f"{name} ({meaning})", f"{ours[name]:.4f}"])
        for theirs in baselines.values():
            ratio = f"{ours[name] / theirs[name]:.2f}" if theirs[name] else ""
            rows[-1] += [f"{theirs[name]:.4f}", ratio]
    return rows


def _baselines(result: Mapping[str, Any]) -> dict[str, Mapping[str, float]]:
    return {name: result[name] for name in BASELINES if result.get(name)}


def verdict(result: Mapping[str, Any]) -> str:
    label, ours, *others = headline_rows(result)[1]
    findings = (
        f"{'beats' if float(ours) > float(theirs) else 'does not beat'} {BASELINES[name]}"
        for name, theirs in zip(_baselines(result), others[::2], strict=True)
    )
    text = f"By {label.split()[0]}, the model {', and '.join(findings)}."
    if result.get("before_refit"):
        text += " These figures are from before it learnt from the held-out clicks too"
        text += ", and was calibrated." if (result["calibration"] or {}).get("applied") else "."
    if fitted := result["rows_fitted_on"]:
        text += f" {fitted:,} rows that calibrated it are left out."
    return text


def terms_text(terms: Terms) -> str:
    used = [f"popularity at a strength of {terms.popularity:.2g}"] * bool(terms.popularity)
    if terms.trend:
        used.append(
            f"the trend at {terms.trend:.2g}, with a half-life of {terms.half_life:.3g} days"
        )
    if not used:
        why = "gains clearly on" if terms.recalls else "could be chosen on so few"
        return f"No term for popularity or a trend {why} held-out clicks, so the score has none."
    text = f"The score {'adds' if terms.applied else 'could add'} {' and '.join(used)}."
    if terms.recalls:
        takes = "takes" if terms.applied else "would take"
        text += " That {} the estimated Recall@20 on held-out clicks from {:.3f} to {:.3f}.".format(
            takes, *terms.recalls
        )
    if not terms.applied:
        text += (
            " Such terms are partly exposure, which this method removes. To have them, set "
            "train.popularity=auto and train.trend=auto."
        )
    return text


def features_text(used: CatalogueUse) -> str:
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


def new_items_text(new: Mapping[str, Any]) -> str:
    text = f"{new['items']:,} items without a training click fill {new['lists']:.1%} of the lists"
    return text + (
        "." if new["clicks"] is None else f", and get {new['clicks']:.1%} of the clicks."
    )


def calibration_text(summary: CalibrationSummary) -> str:
    low, high = summary.interval
    why = "Too few clicks to trust" if low > 0 else "No clear gain"
    outcome = "The model is calibrated" if summary.applied else f"{why}, so the plain model is kept"
    return (
        f"On held-out users of {summary.rows:,} random rows, calibration changes the AUC of "
        f"{summary.auc:.3f} by {summary.gain:+.3f} (95% interval {low:+.3f} to {high:+.3f}). "
        f"{outcome}."
    )


def evaluation_text(result: Mapping[str, Any], brief: bool = False) -> str:
    spread, blocks = result["exposure"], []
    if result["metrics"]:
        period = f" {result['held_out']}" if result.get("held_out") else ""
        source = result["test"] or f"held-out clicks{period}, which are as biased as the log"
        blocks.append(f"On {source}\n{aligned(headline_rows(result))}\n{verdict(result)}")
    if result["calibration"]:
        blocks.append(calibration_text(CalibrationSummary(**result["calibration"])))
    if result["metrics"]:
        blocks.append(aligned(metric_rows(result["metrics"], brief)) + f"\n{IPS}" * (not brief))
    groups = ", ".join(f"{spoken(group)} {spread[group]:.1%}" for group in GROUPS)
    blocks.append(
        f"Top {spread['k']}: coverage {spread['coverage']:.1%}, "
        f"Gini {spread['gini']:.3f}; {groups}."
    )
    if result.get("new_items"):
        blocks[-1] += f"\n{new_items_text(result['new_items'])}"
    return "\n\n".join(blocks)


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
