"""What the trainer is asked to fit. The relevance model and the ranker differ only in this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from upl_dist._config.resolved import Reserved
from upl_dist._config.schema import TrainSettings
from upl_dist._method import Array
from upl_dist._method.losses import Objective
from upl_dist._method.shared import Proposal
from upl_dist._store.manifest import ModelStage
from upl_dist._store.model import StoredModel
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.negatives import NegativeSampler, Sharing, Work
from upl_dist._training.feed.sources import Source
from upl_dist._training.loop.schedule import Schedule

# A vector of fixed length can only turn. At this many radians for each unit of the learning rate,
# the rates that suit the logistic loss suit the softmax too.
_RADIANS = 48


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What tables and steps need to know."""

    settings: TrainSettings
    objective: Objective
    item_constants: Array
    """A row for each item. With shared negatives it is θ alone."""
    sharing: Sharing | None = None
    reserved: Sequence[Reserved] = ()
    """What the last coordinates of its vectors are kept at 0 for."""
    custom_loss: Any = None
    """Stands in for `steps.ops_stored.batch_loss`, in experiments on a model that is not ours."""

    @property
    def shared_negatives(self) -> int:
        return self.sharing.negatives if self.sharing else 0

    @property
    def n_items(self) -> int:
        return len(self.item_constants)


@dataclass(frozen=True, kw_only=True)
class Task(Recipe):
    stage: ModelStage
    """It names the task in messages, and the section of its settings."""
    measure: Literal["rank", "likelihood"]
    """What the validation score is of."""
    starts_from: StoredModel | None = None
    """A model whose vectors are carried over by id."""
    seed: int
    """Of the starting weights."""
    order_seed: int
    source: Source
    negative_sampler: NegativeSampler | None = None
    schedule: Schedule
    """Its decay needs shared negatives."""
    shrinkage: float | None = None
    """Of the items toward what their features predict. None without a catalogue."""
    chooses_shrinkage: bool = False
    """Whether held-out clicks may change it after the first epoch."""

    def make_work(self, chunk: Chunk, epoch: int, proposal: Proposal | None) -> Work:
        """`proposal` draws the shared negatives, if there are any."""
        if not (self.negative_sampler and proposal):
            return chunk.pairs, None
        rate = self.compute_rate(epoch + chunk.when)
        pairs = self.negative_sampler.weigh_clicks(chunk.pairs, self.item_constants[:, 0])
        return pairs, partial(self.negative_sampler.draw, chunk, epoch, rate, proposal)

    def compute_rate(self, epochs: float) -> float:
        """The step size so far into training."""
        assert self.settings.learning_rate is not None
        rate = self.settings.learning_rate * math.exp(-self.schedule.compute_exponent(epochs))
        if self.objective.length:
            return rate * _RADIANS * self.objective.length / math.sqrt(self.settings.dim)
        return rate
