"""The stages that run on Spark: prepare, with its features, and pairs."""

import contextlib
from typing import TYPE_CHECKING, Any

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._logs import Log
from upl_dist._logs.finding import would_read
from upl_dist._logs.frame_log import Frame
from upl_dist._spark.prepare.sources import Source, fingerprint_inputs, open_source
from upl_dist._stages.resources import Location, Resources
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._store.warnings import collect_warnings, record_warnings

if TYPE_CHECKING:
    from upl_dist._spark.features.catalogue_rows import CatalogueSource


_SMALL_LOG = 2**25  # In bytes.


def run_prepare(resources: Resources, source: Source, out: Location, config: Config) -> Run:
    from upl_dist._spark.prepare.stage import prepare
    from upl_dist._spark.session.progress import show_progress

    resources.begin_spark_stage("prepare")
    config = Run.resolve_settings(out, config)
    with collect_warnings() as of_log:
        opened = _open_log(resources, source, config)
        sources = fingerprint_inputs(opened, config)
    with collect_warnings() as of_catalogue:
        catalogue = _open_catalogue(resources, config)
    _keep_out_of_log(opened, out)
    run = resources.lock(Run.create(out, config))
    plan = run.plan("prepare", config, sources)
    if resources.is_due(run, plan):
        with record_warnings(run, plan, of_log), contextlib.ExitStack() as stack:
            if isinstance(opened, Log | Frame):
                opened.announce(warn_of_non_clicks=True)
            if isinstance(opened, Frame):
                opened = stack.enter_context(opened.copy_to(run))
            stack.enter_context(show_progress(resources.spark, "prepare"))
            prepare(resources.spark, opened, run, config, plan)
    run.store(config)
    if catalogue:
        _run_features(resources, catalogue, run, config, of_catalogue)
    return run


def _keep_out_of_log(opened: Any, out: Location) -> None:
    a_file = Run.at(out).child("clicks/bucket-00000.parquet")
    for location in opened.locations if isinstance(opened, Log) else ():
        if would_read(location, a_file):
            raise UplError(
                f"{Run.at(out)} lies within the log, {format_location(location)}, so the next job "
                "would read its files as clicks. Choose another --out."
            )


def _run_features(
    resources: Resources,
    catalogue: "CatalogueSource",
    run: Run,
    config: Config,
    warnings: list[str],
) -> None:
    from upl_dist._spark.features.stage import encode
    from upl_dist._spark.session.progress import show_progress

    plan = run.plan("features", config, catalogue.fingerprint)
    if resources.is_due(run, plan):
        with record_warnings(run, plan, warnings), show_progress(resources.spark, "features"):
            encode(resources.spark, catalogue, run, config.features, plan)


def run_pairs(resources: Resources, run: Run, config: Config) -> None:
    from upl_dist._spark.pairs.stage import count_affordable_negatives, plan_pairs, write_pairs
    from upl_dist._spark.session.progress import show_progress

    resources.begin_spark_stage("pairs")
    plan = plan_pairs(resources.lock(run), config)
    if resources.is_due(run, plan):
        count_affordable_negatives(Prepared(run), config)
        with record_warnings(run, plan), show_progress(resources.spark, "pairs"):
            write_pairs(resources.spark, run, config, plan)
    run.store(config)


def fingerprint_sources(resources: Resources, source: Source, config: Config) -> list[Any]:
    """Check the inputs of `prepare`, and say what they now are."""
    found = fingerprint_inputs(_open_log(resources, source, config), config)
    catalogue = _open_catalogue(resources, config)
    return [*found, catalogue.fingerprint] if catalogue else found


def _open_catalogue(resources: Resources, config: Config) -> "CatalogueSource | None":
    if not config.features.items:
        return None
    from upl_dist._spark.features.catalogue_rows import CatalogueSource

    catalogue = CatalogueSource(config, lambda: resources.spark)
    resources.has_small_inputs &= catalogue.size < _SMALL_LOG
    return catalogue


def _open_log(resources: Resources, source: Source, config: Config) -> Any:
    resources.has_small_inputs = False
    opened = open_source(source, config, lambda: resources.spark)
    resources.has_small_inputs = isinstance(opened, Log) and opened.size < _SMALL_LOG
    return opened
