"""Commands that measure a run, or say where it stands."""

import json
import logging

import click

from upl_dist._base.errors import UplError
from upl_dist._commands import options
from upl_dist._commands.options import Changes

logger = logging.getLogger(__name__)


@click.command("evaluate")
@click.argument("run")
@options.test
@click.option("--against", metavar="OTHER", help="Compare with a run, or a table of lists.")
@options.debias
@options.as_json
@options.settings
def evaluate_run(
    run: str,
    test: str | None,
    against: str | None,
    debias: float | None,
    as_json: bool,
    changes: Changes,
) -> None:
    """Measure a model, and store the figures in its RUN."""
    from upl_dist._evaluation.comparison import compare
    from upl_dist._evaluation.evaluate import evaluate
    from upl_dist._evaluation.terminal import format_comparison, format_evaluation
    from upl_dist._store.model import StoredModel, explain_stale_calibration

    if against and not test:
        raise click.UsageError("--against needs --test, with clicks that neither side has seen.")
    folder, config = options.from_run_or_pointer(run, changes)
    debias = options.read_debias(debias, changes)
    if warning := explain_stale_calibration(folder):
        logger.warning(warning)
    if against and test:
        result = compare(StoredModel(folder).with_debias(debias), against, config, test)
        click.echo(json.dumps(result, indent=1) if as_json else format_comparison(result))
        return
    result = evaluate(folder, config, test, debias)
    if not result["metrics"]:
        if test:
            raise UplError(f"Every click of {test} is in the training log. Give a separate one.")
        logger.warning("%s holds out no clicks. For accuracy, give a test log with --test.", folder)
    click.echo(json.dumps(result, indent=1) if as_json else format_evaluation(result))


@click.command()
@click.argument("run")
@options.show
def report(run: str, show: tuple[str, ...]) -> None:
    """Write report.html for a RUN or a comparison."""
    from upl_dist._evaluation.report import find_or_evaluate, write_run_report
    from upl_dist._store.folder import Folder
    from upl_dist._store.outputs import read_kind
    from upl_dist._store.pointer import open_run_to_read

    if read_kind(Folder.at(run)) == "comparison":
        from upl_dist._experiments.compare import write_comparison_report

        click.echo(write_comparison_report(Folder.at(run)))
        return
    folder = open_run_to_read(run)
    click.echo(write_run_report(folder, find_or_evaluate(folder), show))


@click.command("status")
@click.argument("run")
@options.as_json
def show_status(run: str, as_json: bool) -> None:
    """Show the state of a RUN's stages, and its headline figures."""
    from upl_dist._evaluation.status import format_status, read_status
    from upl_dist._store.pointer import Pointer, open_run_to_read

    found = read_status(open_run_to_read(run))
    if Pointer.find(run):
        logger.info("The current run is %s.", found["run"])
    click.echo(json.dumps(found, indent=1) if as_json else format_status(found))


COMMANDS = [evaluate_run, report, show_status]
