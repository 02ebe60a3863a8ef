"""Writes a trainer's tables as the files of a model. Every worker must make the same calls."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._config.stored import describe_config
from upl_dist._method import Array
from upl_dist._store.arrays import encode_arrow, from_strings
from upl_dist._store.folder import Stamp, compute_digest, merge_stamps
from upl_dist._store.large import Matrix, split_rows, write_arrow
from upl_dist._store.manifest import Manifest, build_manifest
from upl_dist._store.model_files import ITEMS, LAYERS, name_users_file
from upl_dist._store.spellings import find_shapes
from upl_dist._store.summaries import ModelSummary
from upl_dist._training.finishing.item_biases import ItemBiases
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.state.embeddings import INITIAL_ACCUMULATOR, Table

_KEPT = ("vector", "accumulator")


class Draft(NamedTuple):
    """A model whose files are written, and which is not yet published."""

    files: dict[str, Stamp]
    summary: ModelSummary

    def build_manifest(self, job: Job) -> Manifest[ModelSummary]:
        manifest = build_manifest(job.plan, self.files, self.summary, job.started)
        if scoring := self.summary.model_dump(include={"terms", "repeats"}, exclude_none=True):
            manifest.scoring = compute_digest(scoring)
        return manifest


class NewItems(NamedTuple):
    """Those that only the catalogue has."""

    items: int = 0
    read_ids: Callable[[], pa.Array] = lambda: from_strings([])
    predict_vectors: Callable[[], Iterable[Array]] = tuple

    def make_zeros(self, *width: int) -> Iterator[Array]:
        for span in split_rows(self.items, sum(width)):
            yield np.zeros((len(span), *width), np.float32)


class Extras(NamedTuple):
    """What a model holds besides its ids and trained tables."""

    new: NewItems = NewItems()
    biases: ItemBiases = ItemBiases(None, {})
    read_user_columns: Callable[[int], dict[str, Any]] = lambda bucket: {}
    read_item_columns: Callable[[], dict[str, Any]] = dict


def summarise_training(trainer: Trainer, folder: str, **more: Any) -> ModelSummary:
    """`more` are the fields that only one kind of model has. Writing it adds the mean user."""
    task = trainer.task
    return ModelSummary(
        folder=folder,
        config=describe_config(trainer.job.config),
        buckets=trainer.prepared.buckets,
        ranker=task.settings.ranker,
        objective=task.objective,
        shared_negatives=task.shared_negatives,
        step=trainer.step.name,
        rows_per_step=trainer.step.rows,
        workers=trainer.group.size,
        items=trainer.tables.layout.name,
        history=trainer.state.history,
        best_epoch=trainer.state.best_epoch,
        mean_user=[],
        **more,
    )


def write_model(trainer: Trainer, summary: ModelSummary, extras: Extras) -> Draft:
    """Each worker writes its own buckets of users, and the leader all items."""
    group, folder = trainer.group, summary.folder
    trainer.prepared.release()
    mean_user = trainer.tables.average_users(group, trainer.prepared.n_users)
    written = group.each(lambda: _write_users(trainer, folder, mean_user, extras))
    files = merge_stamps(their_files for their_files, _ in written)
    shapes = sorted({shape for _, their_shapes in written for shape in their_shapes})
    item_files = _write_items(trainer, folder, extras)
    files |= group.leader(lambda: item_files)
    found = {"mean_user": mean_user.tolist(), "user_shapes": shapes}
    return Draft(files, summary.model_copy(update=found))


def _write_users(
    trainer: Trainer, folder: str, mean_user: Array, extras: Extras
) -> tuple[dict[str, Stamp], list[str]]:
    """Also gives the shapes of their ids."""
    prepared, tables, files, shapes = trainer.prepared, trainer.tables, {}, set[str]()
    for bucket, rows in tables.spans.items():
        columns = {"id": prepared.read_user_ids(bucket), **_read_kept(tables.users, rows)}
        is_newcomer = np.zeros(len(rows), bool)
        if trainer.task.negative_sampler or extras.biases.for_newcomers is not None:
            # One whose every click was held out would otherwise keep a random direction.
            is_newcomer = prepared.read_training(bucket).per_user == 0
            if "accumulator" in columns:  # A warm start may have brought a trained one.
                is_newcomer &= columns["accumulator"][:, 0] == np.float32(INITIAL_ACCUMULATOR)
            columns["vector"][is_newcomer] = mean_user
        columns["is_newcomer"] = is_newcomer.view(np.uint8)
        name = f"{folder}/{name_users_file(bucket)}"
        columns |= extras.read_user_columns(bucket)
        files[name] = prepared.run.write(name, encode_arrow(columns))
        shapes |= find_shapes(columns["id"])
    return files, sorted(shapes)


def _write_items(trainer: Trainer, folder: str, extras: Extras) -> dict[str, Stamp]:
    """Serving maps one matrix, so the rows pass through the leader, a block at a time."""
    group, layout, new = trainer.group, trainer.tables.layout, extras.new

    def fetch_blocks(column: str, width: int) -> Iterator[Array]:
        for span in split_rows(trainer.prepared.n_items, width):
            wanted = np.arange(span.start, span.stop if group.leads else span.start)
            yield layout.fetch(wanted, column)
        if group.leads:
            yield from new.predict_vectors() if column == "vector" else new.make_zeros(width)

    def apply_biases() -> Iterator[Array]:
        start = 0
        for vectors in fetch_blocks("vector", layout.table.width):
            yield extras.biases.apply_to_items(slice(start, start + len(vectors)), vectors)
            start += len(vectors)

    widths = {name: table.shape[1] for name, table in layout.table.named.items() if name in _KEPT}
    matrices = {name: Matrix(width, fetch_blocks(name, width)) for name, width in widths.items()}
    matrices["vector"] = Matrix(layout.table.width, apply_biases())
    with group.together():
        try:
            files = _write_as_leader(trainer, folder, matrices, extras) if group.leads else {}
        finally:  # Every worker makes every fetch, even a leader that has failed to write.
            for matrix in matrices.values():
                for _ in matrix.blocks:
                    pass
    return files


def _write_as_leader(
    trainer: Trainer, folder: str, matrices: dict[str, Matrix], extras: Extras
) -> dict[str, Stamp]:
    run, name, ids = trainer.job.run, f"{folder}/{ITEMS}", trainer.prepared.read_item_ids()
    if extras.new.items:
        ids = pa.concat_arrays([ids, extras.new.read_ids()])
    columns = {"id": ids, **matrices, **extras.read_item_columns()}
    files = {name: write_arrow(run, name, len(ids), columns)}
    if layers := trainer.tables.layers:
        name = f"{folder}/{LAYERS}"
        files[name] = run.write(name, encode_arrow(_read_kept(layers, range(layers.rows))))
    return files


def _read_kept(table: Table, rows: range) -> dict[str, Any]:
    return {name: values for name, values in table.read(rows).items() if name in _KEPT}
