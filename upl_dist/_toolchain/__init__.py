"""Checks and builds what pip cannot install: Java, a compiler and Horovod."""

import os
from pathlib import Path


def find_cache_dir() -> Path:
    """Where compiled code is kept between environments."""
    if chosen := os.environ.get("UPL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "upl_dist"


def count_usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
