"""Plain warnings about a run whose figures should not be taken at face value."""

from upl_dist._method.sampling import choose_default_negatives
from upl_dist._store.arrays import to_numpy
from upl_dist._store.manifest import Manifest, Summary
from upl_dist._store.model import StoredModel, explain_stale_calibration
from upl_dist._store.summaries import PrepareSummary

_MANY_REPEATS = 0.2
_NEGLIGIBLE_GAMMA = 1e-4
"""γ takes less than itself off a pair's weight, so below this a wrong one changes no model."""


def is_made_from(model: StoredModel, earlier: Manifest[Summary] | None) -> Summary | None:
    """An earlier stage's summary, unless the stage has been redone since the model was trained."""
    current = earlier and earlier.digest == model.manifest.upstream.get(earlier.stage)
    return earlier.summary if earlier and current else None


def advise_on_repeats(prepared: PrepareSummary) -> str | None:
    if prepared.repeat_share <= _MANY_REPEATS or prepared.keeps_repeats:
        return None
    return (
        f"About {prepared.repeat_share:.0%} of the log's {'latest ' * bool(prepared.period)}rows "
        "repeat an item that their user has had before, and such items are in no list. To "
        "recommend them too, set input.repeats=keep."
    )


def _estimate_mean_gamma(model: StoredModel) -> float:
    """The log's clicks, as a share of the times that an item was shown."""
    clicks, theta = (to_numpy(model.items[column]) for column in ("count", "theta"))
    return float(clicks.sum() / (sum(model.buckets.users) * theta.sum(dtype=float)))


def list_cautions(model: StoredModel) -> list[str]:
    found = list(model.calibration.summary.cautions) if model.calibration else []
    if stale := explain_stale_calibration(model.run):
        found.append(stale)
    prepared = is_made_from(model, model.run.manifest("prepare"))
    if prepared and (advice := advise_on_repeats(prepared)):
        found.append(advice)
    if pairs := is_made_from(model, model.run.manifest("pairs")):
        share = pairs.weights.effective_sample_size / pairs.pairs
        if share < 0.1 and not model.summary.objective.exposure_floor:
            found.append(
                f"The effective sample is {share:.1%} of the pairs, so a few heavy pairs decide "
                "the model. Raise propensity.floor or lower propensity.exponent."
            )
        negatives, usual = pairs.negatives, choose_default_negatives(len(model.items))
        alone = not (pairs.for_sharing or model.summary.shared_negatives)
        if alone and negatives < usual / 2:
            found.append(
                f"There are too few negatives: {negatives} for each click, where a catalogue of "
                f"this size needs about {usual}. Raise pairs.negatives or pairs.budget."
            )
    relevance = is_made_from(model, model.run.manifest("relevance"))
    ratio = (relevance and relevance.calibration) or 1
    if not 0.7 < ratio < 1.4 and max(1, ratio) * _estimate_mean_gamma(model) > _NEGLIGIBLE_GAMMA:
        found.append(
            f"γ is off: θγ predicts {ratio:.2f} times the clicks in the log. Check "
            "the propensities, and that relevance.loss is likelihood."
        )
    history, train = model.summary.history, model.config.train
    if history[-1].validation is None:
        found.append("No click was held out, so the last epoch was kept, good or not.")
    elif model.summary.best_epoch == train.epochs and train.patience:
        found.append("The last epoch was the best, so more may help. Raise train.epochs.")
    return found
