"""Random tables and pairs of any size, on which a step can be tried without a run."""

import dataclasses
from functools import partial

import numpy as np

from upl_dist._config.schema import TrainSettings
from upl_dist._method.losses import Objective
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import order_in_micro_batches
from upl_dist._store.large import split_rows
from upl_dist._training.feed.negatives import Negatives, Sharing, Work
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.embeddings import ItemTable, Table
from upl_dist._training.state.tables import Variables

SOFTMAX = Objective("softmax", 0, length=0.14**-0.5, exposure_floor=0.15)
LIKELIHOOD = Objective("likelihood", 0.01, biases=True)
WITH_GAMMA = Sharing(negatives=256, batch=384, gamma_width=32)

_USERS, _CLICKS = 4000, 25


@dataclasses.dataclass(frozen=True)
class RandomProblem:
    objective: Objective = SOFTMAX
    sharing: Sharing | None = WITH_GAMMA
    items: int = 100_000
    settings: TrainSettings = dataclasses.field(
        default_factory=partial(TrainSettings, dim=128, batch=16_384, learning_rate=0.05)
    )

    @property
    def recipe(self) -> Recipe:
        constants = np.random.default_rng(0).uniform(0.1, 1, (self.items, 1 if self.sharing else 3))
        return Recipe(
            settings=self.settings,
            objective=self.objective,
            item_constants=constants.astype(np.float32),
            sharing=self.sharing,
        )

    def tables(self) -> Variables:
        """On the current device, and the same each time."""
        recipe, rng = self.recipe, np.random.default_rng(1)
        users = Table(_USERS, self.settings.dim, self.settings.optimizer, self.objective.length)
        items = ItemTable(self.items, recipe)
        for table in (users, items):
            for span in split_rows(table.rows, table.width):
                table.start(span, rng.random((len(span), table.width), np.float32) - 0.5)
        items.constants.assign(recipe.item_constants)
        items.gamma.assign(rng.random(items.gamma.shape, np.float32) - 0.5)
        return Variables(users, items)

    def work(self, seed: int = 0) -> Work:
        """A pair for each of a bucket's 100,000 clicks."""
        rng, u = np.random.default_rng(seed), np.arange(_USERS, dtype=np.int32).repeat(_CLICKS)
        stride = self.items // _CLICKS
        clicks = rng.integers(stride, size=(_USERS, _CLICKS)) + stride * np.arange(_CLICKS)
        i, j = clicks.ravel().astype(np.int32), rng.integers(self.items, size=len(u), dtype="i")
        pairs = Pairs(u, i, j, rng.uniform(1, 3, len(u)).astype(np.float32))
        if not (sharing := self.sharing):
            return pairs.rows(rng.permutation(len(u))), None
        pairs = pairs._replace(click_weight=rng.uniform(1, 10, len(u)).astype(np.float32))
        starts = _CLICKS * np.arange(_USERS + 1, dtype=np.int32)
        gamma_users = rng.random((_USERS, sharing.gamma_width), np.float32) - 0.5

        def draw(batches: int) -> Negatives:
            negatives_rng = np.random.default_rng([seed, 1])
            drawn = negatives_rng.integers(
                self.items, size=(batches, sharing.negatives), dtype=np.int32
            )
            weights = negatives_rng.uniform(0.5, 2, drawn.shape).astype(np.float32)
            return Negatives(drawn, drawn, weights, 0, starts, i, gamma_users, rate=0.3)

        return pairs.rows(order_in_micro_batches(rng, u)), draw
