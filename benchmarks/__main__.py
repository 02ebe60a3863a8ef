"""Runs benchmarks one after another, and prints each as Markdown tables."""

from importlib import import_module
from pathlib import Path

import click

from benchmarks.bench import Bench, hardware

NAMES = (
    *("trainer", "pairs", "scaling", "workers", "whole_job", "growth", "serving", "commands"),
    *("sharded_memory", "sharded_traffic", "huge_table", "saved_model", "soak"),
    *("shapes", "worlds", "relevance", "estimators", "new_users", "calibration", "lifts"),
)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--data", type=Path, default="data", help="Holds the public data sets.")
@click.option("--work", type=Path, default="runs/bench", help="Scratch space, about 50 GB.")
def main(names: tuple[str, ...], data: Path, work: Path) -> None:
    """Run the named benchmarks, or all. Leave the machine idle meanwhile."""
    work.mkdir(parents=True, exist_ok=True)
    print(hardware())
    with Bench(data.resolve(), work.resolve()) as bench:
        for name in names or NAMES:
            print(f"\n## {name}", flush=True)
            import_module(f"benchmarks.{name}").measure(bench)


main()
