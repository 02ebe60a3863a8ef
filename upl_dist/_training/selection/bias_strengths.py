"""Estimates the biases' strengths, and sets the dial. Every worker must make the same calls."""

import logging
from functools import partial

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._config import Config, resolved
from upl_dist._config.resolved import Bias
from upl_dist._config.schema import find_obstacle_to_dial
from upl_dist._method import Array, biases
from upl_dist._method.bias_fit import Candidates, Prior, fit_strengths, round_estimate
from upl_dist._method.dial import Dial
from upl_dist._method.ranks import ScoredItems
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import count_recent_clicks, order_likeliest_first
from upl_dist._training.selection import priors
from upl_dist._training.selection.candidates import find_candidates
from upl_dist._training.selection.half_life import estimate_half_life
from upl_dist._training.selection.held_out import FEWEST_USERS, HeldOutRanks
from upl_dist._training.state.tables import Tables

log = logging.getLogger(__name__)

_USUAL_DEBIAS = 0.3  # Where too few clicks are held out to tell what it costs.
# Candidates are found with this much of the biases, so that they serve most of the dial.
_SHARE_IN_SEARCH = 0.75
_NEAR, _MOST_SEARCHES = 0.4, 3  # In e-folds from the strengths that they were found with.


def check_given_strengths(prepared: Prepared, config: Config) -> None:
    settings = config.train
    if settings.trend not in (None, 0, "auto") and not prepared.period:
        raise UplError(
            "train.trend needs times, and the run was prepared without. Prepare it with "
            "split.by=time, or set train.trend=0."
        )
    if settings.dim == 1 and (settings.popularity or settings.trend):
        raise UplError("A bias takes a coordinate of its own. Set train.dim to 2 or more.")
    has_biases = resolved.applies_biases(config, bool(prepared.period))
    if not (has_biases or isinstance(settings.debias, str)):
        log.warning("train.debias has no effect, as the other settings leave the score no biases.")


def choose_bias_strengths(
    prepared: Prepared, config: Config, tables: Tables, group: ProcessGroup
) -> BiasStrengths | None:
    """None if there can be no biases."""
    settings, period = config.train, prepared.period
    wanted = resolved.resolve_strengths(config, bool(period))
    if not any(wanted.values()):
        return None
    last_night, half_life = priors.read_last_night(config, group), None
    if period and wanted["trend"] and not settings.half_life:
        prior = priors.choose_prior_of_half_life(period, last_night)
        half_life = estimate_half_life(prepared.run, prior, group)
    elif period:
        half_life = settings.half_life or period.usual_half_life
    free = [name for name, value in wanted.items() if value == "auto"]
    prior = priors.choose_prior_of_strengths(config, free, bool(wanted["trend"]), last_night)
    given = {name: value for name, value in wanted.items() if not isinstance(value, str)}
    estimator = _Estimator(prepared, tables, group, config.seed, half_life)
    found = estimator.estimate(given, free, prior)
    debias: float | None = None
    if not isinstance(settings.debias, str):
        debias = settings.debias
    elif resolved.chooses_debias(config):
        debias = estimator.find_most_debiasing(found)
    elif not find_obstacle_to_dial(config):
        debias = 0  # Strengths that were asked for are served in full.
    return BiasStrengths(
        popularity=found["popularity"],
        trend=found["trend"],
        half_life=half_life,
        sharpness=estimator.sharpness,
        applied=resolved.applies_biases(config, bool(period)),
        recalls=estimator.measure_recalls(found),
        debias=debias,
    ).assign_axes(resolved.list_reserved_coordinates(config, bool(period)), settings.dim)


class _Estimator:
    def __init__(
        self,
        prepared: Prepared,
        tables: Tables,
        group: ProcessGroup,
        seed: int,
        half_life: float | None,
    ) -> None:
        self._prepared, self._tables, self._group = prepared, tables, group
        self._held_out = HeldOutRanks(prepared, tables, group, seed)
        self._has_evidence = self._held_out.users >= FEWEST_USERS
        self._biases: dict[Bias, Array] = {}
        self._biases["popularity"] = biases.popularity(prepared.counts).astype(np.float32)
        if half_life:
            recent = count_recent_clicks(prepared, group, half_life).trusted
            self._biases["trend"] = biases.trend(prepared.counts, recent).astype(np.float32)
        self._candidates: Candidates | None = None
        self.sharpness: float | None = None

    def estimate(
        self, given: dict[Bias, float], free: list[Bias], prior: Prior
    ) -> dict[Bias, float]:
        """All strengths. Without evidence, the `free` ones are the prior's."""
        fitted = prior.values.tolist()
        if free and self._has_evidence:
            sample = self._held_out.gather_sample()
            for _ in range(_MOST_SEARCHES):
                searched = fitted
                in_full = self._add_up(given | dict(zip(free, searched, strict=True)))
                self._candidates = find_candidates(
                    sample, _SHARE_IN_SEARCH * in_full, self._tables, self._group
                )
                fit = partial(self._fit, self._candidates.take_best(in_full), given, free, prior)
                self.sharpness, *fitted = self._group.leader(fit)
                if np.abs(np.log(fitted) - np.log(searched)).max() < _NEAR:
                    break
        return given | dict(zip(free, fitted, strict=True))

    def _fit(
        self, best: Candidates, given: dict[Bias, float], free: list[Bias], prior: Prior
    ) -> list[float]:
        best = best._replace(products=best.products + self._add_up(given)[best.items])
        observations = best.count_observations(share_a_period=bool(self._prepared.period))
        fit = fit_strengths(best, [self._biases[name] for name in free], prior, observations)
        return [round_estimate(value) for value in (fit.sharpness, *fit.strengths)]

    def find_most_debiasing(self, strengths: dict[Bias, float]) -> float:
        candidates, sharpness, in_full = self._candidates, self.sharpness, self._add_up(strengths)
        if not (candidates and sharpness):
            return _USUAL_DEBIAS
        return self._group.leader(
            lambda: Dial(candidates, in_full, sharpness).find_most_debiasing()
        )

    def measure_recalls(self, strengths: dict[Bias, float]) -> tuple[float, float] | None:
        """Without biases and with these, as `upl evaluate` has them for returning users."""
        if not self._has_evidence:
            return None
        in_full = self._add_up(strengths)

        def score_items(items: Array) -> ScoredItems:
            offsets = np.outer([0, 1], in_full[items]).astype(np.float32)
            return ScoredItems(self._tables.layout.fetch(items), offsets)

        order = order_likeliest_first(self._prepared, self._group)
        recalls = self._held_out.measure_recall(self._held_out.rank(score_items, order))
        return float(recalls[0]), float(recalls[1])

    def _add_up(self, strengths: dict[Bias, float]) -> Array:
        parts = (strengths.get(name, 0) * values for name, values in self._biases.items())
        return np.asarray(sum(parts))
