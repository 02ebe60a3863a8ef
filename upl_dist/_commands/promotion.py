"""Commands that decide which run is served, and which are kept."""

import click

from upl_dist._base.errors import UplError
from upl_dist._commands import options
from upl_dist._commands.options import Changes


@click.command("promote")
@click.argument("run", required=False)
@click.option("--to", metavar="POINTER", required=True, help="A folder: a path or a URI.")
@click.option("--force", is_flag=True, help="Promote it even if a check fails.")
@click.option(
    "--undo",
    is_flag=True,
    help="Go back to the run before, and write the pointer's lists and exports again.",
)
@options.settings
def promote_run(run: str | None, to: str, force: bool, undo: bool, changes: Changes) -> None:
    """Check a RUN and make it the current one, or exit with 5."""
    from upl_dist._delivery.guard import check_places_of_run
    from upl_dist._delivery.rollback import roll_back
    from upl_dist._promotion.promote import promote
    from upl_dist._store.lock import hold_lock
    from upl_dist._store.pointer import Pointer

    if undo == bool(run):
        raise click.UsageError("Give either a RUN or --undo.")
    if run:
        folder, config = options.from_run_or_pointer(run, changes)
        target = Pointer.find_or_plan(to)
        check_places_of_run(folder.uri, pointer=to)
        with hold_lock(folder):
            promote(folder, target, config, force)
        click.echo(f"{folder} is the current run.")
    elif pointer := Pointer.find(to):
        roll_back(pointer)
        click.echo(f"{pointer.get_current()} is the current run again.")
    else:
        raise UplError(f"{to} is not a pointer.")


@click.command("prune")
@click.argument("runs")
@click.option("--keep", type=click.IntRange(1), required=True, help="How many of the newest stay.")
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
def prune_runs(runs: str, keep: int, dry_run: bool) -> None:
    """Remove the old runs in a folder, except those in use."""
    from upl_dist._promotion.prune import prune
    from upl_dist._store.folder import Folder

    for outcome in prune(Folder.at(runs), keep, dry_run):
        click.echo(outcome)


COMMANDS = [promote_run, prune_runs]
