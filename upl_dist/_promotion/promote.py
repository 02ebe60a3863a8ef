"""Checks a run, and makes it a pointer's current one."""

import logging

from upl_dist._base.errors import CheckFailed, UplError
from upl_dist._config import Config
from upl_dist._evaluation.report import find_or_evaluate, write_run_report
from upl_dist._promotion.check import Check
from upl_dist._promotion.checks import run_checks
from upl_dist._store.evaluations import REPORT_FILE
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Pointer
from upl_dist._store.run import Run
from upl_dist._store.warnings import note_promotion

log = logging.getLogger(__name__)


def promote(run: Run, pointer: Pointer, config: Config, force: bool = False) -> None:
    """Under the run's lock. Raises `CheckFailed` unless the run passes or is forced."""
    run.check_files(run.completed("train"))
    if pointer.names(run):
        log.info("%s is already the current run of %s.", run, pointer)
        return
    earlier, was_rolled_back = pointer.list_runs(), pointer.has_rolled_back(run)
    if was_rolled_back and not force:
        raise CheckFailed(
            f"{run} is not promoted, as it was rolled back from {pointer}. Train in another "
            "folder, or use `upl promote --force`."
        )
    current = _open_current(earlier[-1], pointer, force) if earlier else None
    model = StoredModel(run)
    checks, night = run_checks(model, current, pointer.list_nights(), config)
    for check in checks:
        outcome = "not measured" if check.value is None else "passed" if check.passed else "FAILED"
        log.info("promote: %s %s: %s.", check.name, outcome, check.finding)
    failures = [_describe_failure(check, config) for check in checks if not check.passed]
    if failures and not force:
        _show_in_report(model, f"Its promotion to {pointer} was refused. {' '.join(failures)}")
        raise CheckFailed(
            f"{run} is not promoted, and {pointer} is unchanged. {' '.join(failures)} If that is "
            "as intended, change the setting, or use `upl promote --force`."
        )
    if failures:
        log.warning("Promoted by force. %s", " ".join(failures))
    pointer.advance(run, earlier, forced=bool(failures) or was_rolled_back, night=night)
    forced = f"It was promoted to {pointer} by force. {' '.join(failures)}"
    _show_in_report(model, forced if failures else None)
    log.info("promote: %s is now the current run of %s.", run, pointer)


def _show_in_report(model: StoredModel, warning: str | None) -> None:
    """In place of what the last attempt left there."""
    run = model.run
    if note_promotion(run, model.digest, warning) and run.exists(REPORT_FILE):
        write_run_report(run, find_or_evaluate(run))


def _open_current(current: Run, pointer: Pointer, force: bool) -> StoredModel | None:
    try:
        current.check_files(current.completed("train"))
        return StoredModel(current)
    except UplError as error:
        if force:
            return None
        raise UplError(
            f"The current run of {pointer} cannot be compared with: {error} To promote without "
            "that, use `upl promote --force`."
        ) from None


def _describe_failure(check: Check, config: Config) -> str:
    limit = getattr(config.promotion, check.setting)
    return (
        f'The check "{check.name}" failed: {check.finding}. That is {check.value:.3g}, and '
        f"promotion.{check.setting} is {limit:g}."
    )
