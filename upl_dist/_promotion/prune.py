"""Finds the old runs of a folder that nothing needs."""

import os

from pyarrow import fs

from upl_dist._errors import UplError
from upl_dist._store.folder import Folder
from upl_dist._store.lock import find_writer
from upl_dist._store.pointer import find_pointers, find_run, is_same_folder
from upl_dist._store.run import Run


def plan_pruning(parent: Folder, keep: int) -> dict[Run, str | None]:
    """Each run directly in the folder, the oldest first, with the reason to keep it, if any."""
    runs = _list_runs(parent)
    reasons = {run: _explain_use(run) for run in runs}
    for run in runs[len(runs) - min(keep, len(runs)) :]:
        reasons[run] = reasons[run] or f"it is among the newest {keep}"
    # The runs that these pointers now name may lie in another folder.
    served = {pointer.get_current() for run in runs for pointer in find_pointers(run)}
    staying = [run for run in runs if reasons[run]]
    for run in [*staying, *(run for run in served if run and run.is_run())]:
        start = run.config().train.warm_start
        if start and (source := find_run(start)):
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


def _explain_use(run: Run) -> str | None:
    for pointer in find_pointers(run):
        if pointer.names(run):
            return f"it is the current run of {pointer}"
        if pointer.names(run, latest=2):
            return f"{pointer} would go back to it"
    writer = find_writer(run)
    return f"a job ({writer}) is writing it" if writer else None
