"""Whether a session's executors can train, and how many workers they have room for."""

import logging
import math
import socket
import time
from importlib.util import find_spec
from typing import Any

from pyspark.sql import SparkSession

from upl_dist._base.errors import UplError, explain_address_limit, read_address_limit
from upl_dist._spark.session.starting import is_local
from upl_dist._toolchain import horovod

log = logging.getLogger(__name__)

PATIENCE = "spark.scheduler.maxRegisteredResourcesWaitingTime"
_GPUS_A_TASK = "spark.task.resource.gpu.amount"
# In this much address space, a worker of one thread cannot train even a tiny model.
_TOO_LITTLE_ALONE, _TOO_LITTLE_WITH_HOROVOD = 3 * 2**30, 4 * 2**30


def count_slots(spark: SparkSession) -> int:
    """How many tasks can run at once, by cores and GPUs. Spark has no public call for it."""
    context = _from_scala(spark)
    profile = context.resourceProfileManager().defaultResourceProfile()
    return int(context.maxNumConcurrentTasks(profile))


def await_slots(spark: SparkSession, wanted: int) -> int:
    """Returns once there are so many, or when Spark itself would stop waiting for executors."""
    seconds = (
        0 if is_local(spark) else _from_scala(spark).conf().getTimeAsMs(PATIENCE, "30s") / 1000
    )
    deadline = time.monotonic() + seconds
    while (found := count_slots(spark)) < wanted and time.monotonic() < deadline:
        time.sleep(0.1)
    return found


def require_able(spark: SparkSession, workers: int) -> None:
    dynamic = _from_scala(spark).conf().getBoolean("spark.dynamicAllocation.enabled", False)
    if dynamic and not is_local(spark):
        raise UplError(
            "Spark cannot start workers together under dynamic allocation. Give it "
            "--conf spark.dynamicAllocation.enabled=false, and a fixed number of executors."
        )
    if (found := await_slots(spark, workers)) < workers:
        raise UplError(_explain_too_few(spark, workers, found))
    tasks = spark.sparkContext.parallelize([workers] * 2 * found, 2 * found)
    _check_address_space(tasks.map(lambda _: read_address_limit()).min(), workers)
    if lacks := sorted(set(tasks.map(_find_lack).collect()) - {""}):
        raise UplError(
            f"{lacks[0]}. Make an environment with `upl pack env.tar.gz`, and give it to the "
            "executors with --archives env.tar.gz#env and spark.pyspark.python=./env/bin/python."
        )
    if workers > 1:
        _require_whole_gpus(spark)


def _check_address_space(limit: float, workers: int) -> None:
    if limit <= (_TOO_LITTLE_ALONE if workers == 1 else _TOO_LITTLE_WITH_HOROVOD):
        raise UplError(explain_address_limit(limit))
    if limit < math.inf:
        log.warning(explain_address_limit(limit))


def _require_whole_gpus(spark: SparkSession) -> None:
    share = float(spark.sparkContext.getConf().get(_GPUS_A_TASK) or 0)
    if 0 < share < 1 and _has_nccl(spark):
        raise UplError(
            f"With {_GPUS_A_TASK}={share:g}, Spark may give two workers one GPU, which NCCL "
            "refuses. Set it to 1."
        )


def _has_nccl(spark: SparkSession) -> bool:
    task = spark.sparkContext.parallelize([0], 1)
    return task.map(lambda _: horovod.load_elsewhere().has_nccl).first()


def _explain_too_few(spark: SparkSession, workers: int, found: int) -> str:
    cpus = float(spark.sparkContext.getConf().get("spark.task.cpus") or 1)
    fault = f"Each worker needs a task slot, and Spark has {found} for {workers}."
    if is_local(spark):
        cores = math.ceil(workers * cpus)
        return f"{fault} Give it --master local[{cores}], or ask for fewer workers."
    return (
        f"{fault} Add executors, or ask for fewer workers. A slot is spark.task.cpus={cpus:g} of "
        f"an executor's cores, and any GPU of a task. If executors start slowly, raise {PATIENCE}."
    )


def _find_lack(workers: int) -> str:
    """Looks without importing, which Spark's own processes never do."""
    executor, version = f"An executor on {socket.gethostname()}", horovod.read_tensorflow_version()
    if not (version and find_spec("tensorflow")):
        return f"{executor} has no TensorFlow"
    if workers > 1 and not (horovod.is_ready() and find_spec("horovod")):
        return f"{executor} has no Horovod built for its TensorFlow {version}"
    return ""


def _from_scala(spark: SparkSession) -> Any:
    return spark.sparkContext._jsc.sc()
