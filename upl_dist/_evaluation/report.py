"""report.html: one page that needs no other file and runs no script."""

import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2

from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._evaluation import plots
from upl_dist._evaluation.cautions import is_made_from, list_cautions
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._evaluation.examples import name_items, tabulate_examples
from upl_dist._evaluation.exposure import assign_popularity_groups, compute_shares
from upl_dist._evaluation.findings import (
    describe_biases,
    describe_calibration,
    describe_cost_of_calibration,
    describe_features,
    describe_left_out,
    describe_new_items,
    state_verdict,
)
from upl_dist._evaluation.tables import (
    IPS,
    Rows,
    format_name,
    tabulate_frontier,
    tabulate_groups,
    tabulate_headline,
    tabulate_kinds,
    tabulate_metrics,
)
from upl_dist._locations import format_location
from upl_dist._serving.labels import Labels
from upl_dist._serving.lookup import find_items
from upl_dist._store.arrays import to_numpy
from upl_dist._store.evaluations import REPORT_FILE, read_evaluation
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

BIASED = (
    "Held-out clicks share the log's exposure bias, and they also chose the epoch and any biases. "
    "Plain metrics on them reward popularity; the snips_ ones weigh each click by 1/θ."
)


def collect_facts(model: StoredModel) -> dict[str, Any]:
    """What the figures need of a model, as plain values that a comparison can store."""
    pairs, counts = is_made_from(model, model.run.manifest("pairs")), to_numpy(model.items["count"])
    return {
        "history": [epoch.model_dump() for epoch in model.summary.history],
        "theta": plots.plot_theta_histogram(to_numpy(model.items["theta"])),
        "weights": pairs and pairs.weights.histogram.model_dump(),
        "clicks": compute_shares(assign_popularity_groups(counts), counts),
        "cautions": list_cautions(model),
    }


def draw_figures(facts: Mapping[str, Any], exposures: Mapping[str, Any]) -> dict[str, str]:
    """Both arguments are by method."""
    first = next(iter(facts.values()))
    histories = {name: method_facts["history"] for name, method_facts in facts.items()}
    drawn = {"Training loss": plots.plot_curves(histories, "loss", "mean loss of a pair")}
    if first["history"][-1]["validation"] is not None:
        drawn["Validation score"] = plots.plot_curves(
            histories, "validation", "DCG weighted by 1/θ"
        )
    drawn["Propensities"] = plots.plot_histograms({"θ": first["theta"]}, "θ", "items")
    if weights := {
        name: method_facts["weights"]
        for name, method_facts in facts.items()
        if method_facts["weights"]
    }:
        drawn["Weights"] = plots.plot_histograms(weights, "weight", "pairs")
    drawn["Exposure by popularity"] = plots.plot_group_shares(
        {**exposures, "clicks": first["clicks"]}
    )
    return drawn


def write_page(folder: Folder, **content: Any) -> str:
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        template
    )
    folder.write(
        REPORT_FILE,
        page.render({"headline": [], "findings": [], "examples": {}, "ips": IPS} | content).encode(
            errors="replace"
        ),
    )
    return f"{folder}/{REPORT_FILE}"


def evaluate_and_report(run: Run) -> tuple[dict[str, Any], str]:
    """The last step of a whole run. Gives the metrics and the page's location."""
    result = evaluate(run, run.config())
    return result, write_run_report(run, result)


def find_or_evaluate(run: Run) -> dict[str, Any]:
    """The figures to report: those on held-out clicks, or else those on a test log."""
    model = StoredModel(run)
    held_out = _read_current(model, on_test=False) or evaluate(run, run.config())
    return held_out if held_out["metrics"] else _read_current(model, on_test=True) or held_out


def _read_current(model: StoredModel, on_test: bool) -> dict[str, Any] | None:
    """What an earlier release stored lacks some figures, and is measured again."""
    result = read_evaluation(model.run, model.digest, on_test)
    return result if result and "exposure_users" in result else None


