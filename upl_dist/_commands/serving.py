"""Commands that use a trained model."""

import json
from typing import TYPE_CHECKING

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes

if TYPE_CHECKING:
    from upl_dist._logs import Log

_raw_ids = click.option(
    "--raw-ids", is_flag=True, help="In CSV, put no apostrophe before ids that look like formulas."
)


@click.command()
@click.argument("run")
@click.argument("more_users", metavar="", nargs=-1)
@options.k(10)
@click.option("--user", "users", metavar="ID", multiple=True, help="These users only.")
@click.option(
    "--history", metavar="LOG", help="Fit its users to these clicks and recommend to them."
)
@click.option("--allow", metavar="FILE", help="Recommend only these items: for all, or by user.")
@click.option("--deny", metavar="FILE", help="Never recommend these items: for all, or by user.")
@click.option("--keep-seen", is_flag=True, help="Keep items that the user has clicked.")
@click.option("--only-new", is_flag=True, help="Recommend only items without a training click.")
@click.option(
    "--min-new", type=click.IntRange(0), default=0, help="Reserve so many places for them."
)
@options.debias
@options.show
@click.option("--out", metavar="PATH", help="A .csv or .parquet file; with --spark, a folder.")
@click.option("--spark", is_flag=True, help="Write every user's list as Parquet, on Spark.")
@_raw_ids
@options.settings
def recommend(
    run: str,
    more_users: tuple[str, ...],
    k: int,
    users: tuple[str, ...],
    history: str | None,
    allow: str | None,
    deny: str | None,
    keep_seen: bool,
    only_new: bool,
    min_new: int,
    debias: float | None,
    show: str | None,
    out: str | None,
    spark: bool,
    raw_ids: bool,
    changes: Changes,
) -> None:
    """Print each user's best items as CSV: user,item,rank,score."""
    from upl_dist._config import override
    from upl_dist._serving.labels import Labels
    from upl_dist._serving.recommender import Recommender, find_allowed_items
    from upl_dist._serving.user_filters import warn_of_unlisted
    from upl_dist._serving.writing import write_tables
    from upl_dist._store.model import StoredModel
    from upl_dist._toolchain import count_usable_cores

    if more_users and not users:
        raise click.UsageError(f"Put --user before {more_users[0]!r}.")
    if spark and (users or history or not out):
        raise click.UsageError("The Spark job needs --out, and takes no --user or --history.")
    model = StoredModel.open_to_serve(run).with_debias(options.read_debias(debias, changes))
    settings = override(model.config, changes).input
    clicks = {}
    if history:
        from upl_dist._serving.history import read_history

        clicks = read_history(history, settings)
    ids = [user.strip() for user in (*users, *more_users)] or list(clicks)
    flat, user_filters = dict[str, list[str]](), dict[str, "Log"]()
    for name, file in (("allow", allow), ("deny", deny)):
        if file is not None:
            from upl_dist._serving.filter_files import open_filter, read_user_filter

            if isinstance(opened := open_filter(model, name, file, settings, ids), list):
                flat[name] = opened
            else:
                user_filters[name] = opened
    allowed = find_allowed_items(model, flat.get("allow"), flat.get("deny"))

    def recommender_of(model: StoredModel, threads: int = 1) -> Recommender:
        narrowed = Recommender(model, threads).among(allowed, only_new, min_new)
        return narrowed.show_labels(Labels(model, show) if show else None)

    recommender = recommender_of(model, count_usable_cores())
    if spark and out:
        from upl_dist._spark.recommend import recommend_all
        from upl_dist._spark.session import open_spark_session
        from upl_dist._store.outputs import claim

        folder = claim(out, "recommendations")
        with open_spark_session() as session:
            recommend_all(session, model, folder, k, keep_seen, recommender_of, user_filters)
        return
    recommender = recommender.filter_per_user(
        {n: read_user_filter(model, n, user_filters[n], ids) for n in user_filters}
    )
    if ids:
        write_tables([recommender.recommend_to_users(ids, k, keep_seen, clicks)], out, raw_ids)
    else:
        write_tables(
            recommender.recommend_to_buckets(range(len(model.buckets)), k, keep_seen), out, raw_ids
        )
    warn_of_unlisted(recommender.unlisted)


@click.command()
@click.argument("run")
@click.option("--item", "items", metavar="ID", multiple=True, required=True, help="The item.")
@options.k(10)
@options.show
@_raw_ids
def similar(run: str, items: tuple[str, ...], k: int, show: str | None, raw_ids: bool) -> None:
    """Print an item's nearest others as CSV: item,similar,rank,score."""
    from upl_dist._serving.model import load
    from upl_dist._serving.writing import write_tables

    write_tables([load(run).similar_items(items, k, show=show)], None, raw_ids)


@click.command("export")
@click.argument("run")
@options.out("DIR", "The folder to write.")
@click.option("--saved-model", is_flag=True, help="Add a TensorFlow SavedModel.")
@click.option("--faiss", is_flag=True, help="Add a Faiss index of the items.")
@options.k(100, "The list length of the SavedModel's `batched` signature.")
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
    """Show how recommendations move from one run to another."""
    from upl_dist._evaluation.shift import measure_shift
    from upl_dist._evaluation.tables import format_shift
    from upl_dist._store.model import StoredModel

    result = measure_shift(StoredModel.open_to_serve(before), StoredModel.open_to_serve(after), k)
    click.echo(json.dumps(result, indent=1) if as_json else format_shift(result))


COMMANDS = [recommend, similar, export_model, show_shift]
