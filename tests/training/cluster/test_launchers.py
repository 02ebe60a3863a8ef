import shutil
import sys
import time

import numpy as np
import pytest

from tests.processes import Job
from tests.support import HOROVODRUN, ROOT, sets, shell, vectors
from upl_dist._base.launcher import find_launch_fault, read_job_name, read_launch

TRAIN = ["python", ROOT / "jobs/train.py"]
SRUN = {"SLURM_PROCID": "1", "SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_ID": "0"}

PLACEMENT = """
import tensorflow as tf

[cpu] = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from upl_dist._training.cluster.process_group import ProcessGroup

group = ProcessGroup(1)
with tf.device("CPU:1"):
    rows = tf.ones([2, 3]) * (group.rank + 1)
results = group.allreduce(rows), group.allgather(rows), group.alltoall(rows, [1, 1])[0]
assert [float(tf.reduce_sum(result)) for result in results] == [18, 18, 9]
assert [result.device for result in results] == [rows.device] * 3
"""


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, (0, 1)),
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "3"}, (2, 3)),
        ({"PMI_RANK": "2", "PMI_SIZE": "3"}, (2, 3)),
        (SRUN, (1, 2)),
        ({"SLURM_PROCID": "1", "SLURM_NTASKS": "4"}, (1, 4)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, (0, 1)),  # A batch script.
        (SRUN | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}, (0, 1)),
        (SRUN | {"HOROVOD_RANK": "0", "HOROVOD_SIZE": "8"}, (0, 8)),
        (SRUN | {"HOROVOD_SIZE": "1"}, (0, 1)),
        (SRUN | {"HOROVOD_SIZE": "2"}, (1, 2)),
        ({"JOB_COMPLETION_INDEX": "2", "HOROVOD_SIZE": "3"}, (2, 3)),
        ({"JOB_COMPLETION_INDEX": "2", "HOROVOD_SIZE": "1"}, (0, 1)),
        ({"JOB_COMPLETION_INDEX": "2"}, (0, 1)),
    ],
)
def test_a_process_knows_its_place(monkeypatch, variables, wanted):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert read_launch()[1:3] == wanted and not find_launch_fault()


@pytest.mark.parametrize(
    ("variables", "said"),
    [
        ({"HOROVOD_SIZE": "2"}, "this process has no rank"),
        ({"HOROVOD_SIZE": "4", "PMI_RANK": "0", "PMI_SIZE": "1"}, "is 4, but mpiexec or srun"),
        ({"HOROVOD_RANK": "0"}, "without HOROVOD_SIZE"),
        ({"HOROVOD_RANK": "0", "HOROVOD_SIZE": "$(WORKERS)"}, "not '$(WORKERS)'"),
        ({"HOROVOD_RANK": "", "HOROVOD_SIZE": "2"}, "HOROVOD_RANK is '', and must be from 0 to 1"),
        ({"JOB_COMPLETION_INDEX": "2", "HOROVOD_SIZE": "2"}, "must be from 0 to 1"),
    ],
)
def test_a_worker_with_half_its_variables_does_not_train(upl, run, monkeypatch, variables, said):
    before = run.completed("train")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    done = upl("train", run, "--force")
    assert done.code == 2 and said in done.err and run.completed("train") == before


def test_a_pod_that_is_told_no_size_says_that_it_trains_alone(upl, run, monkeypatch):
    monkeypatch.setenv("JOB_COMPLETION_INDEX", "1")
    done = upl("train", run, "--force")
    assert done.code == 0 and "warning: This pod of an Indexed Job trains alone" in done.err


def test_steps_of_srun_meet_apart_and_do_not_run_spark(upl, run, log, monkeypatch):
    for name, value in SRUN.items():
        monkeypatch.setenv(name, value)
    first = read_job_name()
    monkeypatch.setenv("SLURM_STEP_ID", "1")
    assert read_job_name() != first
    assert "prepare needs one" in upl("run", log, "--out", run).err


def test_mpiruns_workers_meet_whether_or_not_slurm_started_their_daemon(monkeypatch):
    for name, value in {"RANK": "0", "SIZE": "2"}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", value)
    monkeypatch.setenv("PMIX_NAMESPACE", "7")
    first = read_job_name()
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    assert read_job_name() == first == ["7"]


def test_a_pod_that_is_replaced_after_its_group_has_finished_succeeds(run):
    env = {"JOB_COMPLETION_INDEX": "0", "HOROVOD_SIZE": "2", "HOROVOD_START_TIMEOUT": "0.1"}
    done = shell(*TRAIN, run, env=env)
    assert done.code == 0 and "train: up to date" in done.err


@pytest.mark.slow
def test_a_task_whose_peer_never_comes_ends_in_time_and_does_not_train(run):
    before = run.completed("train")
    env = SRUN | {"SLURM_PROCID": "0", "HOROVOD_START_TIMEOUT": "0.5"}
    done = shell(*TRAIN, run, "--force", env=env)
    assert done.code == 1 and "Worker 1 of 2 did not come within 0.5 seconds" in done.err
    assert run.completed("train") == before


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
def test_workers_of_mpirun_join_and_do_not_outlive_it(run, by_horovodrun):
    local = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-H", "localhost:2", "-np", 2]
    done = shell(*local, *TRAIN, run, "--force")
    assert done.code == 0, done.err
    np.testing.assert_array_equal(vectors(run), by_horovodrun)

    endless = " ".join(sets({"train.epochs": 10**6, "train.patience": 0}))
    # The shell outlives mpirun, and no failing write tells the worker.
    script = f"python {ROOT}/jobs/train.py {run} {endless} 2> /dev/null; true"
    with Job(*local, "sh", "-c", script) as job:
        job.until(lambda: run.exists("checkpoints/train/latest.json"))
        job.process.kill()
        job.ends(30)


@pytest.mark.slow
def test_collectives_run_on_their_tensors_device():
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", PLACEMENT)
    assert done.code == 0, done.err


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_run_says_so(run):
    choose = f"exec python {ROOT}/jobs/train.py {run}$([ $HOROVOD_RANK = 1 ] && echo -elsewhere)"
    done = shell(*HOROVODRUN, "-np", 2, "sh", "-c", choose)
    assert done.code != 0 and f"error: worker 1: {run}-elsewhere is not a run" in done.err


@pytest.mark.slow
def test_a_worker_may_freeze_for_longer_than_gloos_own_timeout(run):
    settings = ["--set", "train.epochs=60", "--set", "train.patience=0"]
    with Job(*HOROVODRUN, "-np", 2, *TRAIN, run, *settings) as job:
        job.until(lambda: "epoch 1," in job.output)
        second = job.processes(
            lambda p: p.environ().get("HOROVOD_RANK") == "1" and "python" in p.name()
        )
        assert second and "epoch 60," not in job.output
        second[0].suspend()
        time.sleep(33)  # Gloo would give up after 30.
        second[0].resume()
        assert job.ends(120) == 0, job.output


@pytest.mark.slow
def test_local_workers_stay_on_loopback_whatever_the_host_is_called(run):
    named = ["unshare", "--uts", "sh", "-c", 'hostname 127.0.0.9 && exec "$@"', "sh"]
    if shell(*named, "true").code:
        pytest.skip("needs the right to make a namespace for the host's name")
    settings = ["--set", "train.epochs=9999", "--set", "train.patience=0"]
    with Job(*named, "upl", "train", run, "--workers", 2, *settings) as job:
        job.until(lambda: "epoch 1," in job.output)
        sockets = [socket for p in job.processes() for socket in p.net_connections("inet")]
    assert len(sockets) > 4 and {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