def write_run_report(run: Run, result: Mapping[str, Any], show: Sequence[str] = ()) -> str:
    """`result` is what `evaluate` returned, and `show` are columns. Gives the page's location."""
    model = StoredModel(run)
    catalogue = model.summary.catalogue
    titles = [catalogue.title] if catalogue and catalogue.title else model.summary.titles[:1]
    labels = [Labels(model, column) for column in show or titles]
    facts, method, spread = collect_facts(model), model.config.method, result["exposure"]
    tables = {"Metrics": tabulate_metrics(result["metrics"])} if result["metrics"] else {}
    figures = draw_figures({method: facts}, {method: spread})
    if result.get("frontier"):
        figures = {"From clicks to relevance": plots.plot_frontier(result), **figures}
        tables = {"From clicks to relevance": tabulate_frontier(result), **tables}
    if result.get("groups"):
        tables = {"Returning and new users": tabulate_groups(result), **tables}
    if result.get("kinds"):
        tables = {"Repeats and first purchases": tabulate_kinds(result), **tables}
    tables[f"Exposure in the top {spread['k']} of {result['exposure_users']:,} users"] = [
        ["measure", "value"],
        *([format_name(name), f"{value:.3f}"] for name, value in spread.items() if name != "k"),
    ]
    leaders = result["most_recommended"]
    names = name_items(model, labels, find_items(model, [leader["item"] for leader in leaders]))
    tables["Most recommended"] = [
        ["item", "lists", "training clicks"],
        *([n, f"{e['lists']:,}", f"{e['clicks']:,}"] for n, e in zip(names, leaders, strict=True)),
    ]
    if catalogue:
        tables["The catalogue"] = [["column", "taken for"], *map(list, catalogue.columns.items())]
    tables |= {"The run": _tabulate_run(model), "Settings": tabulate_settings(model.config)}
    findings = [state_verdict(result)] if result["metrics"] else []
    if result["rows_left_out"]:
        findings.append(describe_left_out(result["rows_left_out"]))
    if not result["test"] and (tested := _read_current(model, on_test=True)) and tested["metrics"]:
        findings.append(f"On {tested['test']}: {state_verdict(tested)}")
        tables = {"On the test log": tabulate_headline(tested), **tables}
    if model.summary.terms:
        findings.append(describe_biases(model.summary.terms))
    if catalogue:
        findings.append(describe_features(catalogue))
    if result.get("new_items"):
        findings.append(describe_new_items(result["new_items"]))
    if model.calibration:
        findings.append(describe_calibration(model.calibration.summary))
    if result["uncalibrated"]:
        findings.append(describe_cost_of_calibration(result))
    return write_page(
        run,
        headline=tabulate_headline(result) if result["metrics"] else [],
        findings=findings,
        title=f"{method} model in {str(run).rpartition('/')[2]}",
        lead=f"Measured on {result['test']}." if result["test"] else BIASED,
        cautions=facts["cautions"],
        figures=figures,
        tables=tables,
        examples=tabulate_examples(model, labels),
    )


def tabulate_settings(config: Config) -> Rows:
    defaults = dict(flatten(Config().model_dump()))
    changed_settings = [
        (k, v) for k, v in flatten(config.model_dump()) if v != defaults[k] or k == "seed"
    ]
    return [
        ["not the default", "value"],
        *([k, format_location(json.dumps(v, ensure_ascii=False))] for k, v in changed_settings),
    ]


def _tabulate_run(model: StoredModel) -> Rows:
    counts: dict[str, float] = {"users": sum(model.buckets.users), "items": len(model.items)}
    if prepare := is_made_from(model, model.run.manifest("prepare")):
        rows = prepare.rows
        counts |= {"rows read": rows.read, "rows kept": rows.kept, "rows merged": rows.merged}
        counts |= {f"dropped: {format_name(why)}": n for why, n in rows.dropped.items() if n}
        counts |= {f"no usable time: {format_name(why)}": n for why, n in rows.untimed.items()}
    if pairs := is_made_from(model, model.run.manifest("pairs")):
        counts["pairs"] = pairs.pairs
        counts["effective sample size"] = pairs.weights.effective_sample_size
    counts["epoch kept"] = model.summary.best_epoch
    rows_of_counts = ([name, f"{value:,.0f}"] for name, value in counts.items())
    period = [["latest clicks", f"those {model.summary.period}"]] if model.summary.period else []
    return [["count", "value"], *rows_of_counts, *period]
