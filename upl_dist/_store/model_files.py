"""The files of a trained model: Arrow tables that can be memory-mapped."""

from typing import Any

import pyarrow as pa

from upl_dist._store.large import map_table
from upl_dist._store.manifest import Manifest
from upl_dist._store.run import Run
from upl_dist._store.summaries import ModelSummary
from upl_dist._store.upgrade import upgrade_users

ITEMS = "items.arrow"
LAYERS = "layers.arrow"
SAMPLE = "sample.arrow"
PREDICTOR = "predictor.arrow"
SALES = "sales.arrow"


def name_users_file(bucket: int) -> str:
    return f"users-{bucket:05}.arrow"


def name_rows_file(bucket: int) -> str:
    return f"rows-{bucket:05}.arrow"


def map_file(run: Run, manifest: Manifest[Any], file: str) -> pa.Table:
    name = f"{manifest.summary.folder}/{file}"
    with run.suggest_fix(manifest.stage):
        return map_table(run, name, manifest.files[name])


def map_users(run: Run, manifest: Manifest[ModelSummary], bucket: int) -> pa.Table:
    return upgrade_users(map_file(run, manifest, name_users_file(bucket)), manifest.summary)
