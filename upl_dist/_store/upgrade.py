"""Turns the records that earlier releases stored into today's, as they are read.

The files stay as they are. A field that was simply absent needs nothing here, as its default is
what was done without it.
"""

from typing import Any

from upl_dist._store.spellings import PLAIN

Record = dict[str, Any]

_USUAL_SHAPES = [PLAIN, ".1f", *(f"0{width}.0f" for width in range(2, 14))]


def upgrade_manifest(stage: str, manifest: Record) -> Record:
    summary = dict(manifest.get("summary", {}))
    if stage == "additions" and not summary.get("segments"):  # They were written as one.
        summary["segments"] = [{"folder": summary.get("folder"), "rows": summary.get("items")}]
    if stage in ("relevance", "train"):
        summary.setdefault("user_shapes", _USUAL_SHAPES)
    return manifest | {"summary": summary}


def upgrade_progress(record: Record) -> Record:
    """Any of the records that a training stage keeps beside its checkpoints."""
    record = record | record.get("plan", {})  # The plan's mark had a key of its own.
    if record.get("logistic"):  # The search noted only whether it had chosen that loss.
        record["loss"] = "logistic"
    return record
