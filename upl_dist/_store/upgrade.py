"""Turns what earlier releases stored into today's, as they are read.

The files stay as they are. A field that was simply absent needs nothing here, as its default is
what was done without it.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from upl_dist._store.arrays import from_numpy, to_numpy
from upl_dist._store.spellings import PLAIN
from upl_dist._store.summaries import ModelSummary

Record = dict[str, Any]

_USUAL_SHAPES = [PLAIN, ".1f", *(f"0{width}.0f" for width in range(2, 14))]


def upgrade_manifest(stage: str, manifest: Record) -> Record:
    summary = dict(manifest.get("summary", {}))
    if stage == "prepare" and "default_loss" not in summary:
        summary["default_loss"] = _choose_loss_by_shape(summary)
    if stage == "additions" and not summary.get("segments"):  # They were written as one.
        summary["segments"] = [{"folder": summary.get("folder"), "rows": summary.get("items")}]
    if stage in ("relevance", "train"):
        summary = _upgrade_model(summary)
    return manifest | {"summary": summary}


def upgrade_progress(record: Record) -> Record:
    """Any of the records that a training stage keeps beside its checkpoints."""
    record = record | record.get("plan", {})  # The plan's mark had a key of its own.
    if record.get("logistic"):  # The search noted only whether it had chosen that loss.
        record["loss"] = "logistic"
    if record.keys() & {"loss", "logistic"} and not record.get("temperature"):
        record["temperature"] = 0.14  # Without a search, every log had that.
    if "summary" in record:
        record["summary"] = _upgrade_model(record["summary"])
    return record


def upgrade_checkpoint(stage: str, record: Record) -> Record:
    """Format 1 scored a ranker with all its coordinates, and at first by estimated ranks."""
    if stage != "train" or "format" in record:
        return record
    state = record["state"]
    return record | {"state": state | {"incomparable": len(state["history"])}}


def upgrade_checkpoint_items(name: str, span: range, rows: pa.Table) -> pa.Table:
    """Before there were blocks, each of N workers saved every Nth item without naming it."""
    if not (owner := re.search(r"items-(\d+)-of-(\d+)\.arrow$", name)):
        return rows
    items = int(owner[1]) + int(owner[2]) * np.arange(span.start, span.stop)
    return rows.append_column("item", from_numpy(items))


def upgrade_users(users: pa.Table, model: ModelSummary) -> pa.Table:
    """Format 1 marked a newcomer only by giving them the average user's vector."""
    if "is_newcomer" in users.column_names:
        return users
    is_newcomer = np.zeros(len(users), bool)
    if model.terms and model.terms.newcomers:
        is_newcomer = np.all(to_numpy(users["vector"]) == np.array(model.mean_user, "f"), axis=1)
    return users.append_column("is_newcomer", from_numpy(is_newcomer.view(np.uint8)))


def _upgrade_model(summary: Record) -> Record:
    """Format 1 reserved no coordinates, and stored its items a second time with their biases."""
    upgraded = {"user_shapes": _USUAL_SHAPES, **summary}
    terms = summary.get("terms") or {}
    if "reserved" not in summary and (terms.get("direction") or terms.get("newcomers")):
        upgraded["served_column"] = "scored"
        if judged := summary.get("judged"):
            upgraded["judged"] = judged | {"served_column": "scored"}
    return upgraded


def _choose_loss_by_shape(prepared: Record) -> str:
    """Format 1's rule, by which the run's shards and checkpoints were made."""
    items = prepared.get("items", 0)
    clicks = prepared.get("clicks", 0) - prepared.get("validation_clicks", 0)
    if items < 2000:
        return "logistic"
    return "logistic with shared negatives" if clicks < 5 * items else "softmax"
