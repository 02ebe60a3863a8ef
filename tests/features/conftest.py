import shutil

import pytest

from tests.features import shop
from tests.support import make_run
from upl_dist._store.run import Run


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    shop.clicks().to_csv(folder / "clicks.csv", index=False)
    rows = shop.catalogue()
    rows.loc[[0, 246], "title"] = ['=HYPERLINK("x")', "<script>alert(1)</script>"]
    rows.to_csv(folder / "items.csv", index=False)
    shop.catalogue(range(300, 330)).to_csv(folder / "today.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def described(spark, files):
    """A finished run with a catalogue. Tests that change it take `shop_run` instead."""
    settings = shop.SETTINGS | {"features.items": files / "items.csv"}
    return make_run(files / "clicks.csv", files / "run", settings)


@pytest.fixture
def shop_run(described, tmp_path):
    return Run.open(shutil.copytree(described.uri, tmp_path / "own"))
