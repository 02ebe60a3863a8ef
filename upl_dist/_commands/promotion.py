"""Commands that decide which run is served, and which are kept."""

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes
from upl_dist._errors import UplError


@click.command("promote")
@click.argument("run", required=False)
@click.option("--to", metavar="POINTER", required=True, help="A folder: a path or a URI.")
@click.option("--force", is_flag=True, help="Promote it even if a check fails.")
@click.option("--undo", is_flag=True, help="Go back to the run that was current before.")
@options.settings
def promote_run(run: str | None, to: str, force: bool, undo: bool, changes: Changes) -> None:
    """Check a RUN and make it the current one, or exit with 5."""
    from upl_dist._promotion.promote import promote
    from upl_dist._store.pointer import Pointer

    if undo == bool(run):
        raise click.UsageError("Give either a RUN or --undo.")
    if run:
        folder, config = options.from_run_or_pointer(run, changes)
        promote(folder, Pointer.find_or_plan(to), config, force)
        click.echo(f"{folder} is the current run.")
    elif pointer := Pointer.find(to):
        click.echo(f"{pointer.roll_back()} is the current run again.")
    else:
        raise UplError(f"{to} is not a pointer.")


@click.command()
@click.argument("runs")
@click.option("--keep", type=click.IntRange(1), required=True, help="How many of the newest stay.")
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
def prune(runs: str, keep: int, dry_run: bool) -> None:
    """Remove the old runs in a folder, except those in use."""
    from upl_dist._promotion.prune import plan_pruning
    from upl_dist._store.folder import Folder

    for run, reason in plan_pruning(Folder.at(runs), keep).items():
        if reason:
            click.echo(f"Kept {run}: {reason}.")
        elif dry_run:
            click.echo(f"Would remove {run}.")
        else:
            run.delete()
            click.echo(f"Removed {run}.")


COMMANDS = [promote_run, prune]
