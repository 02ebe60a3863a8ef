import sys
from unittest.mock import Mock

import pytest

from tests.support import HOROVODRUN, shell
from upl_dist import UplError

IN_PASSES = """
import numpy as np, tensorflow as tf
from upl_dist._training.cluster import collectives
from upl_dist._training.cluster.process_group import ProcessGroup

group, sizes = ProcessGroup(1), []
collectives._MOST_BYTES = 600
for name in ("allreduce", "allgather"):
    def noting(tensor, original=getattr(group._hvd, name), **options):
        sizes.append(np.asarray(found := original(tensor, **options)).nbytes)
        return found
    setattr(group._hvd, name, noting)
def noting(parts, original=group._alltoalls):
    found = original(parts)
    sizes.extend(np.asarray(t).nbytes for t in [*found, *(t for t, _ in parts)])
    return found
group._alltoalls = noting

rng, rank = np.random.default_rng(0), group.rank
for most in (1, 11, 70):
    counts = rng.integers(most, size=(3, 3))
    counts[1, 2] = most - 1
    rows = [[rng.random((n, 5), np.float32) for n in sent] for sent in counts]
    mine, wanted = np.concatenate(rows[rank]), np.concatenate([sent[rank] for sent in rows])
    found, received = group.alltoall(tf.constant(mine), counts[rank])
    np.testing.assert_array_equal(found, wanted)
    assert list(received) == list(counts[:, rank])
    everything = np.concatenate([part for sent in rows for part in sent])
    np.testing.assert_array_equal(group.allgather(tf.constant(mine)), everything)
    np.testing.assert_allclose(group.allreduce(tf.constant(everything)), 3 * everything, 1e-6)
assert group.each(lambda: "x" * 500 * rank) == ["", "x" * 500, "x" * 1000]
assert max(sizes) == 600
"""

PAST_32_BITS = """
import tensorflow as tf
from upl_dist._training.cluster.process_group import ProcessGroup

total = ProcessGroup(1).allreduce(tf.ones([2**25 + 2**10, 64], tf.uint8))
assert float(tf.reduce_min(total)) == float(tf.reduce_max(total)) == 2
"""

MISMATCHED = """
import sys, tensorflow as tf
from upl_dist import UplError
from upl_dist._training.cluster.process_group import ProcessGroup

group = ProcessGroup(1)
try:
    group.allreduce(tf.ones(2 + group.rank))
except UplError as error:
    print(error.exit_code, error)
"""


@pytest.mark.parametrize(
    ("message", "code", "words"),
    [
        ("Horovod has been shut down. This was caused by an exception", 1, "Lost contact"),
        ("[gloo/transport/tcp/pair.cc:598] Connection closed by peer [10.0.0.2]:5", 1, "Lost"),
        ("ncclAllReduce failed: remote process exited or there was a network error", 1, "Lost"),
        ("ncclAllReduce failed: unhandled cuda error", 1, "A GPU or its link failed"),
        ("cudaEventSynchronize failed: uncorrectable ECC error encountered", 1, "A GPU or its"),
        ("CUDA_ERROR_LAUNCH_FAILED: unspecified launch failure", 1, "A GPU or its link"),
        ("std::bad_alloc", 1, "Out of memory"),
        ("{{function_node f}} ncclSend failed: invalid usage [Op:X]", 2, ": ncclSend failed: inv"),
    ],
)
def test_only_a_lost_peer_is_reported_as_one(message, code, words):
    import tensorflow as tf

    from upl_dist._training.cluster.collectives import Collectives

    def fail(*_, **__):
        raise tf.errors.UnknownError(None, None, message)

    hvd = Mock(rank=lambda: 0, size=lambda: 2, allreduce=fail)
    with pytest.raises(UplError, match=words) as raised:
        Collectives(hvd).allreduce(tf.ones(1))
    assert raised.value.exit_code == code


@pytest.mark.slow
def test_a_collective_that_can_never_work_gives_its_cause():
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", MISMATCHED)
    assert done.out.count("2 Horovod refused a collective, and would again: Mismatched") == 2


@pytest.mark.slow
def test_what_is_too_large_for_one_call_goes_in_several():
    done = shell(*HOROVODRUN, "-np", 3, sys.executable, "-c", IN_PASSES)
    assert done.code == 0, done.err


@pytest.mark.slow
def test_an_allreduce_of_more_than_2_to_the_31_numbers_sums_every_row():
    import psutil

    if psutil.virtual_memory().available < 16e9:
        pytest.skip("needs 16 GB of memory")
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", PAST_32_BITS)
    assert done.code == 0, done.err
