"""Commands that make a run."""

import logging
import time

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes

logger = logging.getLogger(__name__)

_out = options.out("RUN", "The run folder: a path or a URI.")


@click.command()
@click.option("--out", metavar="RUN", default="runs/demo", help="The run folder.")
def demo(out: str) -> None:
    """Train UPL beside BPR in a generated world with known truth."""
    from upl_dist._experiments.demo import run_demo

    click.echo(run_demo(out))


@click.command("run")
@click.argument("log")
@_out
@options.workers
@click.option("--spark", is_flag=True, help="Run the workers on Spark's executors.")
@click.option(
    "--min-workers",
    type=click.IntRange(1),
    default=1,
    help="With --spark, the fewest that go on after the loss of executors.",
)
@click.option("--promote", "pointer_location", metavar="POINTER", help="Then do as `upl promote`.")
@click.option("--candidates", metavar="DIR", help="End by writing every user's list, as Parquet.")
@options.k(10, "The length of those lists.")
@options.recall
@options.settings
@options.force
def run_all(
    log: str,
    out: str,
    workers: int,
    spark: bool,
    min_workers: int,
    pointer_location: str | None,
    candidates: str | None,
    k: int,
    recall: float | None,
    changes: Changes,
    force: bool,
) -> None:
    """Run every stage, from a LOG to a model.

    The stages are prepare, relevance, pairs and train. One that is up to date is skipped, so the
    same command resumes a run that was stopped. It ends with an evaluation and a report.
    """
    from upl_dist._delivery.deliver import deliver
    from upl_dist._delivery.guard import check_candidates, check_places_of_run
    from upl_dist._delivery.requests import ListRequest
    from upl_dist._evaluation.cautions import list_cautions
    from upl_dist._evaluation.terminal import format_summary, suggest_next_command
    from upl_dist._method.biases import format_seconds
    from upl_dist._pipeline import Pipeline
    from upl_dist._store.model import StoredModel
    from upl_dist._store.outputs import require_claimable
    from upl_dist._store.pointer import Pointer

    config, started = options.from_defaults(changes), time.monotonic()
    if recall:
        from upl_dist._serving.search.faiss_index import require_faiss

        if not candidates or config.train.ranker == "mlp":
            raise click.UsageError("--recall needs --candidates, and train.ranker=mf.")
        require_faiss("--recall")
    check_places_of_run(out, pointer_location, candidates)
    lists = None
    if candidates:
        check_candidates(candidates, log, config)
        lists = require_claimable(candidates, "recommendations", "--candidates")
    if pointer := Pointer.find_or_plan(pointer_location) if pointer_location else None:
        pointer.create()  # The first day's warm start then finds it, with no run as yet.
    with Pipeline(workers, force, "executors" if spark else "here", min_workers) as pipeline:
        pipeline.last_in_process = True
        pipeline.soon_needed.append("upl_dist._evaluation.report")
        if lists:
            from upl_dist._spark.session.scratch import require_visible

            require_visible(pipeline.spark, lists)
        run = pipeline.run_all(log, out, config)
        from upl_dist._evaluation.report import evaluate_and_report

        result, page = evaluate_and_report(run)
        for caution in list_cautions(StoredModel(run)):
            logger.warning(caution)
        if pointer:
            from upl_dist._promotion.promote import promote

            logger.info("The report is %s.", page)  # A failed check ends the command here.
            promote(run, pointer, run.config())
        if candidates:
            request = ListRequest(out=candidates, k=k, recall=recall, spark=True)
            deliver(request, StoredModel(run), pointer)
    click.echo(
        f"\n{format_summary(result)}\n\n"
        f"The run took {format_seconds(time.monotonic() - started)}. Its report is {page}\n"
        f"Next: {suggest_next_command(StoredModel(run))}"
    )


