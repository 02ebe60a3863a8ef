"""Which worker holds and trains which item blocks, step by step. All work out the same."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array

_SEED = 2**32 - 8


class Step(NamedTuple):
    held: Array
    """Workers by slots: the block in each as the step begins."""
    active: Array
    """Likewise: whether it is trained. The others are free to travel."""
    part: tuple[float, float]
    """The part of each bucket's pairs that its turn covers."""
    divisor: int
    """How many steps that turn has."""
    within: bool = True
    """Whether it trains the pairs that lie within one active block."""
    across: bool = False
    """Whether it trains those that have an item in each of two."""


def _turns(epoch: int, turns: int) -> list[tuple[float, float]]:
    """Workers that form their factors apart form different ones, so they begin with short turns."""
    bounds = np.arange(turns + 1) if epoch else np.arange(2 * turns + 1).cumsum()
    return list(pairwise((bounds / bounds[-1]).tolist()))


class Ring:
    """For pairs that lie within a block. In a turn, every block visits every worker once.

    A worker splits its blocks into two groups, and trains one while the other goes to the next
    worker. A turn's last journey deals a group's blocks anew, so that items meet other rivals.
    """

    def __init__(self, clicks: Array, workers: int, turns: int, seed: int) -> None:
        """`clicks` are each block's. Empty blocks are added until all groups have as many.

        An epoch has `turns`, and the first twice as many.
        """
        self._clicks, self._seed = np.pad(clicks, (0, -len(clicks) % (2 * workers))), seed
        self._turns = turns
        dealt = np.argsort(self._clicks, kind="stable").reshape(-1, workers)
        dealt[1::2] = dealt[1::2, ::-1]
        self._starts = [dealt.T.copy()]

    def start(self, epoch: int) -> Array:
        """What is held as an epoch begins."""
        while len(self._starts) <= epoch:
            self.steps(len(self._starts) - 1)
        return self._starts[epoch]

    def steps(self, epoch: int) -> list[Step]:
        held, rng, steps = self.start(epoch), np.random.default_rng([self._seed, _SEED, epoch]), []
        workers = len(held)
        rows = np.arange(workers)[:, None]
        for part in _turns(epoch, self._turns):
            # Blocks of about the same weight go to different groups, which keeps those even.
            weights = (self._clicks[held] + 1) * rng.uniform(0.8, 1.25, held.shape)
            twins = rng.permuted(np.argsort(weights, axis=1).reshape(workers, -1, 2), axis=2)
            for number in range(2 * workers):
                active, idle = np.zeros(held.shape, bool), twins[:, :, 1 - number % 2]
                active[rows, twins[:, :, number % 2]] = True
                steps.append(Step(held, active, part, 2 * workers))
                leaving, held = held[rows, idle], held.copy()
                if number == 2 * workers - 1:
                    held[rows, idle] = rng.permuted(leaving, axis=0)
                elif number:
                    held[rows, idle] = np.roll(leaving, 1, axis=0)
        self._starts[epoch + 1 : epoch + 2] = [held]
        return steps


class RoundRobin:
    """For pairs whose j may be anywhere. In a turn, every worker holds every two blocks together.

    There are two blocks for each worker. Both are trained, so neither can travel meanwhile.
    """

    def __init__(self, workers: int, seed: int) -> None:
        self._workers, self._seed = workers, seed

    def start(self, epoch: int) -> Array:
        return next(self._matchings(epoch))

    def steps(self, epoch: int) -> list[Step]:
        workers, active = self._workers, np.ones((self._workers, 2), bool)
        return [
            Step(
                np.roll(held, shift, axis=0), active, part, workers * (2 * workers - 1), not n, True
            )
            for part in _turns(epoch, 1)
            for n, held in enumerate(self._matchings(epoch))
            for shift in range(workers)
        ]

    def _matchings(self, epoch: int) -> Iterator[Array]:
        """As in a tournament: one block keeps its seat, and the others move round the table."""
        seats = np.random.default_rng([self._seed, _SEED, epoch]).permutation(2 * self._workers)
        for _ in range(len(seats) - 1):
            yield np.c_[seats[: self._workers], seats[: self._workers - 1 : -1]]
            seats[1:] = np.roll(seats[1:], 1)
