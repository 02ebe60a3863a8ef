"""No GPU is needed: TensorFlow's Linux wheel lists its GPU kernels without one."""

import pytest

from tests.training.tables import lone_tables
from upl_dist._config import changed
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.cluster.team import Team
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.ops_shared import OpsSharedStep
from upl_dist._training.task import ranker_task


def lacks_gpu_kernel(node):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    return not any(
        kernel.device_type in ("GPU", "DEFAULT")
        and all(node.attr[c.name].type in c.allowed_values.list.type for c in kernel.constraint)
        for kernel in get_registered_kernels_for_op(node.op).kernel
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"train.ranker": "mlp"},
        {"train.optimizer": "adam"},
        {"method": "relmf"},
        {"train.loss": "softmax"},
        {"train.shared_negatives": 8},
    ],
    ids=str,
)
def test_every_op_of_the_step_and_the_exchange_has_a_gpu_kernel(trained, changes):
    import tensorflow as tf

    if not tf.test.is_built_with_cuda():
        pytest.skip("this TensorFlow has no GPU kernels")
    prepared = Prepared(trained)
    task = ranker_task(prepared, changed(trained.config(), changes))
    tables = lone_tables(task, prepared, [0])
    exchange, rows = Replica(tables.items, Team()), tf.range(3, dtype=tf.int64)
    exchange._agreed = list(map(tf.Variable, tables.items.variables))
    functions = [
        (OpsSharedStep if task.negative_sampler else OpsStep)(task, tables).graph,
        exchange._changes.get_concrete_function(rows),
        exchange._apply.get_concrete_function(rows, exchange._changes(rows)),
        tf.function(lambda: tf.unique(exchange.touched())).get_concrete_function(),
    ]
    for variable in tables.items.travelling:
        move = tf.function(
            lambda v=variable: v.scatter_update(tf.IndexedSlices(tf.gather(v, rows), rows))
        )
        functions.append(move.get_concrete_function())
    graphs = [function.graph.as_graph_def() for function in functions]
    nodes = [node for graph in graphs for node in graph.node]
    nodes += [node for graph in graphs for body in graph.library.function for node in body.node_def]
    assert len(nodes) > 100
    assert {node.op for node in nodes if lacks_gpu_kernel(node)} <= {"Placeholder"}
