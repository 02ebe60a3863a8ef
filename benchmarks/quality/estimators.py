"""Bias and spread of the pairwise estimators as exposure gets rarer, by simulation."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.bench import Bench, show
from upl_dist._method.rankers import sigmoid
from upl_dist._method.shared import irrelevance
from upl_dist._method.weights import METHODS, Triples

_USERS, _ITEMS, _LOGS = 30, 40, 2000
_RAREST = (1, 0.3, 0.1, 0.03, 0.01, 0.003)
_LABELS = {"upl": "UPL", "ubpr_nclip": "UBPR", "ubpr": "clipped UBPR", "bpr": "BPR"}


def measure(bench: Bench) -> None:
    found = np.array([_errors(rarest) for rarest in _RAREST])
    rows = [
        [rarest, *(f"{bias:+.1%} ± {spread:.1%}" for bias, spread in errors)]
        for rarest, errors in zip(_RAREST, found, strict=True)
    ]
    show(["rarest θ", *_LABELS.values()], rows)
    rows = [[rarest, *_measure_gradient_noise(rarest)] for rarest in _RAREST]
    show(["the softmax gradient's relative variance", "1/θ in the weight", "in the score"], rows)
    figure = Figure(figsize=(8, 3), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2)):
        for number, label in enumerate(_LABELS.values()):
            axes.plot(
                _RAREST, 100 * found[:, number, column], ["-o", "--x"][number == 1], label=label
            )
        axes.set(xscale="log", xlabel="θ of the rarest item")
        axes.set_ylabel(f"{['bias', 'standard deviation'][column]}, %")
        axes.invert_xaxis()
    axes.legend(frameon=False)
    figure.savefig(bench.work / "estimators.png", dpi=110)


def _measure_gradient_noise(rarest: float) -> list[str]:
    """Its variance over logs, divided by its squared mean, at scores that know nothing yet."""
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(_USERS, 4)) @ rng.normal(size=(4, _ITEMS)) - 1.5
    theta = np.geomspace(1, rarest, _ITEMS)
    clicks = rng.random((_LOGS, *logits.shape)) < theta * sigmoid(logits)
    factors, found = ~clicks * irrelevance(np, theta, logits), []
    for exposure in (np.ones(_ITEMS), theta):
        negatives = factors * exposure
        negatives_sum = negatives.sum(axis=-1, keepdims=True)
        slopes = clicks * (exposure / theta) / (exposure + negatives_sum)
        gradients = slopes.sum(axis=-1, keepdims=True) * negatives - slopes * negatives_sum
        found.append(f"{gradients.var(axis=0).sum() / np.sum(gradients.mean(axis=0) ** 2):.1f}")
    return found


def _errors(rarest: float) -> list[tuple[float, float]]:
    """Each estimator, with true θ and γ, summed over all pairs of a fixed and fair ranker."""
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(_USERS, 4)) @ rng.normal(size=(4, _ITEMS)) - 1.5
    gamma, theta = sigmoid(logits), np.geomspace(1, rarest, _ITEMS)
    scores = logits / 2 + rng.normal(size=logits.shape)
    loss = np.logaddexp(0, scores[:, None, :] - scores[:, :, None]) * (1 - np.eye(_ITEMS))
    ideal = (gamma[:, :, None] * (1 - gamma[:, None, :]) * loss).sum()
    estimates = np.zeros((_LOGS, len(_LABELS)))
    for row in estimates:
        clicks = rng.random(gamma.shape) < theta * gamma
        u, i = np.nonzero(clicks)
        theta_i, theta_j = np.broadcast_arrays(theta[i, None], theta)
        triples = Triples(theta_i, theta_j, gamma[u], clicks[u], theta_j, theta_j, 1)
        for column, method in enumerate(METHODS[name] for name in _LABELS):
            terms = method.weight(triples) * loss[u, i] * (method.keeps_clicked_j | ~clicks[u])
            row[column] = (terms.clip(0) if method.clipped else terms).sum() / ideal
    return list(zip(estimates.mean(axis=0) - 1, estimates.std(axis=0), strict=True))
