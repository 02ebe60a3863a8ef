"""Picks the step for a task."""

import logging

from upl_dist._errors import UplError
from upl_dist._training.state.tables import Tables
from upl_dist._training.steps.compiling import CannotCompile
from upl_dist._training.steps.fused import FusedSharedStep, FusedStep
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.ops_shared import OpsSharedStep
from upl_dist._training.task import Task

log = logging.getLogger(__name__)

Step = FusedStep | OpsStep | FusedSharedStep | OpsSharedStep


def choose_step(task: Task, tables: Tables, has_gpu: bool) -> Step:
    settings = task.settings
    applies = settings.ranker == "mf" and settings.optimizer == "adagrad" and not has_gpu
    if settings.step == "fused" and not applies:
        raise UplError("train.step=fused needs ranker mf, Adagrad and no GPU. Set it to auto.")
    if applies and settings.step != "ops":
        try:
            return (
                FusedSharedStep(task, tables) if task.negative_sampler else FusedStep(task, tables)
            )
        except CannotCompile as error:
            if settings.step == "fused":
                raise
            log.warning("%s Using the slower TensorFlow ops; `upl doctor` may say why.", error)
    return OpsSharedStep(task, tables) if task.negative_sampler else OpsStep(task, tables)
