"""`upl compare`: several methods and seeds on one log."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._config import Config, override
from upl_dist._config.stored import describe_config, restore_config, select_identifying
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._evaluation.report import (
    BIASED,
    collect_facts,
    draw_figures,
    tabulate_settings,
    write_page,
)
from upl_dist._evaluation.tables import Rows, format_name, format_table
from upl_dist._experiments.ledger import run_once
from upl_dist._experiments.statistics import compute_paired_p, estimate_interval
from upl_dist._logs import fingerprint_files, open_side_log
from upl_dist._pipeline import Pipeline
from upl_dist._stages.spark import fingerprint_sources
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import claim
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_RESULTS = "comparison.json"


def run_comparison(
    source: str,
    out: str,
    config: Config,
    methods: Sequence[str],
    seeds: int,
    test: str | None,
    workers: int,
) -> str:
    config = Run.resolve_settings(Folder.at(out).child("work"), config)
    if not test and not config.split.validation:
        raise UplError("A comparison needs held-out clicks. Raise split.validation, or add --test.")
    test_print = test and open_side_log(test, config.input).fingerprint
    runs: dict[str, list[Any]] = {method: [] for method in methods}
    with Pipeline(workers) as pipeline:
        inputs = [fingerprint_sources(pipeline, source, config), test_print]
        if config.calibration.sample:
            inputs.append(fingerprint_files(config.calibration.sample))
        folder = claim(out, "comparison")
        run = pipeline.lock(Run.create(folder.child("work"), config))

        def measure(run_config: Config) -> dict[str, Any]:
            pipeline.run_all(source, run.uri, run_config)
            result = evaluate(run, run_config, test)
            if not result["metrics"]:
                raise UplError(
                    "No unseen click is left to measure on. Hold out more, or add --test."
                )
            return {**result, "facts": collect_facts(StoredModel(run))}

        for seed in range(config.seed, config.seed + seeds):
            for method in methods:
                log.info("compare: %s, seed %d.", method, seed)
                run_config = override(config, {"method": method, "seed": seed})
                work = partial(measure, run_config)
                runs[method].append(
                    run_once(
                        folder, f"{method}-{seed}", [inputs, select_identifying(run_config)], work
                    )
                )
        summary = summarise(runs)
        results = {"settings": describe_config(config), "summary": summary, "runs": runs}
        folder.write_json(_RESULTS, results)
        log.info("The report is %s.", write_comparison_report(folder))
    k = config.evaluation.k[-1]
    wanted = (f"snips_ndcg@{k}", f"ndcg@{k}", f"recall@{k}", "paper_dcg@5", "coverage", "long_tail")
    lines = [line for line in summary if line["subset"] in ("all", "exposure")]
    table = format_table(_tabulate([line for line in lines if line["metric"] in wanted]))
    return f"{table}\n{_write_legend(runs)}"


def summarise(runs: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """A line for each subset, metric and method. The first method is the baseline."""
    tables = {
        method: [{**run["metrics"], "exposure": run["exposure"]} for run in method_runs]
        for method, method_runs in runs.items()
    }
    baseline, every = (
        next(iter(tables)),
        [table for method_tables in tables.values() for table in method_tables],
    )
    lines = []
    for subset in (name for name in every[0] if all(name in table for table in every)):
        for metric in (name for name in every[0][subset] if name not in ("users", "k")):
            values = {
                method: [t[subset][metric] for t in method_tables]
                for method, method_tables in tables.items()
            }
            for method, by_seed in values.items():
                gains = np.subtract(by_seed, values[baseline]).tolist()
                line = {"subset": subset, "metric": metric, "method": method}
                spread = {"mean": float(np.mean(by_seed)), "interval": estimate_interval(by_seed)}
                comparison = {
                    "difference": float(np.mean(gains)),
                    "p": compute_paired_p(by_seed, values[baseline]),
                }
                lines.append(line | spread | (comparison if method != baseline else {}))
    return lines


def _tabulate(lines: Sequence[Mapping[str, Any]]) -> Rows:
    by_metric: dict[str, list[str]] = {}
    for line in lines:
        cell = f"{line['mean']:.4f}" + (
            "" if line["interval"] is None else f" ±{line['interval']:.4f}"
        )
        cell += "" if line.get("p") is None else f" (p {line['p']:.3f})"
        by_metric.setdefault(line["metric"], []).append(cell)
    header = ["metric", *dict.fromkeys(line["method"] for line in lines)]
    return [header, *([metric, *cells] for metric, cells in by_metric.items())]


def _write_legend(runs: Mapping[str, Sequence[Any]]) -> str:
    baseline, baseline_runs = next(iter(runs.items()))
    source = f"Measured on {baseline_runs[0]['test']}." if baseline_runs[0]["test"] else BIASED
    seeds = len(baseline_runs)
    method = f"Means of {seeds} seeds with 95% intervals; p is a paired t-test against {baseline}."
    return f"{method}\n{source}"


def write_comparison_report(folder: Folder) -> str:
    if not folder.exists(_RESULTS):
        raise UplError(f"{folder} has no finished comparison. Run `upl compare` again to resume.")
    results = folder.read_json(_RESULTS)
    runs, summary = results["runs"], results["summary"]
    facts = {method: method_runs[0]["facts"] for method, method_runs in runs.items()}
    exposures: dict[str, dict[str, float]] = {method: {} for method in runs}
    for line in (line for line in summary if line["subset"] == "exposure"):
        exposures[line["method"]][line["metric"]] = line["mean"]
    tables = {
        format_name(subset).capitalize(): _tabulate(
            [line for line in summary if line["subset"] == subset]
        )
        for subset in dict.fromkeys(line["subset"] for line in summary)
    }
    return write_page(
        folder,
        title=f"Comparison of {', '.join(runs)}",
        lead=f"{_write_legend(runs)} Curves and histograms are those of the first seed.",
        cautions=[
            f"{method}: {text}"
            for method, method_facts in facts.items()
            for text in method_facts["cautions"]
        ],
        figures=draw_figures(facts, exposures),
        tables=tables | {"Settings": tabulate_settings(restore_config(results["settings"]))},
    )
