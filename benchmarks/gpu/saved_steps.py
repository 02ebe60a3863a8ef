"""Saves both models' compiled steps, with real batches and their results, for replay.py."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from benchmarks.bench import Bench
from benchmarks.gpu import replay
from benchmarks.gpu.compiled_step import build_trainer
from upl_dist._method.sampling import Pairs
from upl_dist._store.run import Run
from upl_dist._training.feed.batches import PADDING
from upl_dist._training.feed.groups import Groups
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.steps.ops import OpsStep

_MODELS = {"train": "ranker", "relevance": "relevance model"}
_BATCH_SIZES = 5120, 20_480, 81_920
_BATCHES = 3
_WIDEST_SAVED = 3
"""A wider table is drawn again from a seed."""


def measure(bench: Bench) -> None:
    path = bench.work / "steps.npz"
    save_steps(bench.yelp("upl"), path, _BATCH_SIZES)
    print(f"{path} has {path.stat().st_size / 1e6:.0f} MB. With JAX, run replay.py on it.")


def save_steps(run: Run, path: Path, batch_sizes: Sequence[int]) -> None:
    steps, arrays = [], dict[str, np.ndarray]()
    for stage, model in _MODELS.items():
        for size in batch_sizes:
            trainer = build_trainer(run, stage, 1, {"train.batch": size})
            described, its_arrays = _record(trainer)
            key = f"{stage}-{size}"
            steps.append({"model": model, "key": key, **described})
            arrays |= {f"{key}-{name}": array for name, array in its_arrays.items()}
    arrays["steps"] = np.frombuffer(json.dumps(steps).encode(), np.uint8)
    np.savez_compressed(path, allow_pickle=False, **arrays)


def _record(trainer: Trainer) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    step, batches = trainer.step, list[tf.Tensor]()
    assert isinstance(step, OpsStep)
    step.take = batches.append  # type: ignore[method-assign, assignment]
    trainer.train_epoch()
    del batches[_BATCHES:]
    compiled = step.function.get_concrete_function(batches[0])
    by_handle = {id(variable.handle): variable for variable in compiled.variables}
    variables = [by_handle[id(handle)] for handle in compiled.captured_inputs]
    of_items = {id(variable) for variable in trainer.tables.items.travelling}
    described, arrays = [], {"batches": np.stack(batches)}

    for number, variable in enumerate(variables):
        shape = list(variable.shape)
        described.append({"shape": shape, "of_items": id(variable) in of_items})
        if len(shape) == 2 and shape[1] > _WIDEST_SAVED:
            length = float(np.linalg.norm(variable.numpy(), axis=1).mean()) or 1.0
            described[number]["length"] = length
            variable.assign(replay.draw_table(number, shape, length))
        else:
            arrays[f"start-{number}"] = variable.numpy()
    starts = [variable.numpy() for variable in variables]
    for batch in batches:
        compiled(batch)
    for number, (variable, start) in enumerate(zip(variables, starts, strict=True)):
        change = arrays[f"change-{number}"] = replay.summarise_change(start, variable.numpy())
        described[number]["trained"] = bool(change.any())

    item_words = _find_item_words(step, len(batches[0]))
    return {
        "program": step.function.experimental_get_compiler_ir(batches[0])(stage="stablehlo"),
        "batch": step.rows,
        "items": trainer.tables.items.rows,
        "item_words": item_words,
        "pairs": int(np.sum(arrays["batches"][:, slice(*item_words[0])] != PADDING)),
        "variables": described,
    }, arrays


def _find_item_words(step: OpsStep, words: int) -> list[tuple[int, int]]:
    """The spans of a packed batch that hold items. The clicked ones come first."""
    columns = step.unpack(tf.constant(np.arange(words, dtype=np.uint32)))
    names = Groups._fields if len(columns) == len(Groups._fields) else Pairs._fields
    return [
        (int(np.min(places)), int(np.max(places)) + 1)
        for name, places in zip(names, columns, strict=False)
        if name in ("i", "j", "negatives")
    ]
