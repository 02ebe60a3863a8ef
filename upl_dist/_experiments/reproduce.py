"""`upl reproduce`: the paper's two tables, through the same stages as any other run."""

import csv
import io
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
import xxhash

from upl_dist._config import Config
from upl_dist._config.stored import select_identifying
from upl_dist._evaluation.tables import format_name, format_table
from upl_dist._experiments.cell_batches import fit_on_cells
from upl_dist._experiments.joint_gamma import fit_jointly, widen_for_both_models
from upl_dist._experiments.ledger import run_once
from upl_dist._experiments.protocols import Protocol, Ratings, read_ratings
from upl_dist._experiments.statistics import compute_greater_p
from upl_dist._method.metrics import compute_paper_metrics
from upl_dist._pipeline import Pipeline
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._serving.search.top_k import score_exactly
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import claim
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_Results = Mapping[str, Sequence[Mapping[str, Mapping[str, float]]]]
_KEYS = ("dataset", "subset", "method")


def run_reproduction(
    dataset: str, data: str, out: str, runs: int, methods: Sequence[str], version: str
) -> str:
    protocol = Protocol(version, dataset)
    train, test = (read_ratings(dataset, data, part) for part in ("train", "test"))
    folder = claim(out, "reproduction")
    inputs = [version, xxhash.xxh3_64_hexdigest(np.concatenate([*train, *test]).tobytes())]
    results: dict[str, list[Any]] = {method: [] for method in methods}
    # Runs that share their clicks go together, so that they share the Spark stages too.
    jobs = [(method, number) for method in methods for number in range(runs)]
    with Pipeline() as pipeline:
        pipeline.lock(Run.create(folder.child("work"), protocol.config(methods[0], 0)))
        for method, number in sorted(jobs, key=lambda job: protocol.draw_of(job[1])):
            config = Run.resolve_settings(folder.child("work"), protocol.config(method, number))
            work = partial(_run_once, pipeline, folder, protocol, train, test, config, number)
            results[method].append(
                run_once(folder, f"{method}-{number}", [inputs, select_identifying(config)], work)
            )
            score = results[method][-1]["all"]["dcg@5"]
            log.info("reproduce: %s, run %d of %d: DCG@5 %.4f.", method, number + 1, runs, score)
    lines = _summarise(dataset, results)
    means: dict[tuple[str, ...], dict[str, Any]] = {}
    for line in lines:
        row = means.setdefault(tuple(map(line.get, _KEYS)), {key: line[key] for key in _KEYS})  # type: ignore[arg-type]
        row[line["metric"]] = line["mean"]
    folder.write("results.csv", _to_csv(list(means.values())))
    folder.write("details.csv", _to_csv(lines))
    return _format_results(lines, runs)


def _run_once(
    pipeline: Pipeline,
    folder: Folder,
    protocol: Protocol,
    train: Ratings,
    test: Ratings,
    config: Config,
    number: int,
) -> dict[str, Any]:
    kept = protocol.for_training(train, protocol.clicks(train, number))
    rows = (f"{u},{i}\n" for u, i in zip(train.user[kept], train.item[kept], strict=True))
    text = "".join(["user,item\n", *rows]).encode()
    if not folder.exists("clicks.csv") or folder.read("clicks.csv").to_pybytes() != text:
        folder.write("clicks.csv", text)
    if protocol.learns_gamma_jointly(config.method):
        run = pipeline.prepare(
            folder.child("clicks.csv"), folder.child("work"), widen_for_both_models(config)
        )
        pipeline.write_pairs(run, widen_for_both_models(config))
        fit_jointly(run, widen_for_both_models(config))
    elif protocol.draws_cells(config.method):
        run = pipeline.prepare(folder.child("clicks.csv"), folder.child("work"), config)
        pipeline.write_pairs(run, config)
        fit_on_cells(run, config)
    else:
        run = pipeline.run_all(folder.child("clicks.csv"), folder.child("work"), config)
    return _measure(StoredModel(run), config.train.dim, protocol, train, test, number)


