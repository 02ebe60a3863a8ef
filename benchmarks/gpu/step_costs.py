"""XLA's own count of a step's work, and what an A100 would make of it. That is a projection."""

import dataclasses
import json
import re
import subprocess
import sys

from benchmarks.bench import Bench, show
from benchmarks.gpu.compiled_step import SPECIMENS, ready

# NVIDIA's figures for the 40 GB model, without its tensor cores.
_OPERATIONS, _BYTES = 19.5e12, 1555e9
_LAUNCH_SECONDS = 5e-6
# TensorFlow does not offer XLA's cost analysis. jaxlib does, and must not share its process.
_COUNT = """
import json, sys
from jaxlib import xla_client as client
module = client.hlo.hlo_module_from_text(sys.stdin.read())
print(json.dumps(client._xla.hlo_module_cost_analysis(client.make_cpu_client(), module)))
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def measure(bench: Bench) -> None:
    rows = []
    for name, problem in SPECIMENS.items():
        # XLA counts all of a table that is updated in place, so this one is small.
        step, batches = ready(dataclasses.replace(problem, items=1000))
        program = step.function.experimental_get_compiler_ir(batches[0])(stage="optimized_hlo")
        (operations, moved), kernels = _count(program), _kernels(program)
        seconds = operations / _OPERATIONS + moved / _BYTES + kernels * _LAUNCH_SECONDS
        assert step.rows
        counts = f"{step.rows:,}", f"{operations / 1e9:.2f}", f"{moved / 1e6:,.0f}", kernels
        rows.append([name, *counts, f"{1000 * seconds:.2f}", f"{step.rows / seconds / 1e6:.0f}"])
    header = ["step", "stored pairs", "billion operations", "MB", "kernels"]
    show([*header, "projected ms", "projected million pairs a second"], rows)


def _count(program: str) -> tuple[float, float]:
    command = [sys.executable, "-c", _COUNT]
    done = subprocess.run(command, input=program, stdout=subprocess.PIPE, text=True, check=True)
    costs = json.loads(done.stdout)
    return costs["flops"] + costs.get("transcendentals", 0), costs["bytes accessed"]


def _kernels(program: str) -> int:
    """What is left in the main computation once XLA has fused it, for this machine's device."""
    kinds = re.findall(r"[})\]] ([\w-]+)\(", program.partition("\nENTRY ")[2])
    return sum(kind not in _FREE for kind in kinds)
