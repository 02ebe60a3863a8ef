import shutil
import sys
from pathlib import Path

import pytest

from tests.processes import Job
from tests.support import JVM_OPTIONS, QUICK, ROOT, contents, make_run, sets, table
from upl_dist import load

pytestmark = pytest.mark.slow

SETTINGS = {"method": "upl", "split.buckets": 48, "pairs.negatives": 40}
SETTINGS |= {"input.min_user_clicks": 5, "input.min_item_clicks": 15}


def submit(script, *arguments, **options):
    import pyspark

    cluster = ["--master", "local-cluster[2,1,1024]", "--conf", "spark.ui.enabled=false"]
    env = {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "JAVA_TOOL_OPTIONS": JVM_OPTIONS,  # For the executors.
    }
    return Job("spark-submit", *cluster, ROOT / "jobs" / script, *arguments, env=env, **options)


def kill_an_executor_once(job, moment):
    def executors():
        return job.processes(
            lambda p: any("CoarseGrainedExecutorBackend" in word for word in p.cmdline())
        )

    job.until(lambda: len(executors()) == 2)
    victim = executors()[0]
    job.until(moment)
    victim.kill()
    assert job.ends(240) == 0, job.output
    assert "Lost executor" in job.output


def test_separate_executors_give_the_same_shards_though_one_is_killed(spark, log, tmp_path):
    local, out = make_run(log, tmp_path / "local", SETTINGS), tmp_path / "cluster"
    with submit("prepare.py", log, "--out", out, *sets(QUICK | SETTINGS)) as job:
        # By then the rare users and items have been dropped, pass by pass.
        kill_an_executor_once(job, lambda: "too_few_clicks" in job.output)
    assert local.completed("prepare").summary == type(local).open(out).completed("prepare").summary
    shutil.copytree(f"{local}/relevance", out / "relevance")
    shutil.copy(f"{local}/manifests/relevance.json", out / "manifests")
    with submit("pairs.py", out) as job:
        kill_an_executor_once(job, lambda: any(out.glob("pairs/*.parquet")))
    folders = ("users", "items", "clicks", "pairs")
    visible = {name: data for name, data in contents(out, *folders).items() if "/." not in name}
    assert visible == contents(local, *folders)
    with submit("recommend.py", local, "--out", tmp_path / "lists") as job:
        assert job.ends(240) == 0, job.output
    users = table(local, "users")["id"]
    assert table(tmp_path, "lists").to_pylist() == load(local.uri).recommend(users).to_pylist()


def test_a_run_folder_that_executors_cannot_see_is_refused_first(log, tmp_path):
    # Each process finds its own working directory there, as each host finds its own disk.
    with submit("prepare.py", log, "--out", "/proc/self/cwd/run", cwd=tmp_path) as job:
        assert job.ends(240) == 2 and "cannot see /proc/self/cwd/run" in job.output
        assert "rows read" not in job.output
    assert {path.name for path in (tmp_path / "run").iterdir()} == {"run.json", ".lock"}
