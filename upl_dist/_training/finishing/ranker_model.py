"""What a ranker's model holds for serving: clicks, counts, biases, new items and γ."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from upl_dist._method.ridge import Predictor
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import encode_arrow, to_numpy
from upl_dist._store.catalogue import (
    ENCODER,
    TITLES_FOLDER,
    Encoded,
    name_text_file,
    name_titles_file,
    split_into_shards,
)
from upl_dist._store.folder import Stamp, merge_stamps
from upl_dist._store.large import Matrix, Numbers
from upl_dist._store.model import StoredModel
from upl_dist._store.model_files import PREDICTOR
from upl_dist._store.prepared import Prepared, as_lists
from upl_dist._store.summaries import BiasStrengths, CatalogueUse, Fitted, ModelSummary
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import ItemBiases, compute_item_biases
from upl_dist._training.finishing.model_files import (
    Draft,
    Extras,
    NewItems,
    summarise_training,
    write_model,
)
from upl_dist._training.finishing.rows import write_rows
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.steady_dial import steady_dial


def summarise_ranker(
    trainer: Trainer, folder: str, strengths: BiasStrengths | None, new_item_scale: float
) -> ModelSummary:
    relevance = catalogue = None
    with trainer.group.together():
        if METHODS[trainer.job.config.method].needs_gamma:
            gamma = trainer.job.run.completed("relevance").summary
            relevance = Fitted(objective=gamma.objective, mean_user=gamma.mean_user)
    if features := trainer.features:
        catalogue = CatalogueUse(
            **dict(features.encoded.summary),
            pull=trainer.state.history[-1].pull or 0,
            new_item_scale=new_item_scale,
            explained=features.final.explained,
        )
    return summarise_training(
        trainer,
        folder,
        relevance=relevance,
        terms=strengths,
        period=trainer.prepared.period,
        catalogue=catalogue,
        id_columns=trainer.prepared.manifest.summary.id_columns,
        titles=trainer.prepared.manifest.summary.titles,
        has_rows=trainer.prepared.manifest.summary.needs_rows,
        weight_scale=trainer.prepared.manifest.summary.weight_scale,
    )


def write_ranker(trainer: Trainer, summary: ModelSummary, is_served: bool = True) -> Draft:
    """A model that is only validated has no need of what adds and shows items."""
    prepared, group = trainer.prepared, trainer.group
    reserved, strengths = trainer.task.reserved, summary.terms
    strengths = strengths and strengths.assign_axes(reserved, trainer.task.settings.dim)
    biases = compute_item_biases(strengths, prepared, group)
    if is_served:
        strengths = steady_dial(trainer, biases)
        summary = _share_dial(summary, strengths)
    new, catalogue_files = NewItems(), {}
    if (features := trainer.features) and summary.catalogue:
        predict = features.final.times(summary.catalogue.new_item_scale)
        features.place_new(predict)
        predict_vectors = partial(features.predict_new_vectors, predict)
        new = NewItems(summary.catalogue.new, features.encoded.read_new_ids, predict_vectors)
        biases = biases.add_unclicked(new.items)
        if is_served:
            catalogue_files = _copy_catalogue(features.encoded, predict, summary.folder, group)

    if summary.titles and is_served:
        catalogue_files |= _copy_titles(prepared, summary.folder, group)

    def read_clicks(bucket: int) -> dict[str, Any]:
        seen, held_out = prepared.read_seen(bucket), prepared.read_held_out(bucket)
        return {"clicks": as_lists(seen), "held_out": as_lists(held_out)}

    read_item_columns = partial(_read_item_columns, prepared, summary, biases, new)
    extras = Extras(new, biases, read_clicks, read_item_columns)
    layout = {"terms": strengths, "reserved": len(reserved), "served_column": "vector"}
    files, summary = write_model(trainer, summary.model_copy(update=layout), extras)
    row_files = write_rows(trainer.job, prepared, summary.folder) if summary.has_rows else {}
    return Draft(files | catalogue_files | row_files, summary)


def _share_dial(summary: ModelSummary, served: BiasStrengths | None) -> ModelSummary:
    """The model before the refit is measured where the served one stands."""
    if not (served and summary.judged and summary.judged.terms):
        return summary
    terms = summary.judged.terms.model_copy(update={"debias": served.debias})
    return summary.model_copy(update={"judged": summary.judged.model_copy(update={"terms": terms})})


def _read_item_columns(
    prepared: Prepared, summary: ModelSummary, biases: ItemBiases, new: NewItems
) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name in ("count", "theta"):
        kind, numbers = prepared.read_item_numbers(name)
        columns[name] = Numbers(kind, chain(numbers, new.make_zeros()))
    columns |= {name: values.astype(np.float32) for name, values in biases.columns.items()}
    if summary.relevance:
        gamma = StoredModel(prepared.run, "relevance")
        blocks = (to_numpy(block["vector"]) for _, block in gamma.read_item_blocks())
        width = gamma.config.relevance.dim
        columns["relevance"] = Matrix(width, chain(blocks, new.make_zeros(width)))
    return columns


def _copy_titles(prepared: Prepared, folder: str, group: ProcessGroup) -> dict[str, Stamp]:
    run, shards = prepared.run, len(split_into_shards(prepared.n_items, 0))

    def write_share() -> dict[str, Stamp]:
        files = {}
        for name in map(name_titles_file, range(group.rank, shards, group.size)):
            data = run.read_output(prepared.manifest, f"{TITLES_FOLDER}/{name}")
            files[f"{folder}/{name}"] = run.write(f"{folder}/{name}", data)
        return files

    return merge_stamps(group.each(write_share))


def _copy_catalogue(
    encoded: Encoded, predict: Predictor, folder: str, group: ProcessGroup
) -> dict[str, Stamp]:
    """What a model needs to add items and to show them, whatever becomes of the features stage."""
    run, texts = encoded.run, map(name_text_file, range(len(encoded.spans)))
    copied = [ENCODER, *(texts if encoded.summary.shown else ())][group.rank :: group.size]

    def write_share() -> dict[str, Stamp]:
        files = {f"{folder}/{n}": run.write(f"{folder}/{n}", encoded.read(n)) for n in copied}
        if group.leads:
            data = encode_arrow({"vector": np.vstack([predict.mean, predict.weights])})
            files[f"{folder}/{PREDICTOR}"] = run.write(f"{folder}/{PREDICTOR}", data)
        return files

    return merge_stamps(group.each(write_share))
