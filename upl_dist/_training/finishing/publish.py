"""Makes a written model the current one of its stage. Every worker must make the same calls."""

import logging

from upl_dist._features.carry_over import carry_over
from upl_dist._method.biases import format_seconds
from upl_dist._store.checkpoints import (
    remove_checkpoints,
)
from upl_dist._store.manifest import Manifest
from upl_dist._store.model import explain_stale_calibration
from upl_dist._store.run import Run
from upl_dist._store.summaries import ModelSummary
from upl_dist._store.versions import publish_version
from upl_dist._training.finishing.model_files import Draft
from upl_dist._training.loop.job import Job

log = logging.getLogger(__name__)


def publish_model(job: Job, draft: Draft) -> None:
    job.group.leader(lambda: _publish(job, draft.build_manifest(job)))


def publish_ranker(job: Job, draft: Draft) -> None:
    """With the added items that it carries over, in one step."""
    run, warm_start = job.run, job.config.train.warm_start

    def publish() -> None:
        earlier = Run.open(warm_start) if warm_start else None
        _publish(job, carry_over(run, draft.build_manifest(job), earlier))
        if warning := explain_stale_calibration(run):
            log.warning(warning)

    job.group.leader(publish)


def _publish(job: Job, manifest: Manifest[ModelSummary]) -> None:
    publish_version(job.run, manifest)
    remove_checkpoints(job.run, manifest.stage)
    best, last = manifest.summary.best_epoch, len(manifest.summary.history)
    duration = format_seconds(manifest.seconds)
    log.info("%s: kept epoch %d of %d, after %s.", manifest.stage, best, last, duration)
