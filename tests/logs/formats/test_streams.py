import uuid

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import upl_dist
from tests.logs.advice import CLEAN
from tests.support import QUICK
from upl_dist._config.input import InputSettings
from upl_dist._logs import frame_log
from upl_dist._store.folder import Folder

USERS, ITEMS = map(list, zip(*CLEAN, strict=True))
TABLE = pa.table({"user": USERS, "item": ITEMS})
UUIDS = [uuid.UUID(int=int(user) << 100) for user in USERS]


class Bare:
    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


def clicks_of(source, tmp_path):
    frame = frame_log.Frame(source, InputSettings(), None)
    with frame.copy_to(Folder(str(tmp_path))) as log:
        rows = pa.concat_tables(log.batches(log.make_tally()))
    return sorted((row["user"], row["item"]) for row in rows.to_pylist())


@pytest.mark.parametrize(
    "source",
    [
        Bare,
        lambda: TABLE.to_reader(2),
        lambda: pl.DataFrame({"user": USERS, "item": ITEMS}),
        lambda: pl.DataFrame({"user": USERS, "item": ITEMS}).cast(pl.Categorical),
        lambda: pl.DataFrame({"user": USERS, "items": ITEMS}).group_by("user").agg("items"),
        lambda: duckdb.from_arrow(TABLE).select("user::int as user, item"),
    ],
)
def test_whatever_has_the_stream_interface_is_a_log(tmp_path, monkeypatch, source):
    monkeypatch.setattr(frame_log, "_HEAD", 4)
    assert clicks_of(source(), tmp_path) == CLEAN


def test_uuids_of_pandas_and_duckdb_are_text(tmp_path):
    frame, wanted = (
        pd.DataFrame({"user": UUIDS, "item": ITEMS}),
        sorted(zip(map(str, UUIDS), ITEMS, strict=True)),
    )
    relation = duckdb.from_df(frame.astype(str)).select("user::uuid as user, item")
    relation.write_parquet(str(tmp_path / "duck.parquet"))
    for source in (frame, relation, pd.read_parquet(tmp_path / "duck.parquet")):
        assert clicks_of(source, tmp_path) == wanted


def test_a_spent_stream_is_an_empty_log(tmp_path):
    clicks_of(reader := TABLE.to_reader(), tmp_path)
    with pytest.raises(upl_dist.UplError, match=r"empty|Cannot read"):
        clicks_of(reader, tmp_path)


def test_a_model_from_duckdb_takes_polars_and_uuids(spark, tmp_path):
    frame = pd.DataFrame({"user": map(str, UUIDS), "item": ITEMS})
    relation = duckdb.from_df(frame).select("user::uuid as user, item")
    catalogue = pl.DataFrame({"item": ["21", "22", "23", "new"], "shelf": list("abab")})
    settings = QUICK | {"method": "bpr", "split.validation": 0, "features.items": catalogue}
    model = upl_dist.run(relation, tmp_path / "run", settings)
    assert set(model.recommend(UUIDS[0])["item"].to_pylist()) == {"24", "25", "26", "new"}
    history = pl.DataFrame({"user": ["x", "x"], "item": ["21", "22"], "clicked": [True, False]})
    lists = model.recommend(pl.Series(["x"]), history=history, deny=pl.DataFrame({"item": [23]}))
    assert set(lists["item"].to_pylist()) == {"22", "24", "25", "26", "new"}
