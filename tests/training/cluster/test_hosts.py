"""Two hosts made of network namespaces, joined by a private link and reachable by nothing else."""

import contextlib
import os
import shutil
import sys

import pytest

from tests.processes import Job, wait_for
from tests.support import ENV, ROOT, sets, shell
from upl_dist._store.model import StoredModel

pytestmark = pytest.mark.slow

ADDRESSES = ("10.213.0.1", "10.213.0.2")


def entering(namespace):
    """As on Debian, a host's own name leads to loopback, where no other host can follow."""
    named = ["unshare", "--uts", "sh", "-c", 'hostname 127.0.1.1 && exec "$@"', "sh"]
    return ["ip", "netns", "exec", namespace, *named]


@pytest.fixture
def hosts(tmp_path):
    """Yields the command that enters the first host, and the environment for its ssh."""
    sshd = shutil.which("sshd", path="/usr/sbin")
    names = [f"upl-{os.getpid()}-{n}" for n in (1, 2)]
    if not sshd or not shutil.which("ip") or shell("ip", "netns", "add", names[0]).code:
        pytest.skip("needs sshd and the right to make network namespaces")
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.callback(shell, "ip", "netns", "delete", name)
        steps = [
            f"netns add {names[1]}",
            f"link add link0 netns {names[0]} type veth peer name link0 netns {names[1]}",
        ]
        for name, address in zip(names, ADDRESSES, strict=True):
            steps += [f"-n {name} address add {address}/24 dev link0"]
            steps += [f"-n {name} link set {link} up" for link in ("link0", "lo")]
        for step in steps:
            if (done := shell("ip", *step.split())).code:
                pytest.skip(f"cannot link network namespaces: {done.err}")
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
        server = stack.enter_context(Job(*entering(names[1]), *serve))
        wait_for(lambda: "listening" in server.output, 20)
        ssh = tmp_path / "ssh"
        client = f"{shutil.which('ssh')} -F none -i {key} -o UserKnownHostsFile=/dev/null"
        ssh.write_text(f'#!/bin/sh\nexec {client} "$@"\n')
        ssh.chmod(0o755)
        yield entering(names[0]), {"PATH": f"{tmp_path}:{ENV['PATH']}"}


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
    assert world.quality(world.scores(ours)) == pytest.approx(
        world.quality(world.scores(alone)), rel=0.05
    )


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
