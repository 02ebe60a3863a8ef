"""A borrowed session may have any settings, and none may change what is written."""

import contextlib
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import contents, quick, retrain, table, write
from upl_dist import load
from upl_dist._pipeline import Pipeline
from upl_dist._store.arrays import encode_parquet

ARROW = "spark.sql.execution.arrow"
SESSIONS = {
    "64-bit offsets": {
        f"{ARROW}.useLargeVarTypes": True,
        f"{ARROW}.pyspark.validateSchema.enabled": True,
    },
    "small batches": {
        f"{ARROW}.maxRecordsPerBatch": 3,
        f"{ARROW}.maxRecordsPerOutputBatch": 2,
        f"{ARROW}.localRelationThreshold": 0,
        f"{ARROW}.pyspark.selfDestruct.enabled": True,
        f"{ARROW}.compression.codec": "zstd",
    },
    "other SQL": {
        f"{ARROW}.maxRecordsPerBatch": -1,
        f"{ARROW}.pyspark.enabled": False,
        "spark.sql.execution.pyspark.binaryAsBytes": False,
        "spark.sql.session.timeZone": "Asia/Kathmandu",
        "spark.sql.timestampType": "TIMESTAMP_NTZ",
        "spark.sql.ansi.enabled": False,
        "spark.sql.caseSensitive": True,
        "spark.sql.adaptive.enabled": False,
        "spark.sql.autoBroadcastJoinThreshold": -1,
        "spark.sql.parser.quotedRegexColumnNames": True,
    },
}
START = datetime(2024, 5, 1, tzinfo=UTC)
ROWS = [(f"ü{n % 13}", f"item {n * n % 17}", START + timedelta(hours=n)) for n in range(120)]


@contextlib.contextmanager
def set_in(spark, settings):
    for key, value in settings.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key in settings:
            spark.conf.unset(key)


def written(spark, folder):
    """Of a DataFrame with times, beside a log of impressions that is read from a file."""
    shown = write(folder, "user,item\n" + "".join(f"{u},{i}\n" for u, i, _ in ROWS[::2]))
    settings = {"method": "bpr", "split.by": "time", "input.since": "2024-05-01T09:00"}
    settings |= {"input.min_item_clicks": 9, "propensity.impressions": shown, "train.epochs": 1}
    frame = spark.createDataFrame(ROWS, "user string, item string, time timestamp_ltz")
    with Pipeline() as pipeline:
        run = pipeline.run_all(frame, folder / "run", quick(settings))
    assert run.completed("prepare").summary.rows.dropped["too_few_clicks"]
    return contents(run, "users", "items", "clicks", "pairs", "model/000001")


@pytest.fixture(scope="module")
def plain(spark, tmp_path_factory):
    return written(spark, tmp_path_factory.mktemp("plain"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SESSIONS)
def test_a_sessions_settings_change_no_file(spark, plain, tmp_path, name):
    with set_in(spark, SESSIONS[name]):
        assert written(spark, tmp_path) == plain


def test_ids_that_were_prepared_with_64_bit_offsets_train_to_a_sound_model(run, trained):
    manifest, name = run.read_json("manifests/prepare.json"), "items/items.parquet"
    items = table(run, name)
    columns = dict(zip(items.column_names, items.columns, strict=True))
    columns["id"] = columns["id"].cast(pa.large_string())
    manifest["files"][name] = run.write(name, encode_parquet(columns))
    run.write_json("manifests/prepare.json", manifest)
    assert pq.read_schema(f"{run}/{name}").field("id").type == pa.large_string()
    retrain(run)
    assert load(run.uri).recommend("u1") == load(trained.uri).recommend("u1")
