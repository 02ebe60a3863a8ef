"""Turns a trainer's tables into the files and the summary of a model, short of publishing it."""

from functools import partial

from upl_dist._config import Config
from upl_dist._method.weights import METHODS
from upl_dist._store.folder import Stamp, merged
from upl_dist._store.summaries import CatalogueUse, Fitted, ModelSummary, Terms
from upl_dist._training.gamma_shift import Shift, shift_gamma
from upl_dist._training.item_terms import ItemTerms
from upl_dist._training.new_items import choose_scale
from upl_dist._training.state.publish import ModelWriter, NewItems, write_catalogue
from upl_dist._training.trainer import Trainer

Written = tuple[dict[str, Stamp], ModelSummary]


def described(trainer: Trainer, config: Config, folder: str, terms: Terms | None) -> ModelSummary:
    """All but the mean user."""
    task, prepared, plan, team = trainer.task, trainer.prepared, trainer.plan, trainer.team
    is_gamma = task.stage == "relevance"
    shift = shift_gamma(task, prepared, team, trainer.tables) if is_gamma else Shift()
    with team.together():
        has_gamma = "relevance" in plan.upstream
        gamma = prepared.run.completed("relevance").summary if has_gamma else None
    return ModelSummary(
        folder=folder,
        config=config.model_dump(mode="json"),
        buckets=prepared.buckets,
        ranker=task.settings.ranker,
        objective=task.objective,
        shared_negatives=task.shared_negatives,
        step=trainer.step.name,
        rows_per_step=trainer.step.rows,
        workers=team.size,
        items=trainer.tables.layout.name,
        history=trainer.state.history,
        best_epoch=trainer.state.best_epoch,
        mean_user=[],
        relevance=gamma and Fitted(objective=gamma.objective, mean_user=gamma.mean_user),
        shift=shift.added,
        calibration=shift.calibration,
        terms=terms,
        period=None if is_gamma else prepared.period,
        catalogue=_catalogue_use(trainer, config, terms),
    )


def _catalogue_use(trainer: Trainer, config: Config, terms: Terms | None) -> CatalogueUse | None:
    if not (features := trainer.features):
        return None
    # A pointwise score is the logit of a small chance, so a longer vector would only bury its item.
    given = config.train.new_item_scale or (1 if METHODS[config.method].click else None)
    scale = given or choose_scale(
        trainer.prepared, trainer.tables, features, terms, trainer.team, config.seed
    )
    return CatalogueUse(
        **dict(features.encoded.summary),
        pull=trainer.state.history[-1].pull or 0,
        new_item_scale=scale,
        explained=features.final.explained,
    )


def written(trainer: Trainer, summary: ModelSummary, published: bool = True) -> Written:
    """A model that is only judged has no need of what adds and shows items."""
    prepared, team, tables = trainer.prepared, trainer.team, trainer.tables
    terms = ItemTerms(None, None, {})
    if trainer.task.stage == "train":
        terms = ItemTerms.of(summary.terms, prepared, tables.layout, team)
    new, files = NewItems(), {}
    if (features := trainer.features) and summary.catalogue:
        predict = features.final.times(summary.catalogue.new_item_scale)
        features.place_new(predict)
        count = summary.catalogue.new
        new = NewItems(count, features.encoded.new_ids, partial(features.new_vectors, predict))
        terms = terms.with_new(count)
        if published:
            files = write_catalogue(features.encoded, predict, summary.folder, team)
    prepared.release()
    writer = ModelWriter(trainer.task, prepared, trainer.plan, team, tables, summary.folder, terms)
    files |= writer.write(new)
    found = {"mean_user": writer.mean_user.tolist(), "terms": terms.terms}
    return merged(team.each(lambda: files if team.leads else {})), summary.model_copy(update=found)
