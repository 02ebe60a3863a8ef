"""Fits one user's vector to some clicks, under the model's own loss, with the items fixed."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from upl_dist._config.resolved import weighting_of
from upl_dist._method import Array
from upl_dist._method.losses import item_terms
from upl_dist._method.rankers import scaled_to
from upl_dist._method.rivals import Rivals
from upl_dist._method.sampling import Clicks, Sampler, Weighting
from upl_dist._method.shared import Proposal, irrelevance, top_heavy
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
        self._start, self._terms = np.array(fitted.mean_user), item_terms(method, theta)
        self._free, self._l2, _, _ = self._objective.coordinates(len(self._start))

    def __call__(self, sampler: Sampler, passes: int, rivals: Rivals | None) -> Array:
        # A fixed seed gives the same history the same vector every time.
        pairs = sampler.draw(np.random.default_rng(0), passes, rivals=rivals)
        if not len(pairs["i"]):
            return self._start.astype(np.float32)
        clicked, drawn = (self._items[pairs[side]].astype(float) for side in "ij")
        fixed = pairs["weight"], self._terms[pairs["i"]], self._terms[pairs["j"]]

        def loss_and_gradient(user: Array) -> tuple[float, Array]:
            s_i, s_j = clicked @ user, drawn @ user
            # Differences in the two scores spare a second copy of every loss's formula.
            loss, by_i, by_j = (
                self._objective.row_loss(np, s_i + up_i, s_j + up_j, *fixed)
                for up_i, up_j in ((0, 0), (_STEP, 0), (0, _STEP))
            )
            slope = ((by_i - loss) @ clicked + (by_j - loss) @ drawn) / (_STEP * len(loss))
            return loss.mean() + self._l2 @ user**2 / 2, slope * self._free + self._l2 * user

        return _minimum(loss_and_gradient, self._start)


class _SoftmaxFit:
    """The same for the softmax loss, against one fixed draw of negatives."""

    def __init__(self, model: StoredModel, weighting: Weighting) -> None:
        self._length, self._weighting = model.summary.objective.length, weighting
        self._items = model.vectors_for("A history")
        proposal = Proposal(to_numpy(model.items["count"])[: model.logged_items])
        self._drawn, weights = proposal.draw(np.random.default_rng(0), (_PAIRS,))
        self._weights = weights * model.logged_items / _PAIRS
        self._rivals = self._items[self._drawn].astype(float)

    def __call__(self, items: Array, relevance: Array | None) -> Array:
        theta, clicked = self._weighting.theta, self._items[items].astype(float)
        factors, click = self._weights * ~np.isin(self._drawn, items), np.ones(len(items))
        if relevance is not None and self._weighting.relevance is not None:
            logits = self._weighting.relevance.take(self._drawn, axis=0) @ relevance
            factors, click = factors * irrelevance(np, theta[self._drawn], logits), 1 / theta[items]
        click /= click.sum()

        def loss_and_gradient(free: Array) -> tuple[float, Array]:
            user = scaled_to(self._length, free[None])[0]
            terms, own = factors * np.exp(self._rivals @ user), clicked @ user
            by_rivals = click / (np.exp(own) + terms.sum())
            slope = by_rivals.sum() * terms @ self._rivals - terms.sum() * by_rivals @ clicked
            across = slope - user * (slope @ user) / self._length**2
            loss = click @ top_heavy(np, own, terms.sum())
            return loss, across * self._length / np.linalg.norm(free)

        best = _minimum(loss_and_gradient, click @ clicked)
        return scaled_to(self._length, best[None])[0]


def _minimum(loss_and_gradient: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    options = {"maxiter": 30, "ftol": 1e-5}
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    return np.asarray(best.x, np.float32)


class FoldIn:
    def __init__(self, model: StoredModel) -> None:
        config, method = model.config, METHODS[model.config.method]
        self._theta, counts = to_numpy(model.items["theta"]), to_numpy(model.items["count"])
        items, self._logged, self._rivals = model.vectors_for("A history"), model.logged_items, None
        if model.summary.catalogue or model.additions:  # A new item counts, and is no negative.
            self._theta = np.maximum(self._theta, self._theta[self._theta > 0].min())
            self._rivals = Rivals((range(self._logged),), None)
        self._relevance, vectors = None, None
        if model.summary.relevance:
            vectors = model.matrix("relevance")
            self._relevance = _Fit(model.summary.relevance, vectors, METHODS["relmf"], self._theta)
        self._weighting = weighting_of(
            config, self._theta, counts, sum(model.buckets.users), vectors
        )
        self._ranker = (
            _SoftmaxFit(model, self._weighting)
            if model.summary.objective.loss == "softmax"
            else _Fit(model.summary, items, method, self._theta)
        )

    def __call__(self, items: Array) -> Array | None:
        """`items` are ascending indices. None if the model has learnt about none of them."""
        items = items[self._theta[items] > 0].astype(np.int32)
        if not len(items):
            return None
        clicks, passes = Clicks(np.zeros_like(items), items, 1), max(4, _PAIRS // len(items))
        relevance = None
        if self._relevance:
            logged = items[items < self._logged]
            own = Clicks(np.zeros_like(logged), logged, 1)
            cells = Sampler(own, Weighting(METHODS["relmf"], self._theta[: self._logged]))
            relevance = self._relevance(cells, passes, None)
        if isinstance(self._ranker, _SoftmaxFit):
            return self._ranker(items, relevance)
        users = None if relevance is None else relevance[None]
        return self._ranker(Sampler(clicks, self._weighting, users), passes, self._rivals)
