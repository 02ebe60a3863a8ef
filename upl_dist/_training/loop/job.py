"""What all the steps of one training stage share, on one worker."""

import dataclasses
import threading
import time
from typing import NamedTuple

from upl_dist._base.errors import Interrupted
from upl_dist._config import Config
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup


@dataclasses.dataclass(frozen=True)
class Job:
    group: ProcessGroup
    run: Run
    config: Config
    plan: Plan
    stop_requested: threading.Event = dataclasses.field(default_factory=threading.Event)
    started: float = dataclasses.field(default_factory=time.monotonic)

    def stop_if_requested(self) -> None:
        """For a moment at which all progress is on disk. Every worker must call it."""
        if any(self.group.each(self.stop_requested.is_set)):
            raise Interrupted("Stopped on request. The same command resumes.")


class Phase(NamedTuple):
    """One of the trainings within a stage. The defaults are the main one's."""

    name: str = ""
    """For messages."""
    folder: str = ""
    """Of its checkpoints, within the stage's."""
    reports_epochs: bool = True
    saves_each_epoch: bool = True
    """Otherwise it saves only when that is due or it is stopped, and has no best epoch's tables."""


MAIN_TRAINING = Phase()
