"""Barrier tasks in this process's own session. test_standalone.py has a cluster's."""

import logging
import re
import threading

import psutil
import pytest

from tests.processes import wait_for
from tests.support import QUICK, sets, table
from upl_dist._base.errors import JobFailed, UplError
from upl_dist._config import override
from upl_dist._spark.session.opening import shorten_errors
from upl_dist._spark.workers import barrier, executors
from upl_dist._spark.workers.barrier import BarrierGroup

ENDLESS = {"train.epochs": 10**6, "train.patience": 0}


def fit(group, run, changes):
    config = override(run.config(), changes)
    with shorten_errors():
        group.fit(run, config, run.plan("train", config))


def workers():
    found = []
    for process in psutil.Process().children(recursive=True):
        try:
            if "upl_dist._training.cluster" in process.cmdline():
                found.append(process)
        except psutil.Error:
            continue
    return found


def once(condition, act):
    threading.Thread(target=lambda: wait_for(condition) and act(), daemon=True).start()


def test_a_worker_on_an_executor_reports_to_the_driver_and_candidates_follow(
    upl, run, log, tmp_path
):
    settings = QUICK | {"pairs.explain": True, "train.loss": "softmax", "train.l2": 0.1}
    lists = ["--candidates", tmp_path / "lists", "--k", 3]
    done = upl("run", log, "--out", run, "--spark", *lists, *sets(settings))
    assert done.code == 0, done.err
    assert "warning: train.l2 has no effect" in done.err and "train: epoch 2" in done.err
    assert len(table(tmp_path, "lists")) == 3 * len(table(run, "users"))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--spark", "--workers", 999], r"Spark has \d+ for 999. Give it --master local\[999\]"),
        (["--spark", "--workers", 2, "--min-workers", 3], "from 1 to their number, 2, not 3"),
        (["--candidates", "taken"], "holds no earlier recommendations"),
        (["--candidates", "run"], "cannot hold both"),
    ],
)
def test_a_mistake_is_named_before_any_work(upl, spark, log, tmp_path, monkeypatch, options, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("mine")
    done = upl("run", log, "--out", "run", *options)
    assert done.code == 2 and re.search(said, done.err) and not (tmp_path / "run").exists()


def test_a_worker_that_is_always_killed_is_given_up(spark, run, monkeypatch):
    monkeypatch.setattr(barrier, "_SECONDS_TO_SETTLE", 0)
    killed = []

    def kill_four():
        while len(killed) < 4:
            killed.append(wait_for(lambda: set(workers()) - set(killed)).pop())
            killed[-1].kill()

    threading.Thread(target=kill_four, daemon=True).start()
    with pytest.raises(JobFailed, match=r"4 attempts in a row.*killed by SIGKILL.*memoryOverhead"):
        fit(BarrierGroup(spark, 1, 1), run, ENDLESS)


@pytest.mark.slow
def test_a_cancelled_job_is_not_tried_again(spark, run, caplog):
    caplog.set_level(logging.INFO, "upl_dist")
    once(lambda: "epoch 1," in caplog.text, spark.sparkContext.cancelAllJobs)
    with pytest.raises(UplError, match="cancelled"):
        fit(BarrierGroup(spark, 1, 1), run, ENDLESS)
    assert "trying again" not in caplog.text
    wait_for(lambda: not workers(), 30)


@pytest.mark.slow
def test_a_group_does_not_go_on_below_its_minimum(spark, run, monkeypatch):
    group = BarrierGroup(spark, 2, 2)

    def lose_a_slot():
        for module in (barrier, executors):
            monkeypatch.setattr(module, "count_slots", lambda _: 1)

    once(lambda: len(workers()) == 2, lose_a_slot)
    with pytest.raises(JobFailed, match="slots left for 1 of 2 workers, and the minimum is 2"):
        fit(group, run, ENDLESS)
    wait_for(lambda: not workers(), 30)


@pytest.mark.slow
def test_the_last_words_of_a_worker_that_crashes_reach_the_driver(spark, run, monkeypatch):
    monkeypatch.setattr(barrier, "_USUAL_ATTEMPTS", 1)
    config = run.config()
    unheard_of = config.model_copy(update={"method": "unheard of"})
    with pytest.raises(JobFailed, match=r"(?s)Worker 0 on \S+ failed.*ValidationError.*method"):
        BarrierGroup(spark, 1, 1).fit(run, unheard_of, run.plan("train", config))


@pytest.mark.slow
def test_a_share_of_a_gpu_is_refused_where_nccl_would_refuse_it(spark, monkeypatch):
    def give_each_task(amount):
        conf = spark.sparkContext.getConf().set("spark.task.resource.gpu.amount", amount)
        monkeypatch.setattr(spark.sparkContext, "getConf", lambda: conf)

    give_each_task("0.5")
    BarrierGroup(spark, 2, 2)
    monkeypatch.setattr("upl_dist._spark.workers.executors._has_nccl", lambda _: True)
    with pytest.raises(UplError, match=r"amount=0\.5, Spark may give two workers one GPU"):
        BarrierGroup(spark, 2, 2)
    BarrierGroup(spark, 1, 1)
    give_each_task("1")
    BarrierGroup(spark, 2, 2)
