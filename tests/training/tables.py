"""The tables and the step of one worker on its own."""

import numpy as np

from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.cluster.replicated import ReplicatedItems
from upl_dist._training.feed.negatives import Negatives
from upl_dist._training.state.tables import Tables
from upl_dist._training.steps.fused import FusedStep
from upl_dist._training.steps.ops import OpsStep


def lone_tables(task, prepared, buckets):
    return Tables(task, prepared, buckets, ReplicatedItems(task, prepared, ProcessGroup()))


def step_of(name, task, tables):
    return (
        FusedStep(task, tables.variables, 1) if name == "fused" else OpsStep(task, tables.variables)
    )


def repeating(negatives):
    """Batches beyond those that the negatives were drawn for get the same again."""

    def draw(batches):
        shape = batches, negatives.items.shape[1]
        return Negatives(*(np.resize(drawn, shape) for drawn in negatives[:3]), *negatives[3:])

    return draw


def train(step, pairs, negatives=None):
    return step.train([[(pairs, negatives and repeating(negatives))]])


def lacks_kernel(node, *devices):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    return not any(
        kernel.device_type in devices
        and all(node.attr[c.name].type in c.allowed_values.list.type for c in kernel.constraint)
        for kernel in get_registered_kernels_for_op(node.op).kernel
    )
