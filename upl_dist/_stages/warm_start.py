"""Settles which run a warm start begins from, before any model is fitted."""

import logging
from typing import Any

from upl_dist._base.errors import UplError
from upl_dist._base.locations import identify_location, make_absolute
from upl_dist._config import Config, override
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


def has_lost_start(config: Config, location: str) -> bool:
    """Whether the run has been trained from its warm start, and that has been removed since."""
    start, run = config.train.warm_start, Run(location)
    if not start or Run(make_absolute(start)).is_run() or not run.is_run():
        return False
    manifests = filter(None, (run.manifest("relevance"), run.manifest("train")))
    recorded = filter(None, (manifest.settings.get("train.warm_start") for manifest in manifests))
    return identify_location(start) in map(identify_location, recorded)


def fingerprint_warm_start(stage: ModelStage, config: Config, location: str) -> Any:
    """What a warm start would begin from. A run that starts from itself depends on no other."""
    if not config.train.warm_start:
        return None
    if has_lost_start(config, location):
        manifest = Run(location).manifest(stage)
        return manifest.sources if manifest else None
    try:
        earlier = Run.open(config.train.warm_start)
        earlier.completed("train")
    except UplError as error:
        hint = "" if Folder.at(config.train.warm_start).exists() else _FIRST_DAY
        raise UplError(f"train.warm_start: {error}{hint}") from None
    manifest = earlier.manifest(stage)
    return manifest.digest if manifest and earlier.uri != location else None
