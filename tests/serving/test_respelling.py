"""An id that is unknown as written, and equals exactly one known id as a number, is that id."""

import json
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import PLAIN, make_run, write
from upl_dist import UplError, load
from upl_dist._store.spellings import find_shapes, list_other_spellings

NUMBERS = st.from_regex(r"[-+]?0{0,3}[1-9][0-9]{0,24}(\.[0-9]{1,3})?", fullmatch=True)


@given(st.lists(NUMBERS, min_size=1, max_size=5))
def test_every_id_is_among_the_spellings_of_its_number(ids):
    shapes = find_shapes(pa.array([*ids, "text"]))
    for known in ids:
        asked = f"{Decimal(known):.5f}"
        spellings = list_other_spellings(asked, shapes)
        assert known in spellings and {Decimal(one) for one in spellings} == {Decimal(known)}


@pytest.fixture(scope="module")
def run(spark, log, tmp_path_factory):
    """Users are 0001 and so on, and items 001. There are also a user 9 and an item 05."""
    rows = pd.read_csv(log)
    rows["user"] = rows["user"].str[1:].str.zfill(4).replace("0010", "9")
    rows["item"] = rows["item"].str[1:].str.zfill(3).replace({"006": "05", "008": "=8"})
    settings = PLAIN | {"method": "bpr", "train.epochs": 1}
    return make_run(rows, tmp_path_factory.mktemp("padded") / "run", settings)


@pytest.fixture(scope="module")
def model(run):
    return load(run.uri)


def list_items(model, user="0007", **options):
    return set(model.recommend(user, 999, keep_seen=True, **options)["item"].to_pylist())


@pytest.mark.parametrize("seven", [7, 7.0, "7", "7.0", "07", "+7", "7.00E+00"])
def test_it_is_denied_and_allowed_and_its_user_is_known(model, caplog, seven):
    for listed in ([seven], {seven: [seven]}, pd.DataFrame({"user": [seven], "item": [seven]})):
        assert list_items(model) - list_items(model, deny=listed) == {"007"}
        assert list_items(model, allow=listed) == {"007"}
    assert model.recommend(seven) == model.recommend("0007")
    assert model.score(seven, seven) == model.score("0007", "007")
    assert model.similar_items(seven) == model.similar_items("007")
    with_history = model.recommend("0007", history={seven: [seven]})
    assert with_history == model.recommend("0007", history={"0007": ["007"]})
    assert with_history != model.recommend("0007") and not caplog.text


def test_what_is_known_as_written_or_fits_two_stays_as_it_is(model):
    assert list_items(model, allow=["05"]) == {"05"}
    assert list_items(model, "9", allow={"0009": ["007"]}) == set()
    assert model.recommend("09")["user"][0].as_py() == "09"
    with pytest.raises(UplError, match="has no item '5'"):
        model.similar_items(5)


def test_a_newcomers_rows_find_the_newcomer(model):
    assert list_items(model, "00123456", allow={123456.0: ["007"]}) == {"007"}


def test_a_mapping_that_may_be_of_users_or_of_items_is_refused(model):
    with pytest.raises(UplError, match="may be users or items"):
        model.recommend(7, deny={7: 11})


def test_our_own_csv_can_be_denied(upl, run, tmp_path):
    command = "recommend", run, "--user", "0007", "--k", 999, "--keep-seen"
    assert upl(*command, "--out", tmp_path / "shown.csv").code == 0
    assert "'=8" in (tmp_path / "shown.csv").read_text()
    assert upl(*command, "--deny", tmp_path / "shown.csv").out == "user,item,rank,score\n"


@pytest.mark.parametrize("where", [[], ["--spark"]], ids=["here", "spark"])
def test_a_table_that_pandas_saved_applies_to_all_users(upl, run, tmp_path, where):
    allow = write(tmp_path, "user,item\n7.0,7.0\n0007,11.0\n12.0,7\n9,7\n9.0,11\n")
    out = tmp_path / "lists"
    assert upl("recommend", run, "--allow", allow, "--keep-seen", "--out", out, *where).code == 0
    found = {(row["user"], row["item"]) for row in pq.read_table(out).to_pylist()}
    assert found == {("0007", "007"), ("0007", "011"), ("0012", "007"), ("9", "007")}


def test_a_test_log_that_pandas_saved_gives_the_same_figures(upl, run, model, tmp_path):
    users = [f"{n:04}" for n in range(11, 200)]
    rows = model.recommend(users, 30).to_pandas()[["user", "item"]][::7]
    rows = rows[~rows["item"].isin(["05", "005", "=8"])]
    figures = []
    for name, saved in (("text.csv", rows), ("floats.csv", rows.astype(float))):
        saved.to_csv(tmp_path / name, index=False)
        done = upl("evaluate", run, "--json", "--test", tmp_path / name)
        figures.append(json.loads(done.out)["metrics"])
    assert figures[0] == figures[1] and figures[0]["all"]["recall@20"] > 0.5
