"""Picks the step for a task."""

import logging

from upl_dist._config.schema import TrainSettings
from upl_dist._errors import UplError
from upl_dist._training.state.tables import Tables
from upl_dist._training.steps.compiling import CannotCompile, load_op
from upl_dist._training.steps.fused import FusedSharedStep, FusedStep
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.ops_shared import OpsSharedStep
from upl_dist._training.task import Task

log = logging.getLogger(__name__)

Step = FusedStep | OpsStep | FusedSharedStep | OpsSharedStep


def uses_fused_op(settings: TrainSettings, has_gpu: bool) -> bool:
    applies = settings.ranker == "mf" and settings.optimizer == "adagrad" and not has_gpu
    if settings.step == "fused" and not applies:
        raise UplError("train.step=fused needs ranker mf, Adagrad and no GPU. Set it to auto.")
    if not applies or settings.step == "ops":
        return False
    try:
        load_op()
    except CannotCompile as error:
        if settings.step == "fused":
            raise
        log.warning("%s Using the slower TensorFlow ops; `upl doctor` may say why.", error)
        return False
    return True


def make_step(task: Task, tables: Tables, fused: bool) -> Step:
    if task.negative_sampler:
        return FusedSharedStep(task, tables) if fused else OpsSharedStep(task, tables)
    return FusedStep(task, tables) if fused else OpsStep(task, tables)
