import json

import numpy as np
import pytest

from upl_dist._evaluation import samples, screening
from upl_dist._serving.search.top_k import Cells, Search


@pytest.fixture(autouse=True)
def screen_small_catalogues(monkeypatch):
    monkeypatch.setattr(screening, "_FEWEST_ITEMS", 1)
    monkeypatch.setattr(screening, "_PARTS", (1 / 8, 1 / 3))


@pytest.mark.parametrize("seed", range(5))
def test_no_user_with_a_hit_is_screened_out_even_by_a_tie(seed):
    rng = np.random.default_rng(seed)
    users, items = (rng.integers(-1, 3, (n, 3)).astype("f") for n in (300, 200))
    draws = rng.random((300, 210))  # The last ten items are not the model's.
    seen, relevant = Cells(*np.nonzero(draws[:, :200] < 0.2)), Cells(*np.nonzero(draws > 0.99))
    search = Search(items)
    lists = search.top(users, 5, seen)
    with_hits = lists.row[Cells(lists.row, lists.item).among(relevant)]
    rows = screening.find_rows_in_reach(search, users, 5, seen, relevant)
    assert len(with_hits) and np.isin(with_hits, rows).all() and len(rows) < 150


def test_a_large_catalogue_changes_only_whose_exposure_is_counted(upl, run, monkeypatch):
    monkeypatch.setattr(screening, "_FEWEST_ITEMS", 1000)
    whole = json.loads(upl("evaluate", run, "--json").out)
    monkeypatch.setattr(screening, "_FEWEST_ITEMS", 1)
    monkeypatch.setattr(samples, "_AFFORDABLE_SCORES", 120 * 3)
    monkeypatch.setattr(samples, "_LEAST_USERS", 1)
    spared = json.loads(upl("evaluate", run, "--json").out)
    for name in ("metrics", "intervals", "differences", "groups"):
        assert spared[name] == whole[name]
    assert (whole["exposure_users"], spared["exposure_users"]) == (600, 3)
    assert max(spared[name]["coverage"] for name in ("exposure", "popularity")) <= 3 * 20 / 120
    assert "a sample of 3 of the 600 users: coverage" in upl("evaluate", run).out
