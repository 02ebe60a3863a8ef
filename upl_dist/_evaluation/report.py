"""report.html: one page that needs no other file and runs no script."""

import json
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._evaluation import plots
from upl_dist._evaluation.cautions import is_made_from, list_cautions
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._evaluation.examples import choose_title_column, name_items, tabulate_examples
from upl_dist._evaluation.exposure import assign_popularity_groups, compute_shares, read_popularity
from upl_dist._evaluation.findings import (
    describe_biases,
    describe_calibration,
    describe_cost_of_calibration,
    describe_features,
    describe_left_out,
    describe_new_items,
    state_verdict,
)
from upl_dist._evaluation.summary import (
    has_trade,
    rate_verdict,
    summarise_accuracy,
    summarise_trade,
    summarise_verdict,
)
from upl_dist._evaluation.tables import (
    IPS,
    Rows,
    describe_listed_users,
    format_name,
    tabulate_frontier,
    tabulate_groups,
    tabulate_headline,
    tabulate_kinds,
    tabulate_metrics,
)
from upl_dist._method.weights import METHODS
from upl_dist._serving.ids.lookup import find_items
from upl_dist._serving.lists.labels import Labels
from upl_dist._store.arrays import to_numpy
from upl_dist._store.evaluations import REPORT_FILE, read_evaluation
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.warnings import read_warnings

BIASED = (
    "Held-out clicks were hidden from training, but they favour whatever was shown, and were used "
    "to tune the model. "
    "Only an A/B test, or a test on items shown at random, can tell what users like better."
)


def collect_facts(model: StoredModel) -> dict[str, Any]:
    """What the figures need of a model, as plain values that a comparison can store."""
    pairs, counts = is_made_from(model, model.run.manifest("pairs")), read_popularity(model)
    theta = plots.plot_theta_histogram(to_numpy(model.items["theta"]))
    return {
        "history": [epoch.model_dump() for epoch in model.summary.history],
        "theta": theta if METHODS[model.config.method].debiases else None,
        "weights": pairs.weights.histogram.model_dump() if pairs and _is_weighted(model) else None,
        "clicks": compute_shares(assign_popularity_groups(counts), counts),
        "cautions": list_cautions(model),
    }


def _is_weighted(model: StoredModel) -> bool:
    """Whether it trained on the stored weights as they are, and those differ."""
    pairs = is_made_from(model, model.run.manifest("pairs"))
    if not pairs or model.summary.objective.exposure_floor:
        return False
    return bool(np.count_nonzero(pairs.weights.histogram.counts) > 1)


def draw_figures(facts: Mapping[str, Any], exposures: Mapping[str, Any]) -> dict[str, str]:
    """Both arguments are by method. A figure that would say nothing is left out."""

    def collect(key: str) -> dict[str, Any]:
        return {method: found[key] for method, found in facts.items() if found[key]}

    first, histories = next(iter(facts.values())), collect("history")
    shares = {**exposures, "clicks": first["clicks"]}
    drawn = {"Shares of the lists and of the clicks": plots.plot_group_shares(shares)}
    if max(map(len, histories.values())) > 1:
        drawn["Training loss"] = plots.plot_curves(histories, "loss", "mean loss of a pair")
        if first["history"][-1]["validation"] is not None:
            label = "DCG weighted by 1/θ"
            drawn["Validation score"] = plots.plot_curves(histories, "validation", label)
    if theta := next(iter(collect("theta").values()), None):
        drawn["Propensities"] = plots.plot_histograms({"θ": theta}, "θ", "items")
    if weights := collect("weights"):
        drawn["Weights"] = plots.plot_histograms(weights, "weight", "pairs")
    return drawn


