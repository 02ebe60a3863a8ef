"""The stages that run on Spark. Nothing here imports TensorFlow."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path


def _prefer_the_clusters_pyspark() -> None:
    """SPARK_HOME decides which JVM starts, and only its own PySpark is sure to speak to that."""
    home = os.environ.get("SPARK_HOME")
    if not home or "pyspark" in sys.modules:
        return
    archives, installed = Path(home, "python", "lib"), find_spec("pyspark")
    if installed and Path(installed.origin or "").resolve().is_relative_to(Path(home).resolve()):
        return
    if (archives / "pyspark.zip").exists():
        sys.path[:0] = map(str, [archives / "pyspark.zip", *archives.glob("py4j-*.zip")])


_prefer_the_clusters_pyspark()
