"""Commands that make a run, and measure it."""

import json
import logging

import click

from upl_dist._commands import options
from upl_dist._commands.options import Changes
from upl_dist._errors import UplError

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
@click.option("--candidates", metavar="DIR", help="End by writing every user's list, as Parquet.")
@options.k(10, "The length of those lists.")
@options.settings
@options.force
def run_all(
    log: str,
    out: str,
    workers: int,
    spark: bool,
    min_workers: int,
    candidates: str | None,
    k: int,
    changes: Changes,
    force: bool,
) -> None:
    """Run every stage, from a LOG to a model."""
    from upl_dist._evaluation.cautions import cautions
    from upl_dist._evaluation.tables import evaluation_text
    from upl_dist._pipeline import Pipeline
    from upl_dist._store.model import StoredModel
    from upl_dist._store.outputs import claim, claimable

    config = options.from_defaults(changes)
    lists = candidates and claimable(candidates, "recommendations", besides=out)
    with Pipeline(workers, force, "executors" if spark else "here", min_workers) as pipeline:
        pipeline.last_in_process = True
        pipeline.soon_needed.append("upl_dist._evaluation.report")
        if lists:
            from upl_dist._spark.scratch import require_visible

            require_visible(pipeline.spark, lists)
        run = pipeline.all_stages(log, out, config)
        from upl_dist._evaluation.report import evaluate_and_report

        result, page = evaluate_and_report(run)
        for caution in cautions(StoredModel(run)):
            logger.warning(caution)
        if candidates:
            from upl_dist._spark.recommend import recommend_all

            folder = claim(candidates, "recommendations")
            recommend_all(pipeline.spark, StoredModel(run), folder, k, False)
    logger.info("The report is %s.", page)
    click.echo(evaluation_text(result, brief=True))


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
        pipeline.pairs(*options.from_run(run, changes))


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
    from upl_dist._calibration import stage
    from upl_dist._config import changed
    from upl_dist._evaluation.tables import calibration_text
    from upl_dist._pipeline import Pipeline

    if undo and sample:
        raise click.UsageError("Give --sample or --undo, not both.")
    folder, config = options.from_run(run, changes)
    location = sample or config.calibration.sample
    if location != folder.config().calibration.sample:
        config = changed(config, {"calibration.sample": None})  # Not the run's own setting.
    with Pipeline(force=force) as pipeline:
        pipeline.start_spark_if_yarn_waits()
        if undo:
            found = stage.undo(pipeline.lock(folder))
            click.echo(
                "The model is as it was trained." if found else f"{folder} is not calibrated."
            )
        elif location:
            pipeline.calibrate(folder, config, location)
            click.echo(calibration_text(folder.completed("calibrate").summary))
        else:
            raise click.UsageError("Give --sample, or set calibration.sample.")


@click.command("add-items")
@click.argument("run")
@click.option("--features", metavar="FILE", help="New items, with the catalogue's columns.")
@click.option("--undo", is_flag=True, help="Remove every item that was added.")
@options.settings
def add_items(run: str, features: str | None, undo: bool, changes: Changes) -> None:
    """Give new items vectors from their features, without retraining."""
    from upl_dist._features import additions
    from upl_dist._store.lock import locked

    if undo == bool(features):
        raise click.UsageError("Give either --features or --undo.")
    folder, config = options.from_run(run, changes)
    with locked(folder):
        if features:
            additions.add_items(folder, features, config, changes.keys())
        else:
            found = additions.undo(folder)
            click.echo("The added items are gone." if found else f"{folder} has no added items.")


@click.command("evaluate")
@click.argument("run")
@options.test
@options.as_json
@options.settings
def evaluate_run(run: str, test: str | None, as_json: bool, changes: Changes) -> None:
    """Measure a model, and store metrics.json in its RUN."""
    from upl_dist._evaluation.evaluate import evaluate
    from upl_dist._evaluation.tables import evaluation_text
    from upl_dist._store.model import stale_calibration

    folder, config = options.from_run(run, changes)
    result = evaluate(folder, config, test)
    if warning := stale_calibration(folder):
        logger.warning(warning)
    if not result["metrics"]:
        if test:
            raise UplError(f"Every click of {test} is in the training log. Give a separate one.")
        logger.warning("%s holds out no clicks. For accuracy, give a test log with --test.", folder)
    click.echo(json.dumps(result, indent=1) if as_json else evaluation_text(result))


@click.command()
@click.argument("run")
@options.show
def report(run: str, show: str | None) -> None:
    """Write report.html for a RUN or a comparison."""
    from upl_dist._evaluation.evaluate import METRICS_FILE, evaluate
    from upl_dist._evaluation.report import write_run_report
    from upl_dist._store.folder import Folder
    from upl_dist._store.model import StoredModel
    from upl_dist._store.outputs import kind_of

    if kind_of(Folder.at(run)) == "comparison":
        from upl_dist._experiments.compare import write_comparison_report

        click.echo(write_comparison_report(Folder.at(run)))
        return
    folder, config = options.from_run(run, {})
    result = folder.read_json(METRICS_FILE) if folder.exists(METRICS_FILE) else {}
    if result.get("model") != StoredModel(folder).digest:
        result = evaluate(folder, config)
    click.echo(write_run_report(folder, result, show))


@click.command("status")
@click.argument("run")
@options.as_json
def show_status(run: str, as_json: bool) -> None:
    """Show the state of a RUN's stages, and its headline figures."""
    from upl_dist._evaluation.status import status, status_text
    from upl_dist._store.run import Run

    found = status(Run.open(run))
    click.echo(json.dumps(found, indent=1) if as_json else status_text(found))


COMMANDS = [
    *(demo, run_all, prepare, relevance, pairs, train, calibrate, add_items),
    *(evaluate_run, report, show_status),
]
