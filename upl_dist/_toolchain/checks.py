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

from upl_dist._base.errors import UplError
from upl_dist._toolchain import horovod
from upl_dist._toolchain.packing import is_packed


class Check(NamedTuple):
    name: str
    found: str
    fix: str = ""
    """Empty when all is well."""

    def __str__(self) -> str:
        verdict = f"MISSING  {self.name}: {self.found}. {self.fix}"
        return verdict if self.fix else f"ok       {self.name}: {self.found}"


def find_compiler() -> str:
    return os.environ.get("CXX") or "g++"


def _suggest_install(apt: str, brew: str) -> str:
    return f"Install it: {brew if sys.platform == 'darwin' else 'sudo apt-get install ' + apt}"


def _read_version(*command: str) -> tuple[int, ...]:
    """The version number that a program prints, or () if it does not run."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    text = re.sub(r"(?m)^Picked up .*", "", done.stdout + done.stderr)
    match = re.search(r'(?<=")\d+(\.\d+)*|\d+(\.\d+)+', text)
    return tuple(map(int, match[0].split("."))) if match else ()


def _check_program(name: str, command: list[str], least: tuple[int, ...], fix: str) -> Check:
    version = _read_version(*command)
    found = ".".join(map(str, version)) or f"{command[0]} does not run"
    if version >= least:
        return Check(name, found)
    return Check(name, f"{found}, and {'.'.join(map(str, least))} or later is needed", fix)


def check_java() -> Check:
    home = os.environ.get("JAVA_HOME")
    command = [os.path.join(home, "bin", "java") if home else "java", "-version"]
    fix = _suggest_install("openjdk-17-jre-headless", "brew install openjdk@17")
    return _check_program("Java", command, (17,), fix + (" (or correct JAVA_HOME)" if home else ""))


def require_java() -> None:
    check = check_java()
    if check.fix:
        raise UplError(f"Spark needs Java: {check.found}. {check.fix}")


def check_build_tools() -> list[Check]:
    tools = _suggest_install("build-essential", "xcode-select --install")
    return [
        _check_program("C++ compiler", [find_compiler(), "--version"], (9,), tools),
        _check_program(
            "CMake",
            ["cmake", "--version"],
            (3, 13),
            _suggest_install("cmake", "brew install cmake"),
        ),
        Check("make", "found") if shutil.which("make") else Check("make", "not found", tools),
    ]


def require_build_tools(purpose: str) -> None:
    for check in check_build_tools():
        if check.fix:
            raise UplError(f"{purpose} needs {check.name}: {check.found}. {check.fix}")


def check_python() -> Check:
    found = ".".join(map(str, sys.version_info[:3]))
    fix = _suggest_install("python3.11 python3.11-venv", "brew install python@3.11")
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        return Check("Python", f"{found}, and 3.11 to 3.13 is needed", fix)
    return Check("Python", found) if find_spec("ensurepip") else Check("Python", "no venv", fix)


def check_system() -> list[Check]:
    packed = [Check("C++ compiler", "not needed, as this environment was packed")]
    return [check_python(), check_java(), *(packed if is_packed() else check_build_tools())]


def _check_tensorflow() -> Check:
    if not (version := horovod.read_tensorflow_version()):
        return Check("tensorflow", "not found", "Run: pip install tensorflow")
    try:
        horovod.require_tensorflow_to_load()
    except UplError as error:
        return Check("tensorflow", version, str(error))
    return Check("tensorflow", version)


def check_packages() -> list[Check]:
    versions = {
        name: horovod.read_installed_version(name) for name in ("pyspark", "pyarrow", "numpy")
    }
    checks = [
        Check(name, version) if version else Check(name, "not found", f"Run: pip install {name}")
        for name, version in versions.items()
    ]
    built = horovod.read_build_target()
    found = f"{horovod.RELEASE}, built for TensorFlow {built}" if built else "not built"
    fix = "One worker trains without it. For more, run: upl install-horovod"
    if horovod.is_ready():
        fix = horovod.find_flaw() or ""
    return [*checks, _check_tensorflow(), Check("Horovod", found, fix)]
