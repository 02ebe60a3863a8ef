"""Makes a written model the current one of its stage. Every worker must make the same calls."""

import contextlib
import logging

from upl_dist._features.carry_over import carry_over
from upl_dist._method.biases import format_seconds
from upl_dist._store.checkpoints import (
    remove_checkpoints,
)
from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Manifest
from upl_dist._store.model import explain_stale_calibration
from upl_dist._store.run import Run
from upl_dist._store.summaries import ModelSummary
from upl_dist._store.versions import find_current, find_layer, publish_version
from upl_dist._training.finishing.model_files import Draft
from upl_dist._training.loop.job import Job

log = logging.getLogger(__name__)


def publish_model(job: Job, draft: Draft) -> None:
    job.group.leader(lambda: _publish(job, draft.build_manifest(job)))


def publish_ranker(job: Job, draft: Draft) -> None:
    """With the added items that a warm start carries over, in one step."""
    run, warm_start = job.run, job.config.train.warm_start

    def publish() -> None:
        manifest, added = draft.build_manifest(job), None
        if warm_start:
            manifest = carry_over(run, manifest, Run.open(warm_start))
        elif previous := find_current(run, "train"):
            with contextlib.suppress(Damaged):
                added = find_layer(run, "additions", previous)
        _publish(job, manifest)
        if warning := explain_stale_calibration(run):
            log.warning(warning)
        if added and not find_layer(run, "additions", manifest):
            log.warning(
                "The %s items that were added to the last model are in this one only if the log or "
                "the catalogue has them. A warm start would have carried them over.",
                f"{added.summary.items:,}",
            )

    job.group.leader(publish)


def _publish(job: Job, manifest: Manifest[ModelSummary]) -> None:
    publish_version(job.run, manifest)
    remove_checkpoints(job.run, manifest.stage)
    best, last = manifest.summary.best_epoch, len(manifest.summary.history)
    duration = format_seconds(manifest.seconds)
    log.info("%s: kept epoch %d of %d, after %s.", manifest.stage, best, last, duration)
