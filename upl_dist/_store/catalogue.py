"""The files of the features stage, in shards of consecutive items.

The log's items keep their indices, and those that only the catalogue has are numbered on by id.
"""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from upl_dist._store.arrays import as_one_chunk, decode_arrow, encode_arrow, to_numpy
from upl_dist._store.run import Run

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

FOLDER = "features"
TITLES_FOLDER = "titles"
"""Of `prepare`, in the same shards: the text with which the log describes its items."""
ENCODER, NEW_IDS = "encoder.json", "new.arrow"
ITEMS_A_SHARD = 32_768


def split_into_shards(logged: int, new: int) -> list[range]:
    """No shard has items of both kinds."""
    runs = range(logged), range(logged, logged + new)
    return [
        run[at : at + ITEMS_A_SHARD] for run in runs for at in range(0, len(run), ITEMS_A_SHARD)
    ]


def name_text_file(shard: int) -> str:
    return f"text-{shard:05}.parquet"


def name_titles_file(shard: int) -> str:
    return f"titles-{shard:05}.parquet"


def name_features_file(shard: int) -> str:
    return f"features-{shard:05}.arrow"


def encode_matrix(matrix: "csr_matrix") -> pa.Buffer:
    offsets, columns = matrix.indptr.astype(np.int32), {"feature": matrix.indices}
    columns["value"] = matrix.data
    return encode_arrow({k: pa.ListArray.from_arrays(offsets, v) for k, v in columns.items()})


class Encoded:
    def __init__(self, run: Run) -> None:
        self.run, self.manifest = run, run.completed("features")
        self.summary = self.manifest.summary
        self.spans = split_into_shards(self.summary.logged, self.summary.new)

    def matrix(self, shard: int) -> "csr_matrix":
        from scipy.sparse import csr_matrix  # Not before, as serving has no need of it.

        table = decode_arrow(self.read(name_features_file(shard)))
        features, values = as_one_chunk(table["feature"]), as_one_chunk(table["value"])
        parts = to_numpy(values.values), to_numpy(features.values), to_numpy(features.offsets)
        return csr_matrix(parts, (len(table), self.summary.features))

    def read_new_ids(self) -> pa.Array:
        return as_one_chunk(decode_arrow(self.read(NEW_IDS))["id"])

    def read(self, name: str) -> pa.Buffer:
        return self.run.read_output(self.manifest, f"{FOLDER}/{name}")
