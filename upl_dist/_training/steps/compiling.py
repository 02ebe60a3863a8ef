"""Finds the fused ops in a packed environment, or compiles them for this processor, once."""

import ctypes
import fcntl
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import tensorflow as tf

from upl_dist._base.errors import UplError
from upl_dist._base.watchdog import excuse_wait
from upl_dist._store.folder import compute_digest
from upl_dist._toolchain import find_cache_dir
from upl_dist._toolchain.checks import find_compiler
from upl_dist._toolchain.packing import PREBUILT

log = logging.getLogger(__name__)

_SOURCE = Path(__file__).with_name("fused.cc")
_FLAGS = ("-O3", "-funroll-loops", "-fno-math-errno", "-fPIC", "-shared", "-pthread", "-DNDEBUG")
_IS_X86 = platform.machine() == "x86_64"
# What each portable build needs of a processor, the fastest first. TensorFlow itself needs AVX.
_LEVELS = (("avx2", "fma"), ("avx",)) if _IS_X86 else ((),)


class CannotCompile(UplError):
    pass


@cache
def load_op() -> Any:
    try:
        return tf.load_op_library(str(_find_library()))
    except (OSError, tf.errors.OpError) as error:
        raise CannotCompile(f"The fused op cannot be built or loaded: {error}.") from None


def load_library() -> ctypes.CDLL:
    """The plain functions that are compiled with the ops."""
    load_op()
    return ctypes.CDLL(str(_find_library()))


def build_portable(folder: Path) -> None:
    """Compile what `PREBUILT` is to hold."""
    for features in _LEVELS:
        # Said outright, as a compiler may have been set up for a later processor.
        base = ["-march=x86-64", "-mtune=generic"] if _IS_X86 else []
        built = _compile([*base, *(f"-m{feature}" for feature in features)], "")
        shutil.copy(built, folder / _name_portable_build(features))


def _find_library() -> Path:
    user_flags, processor = shlex.split(os.environ.get("UPL_CXXFLAGS", "")), _describe_processor()
    for features in () if user_flags else _LEVELS:
        library = Path(sys.prefix, PREBUILT, _name_portable_build(features))
        if set(features) <= set(processor.split()) and library.exists():
            return library
    # Hosts with different processors may share one home folder.
    return _compile(["-march=native" if _IS_X86 else "-mcpu=native", *user_flags], processor)


def _name_portable_build(features: tuple[str, ...]) -> str:
    return "-".join(["fused", _fingerprint_sources(), platform.machine(), *features]) + ".so"


def _fingerprint_sources() -> str:
    sources = [file.read_text("utf-8") for file in (_SOURCE, *sorted(_SOURCE.parent.glob("*.h")))]
    return compute_digest([sources, tf.__version__, _FLAGS])


def _compile(flags: list[str], processor: str) -> Path:
    library = (
        find_cache_dir()
        / f"fused-{compute_digest([_fingerprint_sources(), find_compiler(), flags, processor])}.so"
    )
    if library.exists():
        return library
    library.parent.mkdir(parents=True, exist_ok=True)
    record, draft = library.with_suffix(".log"), library.with_suffix(f".{os.getpid()}")
    with record.open("a") as output, excuse_wait():
        fcntl.flock(output, fcntl.LOCK_EX)  # The other workers of this host wait for the first.
        if library.exists():
            return library
        log.info("Compiling the fused training op. This takes about 20 seconds, once.")
        command = [find_compiler(), str(_SOURCE), "-o", str(draft), *_FLAGS, "-w", *flags]
        command += [*tf.sysconfig.get_compile_flags(), *tf.sysconfig.get_link_flags()]
        if subprocess.run(command, stdout=output, stderr=output, check=False).returncode:
            raise CannotCompile(f"The fused op did not compile; see {record}.")
        draft.replace(library)
    return library


def _describe_processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = (line for line in lines if line.startswith(("flags", "Features")))
    return next(features, platform.processor())
