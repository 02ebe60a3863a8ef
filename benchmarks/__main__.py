"""Runs benchmarks one after another, and prints each as Markdown tables."""

import os
from functools import partial
from importlib import import_module
from pathlib import Path

import click

from benchmarks.bench import Bench, hardware, seconds
from upl_dist._method.biases import format_seconds

_GROUPS = {
    "speed": "trainer pairs whole_job serving candidates filters saved_model commands",
    "scale": "scaling link workers growth real_logs large sharded_memory huge_table soak "
    "extra_costs",
    "quality": "shapes worlds estimators new_users calibration impressions dial "
    "tomorrow frontier newcomers biases leaderboard withheld catalogues dirty_times gate "
    "nights repeats event_weights",
    "gpu": "compiled_step step_costs large_steps saved_steps",
}
_MODULES = {
    name: f"benchmarks.{group}.{name}" for group, names in _GROUPS.items() for name in names.split()
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(_MODULES)))
@click.option("--data", type=Path, default="data", help="Holds the public data sets.")
@click.option("--work", type=Path, default="runs/bench", help="Scratch space, about 50 GB.")
def main(names: tuple[str, ...], data: Path, work: Path) -> None:
    """Run the named benchmarks, or all. Leave the machine idle meanwhile."""
    work.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("SPARK_DRIVER_MEMORY", "8g")  # Spark ALS runs in this process's JVM.
    print(hardware())
    with Bench(data.resolve(), work.resolve()) as bench:
        for name in names or _MODULES:
            print(f"\n## {name}", flush=True)
            took = seconds(partial(import_module(_MODULES[name]).measure, bench))
            print(f"\n{name} took {format_seconds(took)}.", flush=True)


main()
