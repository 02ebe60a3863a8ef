from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def spark():
    from upl_dist._spark.session import spark_session

    with spark_session() as session:
        yield session


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return DATA
