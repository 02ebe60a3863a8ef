"""Keeps each finished run of a batch, so that an interrupted batch resumes."""

import contextlib
from collections.abc import Callable
from typing import Any

from upl_dist._base.console import show_only_warnings
from upl_dist._store.folder import Damaged, Folder, compute_digest


def run_once(folder: Folder, name: str, inputs: Any, work: Callable[[], dict[str, Any]]) -> Any:
    """The result of `work`, done again only if its inputs have changed."""
    file = f"runs/{name}-{compute_digest(inputs)}.json"
    with contextlib.suppress(Damaged):
        return folder.read_json(file)
    with show_only_warnings():
        result = work()
    folder.write_json(file, result)
    return result
