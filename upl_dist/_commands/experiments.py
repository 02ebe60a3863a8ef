"""Commands that make many runs. Each resumes where it was interrupted."""

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes

_out = options.out("DIR", "The folder of results.")


@click.command()
@click.argument("log")
@_out
@click.option("--methods", metavar="A,B", default="bpr,upl", help="The first is the baseline.")
@click.option("--seeds", type=click.IntRange(1), default=5, help="Runs of each method.")
@options.test
@options.workers
@options.settings
def compare(
    log: str, out: str, methods: str, seeds: int, test: str | None, workers: int, changes: Changes
) -> None:
    """Compare methods on a LOG, with intervals and paired tests."""
    from upl_dist._experiments.compare import run_comparison

    names, config = options.parse_methods(methods), options.from_defaults(changes)
    click.echo(run_comparison(log, out, config, names, seeds, test, workers))


@click.command()
@click.argument("log")
@_out
@click.option("--trials", type=click.IntRange(1), default=20, help="How many sets of them to try.")
@options.workers
@options.settings
def tune(log: str, out: str, trials: int, workers: int, changes: Changes) -> None:
    """Search the ranker's hyperparameters on a LOG's held-out clicks."""
    from upl_dist._experiments.tune import run_tuning

    click.echo(run_tuning(log, out, changes, trials, workers))


@click.command()
@click.argument("dataset", type=click.Choice(["coat", "yahoo"], case_sensitive=False))
@click.option("--data", metavar="DIR", required=True, help="The folder of the data set.")
@_out
@click.option("--runs", type=click.IntRange(1), default=50, help="Runs of each method.")
@click.option(
    "--methods",
    metavar="A,B",
    default="wmf,relmf,mfdu,bpr,ubpr,ubpr_nclip,upl",
    help="Those to run.",
)
@click.option(
    "--protocol",
    type=click.Choice(["tables", "text", "defaults"], case_sensitive=False),
    default="tables",
    help="What produced the published tables, what the paper says, or our default settings.",
)
def reproduce(dataset: str, data: str, out: str, runs: int, methods: str, protocol: str) -> None:
    """Reproduce the paper's tables on Coat or Yahoo! R3."""
    from upl_dist._experiments.reproduce import run_reproduction

    names = options.parse_methods(methods)
    click.echo(run_reproduction(dataset, data, out, runs, names, protocol))


COMMANDS = [compare, tune, reproduce]
