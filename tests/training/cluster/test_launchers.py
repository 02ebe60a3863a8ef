import shutil
import sys
import time

import pytest

from tests.processes import Job
from tests.support import ROOT, shell
from upl_dist._launcher import place

TRAIN = ["python", ROOT / "jobs/train.py"]
SRUN = {"SLURM_PROCID": "1", "SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_ID": "0"}

PLACEMENT = """
import tensorflow as tf

[cpu] = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from upl_dist._training.cluster.team import Team

team = Team(1)
with tf.device("CPU:1"):
    rows = tf.ones([2, 3]) * (team.rank + 1)
results = team.allreduce(rows), team.allgather(rows), team.alltoall(rows, [1, 1])[0]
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
    ],
)
def test_a_process_knows_its_place(monkeypatch, variables, wanted):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert place()[1:] == wanted


def test_a_task_of_srun_refuses_to_train_alone(upl, run, log, monkeypatch):
    before = run.completed("train")
    done = shell(*TRAIN, run, "--force", env=SRUN)
    assert done.code == 2 and "worker 1: srun started 2" in done.err and "horovodrun" in done.err
    assert run.completed("train") == before
    for name, value in SRUN.items():
        monkeypatch.setenv(name, value)
    assert "prepare needs one" in upl("run", log, "--out", run).err


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
def test_mpirun_is_refused_by_a_horovod_without_mpi(run):
    before = run.completed("train")
    local = ["--allow-run-as-root", "--oversubscribe", "-H", "localhost:2"]
    done = shell("mpirun", *local, "-np", 2, *TRAIN, run, "--force")
    assert done.code == 2 and "mpirun started 2 processes, but Horovod joined 1" in done.err
    assert run.completed("train") == before


@pytest.mark.slow
def test_collectives_run_on_their_tensors_device():
    done = shell("horovodrun", "-np", 2, sys.executable, "-c", PLACEMENT)
    assert done.code == 0, done.err


def test_a_worker_that_cannot_see_the_run_says_so(run):
    choose = f"exec python {ROOT}/jobs/train.py {run}$([ $HOROVOD_RANK = 1 ] && echo -elsewhere)"
    done = shell("horovodrun", "-np", 2, "sh", "-c", choose)
    assert done.code != 0 and f"error: worker 1: {run}-elsewhere is not a run" in done.err


@pytest.mark.slow
def test_a_worker_may_freeze_for_longer_than_gloos_own_timeout(run):
    settings = ["--set", "train.epochs=60", "--set", "train.patience=0"]
    with Job("horovodrun", "-np", 2, *TRAIN, run, *settings) as job:
        job.until(lambda: "epoch 1," in job.output)
        second = job.processes(
            lambda p: p.environ().get("HOROVOD_RANK") == "1" and "python" in p.name()
        )
        assert second and "epoch 60," not in job.output
        second[0].suspend()
        time.sleep(40)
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
