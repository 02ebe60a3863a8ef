"""Pods of an Indexed Job: processes on two hosts without ssh, started as our manifest says."""

import contextlib
import copy
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks.hosts import ADDRESSES
from tests.processes import Job
from tests.support import ROOT, sets, shell, vectors

pytestmark = pytest.mark.slow

JOB, POLICY = yaml.safe_load_all((ROOT / "deploy/kubernetes-job.yaml").read_text())
[CONTAINER] = JOB["spec"]["template"]["spec"]["containers"]


def pod(enter, index, run, *more, **env):
    given = {entry["name"]: entry["value"] for entry in CONTAINER["env"]}
    given |= {"JOB_COMPLETION_INDEX": str(index), "HOROVOD_SIZE": "2", **env}
    command = [run if "://" in word else word for word in CONTAINER["command"]]
    return Job(*enter, *command, "--force", "--set", "train.threads=1", *more, env=given)


def listening(enter):
    lines = shell(*enter, "ss", "-Hltn", check=True).out.splitlines()
    return {line.split()[3].partition(":")[0] for line in lines}


def test_the_manifest_fits_kubernetes_own_schema():
    from kubernetes_validate import ValidationError, validate

    for release in ("1.31", "1.37"):
        for document in (JOB, POLICY):
            assert validate(document, release, strict=True).startswith(release)
    misspelt = copy.deepcopy(JOB)
    misspelt["spec"]["completionsMode"] = misspelt["spec"].pop("completionMode")
    with pytest.raises(ValidationError):
        validate(misspelt, "1.37", strict=True)
    size = next(entry["value"] for entry in CONTAINER["env"] if entry["name"] == "HOROVOD_SIZE")
    assert int(size) == JOB["spec"]["completions"] == JOB["spec"]["parallelism"]
    [mount], [volume] = CONTAINER["volumeMounts"], JOB["spec"]["template"]["spec"]["volumes"]
    assert (mount["mountPath"], mount["name"]) == ("/dev/shm", volume["name"])
    assert volume["emptyDir"]["medium"] == "Memory"


def test_pods_join_after_an_attempt_that_left_its_address(namespaces, run, by_horovodrun):
    # As behind a firewall, the two meet and cannot connect.
    blocking = ["ip", "route", "add", "prohibit", ADDRESSES[0]]
    shell(*namespaces[1], *blocking, check=True)
    with contextlib.ExitStack() as stack:
        first, second = (
            stack.enter_context(pod(enter, index, run)) for index, enter in enumerate(namespaces)
        )
        assert second.ends(120) == 1 and f"Cannot reach worker 0 at {ADDRESSES[0]}" in second.output
        assert listening(namespaces[0]) == {ADDRESSES[0]}
    shell(*namespaces[1], "ip", "route", "del", *blocking[3:], check=True)
    assert any(
        ADDRESSES[0] in file.read_text() for file in Path(run.uri).glob(".rendezvous*/call*")
    )

    with contextlib.ExitStack() as stack:
        second = stack.enter_context(pod(namespaces[1], 1, run))
        first = stack.enter_context(pod(namespaces[0], 0, run))
        assert [first.ends(120), second.ends(120)] == [0, 0], first.output + second.output
    np.testing.assert_array_equal(vectors(run), by_horovodrun)
    assert not list(Path(run.uri).glob(".rendezvous*"))


def test_no_port_stays_open_and_a_lost_pod_ends_the_other(namespaces, run):
    endless = sets({"train.epochs": 10**6, "train.patience": 0})

    with contextlib.ExitStack() as stack:
        first, second = (
            stack.enter_context(pod(enter, n, run, *endless)) for n, enter in enumerate(namespaces)
        )
        first.until(lambda: "epoch 1," in first.output)
        assert not any(map(listening, namespaces))
        second.process.kill()
        assert first.ends(60) == 1 and "Lost contact" in first.output
