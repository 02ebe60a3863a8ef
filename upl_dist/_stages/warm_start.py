"""Settles which run a warm start begins from, before any model is fitted."""

import logging
from typing import Any

from upl_dist._config import Config, override
from upl_dist._errors import UplError
from upl_dist._stages.resources import Location
from upl_dist._store.folder import Folder
from upl_dist._store.manifest import ModelStage
from upl_dist._store.pointer import Pointer
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_FIRST_DAY = " If it is a pointer that is yet to be made, add --promote with the same location."


def pin_warm_start(config: Config, out: Location) -> Config:
    """With a run in place of a pointer, which may move while the stages go on.

    A run that has been promoted keeps the start that it had, so a retry redoes nothing.
    """
    if not (config.train.warm_start and (pointer := Pointer.find(config.train.warm_start))):
        return config
    if not (earlier := pointer.find_predecessor(out)):
        log.info("%s has no earlier run, so this one starts cold.", pointer)
    return override(config, {"train.warm_start": earlier.uri if earlier else None})


def fingerprint_warm_start(stage: ModelStage, config: Config, location: str) -> Any:
    """What a warm start would begin from. A run that starts from itself depends on no other."""
    if not config.train.warm_start:
        return None
    try:
        earlier = Run.open(config.train.warm_start)
        earlier.completed("train")
    except UplError as error:
        hint = "" if Folder.at(config.train.warm_start).exists() else _FIRST_DAY
        raise UplError(f"train.warm_start: {error}{hint}") from None
    manifest = earlier.manifest(stage)
    return manifest.digest if manifest and earlier.uri != location else None
