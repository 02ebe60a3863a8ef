"""The stage that calibrates a trained model, in this process."""

import contextlib
import logging

from upl_dist._base.console import show_only_warnings
from upl_dist._base.launcher import is_leader
from upl_dist._config import Config
from upl_dist._logs.columns.deciding import UnknownIdColumn
from upl_dist._serving.ids.run_ids import describe_ids
from upl_dist._stages.resources import Resources
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.versions import withdraw_layer
from upl_dist._store.warnings import record_warnings

log = logging.getLogger(__name__)


def check_sample(config: Config) -> None:
    if config.calibration.sample:
        from upl_dist._calibration.sample import open_sample, read_sample

        with show_only_warnings(), contextlib.suppress(UnknownIdColumn):
            read_sample(open_sample(config.calibration.sample, config.input))


def run_calibration(resources: Resources, run: Run, config: Config, location: str) -> None:
    from upl_dist._calibration.sample import open_sample
    from upl_dist._calibration.stage import calibrate, plan_calibration

    sample = open_sample(location, config.input, describe_ids(StoredModel(run), config.input))
    plan = plan_calibration(resources.lock(run), config, sample)
    if resources.is_due(run, plan):
        with record_warnings(run, plan):
            calibrate(run, sample, plan)


def calibrate_as_set(resources: Resources, run: Run, config: Config) -> None:
    """A calibration that the setting made goes with the setting. The command's stays."""
    if not is_leader():
        return
    if config.calibration.sample:
        run_calibration(resources, run, config, config.calibration.sample)
    elif (made := run.manifest("calibrate")) and made.settings["calibration.sample"]:
        withdraw_layer(resources.lock(run), "calibrate")
        log.info("calibrate: undone, as calibration.sample is no longer set.")
