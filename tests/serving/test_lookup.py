import numpy as np
import pyarrow as pa
import pytest

from upl_dist._serving.ids.lookup import find_positions


@pytest.mark.parametrize("stored", [1, 2, 500, 513])
@pytest.mark.parametrize("asked", [0, 3, 50, 1500])
def test_ids_are_found_however_many_are_asked_for(stored, asked):
    rng = np.random.default_rng(stored)
    words = sorted({f"{letter}{n}" for letter in ("", "a", "é", "東", "😀") for n in range(200)})
    column = sorted(rng.choice(words, stored, replace=False).tolist())
    ids = [column[0], column[-1], "", *rng.choice(words, asked).tolist()][:asked]
    wanted = [column.index(one) if one in column else -1 for one in ids]
    assert find_positions(pa.chunked_array([column]), ids).tolist() == wanted
