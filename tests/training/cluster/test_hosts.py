"""Training under horovodrun on two hosts, with ssh between them."""

import contextlib
import os
import shutil
import sys

import pytest

from benchmarks.hosts import ADDRESSES
from tests.processes import Job, wait_for
from tests.support import ENV, ROOT, sets, shell
from upl_dist._store.model import StoredModel

pytestmark = pytest.mark.slow


@pytest.fixture
def hosts(namespaces, tmp_path):
    """Yields the command that enters the first host, and the environment for its ssh."""
    if not (sshd := shutil.which("sshd", path="/usr/sbin")):
        pytest.skip("needs sshd")
    with contextlib.ExitStack() as stack:
        first, second = namespaces
        key = tmp_path / "key"
        shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key, check=True)
        os.makedirs("/run/sshd", exist_ok=True)
        options = [
            f"AuthorizedKeysFile={key}.pub",
            "StrictModes=no",
            "PidFile=none",
            f"ListenAddress={ADDRESSES[1]}",
        ]
        serve = [
            sshd,
            "-D",
            "-e",
            "-f",
            "/dev/null",
            "-h",
            key,
            *(f"-o{option}" for option in options),
        ]
        server = stack.enter_context(Job(*second, *serve))
        wait_for(lambda: "listening" in server.output, 20)
        ssh = tmp_path / "ssh"
        client = f"{shutil.which('ssh')} -F none -i {key} -o UserKnownHostsFile=/dev/null"
        ssh.write_text(f'#!/bin/sh\nexec {client} "$@"\n')
        ssh.chmod(0o755)
        yield first, {"PATH": f"{tmp_path}:{ENV['PATH']}"}


def test_horovodrun_trains_across_two_hosts(hosts, run, trained, world):
    enter, env = hosts
    places = [
        "-np",
        2,
        "-H",
        ",".join(f"{address}:1" for address in ADDRESSES),
        "--network-interface",
        "link0",
    ]
    done = shell(
        *enter,
        "horovodrun",
        *places,
        sys.executable,
        ROOT / "jobs/train.py",
        run,
        "--force",
        env=env,
    )
    assert done.code == 0, done.err
    ours, alone = StoredModel(run), StoredModel(trained)
    assert ours.summary.workers == 2
    # Each run chooses its own point of the dial, so they are compared at the same one.
    qualities = [world.quality(world.scores(model.with_debias(1))) for model in (ours, alone)]
    assert qualities[0] == pytest.approx(qualities[1], rel=0.05)


def test_workers_on_another_host_do_not_outlive_horovodrun(hosts, run):
    enter, env = hosts
    places = ["-np", 2, "-H", f"{ADDRESSES[1]}:2", "--network-interface", "link0"]
    endless = sets({"train.epochs": 10**6, "train.patience": 0})
    # Without a line to print, they would never notice that their output has nowhere to go.
    script = f"exec {sys.executable} {ROOT}/jobs/train.py {run} {' '.join(endless)} 2> /dev/null"
    with Job(*enter, "horovodrun", *places, "sh", "-c", script, env=env) as job:
        job.until(lambda: run.exists("checkpoints/train/latest.json"))
        job.process.kill()
        job.ends(30)
        assert shell("upl", "train", run).code == 0
