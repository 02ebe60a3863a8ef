"""Results as rows of text, for a terminal and for a report."""

from collections.abc import Mapping, Sequence
from typing import Any

Rows = list[list[str]]

BASELINES = {
    "popularity": "recommending the most popular items",
    "lately_popular": "recommending those that were lately popular",
    "most_bought": "recommending each user's most bought",
}
IPS = (
    "Inverse propensity scoring (ips_) counts each hit 1/θ times, so that rarely shown items count "
    "for more; it can exceed 1. Its self-normalised form (snips_) divides by the user's mean 1/θ."
)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def format_name(name: str) -> str:
    return name.replace("_", " ")


def tabulate_metrics(metrics: Mapping[str, Mapping[str, float]]) -> Rows:
    """A column for each subset of users or items."""
    names = [name for name in metrics["all"] if name != "users"]
    return [
        ["metric", *map(format_name, metrics)],
        ["users", *(f"{subset['users']:,}" for subset in metrics.values())],
        *([name, *(f"{subset[name]:.4f}" for subset in metrics.values())] for name in names),
    ]


def format_interval(interval: Sequence[float] | None, sign: str = "") -> str:
    return " to ".join(f"{end:{sign}.4f}" for end in interval or ())


def tabulate_headline(result: Mapping[str, Any]) -> Rows:
    """The few figures to decide by, the most telling first, beside each baseline's."""
    k, baselines = result["exposure"]["k"], get_baselines(result)
    ours = result["metrics"]["all"] | result["exposure"]
    meanings = {
        "shown_ndcg@5": "order of each user's own test rows",
        f"snips_recall@{k}": "recall, with exposure corrected",
        f"recall@{k}": f"share of clicks in the top {k}",
        f"ndcg@{k}": "how near the top they are",
        "coverage": f"share of items in {describe_listed_users(result)}",
    }
    beside = [word for name in baselines for word in (format_name(name), "ratio")]
    rows = [["", "model", "95% interval", *beside]]
    corrected = [] if result["test"] else [f"snips_recall@{k}"]
    names = result["headline"], f"recall@{k}", *corrected, f"ndcg@{k}", "coverage"
    for name in dict.fromkeys(names):
        interval = format_interval(result["intervals"].get(name))
        rows.append([f"{name} ({meanings[name]})", f"{ours[name]:.4f}", interval])
        for theirs in baselines.values():
            ratio = f"{ours[name] / theirs[name]:.2f}" if theirs[name] else ""
            rows[-1] += [f"{theirs[name]:.4f}", ratio]
    return rows


def describe_listed_users(result: Mapping[str, Any]) -> str:
    """Whose lists the coverage is of. More lists cover more items."""
    users = result["exposure_users"]
    if result["test"]:
        return f"the lists of {users:,} of the test's users"
    if users < (everyone := result["all_users"]):
        return f"the lists of a sample of {users:,} of the {everyone:,} users"
    return f"the lists of all {users:,} users"


def get_baselines(result: Mapping[str, Any]) -> dict[str, Mapping[str, float]]:
    return {name: result[name] for name in BASELINES if result.get(name)}


def tabulate_groups(result: Mapping[str, Any]) -> Rows:
    """Returning users and new ones apart, since a model can only know the first."""
    contenders = ["model", *get_baselines(result)]
    return [
        [f"recall@{result['exposure']['k']}", "users", *map(format_name, contenders)],
        *(
            [format_name(name), f"{group['users']:,}", *(f"{group[c]:.4f}" for c in contenders)]
            for name, group in result["groups"].items()
        ),
    ]


def tabulate_kinds(result: Mapping[str, Any]) -> Rows:
    """Repeats and first purchases apart: in the one list, and in a list of that kind alone."""
    contenders = ["model", "asked_for_alone", *get_baselines(result)]
    return [
        [f"recall@{result['exposure']['k']}", "users", *map(format_name, contenders)],
        *(
            [format_name(name), f"{kind['users']:,}", *(f"{kind[c]:.4f}" for c in contenders)]
            for name, kind in result["kinds"].items()
        ),
    ]


def tabulate_frontier(result: Mapping[str, Any]) -> Rows:
    """The points of the dial, and under them the baselines."""
    frontier, rows = result["frontier"], {}
    for point in frontier["points"]:
        mark = " (served)" * (point["debias"] == result["debias"])
        rows[f"debias {point['debias']:g}{mark}"] = point
    rows |= {format_name(name): figures for name, figures in frontier["baselines"].items()}
    title = f"the dial, for {frontier['users']:,} returning users"
    title += "' first purchases" * bool(result.get("kinds"))
    shares = "long_tail", "shared", "coverage"
    return [
        [title, f"recall@{result['exposure']['k']}", "long tail", "shared", "their coverage"],
        *(
            [name, f"{row['recall']:.4f}", *(f"{row[share]:.1%}" for share in shares)]
            for name, row in rows.items()
        ),
    ]


def format_shift(result: Mapping[str, Any]) -> str:
    rows = [["share of lists", "items", "before", "after", "change"]]
    for name, group in result["groups"].items():
        change = "" if group["change"] is None else f"{group['change']:+.1%}"
        rows.append(
            [
                format_name(name),
                f"{group['items']:,}",
                f"{group['before']:.1%}",
                f"{group['after']:.1%}",
                change,
            ]
        )
    overlap = (
        f"The top {result['k']} of {result['users']:,} users overlap by {result['overlap']:.1%}."
    )
    return f"{format_table(rows)}\n{overlap}"
