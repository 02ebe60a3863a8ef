from itertools import groupby, pairwise

import numpy as np
import pytest

from upl_dist._training.cluster.rotation import Ring

WORKERS = pytest.mark.parametrize("workers", [1, 2, 3, 16])
CLICKS = np.random.default_rng(0).gamma(25, 100, 256)


def rotations(steps):
    found = [list(epoch) for _, epoch in groupby(steps, lambda step: step.part)]
    bounds = [rotation[0].part for rotation in found]
    assert [0, *(end for _, end in bounds)] == [*(start for start, _ in bounds), 1]
    assert [len(rotation) for rotation in found] == [rotation[0].divisor for rotation in found]
    return found


@WORKERS
def test_in_a_rotation_every_worker_trains_every_block_once_and_never_with_another(workers):
    ring = Ring(CLICKS, workers, 2, 0)
    steps = [ring.steps(epoch) for epoch in range(3)]
    every = list(range(ring.start(0).size))
    for rotation in (rotation for epoch in steps for rotation in rotations(epoch)):
        assert all(sorted(step.held.ravel()) == every for step in rotation)
        for rank in range(workers):
            assert (
                sorted(b for step in rotation for b in step.held[rank, step.active[rank]]) == every
            )
    for step, following in pairwise(step for epoch in steps for step in epoch):
        assert (step.held == following.held)[
            step.active
        ].all()  # So block transfers overlap training.
    np.testing.assert_array_equal(Ring(CLICKS, workers, 2, 0).start(2), steps[2][0].held)


@pytest.mark.parametrize("workers", [2, 4, 16])
def test_groups_are_even_and_blocks_meet_new_ones(workers):
    ring, met = Ring(CLICKS, workers, 2, 0), set()
    for step in (step for epoch in range(7) for step in ring.steps(epoch)):
        groups = step.held[step.active].reshape(workers, -1)
        loads = CLICKS[groups].sum(axis=1)
        assert loads.max() < 1.2 * loads.mean()
        met |= {block for group in groups if 0 in group for block in group}
    assert len(met) > 3 * groups.shape[1]
