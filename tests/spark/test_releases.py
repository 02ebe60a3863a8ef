"""Another release of Spark, as a cluster has it: outside our environment."""

import sys

import pytest

from tests.support import QUICK, ROOT, contents, make_run, sets, shell

pytestmark = pytest.mark.slow

SETTINGS = {"input.min_user_clicks": 5, "input.min_item_clicks": 15}
FOLDERS = ("users", "items", "clicks", "pairs")


@pytest.mark.parametrize("release", ["3.5", "4.0"])
def test_an_older_spark_writes_the_same_shards(spark, spark_home, log, tmp_path, release):
    pip, home = [sys.executable, "-m", "pip", "install"], spark_home(release)
    planned = shell(*pip, "--dry-run", "--editable", ROOT, env={"PYTHONPATH": str(home.parent)})
    assert "pyspark" not in planned.out.partition("Would install")[2] != ""

    env = {"SPARK_HOME": str(home)}
    version = "import upl_dist._spark, pyspark; print(pyspark.__version__)"
    assert shell(sys.executable, "-c", version, env=env).out.startswith(release)
    done = shell("upl", "run", log, "--out", tmp_path / "run", *sets(QUICK | SETTINGS), env=env)
    assert done.code == 0 and "too_few_clicks" in done.err, done.err
    newest = make_run(log, tmp_path / "newest", SETTINGS)
    assert contents(tmp_path / "run", *FOLDERS) == contents(newest, *FOLDERS)
    submit = [ROOT / "jobs/recommend.py", newest, "--out", tmp_path / "lists"]
    done = shell("spark-submit", *submit, env=env | {"PYSPARK_PYTHON": sys.executable})
    assert done.code == 0 and f"Running Spark version {release}" in done.err + done.out, done.err
