"""What is believed of the biases before tonight's clicks: last night's values, or the theory's."""

import numpy as np

from upl_dist._config import Config
from upl_dist._config.resolved import Bias
from upl_dist._method.bias_fit import Prior
from upl_dist._method.biases import Period
from upl_dist._method.weights import METHODS
from upl_dist._store.run import Run
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup

_COLD_SPREAD, _WARM_SPREAD = 0.5, 0.15


def read_last_night(config: Config, group: ProcessGroup) -> BiasStrengths | None:
    """The warm start's, if they were estimated for the same method. Every worker must call it."""

    def read() -> str | None:
        assert config.train.warm_start
        earlier = Run.open(config.train.warm_start).completed("train").summary
        is_alike, terms = earlier.config["method"] == config.method, earlier.terms
        return terms.model_dump_json() if is_alike and terms and terms.sharpness else None

    found = group.leader(read) if config.train.warm_start else None
    return BiasStrengths.model_validate_json(found) if found else None


def choose_prior_of_strengths(
    config: Config, free: list[Bias], has_trend: bool, last_night: BiasStrengths | None
) -> Prior:
    """Popularity gives back the θ that debiasing took off, and a trend of 1 is a plain forecast.

    The rest is what public logs asked for: vectors of a fixed length hold too little popularity.
    """
    earlier = np.array([getattr(last_night, name, 0) for name in free])
    if last_night and np.all(earlier > 0):
        return Prior(earlier, _WARM_SPREAD)
    popularity = (0.5 if METHODS[config.method].debiases else 0.15) + 0.35 * has_trend
    usual = {"popularity": popularity, "trend": 1.0}
    return Prior(np.array([usual[name] for name in free]), _COLD_SPREAD)


def choose_prior_of_half_life(period: Period, last_night: BiasStrengths | None) -> Prior:
    if last_night and last_night.trend:
        return Prior(np.array([last_night.half_life]), _WARM_SPREAD)
    return Prior(np.array([period.usual_half_life]), _COLD_SPREAD)
