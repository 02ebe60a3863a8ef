"""Picks the step for a task."""

import logging

from upl_dist._base.errors import UplError
from upl_dist._config.schema import TrainSettings
from upl_dist._training.steps.compiling import CannotCompile, load_op

log = logging.getLogger(__name__)


def choose_step(settings: TrainSettings, has_gpu: bool) -> tuple[bool, str]:
    """Whether it is the fused op, and the reason."""
    obstacles = {
        "as there is a GPU": has_gpu,
        "for the MLP": settings.ranker != "mf",
        "for Adam": settings.optimizer != "adagrad",
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    if settings.step == "fused" and obstacle:
        raise UplError("train.step=fused needs ranker mf, Adagrad and no GPU. Set it to auto.")
    if settings.step == "ops":
        return False, "as set"
    if obstacle:
        return False, obstacle
    try:
        load_op()
    except CannotCompile as error:
        if settings.step == "fused":
            raise
        log.warning("%s Using the slower TensorFlow ops; `upl doctor` may say why.", error)
        return False, "as the fused op did not compile"
    return True, "as set" if settings.step == "fused" else "which is the faster on a CPU"
