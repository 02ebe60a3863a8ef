"""What is done for a GPU, tried on a second logical CPU, which has 256 MB by TensorFlow's count."""

import re
import sys
from functools import partial

import pytest
import tensorflow as tf

from tests.support import HOROVODRUN, ROOT, retrain, shell
from upl_dist._base.errors import UplError
from upl_dist._config import override
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster import devices
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop import device_memory
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import build_ranker_task
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.steps import ops_stored
from upl_dist._training.steps.device_check import _check_step, _check_transport
from upl_dist._training.steps.random_problem import LIKELIHOOD, RandomProblem

AS_A_GPU = """
import sys, tensorflow as tf
[cpu] = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist.cli import main

def start(group, *more, original=ProcessGroup.__init__, scope=[], **options):
    original(group, *more, **options)
    group.has_gpu = True
    scope.append(tf.device("CPU:1"))
    scope[-1].__enter__()

ProcessGroup.__init__ = start
main(sys.argv[1:])
"""


def lines(done):
    found = re.findall(r"(ok|MISSING) +([^:]+): (.*)", done.out)
    return {name: (verdict, text) for verdict, name, text in found}


@pytest.mark.slow
def test_the_doctor_tries_everything_alone_and_says_that_there_is_no_gpu():
    found = lines(done := shell("upl", "doctor", "--gpu"))
    assert done.code == 1 and "finds none" in found["GPU"][1], done.err
    assert {found[name][0] for name in ("ranker's step", "relevance model's step")} == {"ok"}
    assert re.match(r"\d\S+ million .* on CPU:0, and \d\S+ with the fused op", found["speed"][1])
    for name in ("allreduce", "allgather", "alltoall"):
        assert found[name][1].startswith("right, but carried through the host")


@pytest.mark.slow
def test_the_doctor_speaks_once_for_every_worker_of_a_launcher():
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", AS_A_GPU, "doctor", "--gpu")
    found = lines(done)
    assert found["worker 0, GPU"] == found["worker 1, GPU"] == ("ok", "CPU:1"), done.err
    failed = {name for name, (verdict, _) in found.items() if verdict != "ok"}
    assert failed == {"allreduce", "allgather", "alltoall"} and len(found) == 11
    assert done.out.count("right, but carried through the host") == 3


def test_the_doctor_finds_a_wrong_step_and_tells_nccl_from_gloo(monkeypatch):
    problem, right = RandomProblem(LIKELIHOOD, None, 1000), ops_stored.apply_adagrad
    monkeypatch.setattr(
        ops_stored, "apply_adagrad", lambda *arguments: right(*arguments[:3], 1.02 * arguments[3])
    )
    assert "Do not train" in _check_step("step", problem).fix
    events = '{"name": "NCCL_ALLREDUCE"}, {"name": "GLOO_ALLGATHER"}'
    assert not _check_transport("allreduce", True, events).fix
    assert "not by NCCL" in _check_transport("allgather", True, events).found
    assert "wrong" in _check_transport("allreduce", False, events).found


@pytest.mark.slow
def test_two_workers_rotate_blocks_on_a_device_that_is_not_the_first(run, world):
    settings = ["--set=train.items=sharded", "--set=train.loss=softmax"]
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", AS_A_GPU, "train", run, *settings)
    assert done.code == 0 and "pairs at a time, as there is a GPU" in done.err, done.err
    assert "device: CPU:1" in done.err and "finds no GPU" not in done.err
    history = run.completed("train").summary.history
    assert history[-1].validation > history[0].validation


def test_tables_too_large_for_the_device_are_refused_with_the_workers_that_would_do(
    run, monkeypatch
):
    prepared, group = Prepared(run), ProcessGroup(1)
    group.has_gpu = True

    def start(**settings):
        given = {"dim": 4096, "batch": 1} | settings
        config = override(run.config(), {f"train.{key}": value for key, value in given.items()})
        return Trainer(
            build_ranker_task(prepared, config),
            prepared,
            Job(group, run, config, run.plan("train", config)),
        )

    assert start().step.name == "ops"
    with pytest.raises(UplError, match=r"about 0\.5\d GB, and its GPU has 0\.27 GB\. Not even 4"):
        start(batch=2048)
    # 600 users and 120 items take 11.8 MB, and half of them 5.9.
    monkeypatch.setattr(device_memory, "describe_own_device", lambda: (7_000_000, ""))
    with pytest.raises(UplError, match="2 workers would do"):
        start(items="sharded")
    with pytest.raises(UplError, match=r"set train\.items=sharded"):
        start(items="replicated")


@pytest.mark.parametrize("items", ["sharded", "replicated"])
def test_tables_are_only_indexed_in_64_bits(run, monkeypatch, items):
    """In 32, a GPU would read and write elsewhere from 16.8 million rows of 128 factors."""
    from tensorflow.python.ops import gen_resource_variable_ops as ops

    seen = set()

    def note(op, original, resource, indices, *more, **options):
        seen.add((op, tf.convert_to_tensor(indices).dtype))
        return original(resource, indices, *more, **options)

    names = ["resource_gather", "resource_scatter_update"]
    for name in names:
        monkeypatch.setattr(ops, name, partial(note, name, getattr(ops, name)))
    retrain(run, {"train.items": items, "train.step": "ops", "train.loss": "softmax"})
    assert seen == {(name, tf.int64) for name in names}


@pytest.mark.parametrize(
    ("gpus", "said"),
    [
        (["a on h", "b on h", "a on h"], "Workers 0, 2 have the same GPU, a on h"),
        (["a on h", None], "worker 1 has none"),
    ],
)
def test_gpus_that_nccl_would_refuse_are_named(gpus, said):
    devices.require_distinct_gpus([None, None])
    devices.require_distinct_gpus(["a on h", "b on h", "a on g"])
    with pytest.raises(UplError, match=said):
        devices.require_distinct_gpus(gpus)


@pytest.mark.slow
def test_two_workers_on_one_device_stop_before_training(run):
    program = AS_A_GPU.replace("group.has_gpu =", "group.has_gpu = group.has_nccl =")
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", program, "train", run, "--force")
    assert done.err.count("Workers 0, 1 have the same GPU") == 1 and "epoch" not in done.err


def test_training_names_its_device_and_warns_when_a_gpu_was_meant(upl, run, monkeypatch):
    done = upl("train", run, "--config", ROOT / "configs/gpu.yaml", "--set=train.epochs=1")
    assert "device: CPU:0" in done.err
    assert "warning: train.step=ops is the step for GPUs, but TensorFlow finds no GPU" in done.err
    assert devices.explain_missing_gpu("auto") is None
    monkeypatch.setattr(devices, "has_gpu_driver", lambda: True)
    assert "NVIDIA's driver" in devices.explain_missing_gpu("auto")
