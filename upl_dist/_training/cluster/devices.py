"""Which device a worker trains on, and what is wrong with the workers' devices."""

import socket
from collections import defaultdict
from collections.abc import Sequence

import tensorflow as tf

from upl_dist._base.errors import UplError
from upl_dist._toolchain.cuda import has_gpu_driver

FIND_THE_GPU = (
    "Install 'tensorflow[and-cuda]', and check nvidia-smi and CUDA_VISIBLE_DEVICES. With "
    "TF_CPP_MIN_LOG_LEVEL=0, TensorFlow says why it passes a GPU over."
)


def name_device() -> str:
    """The one on which TensorFlow puts a table, such as "GPU:0 (NVIDIA H100)"."""
    name = str(tf.zeros([1]).device.partition("device:")[2])
    for gpu in tf.config.get_visible_devices("GPU")[:1]:
        return f"{name} ({tf.config.experimental.get_device_details(gpu).get('device_name')})"
    return name


def describe_own_device() -> tuple[int, str]:
    """The bytes that TensorFlow may use of it, and its place in the host. No public call says."""
    from tensorflow.python.client import device_lib
    from tensorflow.python.eager import context

    name = tf.zeros([1]).device
    # Without this process's own configuration, the call would claim every GPU of the host.
    devices = device_lib.list_local_devices(context.context().config)
    device = next(device for device in devices if name.endswith(device.name))
    bus_id = device.physical_device_desc.partition("pci bus id: ")[2].partition(",")[0]
    return int(device.memory_limit), bus_id


def identify_own_gpu() -> str:
    """As NCCL tells GPUs apart. A launcher may show each worker another GPU as its first."""
    return f"{describe_own_device()[1]} on {socket.gethostname()}"


def require_distinct_gpus(by_rank: Sequence[str | None]) -> None:
    """NCCL carries a collective only if every worker has a GPU, and no two the same."""
    sharers = defaultdict(list)
    for rank, gpu in enumerate(by_rank):
        sharers[gpu].append(str(rank))
    without = sharers.pop(None, [])
    if without and sharers:
        raise UplError(f"Some workers have a GPU, but worker {without[0]} has none. {FIND_THE_GPU}")
    for gpu, ranks in sharers.items():
        if len(ranks) > 1:
            raise UplError(
                f"Workers {', '.join(ranks)} have the same GPU, {gpu}, which NCCL refuses. Start "
                "no more workers on a host than it has GPUs."
            )


def explain_missing_gpu(step: str) -> str | None:
    """A warning for a worker without a GPU, if one seems to be meant."""
    if has_gpu_driver():
        sign = "This host has NVIDIA's driver"
    elif step == "ops":
        sign = "train.step=ops is the step for GPUs"
    else:
        return None
    return f"{sign}, but TensorFlow finds no GPU, and so trains on the CPU. {FIND_THE_GPU}"
