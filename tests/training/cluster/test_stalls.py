"""The tests make the watchdog's ticks themselves, so a busy machine changes no outcome."""

import sys

import pytest

from tests.processes import Job, wait_for
from tests.support import HOROVODRUN, shell

# No tick of the real clock comes within a test.
LIMIT = {"HOROVOD_STALL_SHUTDOWN_TIME_SECONDS": "36000"}
# Each file of one worker's first checkpoint takes some ticks. The other's pass while it waits.
SLOWED = """
import os, sys, threading, time
from upl_dist._base import watchdog
from upl_dist._store.folder import Folder
from upl_dist.cli import main

watchdogs = []

def tick_while_waiting():
    ticked_at = None
    while not time.sleep(0.001):
        # A real tick is seconds long, and so holds many of Horovod's cycles.
        count = watchdog._Signs.waiting and watchdog._Signs.count_answers
        if count and count() != ticked_at:
            watchdogs[0].tick()
            ticked_at = count()

def start(watchdog, *more, original=watchdog.Watchdog.__init__):
    original(watchdog, *more)
    watchdogs.append(watchdog)
    if os.environ["HOROVOD_RANK"] != sys.argv[1]:
        threading.Thread(target=tick_while_waiting, daemon=True).start()

def write(folder, name, *more, original=Folder.write, **options):
    if os.environ["HOROVOD_RANK"] == sys.argv[1] and "checkpoints/train/000001" in name:
        for _ in range(int(sys.argv[2])):
            time.sleep(0.02)
            watchdogs[0].tick()
    return original(folder, name, *more, **options)

watchdog.Watchdog.__init__, Folder.write = start, write
main(["train", sys.argv[3], "--force"])
"""
# A frozen worker keeps its sockets open, so Horovod's thread blocks, as it does in NCCL.
FROZEN = """
import os, signal, threading, time
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._base.watchdog import Watchdog

group = ProcessGroup(1)
group.total([1])
if group.rank:
    os.kill(os.getpid(), signal.SIGSTOP)
watchdog = Watchdog(1, "worker 0")

def tick():
    while not time.sleep(0.02):
        watchdog.tick()

threading.Thread(target=tick, daemon=True).start()
group.total([1])
"""
WATCHED = """
import ctypes, threading, time
from upl_dist._base.watchdog import *

def beat():
    ignore_this_thread()
    note_progress()

def pass_ticks(ticks):
    for _ in range(ticks):
        background = threading.Thread(target=beat)
        background.start(), background.join()
        watchdog.tick()

watchdog = Watchdog(0.1, "worker 3")
"""


@pytest.mark.parametrize(
    ("program", "code", "words"),
    [
        ("pass_ticks(TICKS)", 1, "error: worker 3 has made no progress for 0.1 seconds"),
        ("pass_ticks(TICKS - 1)", 0, ""),
        ("with excuse_wait(): pass_ticks(3 * TICKS)", 0, ""),
        ("with excuse_wait(iter(range(999)).__next__): pass_ticks(3 * TICKS)", 0, ""),
        ("with excuse_wait(lambda: 7): pass_ticks(TICKS + 1)", 1, "not heard from every other"),
        ("for _ in range(3): pass_ticks(TICKS - 1), note_progress()", 0, ""),
        ("watchdog.arm(), ctypes.PyDLL(None).sleep(600)", 1, "Timeout"),  # It holds the GIL.
        # On the real clock, either of the two ways may end it first. Both show where it stood.
        ("with watch_progress(0.1, 'worker 3'): time.sleep(600)", 1, 'File "<string>", line'),
    ],
    ids=[
        "stuck",
        "nearly",
        "waiting",
        "answered",
        "unanswered",
        "slow",
        "stuck in C",
        "by the clock",
    ],
)
def test_only_a_process_without_progress_is_ended(program, code, words):
    done = shell(sys.executable, "-c", WATCHED + program, timeout=300)
    assert done.code == code and words in done.err


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_a_worker_that_is_stuck_in_python_ends_the_job(run, rank):
    with Job(*HOROVODRUN, "-np", 2, "python", "-c", SLOWED, rank, 9999, run, env=LIMIT) as job:
        assert job.ends(300) != 0
        assert f"worker {rank} has made no progress" in job.output and "in write" in job.output
        assert f"worker {1 - rank} has made no" not in job.output


@pytest.mark.slow
def test_a_checkpoint_may_take_longer_than_a_stall(run):
    """Each of the leader's two files of users takes 15 ticks, and the limit is 20."""
    done = shell(*HOROVODRUN, "-np", 2, "python", "-c", SLOWED, 0, 15, run, env=LIMIT)
    assert done.code == 0, done.err


@pytest.mark.slow
def test_a_wait_for_a_worker_that_no_longer_answers_is_not_excused():
    with Job(*HOROVODRUN, "-np", 2, "python", "-c", FROZEN, env=LIMIT) as job:
        wait_for(lambda: "worker 0 has not heard from every other worker" in job.output)
