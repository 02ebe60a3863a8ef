"""No GPU is needed: TensorFlow's Linux wheel lists its GPU kernels without one."""

from types import SimpleNamespace

import pytest

from tests.training.tables import lacks_kernel
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.state.embeddings import Table


@pytest.mark.parametrize(("optimizer", "length"), [("adagrad", 0), ("adagrad", 2), ("adam", 0)])
def test_every_op_of_an_exchange_or_a_journey_has_a_gpu_kernel(optimizer, length):
    import tensorflow as tf

    if not tf.test.is_built_with_cuda():
        pytest.skip("this TensorFlow has no GPU kernels")
    table, rows = Table(9, 4, optimizer, length), tf.range(3, dtype=tf.int64)
    exchange = Replica(table, SimpleNamespace(size=2))
    exchange.begin_round()

    def journey():
        table.vector.scatter_update(tf.IndexedSlices(tf.gather(table.vector, rows), rows))

    functions = [
        exchange._changes.get_concrete_function(rows),
        exchange._apply.get_concrete_function(rows, exchange._changes(rows)),
        tf.function(lambda: tf.unique(exchange.find_touched())).get_concrete_function(),
        tf.function(journey).get_concrete_function(),
    ]
    nodes = [node for function in functions for node in function.graph.as_graph_def().node]
    assert len(nodes) > 50
    assert {node.op for node in nodes if lacks_kernel(node, "GPU", "DEFAULT")} <= {"Placeholder"}
