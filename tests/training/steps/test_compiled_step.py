"""What would slow or stop a GPU. TensorFlow's Linux wheel lists its GPU kernels without one."""

import dataclasses
import re

import numpy as np
import pytest
import tensorflow as tf

from tests.support import retrain, sets, shell
from tests.training.tables import lacks_kernel
from upl_dist._config.schema import TrainSettings
from upl_dist._method.losses import Objective
from upl_dist._training.feed.negatives import Sharing
from upl_dist._training.state.embeddings import Table
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.random_problem import LIKELIHOOD, SOFTMAX, RandomProblem
from upl_dist._training.steps.reference import measure_error_against_numpy

ITEMS, LOGISTIC = 5003, Objective("pairwise", 0.02, scale=0.7)
GAMMA, PLAIN = Sharing(37, 50, 5), Sharing(16, 24, 0)


def problem(objective, sharing, items=ITEMS, **settings):
    chosen = TrainSettings(**{"dim": 13, "batch": 1500, "learning_rate": 0.05} | settings)
    return RandomProblem(objective, sharing, items, chosen)


FACTORISATIONS = {
    "softmax with γ": problem(SOFTMAX, GAMMA),
    "softmax with 1/θ in the weight": problem(
        dataclasses.replace(SOFTMAX, exposure_floor=0), GAMMA
    ),
    "softmax": problem(SOFTMAX, PLAIN),
    "logistic with γ": problem(LOGISTIC, GAMMA),
    "stored": problem(LOGISTIC, None),
    "relevance": problem(LIKELIHOOD, None),
}
OTHERS = {
    "mlp": problem(LOGISTIC, None, ranker="mlp"),
    "adam": problem(Objective("squared", 0.01), None, optimizer="adam"),
}


def one_step(case):
    tables = case.tables()
    if case.settings.ranker == "mlp":
        tables = tables._replace(layers=Table(2 * 13 + 2, 32, "adagrad"))
    step = OpsStep(case.recipe, tables)
    with step.batches([[case.work()]]) as batches:
        step.take(batch := next(batches))
    return step, batch, tables


def faults(function, *arguments):
    graph = function.get_concrete_function(*arguments).graph
    operations = graph.get_operations()
    found = {
        f"shape of {o.type}"
        for o in operations
        for t in o.outputs
        if not t.shape.is_fully_defined()
    }
    if tf.test.is_built_with_cuda():
        found |= {
            f"kernel of {o.type}" for o in operations if lacks_kernel(o.node_def, "XLA_GPU_JIT")
        }
    # TensorFlow 2.14 leaves that op for XLA to work out, from shapes that are themselves checked.
    return found - {"kernel of Placeholder", "shape of BroadcastGradientArgs"}


def table_copies(function, *arguments):
    """Whatever makes an array with a row for each item, other than a scatter in place."""
    program = function.experimental_get_compiler_ir(*arguments)(stage="optimized_hlo")
    made = set(re.findall(rf"= f32\[{ITEMS}[,\]]\S* ([\w-]+)\(", program))
    in_place = {"scatter", "dynamic-update-slice", "fusion"}
    return made - in_place - {"parameter", "get-tuple-element", "bitcast"}


def address(variable):
    tf.raw_ops.DisableCopyOnRead(resource=variable.handle)
    found = np.asarray(memoryview(variable.read_value())).ctypes.data
    tf.gather(variable, [0])  # As in training, where that makes every later read a copy.
    return found


@pytest.mark.parametrize("kind", FACTORISATIONS | OTHERS)
def test_a_step_has_fixed_shapes_and_gpu_kernels_and_copies_no_table(kind):
    step, batch, tables = one_step((FACTORISATIONS | OTHERS)[kind])
    assert faults(step.function, batch) == set()
    assert batch.dtype != tf.int32  # That would stay on the host.
    if kind != "adam":
        assert table_copies(step.function, batch) == set()
        before = list(map(address, tables.items.variables))
        step.take(batch)
        assert list(map(address, tables.items.variables)) == before


def test_those_checks_find_what_they_look_for():
    table, flags = tf.Variable(tf.ones([ITEMS, 4])), tf.constant([True, False])

    @tf.function(jit_compile=True, autograph=False)
    def copying():
        before = table.read_value()
        table.scatter_add(tf.IndexedSlices(tf.ones([1, 4]), [0]))
        return before

    assert "copy" in table_copies(copying)
    assert "shape of Where" in faults(tf.function(tf.where, autograph=False), flags)
    if tf.test.is_built_with_cuda():
        assert "kernel of AsString" in faults(tf.function(tf.strings.as_string), tf.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", FACTORISATIONS)
def test_steps_with_padding_and_repeated_rows_match_numpy(kind):
    """Each of 200 items is in a step many times, and an eighth of the negatives are clicks."""
    case = dataclasses.replace(FACTORISATIONS[kind], items=200)
    assert measure_error_against_numpy(case, rows=3333) < 1e-4


def test_only_a_rounds_loss_comes_back_to_the_host(monkeypatch):
    case = FACTORISATIONS["softmax with γ"]
    step, batch, _ = one_step(case)
    read, kind = [], type(batch).__mro__[1]
    original = kind._numpy
    monkeypatch.setattr(
        kind, "_numpy", lambda tensor: read.append(tensor.shape) or original(tensor)
    )
    assert step.train([[case.work(0)], [case.work(1)]]) > 0
    assert read == [()]


@pytest.mark.parametrize(
    ("sharing", "settings", "epoch_rows", "wanted"),
    [
        (Sharing(256, 384, 0), {}, 10**7, 43 * 384),
        (Sharing(256, 384, 0), {}, 32 * 1000, 3 * 384),
        (None, {}, 10**7, 16_384),
        (None, {}, 32 * 1000, 1000),
        (None, {"steps": 10}, 32 * 1000, 16_384),
        (None, {"optimizer": "adam"}, 32 * 1000, 16_384),
    ],
)
def test_a_small_log_gets_a_smaller_step(sharing, settings, epoch_rows, wanted):
    case = problem(LOGISTIC, sharing, batch=16_384, **settings)
    assert OpsStep(case.recipe, case.tables(), epoch_rows).rows == wanted


def test_a_run_records_its_step_and_says_why(run, caplog):
    caplog.set_level("INFO")
    settings = {"train.loss": "logistic", "train.step": "ops", "train.batch": 16_384}
    rows = retrain(run, settings).summary.rows_per_step
    assert rows == -(-run.completed("pairs").summary.pairs // 32)
    assert run.read_json("manifests/train.json")["summary"]["rows_per_step"] == rows
    assert f"TensorFlow ops on {rows:,} pairs at a time, as set" in caplog.text
    assert retrain(run, {"train.step": "auto"}).summary.rows_per_step is None
    assert "the fused op, which is the faster on a CPU" in caplog.text


@pytest.mark.slow
def test_a_run_over_many_shards_and_blocks_compiles_once(run, tmp_path):
    """A refit, or a candidate of the search, is another training with a step of its own."""
    changes = {"train.step": "ops", "train.loss": "softmax", "train.items": "sharded"}
    changes |= {"train.temperature": 0.14, "train.refit": False}
    dumps = {"XLA_FLAGS": f"--xla_dump_to={tmp_path / 'xla'}"}
    assert shell("upl", "train", run, *sets(changes), env=dumps).code == 0
    assert len(list(tmp_path.glob("xla/*before_optimizations.txt"))) == 1
