"""A step of row-wise Adagrad in NumPy and float64, with its gradients worked out by hand."""

from collections.abc import Sequence

import numpy as np

from upl_dist._method import Array
from upl_dist._method.rankers import scale_to_length, sigmoid
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import irrelevance
from upl_dist._training.feed.batches import PADDING
from upl_dist._training.feed.groups import Groups
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.tables import Variables
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.random_problem import RandomProblem

_NUDGE = 1e-5


class ReferenceStep:
    def __init__(self, recipe: Recipe, tables: Variables, gamma_users: Array) -> None:
        """It trains copies of the tables."""
        self._recipe, self._objective = recipe, recipe.objective
        self.users, self.items = (
            [variable.numpy().astype(float) for variable in table.variables]
            for table in (tables.users, tables.items)
        )
        """Each is the vectors, then their accumulators."""
        self._gamma_users, self._gamma = gamma_users, tables.items.gamma.numpy()

    def take(self, batch: Sequence[Array]) -> None:
        if self._recipe.sharing:
            self._shared(Groups(*batch))
        else:
            self._stored(Pairs(*batch).rows(batch[0] != PADDING))

    def _stored(self, pairs: Pairs) -> None:
        user, clicked, drawn = (
            self.users[0][pairs.u],
            self.items[0][pairs.i],
            self.items[0][pairs.j],
        )
        scores = np.sum(user * np.array([clicked, drawn]), axis=2)
        constants = self._recipe.item_constants[np.array([pairs.i, pairs.j])].astype(float)

        def slope(nudge: Array) -> Array:
            up, down = (
                self._objective.row_loss(np, s_i, s_j, pairs.weight, constants[0], constants[1])
                for s_i, s_j in (scores + nudge, scores - nudge)
            )
            return np.asarray((up - down)[:, None] / (2 * _NUDGE))

        by_i, by_j = map(slope, _NUDGE * np.eye(2)[:, :, None])
        user_free, user_l2, item_free, item_l2 = self._objective.coordinates(user.shape[1])
        rate = self._recipe.settings.learning_rate or 0
        by_items = item_free * np.array([by_i, by_j]) * user + item_l2 * np.array([clicked, drawn])
        user_gradient = user_free * (by_i * clicked + by_j * drawn) + user_l2 * user
        self._update(self.users, [pairs.u], [user_gradient], rate)
        self._update(self.items, [pairs.i, pairs.j], by_items, rate)

    def _shared(self, batch: Groups) -> None:
        recipe, objective, real = self._recipe, self._objective, batch.i != PADDING
        places, theta = [batch.i, batch.j, batch.negatives], recipe.item_constants[:, 0]
        user = self.users[0].take(batch.u, axis=0, mode="clip")[:, :, None]
        clicked, drawn, shared = (self.items[0].take(at, axis=0, mode="clip") for at in places)
        s_i, s_j = (np.sum(user * side, axis=-1) for side in (clicked, drawn))
        scores = (user[:, :, 0] @ shared.swapaxes(1, 2))[:, :, None]

        mask = np.unpackbits(batch.clicked.view(np.uint8), 2, recipe.shared_negatives, "little")
        factors = (1 - mask) * batch.negative_weights[:, None]
        click = np.where(real, batch.click_weight, 1).astype(float)
        if self._gamma.size:
            gamma_items = self._gamma.take(batch.negatives, 0, mode="clip").swapaxes(1, 2)
            logits = self._gamma_users.take(batch.u, 0, mode="clip") @ gamma_items
            factors *= irrelevance(np, theta.take(batch.negatives, mode="clip")[:, None], logits)
        kept = np.maximum(recipe.n_items - batch.clicks[..., None], 1) / recipe.n_items
        outer, draws = real * objective.scale * click / kept, recipe.shared_negatives + 1
        stored = kept * batch.weight / click
        if objective.exposure_floor:
            exposure_i, exposure_j, exposure_shared = (
                objective.compute_exposure(np, theta.take(at, mode="clip")) for at in places
            )
            s_i, s_j = s_i + np.log(exposure_i), s_j + np.log(exposure_j)
            scores = scores + np.log(exposure_shared)[:, None, None]
            outer *= exposure_i
        if objective.loss == "softmax":
            others, stored_term = factors[:, :, None] * np.exp(scores), stored * np.exp(s_j)
            outer /= draws / recipe.n_items * np.exp(s_i) + others.sum(axis=-1) + stored_term
        else:
            others = factors[:, :, None] * sigmoid(scores - s_i[..., None])
            stored_term, outer = stored * sigmoid(s_j - s_i), outer / draws
        by_j, by_shared = (outer * stored_term)[..., None], outer[..., None] * others
        by_i = -by_j - by_shared.sum(axis=-1, keepdims=True)

        by_shared, l2 = by_shared.sum(axis=2), objective.l2 * real[..., None]
        user_gradient = (by_i * clicked + by_j * drawn + l2 * user).sum(axis=2) + by_shared @ shared
        by_items = [by_i * user + l2 * clicked, by_j * user + l2 * drawn]
        by_items.append(by_shared.swapaxes(1, 2) @ user[:, :, 0])
        self._update(self.users, [batch.u], [user_gradient], batch.rate[0])
        self._update(self.items, places, by_items, batch.rate[0])

    def _update(
        self,
        table: list[Array],
        places: list[Array],
        gradients: Sequence[Array] | Array,
        rate: float,
    ) -> None:
        vectors, sums = table
        at = np.concatenate([indices[indices != PADDING] for indices in places])
        gradient = np.concatenate(
            [g[indices != PADDING] for g, indices in zip(gradients, places, strict=True)]
        )
        np.add.at(sums, at, np.mean(gradient**2, axis=1, keepdims=True))
        np.add.at(vectors, at, -rate * gradient / np.sqrt(sums[at]))
        vectors[at] = scale_to_length(self._objective.length, vectors[at])


def measure_error_against_numpy(problem: RandomProblem, rows: int = 40_000) -> float:
    """Trains both ways, and gives the worst table's difference over how far it has moved."""
    recipe, tables, (pairs, draw) = problem.recipe, problem.tables(), problem.work()
    gamma_users = draw(1).gamma_users if draw else np.zeros(0)
    step, reference = OpsStep(recipe, tables), ReferenceStep(recipe, tables, gamma_users)
    start = [table.copy() for table in reference.users + reference.items]
    with step.batches([[(pairs.rows(slice(rows)), draw)]]) as batches:
        for batch in batches:
            step.take(batch)
            reference.take([column.numpy() for column in step.unpack(batch)])
    found = [v.numpy() for v in (*tables.users.variables, *tables.items.variables)]
    errors = [
        np.linalg.norm(ours - wanted) / np.linalg.norm(wanted - first)
        for ours, wanted, first in zip(found, reference.users + reference.items, start, strict=True)
    ]
    return float(np.max(errors))
