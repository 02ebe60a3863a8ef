"""Helpers that tests share."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from upl_dist._config import Config, override
from upl_dist._pipeline import Pipeline
from upl_dist._store.arrays import encode_parquet, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # For Spark's tasks too.
# Google's clients have no such switch, and are sent to a closed port of this machine.
os.environ["GCE_METADATA_HOST"] = os.environ["GCE_METADATA_IP"] = "127.0.0.1:9"
# Spark's JVMs live too briefly here to gain from the optimising compiler.
JVM_OPTIONS = os.environ.setdefault("SPARK_SUBMIT_OPTS", "-XX:TieredStopAtLevel=1")

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
ENV = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}

# horovodrun imports TensorFlow twice to ask how Horovod was built, which takes as long as two
# workers' starts. This is the same launcher, with the answer given. The tests of the docs, of two
# hosts and of Spark's clusters, and the fixture `by_horovodrun`, use the plain command.
_TOLD_OF_GLOO = """
from horovod.runner import launch

launch.gloo_built = lambda verbose: True
launch.run_commandline()
"""
HOROVODRUN = (sys.executable, "-c", _TOLD_OF_GLOO, "--gloo")

# They make a run small and repeatable, and turn nothing off.
QUICK = {
    "split.buckets": 4,
    "split.validation": 0.1,
    "relevance.dim": 8,
    "relevance.epochs": 4,
    "pairs.negatives": 8,
    "train.dim": 16,
    "train.epochs": 4,
    "train.learning_rate": 0.05,
    "train.threads": 1,
}
# For a test of the training loop alone: no search, no biases and no refit.
PLAIN = {"train.temperature": 0.14, "train.popularity": 0, "train.trend": 0, "train.refit": False}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def quick(changes=None):
    return override(Config(), QUICK | (changes or {}))


def sets(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def make_run(log, out, changes=None):
    with Pipeline() as pipeline:
        return pipeline.run_all(log, out, quick(changes))


def retrain(run, changes=None, workers=1, force=True):
    """Bring the stages after prepare up to date, train, and return the model."""
    config = override(run.config(), changes or {})
    with Pipeline(workers) as pipeline:
        pipeline.fit("relevance", run, config)
        pipeline.write_pairs(run, config)
    with Pipeline(workers, force) as pipeline:
        pipeline.fit("train", run, config)
    return StoredModel(run)


def shell(*command, timeout=600, env=None, **options):
    """The timeout only ends a hang. Another lane of tests may share the machine."""
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=timeout,
        env=ENV | (env or {}),
        **options,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


def table(run, folder):
    return pq.read_table(f"{run}/{folder}")


def contents(run, *folders):
    files = (file for folder in folders for file in Path(str(run), folder).iterdir())
    return {f"{file.parent.name}/{file.name}": file.read_bytes() for file in files}


def vectors(run):
    model = StoredModel(Run.open(str(run)))
    users = pa.concat_tables(model.users(bucket) for bucket in range(len(model.buckets)))
    return np.concatenate([to_numpy(users["vector"]), to_numpy(model.items["vector"])])


def rewrite_shards(run, change):
    """Replace each shard with `change(bucket, columns)`, as if the pairs stage had written that."""
    manifest = run.read_json("manifests/pairs.json")
    for name, stamp in manifest["files"].items():
        shard = table(run, name)
        columns = change(
            stamp["bucket"], {c: shard[c].to_numpy().copy() for c in shard.column_names}
        )
        stamp.update(
            run.write(name, encode_parquet(columns, compact=False)), rows=len(columns["u"])
        )
    run.write_json("manifests/pairs.json", manifest)
    return sum(stamp["rows"] for stamp in manifest["files"].values())


def write(folder, text, name="log.csv", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return str(path)
