"""Mounts on which `flock` does not reach the other host."""

import errno
import fcntl
import shutil
import sys

import pytest

from tests.support import shell
from upl_dist._base.errors import RunLocked
from upl_dist._store import lock
from upl_dist._store.folder import Folder

DIES = """
import os, sys
from upl_dist._store.folder import Folder
from upl_dist._store.lock import hold_lock

with hold_lock(Folder.at(sys.argv[1])):
    os._exit(0)
"""


def unsupported(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    (tmp_path / "run").mkdir()
    return Folder.at(tmp_path / "run")


@pytest.mark.parametrize("flock", [lambda *_: None, unsupported], ids=["local", "missing"])
@pytest.mark.parametrize("host", [lock.identify_machine(), "another"], ids=["one host", "two"])
def test_a_second_job_is_refused_without_flocks_help(folder, monkeypatch, flock, host):
    monkeypatch.setattr(fcntl, "flock", flock)
    with lock.hold_lock(folder):
        monkeypatch.setattr(lock, "identify_machine", lambda: host)
        with pytest.raises(RunLocked, match="Another job"), lock.hold_lock(folder):
            pass
    with lock.hold_lock(folder):
        assert folder.listing() == {}


@pytest.mark.parametrize(
    ("host", "beats"), [(lock.identify_machine(), 0), ("another", 10)], ids=["same", "other"]
)
def test_a_dead_jobs_lease_is_outwaited_only_from_another_host(folder, monkeypatch, host, beats):
    assert shell(sys.executable, "-c", DIES, folder).code == 0 and folder.exists(".lease")
    waits = []
    monkeypatch.setattr(lock, "identify_machine", lambda: host)
    monkeypatch.setattr(lock.time, "sleep", waits.append)
    with lock.hold_lock(folder):
        assert waits.count(lock.HEARTBEAT_SECONDS) == beats


def test_a_copy_of_a_locked_run_is_free(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 2)
    waits = []
    with lock.hold_lock(folder):
        copy = Folder.at(shutil.copytree(folder.uri, tmp_path / "copy"))
        monkeypatch.setattr(lock.time, "sleep", waits.append)
        with lock.hold_lock(copy):
            assert 2 not in waits


def test_a_mount_that_cannot_append_can_be_locked(folder, monkeypatch):
    """As a volume of Databricks cannot."""

    def open_unless_appending(path, mode="r"):
        return unsupported() if {"a", "+"} & set(mode) else open(path, mode)

    monkeypatch.setattr(lock, "open", open_unless_appending, raising=False)
    with lock.hold_lock(folder):
        assert lock.find_writer(folder)
