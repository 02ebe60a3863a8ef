"""report.html: one page that needs no other file and runs no script."""

import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._evaluation import plots
from upl_dist._evaluation.cautions import cautions, made_from
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._evaluation.examples import examples, named
from upl_dist._evaluation.exposure import popularity_groups, shares
from upl_dist._evaluation.tables import (
    IPS,
    Rows,
    calibration_text,
    features_text,
    headline_rows,
    metric_rows,
    new_items_text,
    spoken,
    terms_text,
    verdict,
)
from upl_dist._locations import shown
from upl_dist._serving.labels import Labels
from upl_dist._serving.lookup import item_places
from upl_dist._store.arrays import to_numpy
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

REPORT_FILE = "report.html"

BIASED = (
    "Held-out clicks share the log's exposure bias, and they also chose the epoch and any terms. "
    "Plain metrics on them reward popularity; the snips_ ones weigh each click by 1/θ."
)


def facts_of(model: StoredModel) -> dict[str, Any]:
    """What the figures need of a model, as plain values that a comparison can store."""
    pairs, counts = made_from(model, model.run.manifest("pairs")), to_numpy(model.items["count"])
    return {
        "history": [epoch.model_dump() for epoch in model.summary.history],
        "theta": plots.theta_histogram(to_numpy(model.items["theta"])),
        "weights": pairs and pairs.weights.histogram.model_dump(),
        "clicks": shares(popularity_groups(counts), counts),
        "cautions": cautions(model),
    }


def figures(facts: Mapping[str, Any], exposures: Mapping[str, Any]) -> dict[str, str]:
    """Both arguments are by method."""
    first = next(iter(facts.values()))
    histories = {name: own["history"] for name, own in facts.items()}
    drawn = {"Training loss": plots.curves(histories, "loss", "mean loss of a pair")}
    if first["history"][-1]["validation"] is not None:
        drawn["Validation score"] = plots.curves(histories, "validation", "DCG weighted by 1/θ")
    drawn["Propensities"] = plots.histograms({"θ": first["theta"]}, "θ", "items")
    if weights := {name: own["weights"] for name, own in facts.items() if own["weights"]}:
        drawn["Weights"] = plots.histograms(weights, "weight", "pairs")
    drawn["Exposure by popularity"] = plots.group_shares({**exposures, "clicks": first["clicks"]})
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


def write_run_report(run: Run, result: Mapping[str, Any], show: str | None = None) -> str:
    """`result` is what `evaluate` returned, and `show` a column. Gives the page's location."""
    model = StoredModel(run)
    catalogue = model.summary.catalogue
    column = show or (catalogue and catalogue.title)
    labels = Labels(model, column) if column else None
    facts, method, spread = facts_of(model), model.config.method, result["exposure"]
    tables = {"Metrics": metric_rows(result["metrics"])} if result["metrics"] else {}
    tables[f"Exposure in the top {spread['k']}"] = [
        ["measure", "value"],
        *([spoken(name), f"{value:.3f}"] for name, value in spread.items() if name != "k"),
    ]
    leaders = result["most_recommended"]
    names = named(model, labels, item_places(model, [own["item"] for own in leaders]))
    tables["Most recommended"] = [
        ["item", "lists", "training clicks"],
        *([n, f"{e['lists']:,}", f"{e['clicks']:,}"] for n, e in zip(names, leaders, strict=True)),
    ]
    if catalogue:
        tables["The catalogue"] = [["column", "taken for"], *map(list, catalogue.columns.items())]
    tables |= {"The run": _run_rows(model), "Settings": setting_rows(model.config)}
    compared = result["metrics"] and "popularity" in result  # Earlier releases stored none.
    findings = [verdict(result)] if compared else []
    if model.summary.terms:
        findings.append(terms_text(model.summary.terms))
    if catalogue:
        findings.append(features_text(catalogue))
    if result.get("new_items"):
        findings.append(new_items_text(result["new_items"]))
    if model.calibration:
        findings.append(calibration_text(model.calibration.summary))
    return write_page(
        run,
        headline=headline_rows(result) if compared else [],
        findings=findings,
        title=f"{method} model in {str(run).rpartition('/')[2]}",
        lead=f"Measured on {result['test']}." if result["test"] else BIASED,
        cautions=facts["cautions"],
        figures=figures({method: facts}, {method: spread}),
        tables=tables,
        examples=examples(model, labels),
    )


def setting_rows(config: Config) -> Rows:
    defaults = dict(flatten(Config().model_dump()))
    own = [(k, v) for k, v in flatten(config.model_dump()) if v != defaults[k] or k == "seed"]
    return [
        ["not the default", "value"],
        *([k, shown(json.dumps(v, ensure_ascii=False))] for k, v in own),
    ]


def _run_rows(model: StoredModel) -> Rows:
    counts: dict[str, float] = {"users": sum(model.buckets.users), "items": len(model.items)}
    if prepare := made_from(model, model.run.manifest("prepare")):
        rows = prepare.rows
        counts |= {"rows read": rows.read, "rows kept": rows.kept, "rows merged": rows.merged}
        counts |= {f"dropped: {spoken(why)}": n for why, n in rows.dropped.items() if n}
    if pairs := made_from(model, model.run.manifest("pairs")):
        counts["pairs"] = pairs.pairs
        counts["effective sample size"] = pairs.weights.effective_sample_size
    counts["epoch kept"] = model.summary.best_epoch
    rows_of_counts = ([name, f"{value:,.0f}"] for name, value in counts.items())
    period = [["latest clicks", f"those {model.summary.period}"]] if model.summary.period else []
    return [["count", "value"], *rows_of_counts, *period]
