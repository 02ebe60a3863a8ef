"""Looks for each thing that pip cannot install, and names the command that does.

It needs only the standard library, so `make` can run it before there is an environment.
"""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from typing import NamedTuple

from upl_dist._errors import UplError
from upl_dist._toolchain import horovod
from upl_dist._toolchain.packing import is_packed


class Check(NamedTuple):
    name: str
    found: str
    mend: str = ""
    """Empty when all is well."""

    def __str__(self) -> str:
        verdict = f"MISSING  {self.name}: {self.found}. {self.mend}"
        return verdict if self.mend else f"ok       {self.name}: {self.found}"


def compiler() -> str:
    return os.environ.get("CXX") or "g++"


def _install(apt: str, brew: str) -> str:
    return f"Install it: {brew if sys.platform == 'darwin' else 'sudo apt-get install ' + apt}"


def _version(*command: str) -> tuple[int, ...]:
    """The version number that a program prints, or () if it does not run."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    text = re.sub(r"(?m)^Picked up .*", "", done.stdout + done.stderr)
    match = re.search(r'(?<=")\d+(\.\d+)*|\d+(\.\d+)+', text)
    return tuple(map(int, match[0].split("."))) if match else ()


def _program(name: str, command: list[str], least: tuple[int, ...], mend: str) -> Check:
    version = _version(*command)
    found = ".".join(map(str, version)) or f"{command[0]} does not run"
    if version >= least:
        return Check(name, found)
    return Check(name, f"{found}, and {'.'.join(map(str, least))} or later is needed", mend)


def java() -> Check:
    home = os.environ.get("JAVA_HOME")
    command = [os.path.join(home, "bin", "java") if home else "java", "-version"]
    mend = _install("openjdk-17-jre-headless", "brew install openjdk@17")
    return _program("Java", command, (17,), mend + (" (or correct JAVA_HOME)" if home else ""))


def require_java() -> None:
    check = java()
    if check.mend:
        raise UplError(f"Spark needs Java: {check.found}. {check.mend}")


def build_tools() -> list[Check]:
    tools = _install("build-essential", "xcode-select --install")
    return [
        _program("C++ compiler", [compiler(), "--version"], (9,), tools),
        _program("CMake", ["cmake", "--version"], (3, 13), _install("cmake", "brew install cmake")),
        Check("make", "found") if shutil.which("make") else Check("make", "not found", tools),
    ]


def require_build_tools(purpose: str) -> None:
    for check in build_tools():
        if check.mend:
            raise UplError(f"{purpose} needs {check.name}: {check.found}. {check.mend}")


def python() -> Check:
    found = ".".join(map(str, sys.version_info[:3]))
    mend = _install("python3.11 python3.11-venv", "brew install python@3.11")
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        return Check("Python", f"{found}, and 3.11 to 3.13 is needed", mend)
    return Check("Python", found) if find_spec("ensurepip") else Check("Python", "no venv", mend)


def system() -> list[Check]:
    packed = [Check("C++ compiler", "not needed, as this environment was packed")]
    return [python(), java(), *(packed if is_packed() else build_tools())]


def packages() -> list[Check]:
    versions = {name: horovod.installed_version(name) for name in ("pyspark", "pyarrow", "numpy")}
    versions["tensorflow"] = horovod.tensorflow_version()
    checks = [
        Check(name, version) if version else Check(name, "not found", f"Run: pip install {name}")
        for name, version in versions.items()
    ]
    built = horovod.built_for()
    found = f"{horovod.RELEASE}, built for TensorFlow {built}" if built else "not built"
    mend = "One worker trains without it. For more, run: upl install-horovod"
    if horovod.is_ready():
        mend = horovod.flaw() or ""
    return [*checks, Check("Horovod", found, mend)]
