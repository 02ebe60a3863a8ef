import contextlib
import logging
import shutil
import sys
from functools import cache

import pytest
from hypothesis import settings

from benchmarks.hosts import NoNamespaces, two_hosts
from tests.support import ROOT, Outcome, make_run, shell, vectors
from upl_dist._experiments.world import World
from upl_dist._store.run import Run
from upl_dist.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark():
    from upl_dist._spark.session.opening import open_spark_session

    with open_spark_session() as session:
        session.conf.set("spark.sql.shuffle.partitions", 2)
        yield session


@pytest.fixture(scope="session")
def real_data():
    data = ROOT.parent / "shared" / "data"
    if not data.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return data


@pytest.fixture(scope="session")
def world():
    return World.generate(seed=1, users=600, items=120)


@pytest.fixture(scope="session")
def log(world, tmp_path_factory):
    return world.write_log(tmp_path_factory.mktemp("log") / "clicks.csv")


@pytest.fixture(scope="session")
def trained(spark, log, tmp_path_factory):
    """A finished UPL run. Tests that change it take `run` instead."""
    return make_run(log, tmp_path_factory.mktemp("trained") / "run", {"pairs.explain": True})


@pytest.fixture(scope="session")
def by_horovodrun(trained, tmp_path_factory):
    """The vectors of `trained`, when two workers of horovodrun train its ranker again."""
    run = shutil.copytree(trained.uri, tmp_path_factory.mktemp("horovodrun") / "run")
    done = shell("horovodrun", "-np", 2, sys.executable, ROOT / "jobs/train.py", run, "--force")
    assert done.code == 0, done.err
    return vectors(run)


@pytest.fixture(scope="session")
def spark_home(tmp_path_factory):
    """Gives the folder of a release of Spark, as a cluster has it: outside our environment."""

    @cache
    def installed(release):
        site = tmp_path_factory.mktemp("spark")
        pip = [sys.executable, "-m", "pip", "install", "--target", site]
        done = shell(*pip, f"pyspark=={release}.*", timeout=1200)
        assert done.code == 0, done.err
        return site / "pyspark"

    return installed


@pytest.fixture
def namespaces():
    """The commands that enter each of two hosts."""
    with contextlib.ExitStack() as stack:
        try:
            entering = stack.enter_context(two_hosts())
        except NoNamespaces as error:
            pytest.skip(error.message)
        yield entering


@pytest.fixture
def run(trained, tmp_path):
    return Run.open(shutil.copytree(trained.uri, tmp_path / "run"))


@pytest.fixture(autouse=True)
def _plain_logger():
    yield
    logger = logging.getLogger("upl_dist")
    logger.handlers, logger.propagate, logger.level = [], True, logging.NOTSET


@pytest.fixture
def upl(capfd):
    """Runs the command in this process, where it shares the Spark session."""

    def call(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return Outcome(stop.value.code, *capfd.readouterr())

    return call