@click.command()
@click.argument("log")
@_out
@options.settings
@options.force
def prepare(log: str, out: str, changes: Changes, force: bool) -> None:
    """Count a LOG's clicks, estimate propensities and encode features (Spark)."""
    from upl_dist._pipeline import Pipeline

    with Pipeline(force=force) as pipeline:
        pipeline.last_in_process = True
        pipeline.prepare(log, out, options.from_defaults(changes))


@click.command()
@click.argument("run")
@options.workers
@options.settings
@options.force
def relevance(run: str, workers: int, changes: Changes, force: bool) -> None:
    """Fit the relevance model that UPL's weight needs (Horovod)."""
    from upl_dist._pipeline import Pipeline

    with Pipeline(workers, force) as pipeline:
        pipeline.fit("relevance", *options.from_run(run, changes))


@click.command()
@click.argument("run")
@options.settings
@options.force
def pairs(run: str, changes: Changes, force: bool) -> None:
    """Write shards of weighted pairs (Spark)."""
    from upl_dist._pipeline import Pipeline

    with Pipeline(force=force) as pipeline:
        pipeline.write_pairs(*options.from_run(run, changes))


@click.command()
@click.argument("run")
@options.workers
@options.settings
@options.force
def train(run: str, workers: int, changes: Changes, force: bool) -> None:
    """Train the ranker on the shards, or resume (Horovod)."""
    from upl_dist._pipeline import Pipeline

    with Pipeline(workers, force) as pipeline:
        pipeline.fit("train", *options.from_run(run, changes))


@click.command()
@click.argument("run")
@click.option("--sample", metavar="LOG", help="Items shown at random, with a 0/1 click column.")
@click.option("--undo", is_flag=True, help="Go back to the model as it was trained.")
@options.settings
@options.force
def calibrate(run: str, sample: str | None, undo: bool, changes: Changes, force: bool) -> None:
    """Fit a RUN's model to a sample of random traffic."""
    from upl_dist._config import override
    from upl_dist._evaluation.findings import describe_calibration, describe_cost_of_calibration
    from upl_dist._evaluation.report import find_or_evaluate, write_run_report
    from upl_dist._pipeline import Pipeline
    from upl_dist._stages.calibration import run_calibration
    from upl_dist._store.versions import withdraw_layer

    if undo and sample:
        raise click.UsageError("Give --sample or --undo, not both.")
    folder, config = options.from_run(run, changes)
    location = sample or config.calibration.sample
    if location != folder.config().calibration.sample:
        config = override(config, {"calibration.sample": None})  # Not the run's own setting.
    with Pipeline(force=force) as pipeline:
        pipeline.start_spark_if_yarn_waits()
        if undo:
            found = withdraw_layer(pipeline.lock(folder), "calibrate")
            click.echo(
                "The model is as it was trained." if found else f"{folder} is not calibrated."
            )
        elif location:
            run_calibration(pipeline, folder, config, location)
            click.echo(describe_calibration(folder.completed("calibrate").summary))
        else:
            raise click.UsageError("Give --sample, or set calibration.sample.")
        if folder.manifest("train"):
            result = find_or_evaluate(folder)
            logger.info("The report is %s.", write_run_report(folder, result))
            if result["uncalibrated"]:
                click.echo(describe_cost_of_calibration(result))


@click.command("add-items")
@click.argument("run")
@click.option("--features", metavar="FILE", help="New items, with the catalogue's columns.")
@click.option("--undo", is_flag=True, help="Remove every item that was added.")
@options.settings
def add_items(run: str, features: str | None, undo: bool, changes: Changes) -> None:
    """Give new items vectors from their features, without retraining."""
    from upl_dist._features import additions
    from upl_dist._store.lock import hold_lock

    if undo == bool(features):
        raise click.UsageError("Give either --features or --undo.")
    folder, config = options.from_run(run, changes)
    with hold_lock(folder):
        if features:
            additions.add_items(folder, features, config, changes.keys())
        else:
            found = additions.undo(folder)
            click.echo("The added items are gone." if found else f"{folder} has no added items.")


COMMANDS = [demo, run_all, prepare, relevance, pairs, train, calibrate, add_items]
