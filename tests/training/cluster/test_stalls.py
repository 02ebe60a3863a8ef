import sys

import pytest

from tests.processes import Job
from tests.support import shell

LIMIT = {"HOROVOD_STALL_SHUTDOWN_TIME_SECONDS": "6", "HOROVOD_STALL_CHECK_TIME_SECONDS": "1"}
SLOWED = """
import os, sys, time
from upl_dist._store.folder import Folder
from upl_dist.cli import main

def write(folder, name, *more, original=Folder.write, **options):
    if os.environ["HOROVOD_RANK"] == sys.argv[1] and "checkpoints/train/000001" in name:
        time.sleep(float(sys.argv[2]))
    return original(folder, name, *more, **options)

Folder.write = write
main(["train", sys.argv[3], "--force"])
"""
WATCHED = """
import ctypes, threading, time
from upl_dist import _watchdog

def beat():
    _watchdog.ignore_this_thread()
    while not time.sleep(0.01):
        _watchdog.alive()

threading.Thread(target=beat, daemon=True).start()
with _watchdog.watched(0.5, "worker 3"):
    {}
time.sleep(1.5)
"""


@pytest.mark.parametrize(
    ("block", "code", "words"),
    [
        ("time.sleep(60)", 1, "error: worker 3 has made no progress for 0.5 seconds"),
        ("ctypes.PyDLL(None).sleep(60)", 1, "Timeout"),  # It holds the interpreter's lock.
        ("with _watchdog.waiting(): time.sleep(1.2)", 0, ""),
        ("for _ in range(60): time.sleep(0.02), _watchdog.alive()", 0, ""),
    ],
    ids=["stuck", "stuck in C", "waiting", "slow"],
)
def test_only_a_process_without_progress_is_ended(block, code, words):
    done = shell(sys.executable, "-c", WATCHED.format(block), timeout=50)
    assert done.code == code and words in done.err


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_a_worker_that_is_stuck_in_python_ends_the_job(run, rank):
    with Job("horovodrun", "-np", 2, "python", "-c", SLOWED, rank, 9999, run, env=LIMIT) as job:
        assert job.ends(120) != 0
        assert f"worker {rank} has made no progress" in job.output and "in write" in job.output
        assert f"worker {1 - rank} has made no" not in job.output


@pytest.mark.slow
def test_a_checkpoint_may_take_longer_than_a_stall(run):
    """The leader's two files of users take 8 seconds together, and the limit is 6."""
    done = shell("horovodrun", "-np", 2, "python", "-c", SLOWED, 0, 4, run, env=LIMIT)
    assert done.code == 0, done.err
