"""Keeps the warnings of a run's stages and of its last promotion, for its report."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import get_args

from upl_dist._base.console import Private
from upl_dist._base.errors import hide_secrets
from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Plan, Stage
from upl_dist._store.run import Run

_FILE, _PROMOTION = "warnings.json", "promotion"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        shown = tuple("…" if isinstance(part, Private) else part for part in record.args or ())
        self.warnings.append(hide_secrets(str(record.msg) % shown if shown else str(record.msg)))


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Those that are logged meanwhile, without what may name a user."""
    logger, collector = logging.getLogger("upl_dist"), _Collector()
    # Python prints warnings by itself only as long as there is no handler.
    printer = [logging.lastResort] if logging.lastResort and not logger.hasHandlers() else []
    for handler in (collector, *printer):
        logger.addHandler(handler)
    try:
        yield collector.warnings
    finally:
        for handler in (collector, *printer):
            logger.removeHandler(handler)


@contextlib.contextmanager
def record_warnings(run: Run, plan: Plan, earlier: Sequence[str] = ()) -> Iterator[None]:
    """Once the stage is done, beside those that another process has stored for the same plan."""
    with collect_warnings() as warnings:
        yield
    if earlier or warnings:
        stored = _read(run, plan.stage, plan.identity)
        _store(run, plan.stage, plan.identity, [*stored, *earlier, *warnings])


def note_promotion(run: Run, model: str, warning: str | None) -> bool:
    """Of the model with that digest. Returns whether the note has changed."""
    warnings = [warning] if warning else []
    if is_new := warnings != _read(run, _PROMOTION, model):
        _store(run, _PROMOTION, model, warnings)
    return is_new


def read_warnings(run: Run, model: str) -> list[str]:
    """Of the stages as they now are, after that of the model's promotion."""
    warnings = _read(run, _PROMOTION, model)
    for stage in get_args(Stage):
        with contextlib.suppress(Damaged):
            if manifest := run.manifest(stage):
                warnings += _read(run, stage, manifest.fingerprint)
    return warnings


def _read_all(run: Run) -> dict[str, dict[str, list[str]]]:
    with contextlib.suppress(Damaged):
        return dict(run.read_json(_FILE))
    return {}


def _read(run: Run, step: str, identity: str) -> list[str]:
    return _read_all(run).get(step, {}).get(identity, [])


def _store(run: Run, step: str, identity: str, warnings: Sequence[str]) -> None:
    run.write_json(_FILE, _read_all(run) | {step: {identity: list(dict.fromkeys(warnings))}})
