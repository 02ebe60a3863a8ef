"""Fits one user's vector to some clicks, under the model's own loss, with the items fixed."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from upl_dist._config.resolved import build_weighting
from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.losses import tabulate_item_constants
from upl_dist._method.rankers import scale_to_length
from upl_dist._method.sampling import Sampler, Weighting
from upl_dist._method.shared import Proposal, irrelevance, sampled_softmax
from upl_dist._method.stripes import NegativePool
from upl_dist._method.weights import METHODS, Method
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.stacked import Vectors
from upl_dist._store.summaries import Fitted

_PAIRS = 2000
_STEP = 1e-5


class _Fit:
    def __init__(self, fitted: Fitted, items: Vectors, method: Method, theta: Array) -> None:
        self._objective, self._items = fitted.objective, items
        self._start = np.array(fitted.mean_user[: items.shape[1]])
        self._constants = tabulate_item_constants(method, theta)
        self._free, self._l2, _, _ = self._objective.coordinates(len(self._start))

    def __call__(self, sampler: Sampler, passes: int, pool: NegativePool | None) -> Array:
        # A fixed seed gives the same history the same vector every time.
        pairs = sampler.draw(np.random.default_rng(0), passes, pool=pool)
        if not len(pairs["i"]):
            return self._start.astype(np.float32)
        clicked, drawn = (self._items[pairs[side]].astype(float) for side in "ij")
        fixed = pairs["weight"], self._constants[pairs["i"]], self._constants[pairs["j"]]

        def loss_and_gradient(user: Array) -> tuple[float, Array]:
            s_i, s_j = clicked @ user, drawn @ user
            # Differences in the two scores spare a second copy of every loss's formula.
            loss, by_i, by_j = (
                self._objective.row_loss(np, s_i + up_i, s_j + up_j, *fixed)
                for up_i, up_j in ((0, 0), (_STEP, 0), (0, _STEP))
            )
            slope = ((by_i - loss) @ clicked + (by_j - loss) @ drawn) / (_STEP * len(loss))
            return loss.mean() + self._l2 @ user**2 / 2, slope * self._free + self._l2 * user

        return _minimise(loss_and_gradient, self._start)


class _SoftmaxFit:
    """The same for the softmax loss, against one fixed draw of negatives."""

    def __init__(self, model: StoredModel, weighting: Weighting) -> None:
        self._objective, self._weighting = model.summary.objective, weighting
        self._length = self._objective.length
        self._items = model.get_trained_vectors("A history")
        proposal = Proposal(to_numpy(model.items["count"])[: model.logged_items])
        self._drawn, weights = proposal.draw(np.random.default_rng(0), (_PAIRS,))
        exposures = self._objective.compute_exposure(np, weighting.theta[self._drawn])
        self._weights = weights * exposures * model.logged_items / _PAIRS
        self._negatives = self._items[self._drawn].astype(float)

    def __call__(self, clicks: Interactions, relevance: Array | None) -> Array:
        method, theta = self._weighting.method, self._weighting.theta
        assert method.click_weight
        exposures = self._objective.compute_exposure(np, theta[clicks.item])
        click_weights = method.click_weight(theta, clicks.item) * exposures
        if clicks.weight is not None:
            click_weights = click_weights * clicks.weight
        click_weights /= click_weights.sum()
        factors = self._weights * ~np.isin(self._drawn, clicks.item)
        if relevance is not None and self._weighting.relevance is not None:
            logits = self._weighting.relevance.take(self._drawn, axis=0) @ relevance
            factors = factors * irrelevance(np, theta[self._drawn], logits)
        clicked = self._items[clicks.item].astype(float)

        def loss_and_gradient(free: Array) -> tuple[float, Array]:
            user = scale_to_length(self._length, free[None])[0]
            scores = clicked @ user + np.log(exposures)
            negatives = factors * np.exp(self._negatives @ user)
            negatives_sum = negatives.sum()
            by_sum = click_weights / (np.exp(scores) + negatives_sum)
            slope = by_sum.sum() * negatives @ self._negatives - negatives_sum * by_sum @ clicked
            across = slope - user * (slope @ user) / self._length**2
            loss = click_weights @ sampled_softmax(np, scores, negatives_sum)
            return loss, across * self._length / np.linalg.norm(free)

        best = _minimise(loss_and_gradient, click_weights @ clicked)
        return scale_to_length(self._length, best[None])[0]


def _minimise(loss_and_gradient: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    options = {"maxiter": 30, "ftol": 1e-5}
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    return np.asarray(best.x, np.float32)


class FoldIn:
    def __init__(self, model: StoredModel) -> None:
        config, method = model.config, METHODS[model.config.method]
        self._theta, counts = to_numpy(model.items["theta"]), to_numpy(model.items["count"])
        items = model.get_trained_vectors("A history")
        self._reserved = model.summary.reserved
        self._logged, self._pool = model.logged_items, None
        if model.summary.catalogue or model.additions:  # A new item counts, and is no negative.
            self._theta = np.maximum(self._theta, self._theta[self._theta > 0].min())
            self._pool = NegativePool((range(self._logged),), None)
        self._relevance, vectors = None, None
        if model.summary.relevance:
            vectors = model.matrix("relevance")
            self._relevance = _Fit(model.summary.relevance, vectors, METHODS["relmf"], self._theta)
        self._weighting = build_weighting(
            config, self._theta, counts, sum(model.buckets.users), vectors
        )
        self._ranker = (
            _SoftmaxFit(model, self._weighting)
            if model.summary.objective.loss == "softmax"
            else _Fit(model.summary, items, method, self._theta)
        )

    def __call__(self, clicks: Interactions) -> Array | None:
        """The vector of their one user. None if the model has learnt about none of the items."""
        clicks = clicks.select(self._theta[clicks.item] > 0)
        if not len(clicks):
            return None
        return np.pad(self._fit_factors(clicks), (0, self._reserved))

    def _fit_factors(self, clicks: Interactions) -> Array:
        passes, relevance = max(4, _PAIRS // len(clicks)), None
        if self._relevance:
            logged = clicks.select(clicks.item < self._logged)
            cells = Sampler(logged, Weighting(METHODS["relmf"], self._theta[: self._logged]))
            relevance = self._relevance(cells, passes, None)
        if isinstance(self._ranker, _SoftmaxFit):
            return self._ranker(clicks, relevance)
        users = None if relevance is None else relevance[None]
        return self._ranker(Sampler(clicks, self._weighting, users), passes, self._pool)
