import csv
import io

import pytest

from tests.support import make_run, write

ODD_ITEMS = [
    "a,b",
    'say "hi"',
    "two\nlines",
    "car\rriage",
    "東京",
    "=1+1",
    "@cmd",
    "-5",
    "<b>x</b>",
]


@pytest.fixture(scope="session")
def odd(spark, tmp_path_factory):
    """A run with awkward ids, in which user n has clicked the first n items."""
    folder, text = tmp_path_factory.mktemp("odd"), io.StringIO()
    users = ["+one", "Zoë, Jr", "3", "4", "5", "6", "7", "8", "9"]
    rows = [(user, item) for n, user in enumerate(users) for item in ODD_ITEMS[: n + 1]]
    csv.writer(text).writerows([("user", "item"), *rows])
    return make_run(write(folder, text.getvalue()), folder / "run", {"split.validation": 0.2})


@pytest.fixture(scope="session")
def odd_items():
    return ODD_ITEMS
