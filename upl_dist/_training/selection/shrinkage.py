"""Lets held-out clicks lower the shrinkage toward features, where a search would cost too much."""

from functools import partial

from upl_dist._method.ridge import Predictor
from upl_dist._training.loop.item_features import ItemFeatures
from upl_dist._training.selection.validation import Validator


def choose_shrinkage(
    most: float, features: ItemFeatures, predict: Predictor, validator: Validator
) -> float:
    """The best of three on the tables as they are. Every worker must call it."""

    def score(shrinkage: float) -> float:
        return validator.score(partial(features.preview_shrinkage, predict, shrinkage)) or 0

    return max((most, most / 4, 0.0), key=score)  # The first of equals, if nothing is held out.
