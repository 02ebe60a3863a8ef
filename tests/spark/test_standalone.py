"""One job from a log to candidates, with its workers on the executors of a real cluster."""

import contextlib
import json
import re
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.processes import wait_for
from tests.spark.standalone import GPUS, Standalone
from tests.support import QUICK, ROOT, make_run, sets, shell, table, vectors
from upl_dist import load

pytestmark = pytest.mark.slow

WORKER, EXECUTOR = "upl_dist._training.cluster", "CoarseGrainedExecutorBackend"
# Each executor then has one slot.
BY_GPU = {"spark.executor.resource.gpu.amount": 1, "spark.task.resource.gpu.amount": 1}
BY_CORES = {"spark.task.cpus": 2}

SESSIONS = """
import json, logging, sys
from pyspark.sql import SparkSession
import upl_dist

log, cases = sys.argv[1], json.loads(sys.argv[2])
logging.basicConfig(level=logging.INFO, format="%(name)s says %(message)s")
for out, workers, config, settings in cases:
    with SparkSession.builder.config(map=settings).getOrCreate() as spark:
        try:
            upl_dist.run(log, out, config, workers=workers)
        except upl_dist.UplError as error:
            print(f"{out} raised {error.exit_code}: {error}")
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Standalone(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="module")
def by_five_jobs(spark, log, tmp_path_factory):
    run = make_run(log, tmp_path_factory.mktemp("five") / "run")
    two = ["horovodrun", "-np", 2, "python"]
    for *start, job in ([*two, "relevance"], ["python", "pairs"], [*two, "train"]):
        done = shell(*start, ROOT / f"jobs/{job}.py", run, "--force")
        assert done.code == 0, done.err
    return vectors(run)


@pytest.mark.parametrize("release", ["3.5", None])
def test_one_job_gives_horovodruns_model(request, spark_home, by_five_jobs, log, tmp_path, release):
    out, lists = tmp_path / "run", ["--candidates", tmp_path / "lists", "--k", 7]
    with contextlib.ExitStack() as stack:
        cluster = (
            stack.enter_context(Standalone(tmp_path, spark_home(release)))
            if release
            else request.getfixturevalue("cluster")
        )
        arguments = [log, "--out", out, "--workers", 2, *lists, *sets(QUICK)]
        job = stack.enter_context(cluster.submit("jobs/run.py", *arguments, settings=BY_CORES))
        job.until(lambda: all(cluster.processes(WORKER, [worker]) for worker in cluster.workers))
        assert job.ends(400) == 0, job.output
        assert f"Running Spark version {release or ''}" in job.output
        assert "train: fused step; workers: 2, threads each: 1" in job.output
        assert re.findall(r"^train: epoch (\d)", job.output, re.MULTILINE) == list("1234")
    np.testing.assert_array_equal(vectors(out), by_five_jobs)
    users = table(out, "users")["id"]
    assert table(tmp_path, "lists").to_pylist() == load(out).recommend(users, k=7).to_pylist()
    assert not (out / ".scratch").exists()


def test_what_the_executors_lack_is_one_line_before_any_work(cluster, log, tmp_path):
    def python_without(name):
        venv.create(tmp_path / name, symlinks=True)
        site = Path(sysconfig.get_path("purelib"))
        for entry in site.iterdir():
            if not entry.name.startswith(name):
                (tmp_path / name / site.relative_to(sys.prefix) / entry.name).symlink_to(entry)
        ours = {"spark.pyspark.driver.python": sys.executable}
        return ours | {"spark.pyspark.python": tmp_path / name / "bin/python"}

    dynamic = {f"spark.dynamicAllocation.{key}enabled": "true" for key in ("", "shuffleTracking.")}
    brief = {"spark.scheduler.maxRegisteredResourcesWaitingTime": "1s"}
    for workers, settings, said in (
        (5, brief, r"Spark has \d for 5\. Add executors"),
        (2, dynamic, "spark.dynamicAllocation.enabled=false"),
        (2, {"spark.executor.pyspark.memory": "4g"}, "Unset spark.executor.pyspark.memory"),
        (2, python_without("tensorflow"), "has no TensorFlow. .*upl pack"),
        (2, python_without("horovod"), "has no Horovod .*upl pack"),
    ):
        arguments = [log, "--out", tmp_path / "run", "--workers", workers]
        with cluster.submit("jobs/run.py", *arguments, settings=settings) as job:
            assert job.ends(120) == 2, job.output
            assert re.search(f"^error: .*{said}", job.output, re.MULTILINE), job.output
            assert "Traceback" not in job.output and not (tmp_path / "run").exists()


def test_python_trains_on_a_sessions_executors_or_else_on_the_driver(cluster, run, log, tmp_path):
    (tmp_path / "sessions.py").write_text(SESSIONS)
    config = QUICK | {"pairs.explain": True, "train.dim": 8}
    diverging = config | {
        "train.learning_rate": 1e30,
    }
    dynamic = {f"spark.dynamicAllocation.{key}enabled": "true" for key in ("", "shuffleTracking.")}
    cases = [(run.uri, 2, diverging, BY_CORES), (run.uri, 2, config, dynamic)]
    with cluster.submit(tmp_path / "sessions.py", log, json.dumps(cases)) as job:
        job.until(lambda: len(cluster.processes(WORKER)) == 2)
        assert job.ends(400) == 0, job.output
        first, second = job.output.split(f"{run.uri} raised 3: ")
    assert "says train: fused step; workers: 2" in first and "trying again" not in first
    assert "allocation" in second and "the workers run on the driver" in second
    assert run.completed("train").summary.workers == 2


def test_lost_executors_cost_no_epoch_and_leave_no_worker(cluster, run, log):
    """It ends one of the cluster's workers, and so comes last."""
    settings = QUICK | {"pairs.explain": True, "train.epochs": 10**6, "train.patience": 0}
    del settings["train.threads"]
    spark = BY_GPU | BY_CORES | {"spark.scheduler.maxRegisteredResourcesWaitingTime": "25s"}
    arguments = [log, "--out", run, "--workers", 2, *sets(settings)]

    def epochs():
        return [int(n) for n in re.findall(r"^train: epoch (\d+)", job.output, re.MULTILINE)]

    def training_again(attempt):
        job.until(lambda: job.output.count("train: the step is") == attempt)
        before = len(epochs())
        job.until(lambda: len(epochs()) > before + 2)
        return cluster.processes(WORKER)

    with cluster.submit("jobs/run.py", *arguments, settings=spark) as job:
        first = training_again(1)
        assert sorted(worker.environ()["CUDA_VISIBLE_DEVICES"] for worker in first) == list(GPUS)
        cluster.processes(EXECUTOR)[0].kill()
        second = training_again(2)
        assert len(second) == 2 and not set(first) & set(second)

        for name in ("deploy.worker.Worker", EXECUTOR):
            for process in cluster.processes(name, cluster.workers[:1]):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        [last] = training_again(3)
        assert last not in second and "going on with 1 of 2 workers" in job.output
        assert re.findall(r"workers: (\d), threads each: 2", job.output) == list("221")
        assert job.output.count("resuming in epoch") == 2 and "executor was lost" in job.output
        assert set(np.diff(epochs())) <= {0, 1}
    wait_for(lambda: not cluster.processes(WORKER), 60)