def _measure(
    model: StoredModel, dim: int, protocol: Protocol, train: Ratings, test: Ratings, number: int
) -> dict[str, Any]:
    user_ids, item_ids = np.union1d(train.user, test.user), np.union1d(train.item, test.item)
    users = find_users(model, list(map(str, user_ids)))
    index = find_items(model, list(map(str, item_ids)))
    u, i = np.searchsorted(user_ids, test.user), np.searchsorted(item_ids, test.item)
    vectors = np.asarray(model.item_vectors)
    scores = score_exactly(users.vectors[u, :dim], vectors[index[i], :dim], None)
    scores[index[i] < 0] = -np.inf  # An item without clicks is only ever pushed down.
    if protocol.name != "defaults":
        # The authors' program keeps a random starting vector for whoever has no click.
        blank = ~users.known[u]
        scores[blank] = np.random.default_rng(number).random(blank.sum())
    clicked = protocol.clicks(train, number)
    cold = protocol.cold_users(
        np.bincount(np.searchsorted(user_ids, train.user), clicked, len(user_ids))
    )
    rare = protocol.rare_items(
        np.bincount(np.searchsorted(item_ids, train.item), clicked, len(item_ids))
    )
    subsets = {"all": u >= 0}
    if protocol.dataset == "yahoo":
        subsets |= {"cold_users": cold[u], "rare_items": rare[i]}
    relevant = protocol.relevant(test, number)
    return {
        name: {
            k: float(v.mean())
            for k, v in compute_paper_metrics(u[kept], scores[kept], relevant[kept]).items()
        }
        for name, kept in subsets.items()
        if kept.any()
    }


def _summarise(dataset: str, results: _Results) -> list[dict[str, Any]]:
    text = files(__package__).joinpath("published.csv").read_text()
    published = {tuple(row[key] for key in _KEYS): row for row in csv.DictReader(io.StringIO(text))}
    lines = []
    for subset, metrics in next(iter(results.values()))[0].items():
        for method in results:
            for metric in metrics:
                values = {
                    name: [run[subset][metric] for run in method_runs]
                    for name, method_runs in results.items()
                }
                by_run = values.pop(method)
                competitor = max(
                    values, key=lambda name: float(np.mean(values[name])), default=None
                )
                lines.append(
                    {
                        **dict(zip(_KEYS, (dataset, subset, method), strict=True)),
                        "metric": metric,
                        "mean": round(float(np.mean(by_run)), 5),
                        "deviation": round(float(np.std(by_run, ddof=1)), 5)
                        if len(by_run) > 1
                        else None,
                        "published": published.get((dataset, subset, method), {}).get(metric),
                        "best_competitor": competitor,
                        "p": competitor and compute_greater_p(by_run, values[competitor]),
                    }
                )
    return lines


def _to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _format_results(lines: Sequence[Mapping[str, Any]], runs: int) -> str:
    tables: dict[tuple[str, str], dict[str, list[str]]] = {}
    for line in lines:
        cell = f"{line['mean']:.4f}" + (
            "" if line["deviation"] is None else f" ±{line['deviation']:.4f}"
        )
        cell += f" [{float(line['published']):.4f}]" if line["published"] else " " * 9
        cell += f" p {line['p']:.3f}" if line["p"] is not None and line["p"] < 0.5 else " " * 8
        table = tables.setdefault((line["subset"], line["metric"].partition("@")[0]), {})
        table.setdefault(line["method"], []).append(cell)
    blocks = [
        format_table(
            [
                [format_name(subset), *(f"{metric}@{k}".ljust(len(cell)) for k in (3, 5, 8))],
                *([method, *cells] for method, cells in table.items()),
            ]
        )
        for (subset, metric), table in tables.items()
    ]
    legend = (
        f"Mean ± standard deviation of {runs} runs [published]. p is the best method's one-tailed "
        "t-test against the next."
    )
    return "\n\n".join([*blocks, legend])
