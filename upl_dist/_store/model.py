"""The files of a trained model: Arrow tables that can be memory-mapped.

A model holds its own ids and clicks and sits in a numbered folder, so it stays whole and usable
while the run's other stages are redone, until a newer model's manifest replaces its own.
"""

from functools import cached_property, lru_cache
from typing import Literal

import pyarrow as pa

from upl_dist._config import Config
from upl_dist._config.stored import restored
from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._store.arrays import arrow_table, to_numpy
from upl_dist._store.buckets import Buckets
from upl_dist._store.manifest import Manifest
from upl_dist._store.run import Run

ModelStage = Literal["relevance", "train"]

FOLDERS: dict[ModelStage, str] = {"relevance": "relevance", "train": "model"}
ITEMS = "items.arrow"
LAYERS = "layers.arrow"


def users_file(bucket: int) -> str:
    return f"users-{bucket:05}.arrow"


class StoredModel:
    def __init__(
        self, run: Run, stage: ModelStage = "train", manifest: Manifest | None = None
    ) -> None:
        """With a `manifest`, open that very model even if a newer one has been published."""
        self.run = run
        self.manifest = manifest or run.completed(stage)
        self.summary = self.manifest.summary
        self.buckets = Buckets(**self.summary["buckets"])
        # A mapping costs no memory of its own, and a download does.
        self._table = lru_cache(maxsize=1024 if run.is_local else 4)(self._read)

    @cached_property
    def items(self) -> pa.Table:
        """id, vector and accumulator. A ranker adds count, theta and, for UPL, relevance."""
        return self._read(ITEMS)

    @cached_property
    def layers(self) -> Array | None:
        """The MLP's weights, or None for a dot product."""
        return to_numpy(self._read(LAYERS)["vector"]) if self.summary["ranker"] == "mlp" else None

    @cached_property
    def config(self) -> Config:
        """The settings that it was trained with."""
        return restored(self.summary["config"])

    def vectors_for(self, purpose: str) -> Array:
        """The item vectors, for a purpose that needs the score to be their dot product."""
        if self.layers is not None:
            raise UplError(
                f"{purpose} needs plain vectors, and {self.run} has an MLP ranker. "
                "Train with train.ranker=mf."
            )
        return to_numpy(self.items["vector"])

    def users(self, bucket: int, keep: bool = False) -> pa.Table:
        """id, vector and accumulator. A ranker adds the lists clicks and held_out."""
        return (self._table if keep else self._read)(users_file(bucket))

    def _read(self, name: str) -> pa.Table:
        name = f"{self.summary['folder']}/{name}"
        return arrow_table(self.run.read_output(self.manifest, name, mapped=True))