def write_page(folder: Folder, **content: Any) -> str:
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        template
    )
    folder.clear_dead_drafts(re.escape(REPORT_FILE))
    folder.write(
        REPORT_FILE,
        page.render({"summary": None, "findings": [], "ips": IPS} | content).encode(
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
    return result if result and "all_users" in result else None


def write_run_report(run: Run, result: Mapping[str, Any], show: Sequence[str] = ()) -> str:
    """`result` is what `evaluate` returned, and `show` are columns. Gives the page's location."""
    model = StoredModel(run)
    labels = [Labels(model, column) for column in show or choose_title_column(model)]
    facts, method = collect_facts(model), model.config.method
    tested = None if result["test"] else read_evaluation(run, model.digest, on_test=True)
    tested = tested if tested and tested["metrics"] and "exposure_users" in tested else None
    source = f"Measured on {result['test']}." if result["test"] else BIASED
    return write_page(
        run,
        title=f"{method.upper()} model: {str(run).rpartition('/')[2]}",
        summary=_summarise(model, result, labels),
        lead=source,
        cautions=list(dict.fromkeys([*read_warnings(run, model.digest), *facts["cautions"]])),
        findings=_list_findings(model, result, tested),
        figures=draw_figures({method: facts}, {method: result["exposure"]}),
        tables=_tabulate_accuracy(result, tested) | _tabulate_the_rest(model, result, labels),
    )


def _summarise(
    model: StoredModel, result: Mapping[str, Any], labels: Sequence[Labels]
) -> dict[str, Any]:
    """The top of the page, which is all that someone needs who only decides."""
    frontier = None
    if has_trade(result):
        frontier = {"figure": plots.plot_frontier(result), "rows": tabulate_frontier(result)}
    return {
        "verdict": summarise_verdict(result),
        "rating": rate_verdict(result),
        "accuracy": summarise_accuracy(result),
        "trade": summarise_trade(result),
        "frontier": frontier,
        "examples": tabulate_examples(model, labels),
    }


def _list_findings(
    model: StoredModel, result: Mapping[str, Any], tested: Mapping[str, Any] | None
) -> list[str]:
    findings = [state_verdict(result)] if result["metrics"] else []
    if result["rows_left_out"]:
        findings.append(describe_left_out(result["rows_left_out"]))
    if tested:
        findings.append(f"On {tested['test']}: {state_verdict(tested)}")
    if model.summary.terms:
        findings.append(describe_biases(model.summary.terms))
    if model.summary.catalogue:
        findings.append(describe_features(model.summary.catalogue))
    if result.get("new_items"):
        findings.append(describe_new_items(result["new_items"]))
    if model.calibration:
        findings.append(describe_calibration(model.calibration.summary))
    if result["uncalibrated"]:
        findings.append(describe_cost_of_calibration(result))
    return findings


def _tabulate_accuracy(
    result: Mapping[str, Any], tested: Mapping[str, Any] | None
) -> dict[str, Rows]:
    tables = {}
    if result["metrics"]:
        tables["Beside the baselines"] = tabulate_headline(result)
    if tested:
        tables["On the test log"] = tabulate_headline(tested)
    if result.get("kinds"):
        tables["Repeats and first purchases"] = tabulate_kinds(result)
    if result.get("groups"):
        tables["Returning and new users"] = tabulate_groups(result)
    if result["metrics"]:
        tables["Metrics"] = tabulate_metrics(result["metrics"])
    return tables


def _tabulate_the_rest(
    model: StoredModel, result: Mapping[str, Any], labels: Sequence[Labels]
) -> dict[str, Rows]:
    spread, leaders, tables = result["exposure"], result["most_recommended"], {}
    tables[f"Exposure in {describe_listed_users(result)}"] = [
        ["measure", "value"],
        *([format_name(name), f"{value:.3f}"] for name, value in spread.items() if name != "k"),
    ]
    names = name_items(model, labels, find_items(model, [leader["item"] for leader in leaders]))
    tables["Most recommended"] = [
        ["item", "lists", "training clicks"],
        *([n, f"{e['lists']:,}", f"{e['clicks']:,}"] for n, e in zip(names, leaders, strict=True)),
    ]
    if catalogue := model.summary.catalogue:
        tables["The catalogue"] = [["column", "taken for"], *map(list, catalogue.columns.items())]
    return tables | {"The run": _tabulate_run(model), "Settings": tabulate_settings(model.config)}


def tabulate_settings(config: Config) -> Rows:
    defaults, values = dict(flatten(Config().model_dump())), dict(flatten(config.model_dump()))
    if users := config.input.drop_users:  # The page is for forwarding.
        values["input.drop_users"] = f"{len(users):,} users"
    changed_settings = [(k, v) for k, v in values.items() if v != defaults[k] or k == "seed"]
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
    if pairs and _is_weighted(model):
        counts["effective sample size"] = pairs.weights.effective_sample_size
    counts["epoch kept"] = model.summary.best_epoch
    rows_of_counts = ([name, f"{value:,.0f}"] for name, value in counts.items())
    period = [["latest clicks", f"those {model.summary.period}"]] if model.summary.period else []
    return [["count", "value"], *rows_of_counts, *period]
