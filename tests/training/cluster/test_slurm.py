"""Training under srun, on a Slurm of two nodes that lives in network namespaces."""

import contextlib
import os
import re
import shutil

import numpy as np
import pytest

from benchmarks.hosts import ADDRESSES
from tests.processes import Job, wait_for
from tests.support import ROOT, shell, vectors

pytestmark = pytest.mark.slow

SETTINGS = """
ClusterName=test
SlurmctldHost=127.0.1.1({first})
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
StateSaveLocation={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmdSpoolDir={folder}/%n
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr={first} CPUs=1
NodeName=node2 NodeAddr={second} CPUs=1
PartitionName=all Nodes=node1,node2 Default=YES
"""


@pytest.fixture
def slurm(namespaces, tmp_path_factory):
    """Yields a function that runs a command on the first node."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    controller, node, srun = (shutil.which(n, path=path) for n in ("slurmctld", "slurmd", "srun"))
    if not (controller and node and srun):
        pytest.skip("needs Slurm")
    folder = tmp_path_factory.mktemp("slurm")
    text = SETTINGS.format(folder=folder, first=ADDRESSES[0], second=ADDRESSES[1])
    (folder / "slurm.conf").write_text(text)
    # Nothing uses it, but slurmd would look for cgroups to choose one.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    env = {"SLURM_CONF": str(folder / "slurm.conf")}

    def on_first(*command):
        return shell(*namespaces[0], *command, env=env)

    with contextlib.ExitStack() as stack:
        daemons = [(namespaces[0], controller)]
        daemons += [(enter, node, "-N", f"node{n}") for n, enter in enumerate(namespaces, 1)]
        jobs = [
            stack.enter_context(Job(*enter, "timeout", 600, *daemon, "-D", env=env))
            for enter, *daemon in daemons
        ]

        def is_up():
            assert all(job.process.poll() is None for job in jobs), [job.output for job in jobs]
            return on_first("sinfo", "-h", "-o", "%D %t").out == "2 idle\n"

        wait_for(is_up, 60)
        yield on_first


def test_workers_of_srun_join_across_two_nodes(slurm, run, by_horovodrun):
    train = ["python", ROOT / "jobs/train.py", run, "--force"]
    done = slurm("srun", "--nodes", 2, "--kill-on-bad-exit", *train)
    assert done.code == 0 and "workers: 2" in done.err, done.err
    np.testing.assert_array_equal(vectors(run), by_horovodrun)


def test_a_shell_of_slurms_is_one_process_and_its_steps_are_groups(slurm, tmp_path):
    ask, typed = tmp_path / "ask.py", tmp_path / "typed"
    ask.write_text(
        "from upl_dist._base.launcher import read_launch\n"
        "print('place %d of %d' % read_launch()[1:3])"
    )
    typed.write_text(f"python {ask}; srun --overlap python {ask}")
    done = slurm("script", "-qec", f"srun --nodes 2 --pty bash {typed}", "/dev/null")
    places = sorted(re.findall(r"place (\d of \d)", done.out))
    assert places == ["0 of 1", "0 of 2", "1 of 2"], done
