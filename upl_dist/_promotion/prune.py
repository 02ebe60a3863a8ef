"""Removes the old runs of a folder that nothing needs. When in doubt, it keeps a run."""

import contextlib
import os
from collections.abc import Iterator

from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._store.folder import Folder
from upl_dist._store.lock import LOCK_FILES, find_writer, hold_lock
from upl_dist._store.pointer import Pointer, find_run, is_same_folder, list_recorded_pointers
from upl_dist._store.run import POINTER_FILE, Run, name_manifest


def prune(parent: Folder, keep: int, dry_run: bool) -> Iterator[str]:
    """Says what becomes of each run directly in the folder, the oldest first."""
    for run, reason in _plan_pruning(parent, keep).items():
        if reason:
            yield f"Kept {run}: {reason}."
        else:
            yield f"Would remove {run}." if dry_run else _remove(run)


def _remove(run: Run) -> str:
    with hold_lock(run):
        if reason := _explain_promotion(run):  # It may have been promoted since the plan.
            return f"Kept {run}: {reason}."
        others = run.delete()
    run.remove_ours("", LOCK_FILES.__contains__)
    if not others:
        return f"Removed {run}."
    more = f" and {len(others) - 1:,} more" * (len(others) > 1)
    return f"Removed {run}, but for what is not the run's: {min(others)}{more}."


def _plan_pruning(parent: Folder, keep: int) -> dict[Run, str | None]:
    """Each run with the reason to keep it, if any."""
    runs = _list_runs(parent)
    reasons = {run: _explain_promotion(run) or _explain_writer(run) for run in runs}
    for run in runs[-keep:]:
        reasons[run] = reasons[run] or f"it is among the newest {keep}"
    # A job that is yet to finish, or a series of them that is failing, leaves no model.
    for run in [run for run in runs if run.exists(name_manifest("train"))][-1:]:
        reasons[run] = reasons[run] or "it is the newest with a model"
    staying = [run for run in runs if reasons[run]]
    for run in dict.fromkeys([*staying, *_find_served(runs)]):
        if source := _find_start(run):
            for same in (other for other in runs if is_same_folder(other, source)):
                reasons[same] = reasons[same] or f"{run} starts from it"
    return reasons


def _list_runs(parent: Folder) -> list[Run]:
    """A link to a run elsewhere is not one of them."""
    if parent.kind() != fs.FileType.Directory or Run(parent.uri).is_run():
        raise UplError(f"{parent} is not a folder of runs. Name the one that holds them.")
    children = (Run(parent.child(name)) for name in parent.listing())
    runs = [
        child
        for child in children
        if child.kind() == fs.FileType.Directory
        and not os.path.islink(child.uri)
        and child.is_run()
    ]
    return sorted(runs, key=lambda run: (run.get_time_of_settings(), run.uri))


def _find_served(runs: list[Run]) -> Iterator[Run]:
    """The current runs of these runs' pointers, which may lie in another folder."""
    for run in runs:
        with contextlib.suppress(UplError, OSError):
            yield from filter(None, map(Pointer.get_current, list_recorded_pointers(run)))


def _find_start(run: Run) -> Run | None:
    """A run can do without it, so one that cannot be found keeps nothing."""
    with contextlib.suppress(UplError, OSError):
        if start := run.config().train.warm_start:
            return find_run(start)
    return None


def _explain_writer(run: Run) -> str | None:
    writer = find_writer(run)
    return f"a job ({writer}) is writing it" if writer else None


def _explain_promotion(run: Run) -> str | None:
    try:
        reasons = [_explain_use_by(pointer, run) for pointer in list_recorded_pointers(run)]
    except (UplError, OSError) as error:
        cause = format_location(str(error)).partition("\n")[0].rstrip(".")
        return f"it may be in use ({cause})"
    return next(filter(None, reasons), None)


def _explain_use_by(pointer: Pointer, run: Run) -> str | None:
    if not pointer.exists(POINTER_FILE):
        return (
            f"it was promoted to {pointer}, which cannot be found. If that is gone for good, "
            "delete the run's pointers.json"
        )
    promoted = pointer.list_runs()
    uses = (
        (promoted[-1:], f"it is the current run of {pointer}"),
        (promoted[-2:-1], f"{pointer} would go back to it"),
        (pointer.list_rolled_back()[-1:], f"it was the last to be rolled back from {pointer}"),
    )
    # The name alone decides, as a mount or an endpoint may be spelled otherwise on another host.
    return next(
        (use for named, use in uses if list(map(_get_name, named)) == [_get_name(run)]), None
    )


def _get_name(run: Run) -> str:
    return str(run).rstrip("/").rpartition("/")[2]
