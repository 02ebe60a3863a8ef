"""What this host has of NVIDIA's driver, CUDA and NCCL, found without TensorFlow."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

from upl_dist._base.errors import UplError

_BUILD_VARIABLES = (
    *("HOROVOD_CUDA_HOME", "HOROVOD_BUILD_CUDA_CC_LIST", "CMAKE_PREFIX_PATH"),
    *("HOROVOD_NCCL_HOME", "HOROVOD_NCCL_INCLUDE", "HOROVOD_NCCL_LIB", "HOROVOD_NCCL_LINK"),
)


def has_gpu_driver() -> bool:
    """False too for a process that has been told to use no GPU."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not is_hidden and shutil.which("nvidia-smi") is not None


def fingerprint_cuda() -> str:
    """Of Horovod's settings for GPUs, and of the CUDA and NCCL that they lead to."""
    nvcc = _find_nvcc()
    digest = hashlib.sha256(repr([os.environ.get(name) for name in _BUILD_VARIABLES]).encode())
    digest.update(subprocess.run([nvcc, "--version"], capture_output=True, check=False).stdout)
    nccl_home = os.environ.get("HOROVOD_NCCL_HOME") or "/usr"
    nccl_include = os.environ.get("HOROVOD_NCCL_INCLUDE") or f"{nccl_home}/include"
    for header in (Path(nccl_include, "nccl.h"), nvcc.parents[1] / "include/nccl.h"):
        if header.is_file():
            digest.update(header.read_bytes())
    return digest.hexdigest()[:12]


def _find_nvcc() -> Path:
    home = os.environ.get("HOROVOD_CUDA_HOME")
    places = [f"{home}/bin/nvcc"] if home else ["nvcc", "/usr/local/cuda/bin/nvcc"]
    for found in filter(None, map(shutil.which, places)):
        return Path(found).absolute()
    raise UplError(
        f"A build with NCCL needs CUDA's compiler, and there is no {places[-1]}. Set "
        "HOROVOD_CUDA_HOME to CUDA's folder; docs/clusters.md says where to get it."
    )
