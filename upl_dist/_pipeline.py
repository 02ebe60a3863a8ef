"""The order of stages, from a log to a model."""

from upl_dist._base.locations import make_absolute
from upl_dist._config import Config
from upl_dist._method.weights import METHODS
from upl_dist._spark.prepare.sources import Source
from upl_dist._stages.calibration import calibrate_as_set, check_sample
from upl_dist._stages.resources import Location, Resources
from upl_dist._stages.spark import run_pairs, run_prepare
from upl_dist._stages.training import Training, Where
from upl_dist._stages.warm_start import fingerprint_warm_start, pin_warm_start
from upl_dist._store.manifest import ModelStage
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run


class Pipeline(Resources):
    def __init__(
        self, workers: int = 1, force: bool = False, where: Where = "here", min_workers: int = 1
    ) -> None:
        """`where` and `min_workers` are for `run_all`, which may train on Spark's executors."""
        super().__init__(force)
        self._training = Training(self, workers, where, min_workers)

    def run_all(self, source: Source, out: Location, config: Config) -> Run:
        config = pin_warm_start(config, out)
        # Better to find these missing now than after training.
        fingerprint_warm_start("train", config, make_absolute(out))
        check_sample(config)
        self._training.reserve_workers()
        run = self.prepare(source, out, config)
        self.run_after_prepare(run, run.config())
        return run

    def run_after_prepare(self, run: Run, config: Config) -> None:
        from upl_dist._spark.pairs.stage import count_affordable_negatives

        count_affordable_negatives(Prepared(run), config)
        self.fit("relevance", run, config)
        self.write_pairs(run, config)
        self.fit("train", run, config)
        calibrate_as_set(self, run, config)

    def prepare(self, source: Source, out: Location, config: Config) -> Run:
        return run_prepare(self, source, out, config)

    def write_pairs(self, run: Run, config: Config) -> None:
        run_pairs(self, run, config)

    def fit(self, stage: ModelStage, run: Run, config: Config) -> None:
        config = pin_warm_start(config, run.uri)
        if stage == "relevance" and not METHODS[config.method].needs_gamma:
            self._training.skip(stage, run, config)
        else:
            self._training.fit(stage, run, config)
