"""Commands that use a trained model."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes

if TYPE_CHECKING:
    from upl_dist._delivery.requests import Request


def _list_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Those that lists for users and for items share. They are fields of `ListRequest`."""
    shared = [
        options.k(10),
        click.option("--only-new", is_flag=True, help="List only items without a training click."),
        click.option(
            "--min-new",
            type=click.IntRange(0),
            default=0,
            help="Reserve so many places for items without a training click.",
        ),
        options.show,
        options.recall,
        click.option(
            "--out", metavar="PATH", help="A .csv or .parquet file; with --spark, a folder."
        ),
        click.option("--spark", is_flag=True, help="Write every list as Parquet, on Spark."),
        click.option(
            "--raw-ids",
            is_flag=True,
            help="In CSV, put no apostrophe before ids that look like formulas.",
        ),
    ]
    for option in reversed(shared):
        command = option(command)
    return command


def _deliver(request: "Request", location: str) -> None:
    from upl_dist._delivery.deliver import deliver
    from upl_dist._store.model import StoredModel
    from upl_dist._store.pointer import Pointer

    # Each of Spark's tasks would map every file.
    model = StoredModel.open_to_serve(location, hold=not request.spark)
    deliver(request, model, Pointer.find(location))


@click.command()
@click.argument("run")
@click.argument("more_users", metavar="", nargs=-1)
@click.option("--user", "users", metavar="ID", multiple=True, help="These users only.")
@click.option(
    "--history", metavar="LOG", help="Fit its users to these clicks and recommend to them."
)
@click.option("--allow", metavar="FILE", help="Recommend only these items: for all, or by user.")
@click.option("--deny", metavar="FILE", help="Never recommend these items: for all, or by user.")
@click.option("--keep-seen", is_flag=True, help="Keep items that the user has clicked.")
@click.option(
    "--only",
    type=click.Choice(["repeats", "discoveries"]),
    help="List only items that the user has had, or only others. See input.repeats.",
)
@click.option(
    "--min-repeats",
    type=click.IntRange(0),
    default=0,
    help="Reserve so many places for items that the user has had.",
)
@click.option(
    "--min-discoveries",
    type=click.IntRange(0),
    default=0,
    help="Reserve so many places for items that the user has not had.",
)
@options.debias
@_list_options
@options.settings
def recommend(
    run: str,
    more_users: tuple[str, ...],
    users: tuple[str, ...],
    debias: float | None,
    changes: Changes,
    **fields: Any,
) -> None:
    """Print each user's best items as CSV: user,item,rank,score.

    Without --user or --history, it makes a list for every user of the RUN.
    """
    from upl_dist._delivery.requests import ListRequest

    if more_users and not users:
        raise click.UsageError(f"Put --user before {more_users[0]!r}.")
    if fields["spark"] and (users or fields["history"] or not fields["out"]):
        raise click.UsageError("The Spark job needs --out, and takes no --user or --history.")
    request = ListRequest(
        ids=[user.strip() for user in (*users, *more_users)],
        debias=options.read_debias(debias, changes),
        input_settings=options.select_input_settings(changes),
        **fields,
    )
    _deliver(request, run)


@click.command()
@click.argument("run")
@click.option("--item", "items", metavar="ID", multiple=True, help="These items only.")
@click.option("--allow", metavar="FILE", help="List only these items.")
@click.option("--deny", metavar="FILE", help="Never list these items.")
@_list_options
def similar(run: str, items: Sequence[str], **fields: Any) -> None:
    """Print each item's nearest others as CSV: item,similar,rank,score."""
    from upl_dist._delivery.requests import ListRequest

    if fields["spark"] and (items or not fields["out"]):
        raise click.UsageError("The Spark job needs --out, and takes no --item.")
    _deliver(ListRequest(command="similar", ids=[item.strip() for item in items], **fields), run)


@click.command("export")
@click.argument("run")
@options.out("DIR", "The folder to write.")
@click.option("--saved-model", is_flag=True, help="Add a TensorFlow SavedModel.")
@click.option("--faiss", is_flag=True, help="Add a Faiss index of the items.")
@options.k(100, "The list length that the Faiss index and the SavedModel's `batched` are for.")
@options.debias
def export_model(run: str, **fields: Any) -> None:
    """Write the vectors as Parquet; their dot product is the score."""
    from upl_dist._delivery.requests import ExportRequest

    _deliver(ExportRequest(**fields), run)


@click.command("shift")
@click.argument("before")
@click.argument("after")
@options.k(20)
@options.as_json
def show_shift(before: str, after: str, k: int, as_json: bool) -> None:
    """Show how recommendations move from one run to another.

    BEFORE and AFTER are runs or pointers.
    """
    from upl_dist._evaluation.shift import measure_shift
    from upl_dist._evaluation.tables import format_shift
    from upl_dist._store.model import StoredModel

    result = measure_shift(StoredModel.open_to_serve(before), StoredModel.open_to_serve(after), k)
    click.echo(json.dumps(result, indent=1) if as_json else format_shift(result))


COMMANDS = [recommend, similar, export_model, show_shift]
