"""Commands that use a trained model."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes

if TYPE_CHECKING:
    from upl_dist._logs import Log
    from upl_dist._serving.list_job import ListJob


def _list_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Those that lists for users and for items share. They are the fields of `ListJob`."""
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


def _write_on_spark(job: "ListJob", user_filters: Mapping[str, "Log"]) -> None:
    from upl_dist._spark.recommend import recommend_all
    from upl_dist._spark.session import open_spark_session
    from upl_dist._store.outputs import claim

    assert job.out
    job.open_recommender(job.model)  # A mistake then shows before Spark starts.
    folder = claim(job.out, "recommendations")
    with open_spark_session() as session:
        arguments = job.k, job.keep_seen, job.open_recommender, user_filters, job.recall
        recommend_all(session, job.model, folder, *arguments)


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
    history: str | None,
    allow: str | None,
    deny: str | None,
    debias: float | None,
    spark: bool,
    changes: Changes,
    **job_options: Any,
) -> None:
    """Print each user's best items as CSV: user,item,rank,score.

    Without --user or --history, it makes a list for every user of the RUN.
    """
    from upl_dist._config import override
    from upl_dist._serving.list_job import ListJob, open_filters
    from upl_dist._serving.queries import UserQueries
    from upl_dist._store.model import StoredModel

    if more_users and not users:
        raise click.UsageError(f"Put --user before {more_users[0]!r}.")
    if spark and (users or history or not job_options["out"]):
        raise click.UsageError("The Spark job needs --out, and takes no --user or --history.")
    model = StoredModel.open_to_serve(run).with_debias(options.read_debias(debias, changes))
    settings = override(model.config, changes).input
    clicks = None
    if history:
        from upl_dist._serving.history import read_history
        from upl_dist._serving.run_ids import describe_ids

        clicks = read_history(history, settings, describe_ids(model, settings))
    ids = [user.strip() for user in (*users, *more_users)] or (clicks.users if clicks else [])
    allowed, user_filters = open_filters(model, allow, deny, settings, ids)
    job = ListJob(model, UserQueries, allowed, **job_options)
    if spark:
        _write_on_spark(job, user_filters)
    else:
        job.write(ids, clicks, user_filters)


@click.command()
@click.argument("run")
@click.option("--item", "items", metavar="ID", multiple=True, help="These items only.")
@click.option("--allow", metavar="FILE", help="List only these items.")
@click.option("--deny", metavar="FILE", help="Never list these items.")
@_list_options
def similar(
    run: str,
    items: Sequence[str],
    allow: str | None,
    deny: str | None,
    spark: bool,
    **job_options: Any,
) -> None:
    """Print each item's nearest others as CSV: item,similar,rank,score."""
    from upl_dist._serving.list_job import ListJob, open_filters
    from upl_dist._serving.queries import ItemQueries
    from upl_dist._store.model import StoredModel

    if spark and (items or not job_options["out"]):
        raise click.UsageError("The Spark job needs --out, and takes no --item.")
    model = StoredModel.open_to_serve(run)
    allowed, user_filters = open_filters(model, allow, deny, model.config.input, [])
    for name in user_filters:
        raise click.UsageError(f"--{name} has lists by user. For similar items, give one list.")
    job = ListJob(model, ItemQueries, allowed, **job_options)
    if spark:
        _write_on_spark(job, {})
    else:
        job.write([item.strip() for item in items], None, {})


@click.command("export")
@click.argument("run")
@options.out("DIR", "The folder to write.")
@click.option("--saved-model", is_flag=True, help="Add a TensorFlow SavedModel.")
@click.option("--faiss", is_flag=True, help="Add a Faiss index of the items.")
@options.k(100, "The list length that the Faiss index and the SavedModel's `batched` are for.")
@options.debias
def export_model(
    run: str, out: str, saved_model: bool, faiss: bool, k: int, debias: float | None
) -> None:
    """Write the vectors as Parquet; their dot product is the score."""
    from upl_dist._serving.export import export
    from upl_dist._store.model import StoredModel

    export(StoredModel.open_to_serve(run).with_debias(debias), out, saved_model, faiss, k)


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
