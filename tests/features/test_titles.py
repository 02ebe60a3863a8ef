"""Text beside ids, from a catalogue or from the log itself."""

import numpy as np
import pandas as pd
import pytest

import upl_dist
from tests.support import make_run, quick, table
from upl_dist import UplError
from upl_dist._pipeline import Pipeline

RNG = np.random.default_rng(0)
CODES = RNG.integers(40, size=900)
SALES = pd.DataFrame(
    {
        "StockCode": [f"{code:05}" for code in CODES],
        "Description": [f"MUG NUMBER {code}" for code in CODES],
        "Maker": [f"=Works {code // 2}" for code in CODES],
        "CustomerID": 17_800.0 + (users := RNG.integers(60, size=900)),
        "CustomerName": [f"Shopper {user}" for user in users],
        "Country": "France",
    }
)
SALES.loc[::50, "Description"] = ["damaged", None] * 9


@pytest.fixture(scope="module")
def run(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sales")
    SALES.to_csv(folder / "sales.csv", index=False)
    return make_run(folder / "sales.csv", folder / "run", {"method": "bpr"})


def test_a_logs_own_descriptions_are_shown_in_the_order_asked_for(upl, run):
    lists = (
        upl_dist.load(run.uri).recommend("17850.0", 40, show=["Maker", "description"]).to_pandas()
    )
    assert list(lists) == ["user", "item", "Maker", "Description", "rank", "score"]
    assert list(lists["Description"]) == [f"MUG NUMBER {int(code)}" for code in lists["item"]]
    shown = "--show", "Description", "--show", "Maker"
    header, row = upl("similar", run, "--item", "00007", "--k", 1, *shown).out.splitlines()
    assert header.startswith("item,Description,Maker,similar,similar_Description,similar_Maker,")
    assert row.startswith("00007,MUG NUMBER 7,'=Works 3,")
    assert upl("report", run).code == 0 and b": MUG NUMBER" in run.read("report.html").to_pybytes()


def test_what_describes_the_user_is_not_kept(run):
    with pytest.raises(UplError, match=r"It has \['Description', 'Maker'\]"):
        upl_dist.load(run.uri).recommend("17850.0", show="CustomerName")


@pytest.mark.parametrize("kind", ["pandas", "spark"])
def test_a_frame_gives_the_same_titles(spark, run, tmp_path, kind):
    frame = SALES if kind == "pandas" else spark.createDataFrame(SALES)
    with Pipeline() as pipeline:
        prepared = pipeline.prepare(frame, tmp_path / "run", quick())
    assert table(prepared, "titles") == table(run, "titles")


def test_an_id_in_another_spelling_is_the_known_one(upl, run):
    assert upl("recommend", run, "--user", 17850).out.splitlines()[1].startswith("17850.0,")
    assert upl("similar", run, "--item", 7).out.splitlines()[1].startswith("00007,")
    assert "did you mean" not in upl("recommend", run, "--user", 99).err
