"""The figures of a report, each as an SVG in a data URI."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    MaxNLocator,
    NullLocator,
    PercentFormatter,
)

from upl_dist._evaluation.exposure import GROUPS
from upl_dist._evaluation.tables import format_name
from upl_dist._method import Array


def _make_axes(x: str, y: str) -> Axes:
    # Fixed margins, as fitting them draws the figure twice more.
    axes = Figure(figsize=(4.6, 3)).add_axes((0.18, 0.16, 0.79, 0.8))
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _to_uri(axes: Axes) -> str:
    svg, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def plot_curves(histories: Mapping[str, Sequence[Mapping[str, Any]]], key: str, label: str) -> str:
    axes = _make_axes("epoch", label)
    for name, history in histories.items():
        values = np.array([record[key] for record in history], float)
        axes.plot(np.arange(1, len(values) + 1), values, marker=".", label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(histories) > 1:
        axes.legend(frameon=False)
    return _to_uri(axes)


def plot_theta_histogram(theta: Array) -> dict[str, list[float]]:
    counts, edges = np.histogram(theta, 40, (0, 1))
    return {"edges": edges.tolist(), "counts": counts.tolist()}


def plot_histograms(named: Mapping[str, Mapping[str, Sequence[float]]], x: str, y: str) -> str:
    axes = _make_axes(x, y)
    for name, bins in named.items():
        axes.stairs(
            bins["counts"], bins["edges"], fill=True, alpha=0.9 / len(named) ** 0.5, label=name
        )
    axes.set_yscale("log")
    axes.yaxis.set(major_formatter=EngFormatter(sep=""), minor_locator=NullLocator())
    if len(named) > 1:
        axes.legend(frameon=False)
    return _to_uri(axes)


def plot_frontier(result: Mapping[str, Any]) -> str:
    """Recall against the long tail along the dial, with the served point and the baselines."""
    recall = f"clicks found (recall@{result['exposure']['k']})"
    points = result["frontier"]["points"]
    axes = _make_axes("the long tail's share of the lists", recall)
    places = {point["debias"]: (point["long_tail"], point["recall"]) for point in points}
    axes.plot(*zip(*places.values(), strict=True), marker=".", label="debias from 0 to 1")
    axes.plot(*places[result["debias"]], "o", label=f"served, at {result['debias']:g}")
    for name, figures in result["frontier"]["baselines"].items():
        axes.plot(figures["long_tail"], figures["recall"], "x", label=format_name(name))
    for end in (0, 1):
        axes.annotate(str(end), places[end], (0, 5), textcoords="offset points", ha="center")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))
    axes.margins(y=0.15)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return _to_uri(axes)


def plot_group_shares(named: Mapping[str, Mapping[str, float]]) -> str:
    axes, width = _make_axes("", "share"), 0.8 / len(named)
    for number, (name, values) in enumerate(named.items()):
        places = np.arange(len(GROUPS)) - 0.4 + width * (number + 0.5)
        axes.bar(places, [values[group] for group in GROUPS], width, label=name)
    axes.set_xticks(range(len(GROUPS)), map(format_name, GROUPS))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.margins(y=0.25)
    axes.legend(frameon=False, ncols=min(3, len(named)), loc="upper center")
    return _to_uri(axes)
