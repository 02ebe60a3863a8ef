import shutil

import pytest

from tests.promotion.days import BPR, ROWS, YESTERDAY
from tests.support import make_run


@pytest.fixture(scope="session")
def two_days(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for name, rows in (("monday", YESTERDAY), ("tuesday", ROWS)):
        make_run(rows, folder / name, BPR)
    return folder


@pytest.fixture
def runs(upl, two_days, tmp_path, monkeypatch):
    """Both days in runs/, with Monday's promoted to current."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(two_days, "runs")
    assert upl("promote", "runs/monday", "--to", "current").code == 0
    return tmp_path / "runs"
