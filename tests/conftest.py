import logging
import shutil

import pytest
from hypothesis import settings

from tests.support import ROOT, Outcome, make_run
from upl_dist._experiments.world import World
from upl_dist._store.run import Run
from upl_dist.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark():
    from upl_dist._spark.session import spark_session

    with spark_session() as session:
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
