"""Which worker holds and trains which item blocks, step by step. All work out the same."""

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
    """The part of each bucket's pairs that its rotation covers."""
    divisor: int
    """How many steps that rotation has."""


def _divide_epoch(epoch: int, rotations: int) -> list[tuple[float, float]]:
    """Workers that form their factors apart form different ones, so early rotations are short."""
    bounds = np.arange(rotations + 1) if epoch else np.arange(2 * rotations + 1).cumsum()
    return list(pairwise((bounds / bounds[-1]).tolist()))


class Ring:
    """DSGD's scheme, for pairs within a block. A rotation takes each block to each worker once.

    A worker splits its blocks into two groups, and trains one while the other goes to the next
    worker. A rotation's last block transfer regroups the blocks, so items meet other negatives.
    """

    def __init__(self, clicks: Array, workers: int, rotations: int, seed: int) -> None:
        """`clicks` are each block's. Empty blocks are added until all groups have as many.

        An epoch has `rotations`, and the first twice as many.
        """
        self._clicks, self._seed = np.pad(clicks, (0, -len(clicks) % (2 * workers))), seed
        self._rotations = rotations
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
        for part in _divide_epoch(epoch, self._rotations):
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
