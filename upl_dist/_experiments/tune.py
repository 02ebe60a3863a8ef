"""`upl tune`: an Optuna search of the ranker's settings, on one set of shards."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import optuna
import yaml
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from upl_dist._base.errors import Diverged, UplError
from upl_dist._config import Config, override
from upl_dist._config.resolved import uses_softmax
from upl_dist._config.stored import describe_config
from upl_dist._evaluation.tables import format_table
from upl_dist._experiments.ledger import run_once
from upl_dist._pipeline import Pipeline
from upl_dist._stages.calibration import calibrate_as_set
from upl_dist._stages.spark import fingerprint_sources
from upl_dist._store.folder import Folder
from upl_dist._store.outputs import claim
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_SPACES: dict[str, dict[str, BaseDistribution]] = {
    "adagrad": {
        "train.learning_rate": FloatDistribution(0.01, 0.5, log=True),
        "train.l2": FloatDistribution(1e-4, 0.2, log=True),
        "train.dim": CategoricalDistribution([32, 64, 128]),
    },
    "softmax": {
        "train.learning_rate": FloatDistribution(0.02, 0.2, log=True),
        "train.temperature": FloatDistribution(0.08, 0.4, log=True),
        "train.dim": CategoricalDistribution([32, 64, 128]),
    },
    "adam": {
        "train.learning_rate": FloatDistribution(3e-4, 0.01, log=True),
        "train.l2": FloatDistribution(1e-7, 1e-3, log=True),
        "train.dim": CategoricalDistribution([100, 200, 300]),
    },
}


def run_tuning(source: str, out: str, given: Mapping[str, Any], trials: int, workers: int) -> str:
    """Settings in `given` stay fixed. The first trial is the defaults, so tuning never loses."""
    config = Run.resolve_settings(Folder.at(out).child("run"), override(Config(), given))
    if config.train.loss != "softmax":
        _build_search_space(config.train.optimizer, given)  # Better to refuse before any work.
    if not config.split.validation:
        raise UplError("Tuning needs held-out clicks. Set split.validation above 0.")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    # A seeded sampler asks the same again, so a resumed search finds its trials in the ledger.
    sampler = optuna.samplers.TPESampler(n_startup_trials=6, seed=config.seed % 2**32)
    study, tried = optuna.create_study(direction="maximize", sampler=sampler), []
    with Pipeline(workers) as pipeline:
        fingerprint_sources(pipeline, source, config)  # A log that cannot be read leaves no folder.
        folder = claim(out, "tuning")
        run = pipeline.prepare(source, folder.child("run"), config)
        softmax = uses_softmax(config, Prepared(run))
        space = _build_search_space("softmax" if softmax else config.train.optimizer, given)
        pipeline.fit("relevance", run, config)
        pipeline.write_pairs(run, config)
        for number in range(trials):
            trial = study.ask(space) if number else None
            asked = trial.params if trial else {}
            params = {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in asked.items()}
            trial_config = override(
                config, params | {"train.refit": False}
            )  # The score comes before it.
            work = partial(_train, pipeline, run, trial_config)
            score = run_once(
                folder, f"trial-{number}", run.plan("train", trial_config).identity, work
            )["score"]
            if trial:
                study.tell(trial, score)
            tried.append({"trial": number, "score": score, "settings": params})
            log.info("tune: trial %d scores %.4f with %s.", number, score, params or "the defaults")
        best = max(tried, key=lambda entry: entry["score"])
        chosen = override(config, best["settings"])
        pipeline.fit("train", run, chosen)
        calibrate_as_set(pipeline, run, chosen)
        folder.write_json("trials.json", {"trials": tried})
        text = yaml.safe_dump(describe_config(chosen, exclude_defaults=True), allow_unicode=True)
        folder.write("best.yaml", text.encode())
    rows = [
        [
            str(entry["trial"]),
            f"{entry['score']:.4f}",
            *(str(entry["settings"].get(k, "default")) for k in space),
        ]
        for entry in sorted(tried, key=lambda entry: -entry["score"])
    ]
    table = format_table([["trial", "validation", *space], *rows])
    return f"{table}\nThe best settings are in {folder}/best.yaml, and their model in {run}."


def _build_search_space(name: str, given: Mapping[str, Any]) -> dict[str, BaseDistribution]:
    space = {key: range_ for key, range_ in _SPACES[name].items() if key not in given}
    if not space:
        raise UplError("{}, {} and {} are all set. Leave one to tune.".format(*_SPACES[name]))
    return space


def _train(pipeline: Pipeline, run: Run, config: Config) -> dict[str, float]:
    try:
        pipeline.fit("train", run, config)
    except Diverged:
        return {"score": 0.0}
    score = run.completed("train").summary.best.validation
    if score is None:
        raise UplError("No click was held out to tune on. Raise split.validation.")
    return {"score": score}
