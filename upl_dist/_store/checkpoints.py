"""The folder in which a training stage keeps its progress, for as long as it is unfinished."""

import contextlib
from collections.abc import Mapping
from typing import Any

from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Plan, Stage
from upl_dist._store.run import Run
from upl_dist._store.upgrade import upgrade_progress

POINTER = "latest.json"
_PARENT = "checkpoints"


def name_checkpoint_folder(stage: Stage) -> str:
    return f"{_PARENT}/{stage}"


def write_record(run: Run, plan: Plan, name: str, record: Mapping[str, Any]) -> None:
    """Note some progress, for an attempt with the same plan."""
    run.write_json(f"{name_checkpoint_folder(plan.stage)}/{name}", {**plan.mark, **record})


def read_record(run: Run, plan: Plan, name: str) -> dict[str, Any] | None:
    """None if it is missing or damaged, or another plan's."""
    with contextlib.suppress(Damaged):
        record = upgrade_progress(run.read_json(f"{name_checkpoint_folder(plan.stage)}/{name}"))
        if plan.made(record):
            return record
    return None


def read_progress(run: Run, folder: str) -> list[bytes]:
    """The records and pointers in and below a stage's folder, which any new progress changes."""
    found = []
    for name in sorted(run.listing(folder)):
        if name.endswith(".json"):
            found.append(run.read(f"{folder}/{name}").to_pybytes())
        elif not name.isdigit():
            found += read_progress(run, f"{folder}/{name}")
    return found


def remove_checkpoints(run: Run, stage: Stage) -> None:
    run.discard(name_checkpoint_folder(stage))
    if not run.listing(_PARENT):
        run.discard(_PARENT)


def remove_finished_checkpoints(run: Run, finished: Plan) -> None:
    """Those that a job left when it died just after publishing. Another plan's can still resume."""
    names = run.listing(name_checkpoint_folder(finished.stage))
    records = [name for name in names if name.endswith(".json")]
    if not records or any(read_record(run, finished, name) for name in records):
        remove_checkpoints(run, finished.stage)
