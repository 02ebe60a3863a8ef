import pytest

from benchmarks import shops
from tests.support import make_run

KEEP = {"input.repeats": "keep", "evaluation.k": [5]}


@pytest.fixture(scope="package")
def purchases(tmp_path_factory):
    """The files of a shop's past and of its last 5% of rows."""
    rows, folder = shops.generate_regulars(0), tmp_path_factory.mktemp("purchases")
    cut = int(0.95 * len(rows))
    rows[:cut].to_csv(folder / "past.csv", index=False)
    rows[cut:].to_csv(folder / "future.csv", index=False)
    return folder / "past.csv", folder / "future.csv"


@pytest.fixture(scope="package")
def keeping(spark, purchases, tmp_path_factory):
    return make_run(purchases[0], tmp_path_factory.mktemp("keeping") / "run", KEEP)


@pytest.fixture(scope="package")
def merging(spark, purchases, tmp_path_factory):
    return make_run(purchases[0], tmp_path_factory.mktemp("merging") / "run", {"evaluation.k": [5]})
