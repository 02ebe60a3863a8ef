"""A run folder: its stored settings, and which of its stages are complete and current."""

import contextlib
import itertools
import logging
import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal, overload

import pyarrow as pa
from pyarrow import fs
from pydantic import ValidationError

from upl_dist._base.errors import UplError, hide_secrets
from upl_dist._base.locations import borrow_credentials, get_info, make_absolute
from upl_dist._config import Config, override
from upl_dist._config.stored import (
    ADDED,
    apply_defaults,
    describe_config,
    list_locations,
    restore_config,
    restore_defaults,
)
from upl_dist._store.contents import is_file_of_run
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.lock import LOCK_FILES
from upl_dist._store.manifest import (
    FORMAT,
    Manifest,
    ModelStage,
    Plan,
    Stage,
    Summary,
    build_manifest,
    parse_manifest,
)
from upl_dist._store.stages import (
    READS,
    list_upstream,
    name_command,
    select_inherited,
    select_settings,
)
from upl_dist._store.summaries import (
    AdditionsSummary,
    CalibrationSummary,
    FeaturesSummary,
    ModelSummary,
    PairsSummary,
    PrepareSummary,
)

log = logging.getLogger(__name__)

POINTER_FILE = "pointer.json"
INDEXES = "indexes"
"""The one entry of a model's folder that comes after its manifest, and so is not listed there."""

_MARKER = "run.json"
_PRODUCT = "upl_dist"
_SET_ASIDE = "set-aside"


def name_manifest(stage: Stage) -> str:
    return f"manifests/{stage}.json"


class Run(Folder):
    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "Run":
        run = cls(make_absolute(location))
        if not run.is_run():
            if run.exists(POINTER_FILE):
                raise UplError(f"{run} is a pointer. To change a run, name its own folder.")
            raise UplError(f"{run} is not a run folder. Make one with `upl run LOG --out RUN`.")
        return run

    @classmethod
    def create(cls, location: str | os.PathLike[str], config: Config) -> "Run":
        """Open the run at `location`, or start one if nothing is there."""
        run = cls(make_absolute(location))
        if not run.is_run():
            if run.kind() == fs.FileType.File or run.listing():
                raise UplError(f"{run} exists and is not a run folder. Choose another --out.")
            run._write_marker(config, Config().model_dump(mode="json"))
        return run

    @classmethod
    def resolve_settings(cls, location: str | os.PathLike[str], config: Config) -> Config:
        """What `config` means there: a run keeps the defaults that it was started with."""
        run = cls(make_absolute(location))
        if not run.is_run():
            return config
        with run._require_known_settings():
            return apply_defaults(restore_defaults(run.read_json(_MARKER).get("defaults")), config)

    def is_run(self) -> bool:
        marker = self.read_json(_MARKER) if self.exists(_MARKER) else None
        if not isinstance(marker, dict) or marker.get("product") != _PRODUCT:
            return False
        self._check_format(marker)
        return True

    def _check_format(self, record: Mapping[str, Any]) -> None:
        if record.get("format", FORMAT) > FORMAT:
            raise UplError(
                f"{self} has format {record['format']}, which is newer than this release reads "
                f"(format {FORMAT}). Upgrade upl_dist."
            )

    def config(self) -> Config:
        """A location on the run's own store gets the credentials that the run was opened with."""
        with self._require_known_settings():
            config = restore_config(self.read_json(_MARKER)["settings"])
        if hide_secrets(self.uri) == self.uri:
            return config
        locations = list_locations(config).items()
        return override(config, {key: borrow_credentials(uri, self.uri) for key, uri in locations})

    @contextlib.contextmanager
    def _require_known_settings(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, ValidationError):
            raise Damaged(f"{self}/{_MARKER} holds settings that this release lacks.") from None

    def store(self, config: Config) -> None:
        marker = self.read_json(_MARKER)
        if marker["settings"] != describe_config(config):
            self._write_marker(config, marker.get("defaults"))

    def _write_marker(self, config: Config, defaults: Mapping[str, Any] | None) -> None:
        settings = {"settings": describe_config(config), "defaults": defaults}
        self.write_json(_MARKER, {"product": _PRODUCT, "format": FORMAT, **settings})

    @overload
    def manifest(self, stage: Literal["prepare"]) -> Manifest[PrepareSummary] | None: ...
    @overload
    def manifest(self, stage: Literal["pairs"]) -> Manifest[PairsSummary] | None: ...
    @overload
    def manifest(self, stage: ModelStage) -> Manifest[ModelSummary] | None: ...
    @overload
    def manifest(self, stage: Literal["calibrate"]) -> Manifest[CalibrationSummary] | None: ...
    @overload
    def manifest(self, stage: Literal["additions"]) -> Manifest[AdditionsSummary] | None: ...
    @overload
    def manifest(self, stage: Stage) -> Manifest[Any] | None: ...
    def manifest(self, stage: Stage) -> Manifest[Any] | None:
        name = name_manifest(stage)
        if not self.exists(name):
            return None
        record = self.read_json(name)
        try:
            self._check_format(record)
            return parse_manifest(stage, record)
        except (AttributeError, ValidationError):
            raise Damaged(f"{self}/{name} is not a manifest. {self.describe_fix(stage)}") from None

    @overload
    def completed(self, stage: Literal["prepare"]) -> Manifest[PrepareSummary]: ...
    @overload
    def completed(self, stage: Literal["pairs"]) -> Manifest[PairsSummary]: ...
    @overload
    def completed(self, stage: ModelStage) -> Manifest[ModelSummary]: ...
    @overload
    def completed(self, stage: Literal["calibrate"]) -> Manifest[CalibrationSummary]: ...
    @overload
    def completed(self, stage: Literal["features"]) -> Manifest[FeaturesSummary]: ...
    @overload
    def completed(self, stage: Stage) -> Manifest[Any]: ...
    def completed(self, stage: Stage) -> Manifest[Any]:
        if manifest := self.manifest(stage):
            return manifest
        raise UplError(f"{self} has no finished {stage} stage. Run `{name_command(stage)}` first.")

    def plan(self, stage: Stage, config: Config, sources: Any = None) -> Plan:
        """What `stage` would now be made from. Every earlier stage must be current."""
        upstream: dict[Stage, str] = {}
        manifests: dict[Stage, Manifest[Any]] = {}
        for earlier in list_upstream(stage, config):
            manifest = manifests[earlier] = self.completed(earlier)
            wanted = (
                ADDED
                | select_settings(earlier, config)
                | select_inherited(earlier, config, manifests)
            )
            for key, value in (ADDED | manifest.settings | (manifest.inherited or {})).items():
                value = hide_secrets(value) if isinstance(value, str) else value
                # A warm start may be asked for late, and then applies to the ranker alone.
                if wanted.get(key) != value and key != "train.warm_start":
                    raise UplError(
                        f"The {earlier} stage of {self} was made with {key}={value}, not "
                        f"{wanted.get(key)}. Run `{name_command(earlier)}` with that setting first."
                    )
            for source, made_from in manifest.upstream.items():
                if upstream.get(source) != made_from:
                    raise UplError(
                        f"{self}/{earlier} comes from another {source} stage than the run's. "
                        f"Run `{name_command(earlier)}` again."
                    )
            upstream[earlier] = manifest.digest
        return Plan(
            stage=stage,
            settings=select_settings(stage, config),
            upstream=upstream,
            sources=sources,
            inherited=select_inherited(stage, config, manifests),
        )

    def is_done(self, plan: Plan) -> bool:
        try:
            manifest = self.manifest(plan.stage)
            if manifest is None or not plan.made(manifest.model_dump(include=set(plan.mark))):
                return False
            self.check_files(manifest)
        except Damaged as error:
            log.warning("Redoing %s: %s", plan.stage, error)
            return False
        log.info("%s: up to date.", plan.stage)
        return True

    def check_files(self, manifest: Manifest) -> None:
        """Compare names and sizes with the manifest. Contents are checked as they are read."""
        found = {
            f"{folder}/{name}": size
            for folder in manifest.folders
            for name, size in self.listing(folder).items()
            if name != INDEXES
        }
        for name in sorted(found.keys() | manifest.files.keys()):
            if name not in found:
                problem = "is missing"
            elif name not in manifest.files:
                problem = "is not in the manifest"
            elif found[name] != (size := manifest.files[name]["size"]):
                problem = f"has {found[name]:,} bytes instead of {size:,}"
            else:
                continue
            raise Damaged(f"{self}/{name} {problem}. {self.describe_fix(manifest.stage)}")

    def read_output(self, manifest: Manifest, name: str) -> pa.Buffer:
        with self.suggest_fix(manifest.stage):
            return self.read(name, manifest.files[name])

    @contextlib.contextmanager
    def suggest_fix(self, stage: Stage) -> Iterator[None]:
        try:
            yield
        except Damaged as error:
            raise Damaged(f"{error} {self.describe_fix(stage)}") from None

    def describe_fix(self, stage: Stage) -> str:
        if stage == "additions":
            return "Remove the added items with `upl add-items --undo`, and add them again."
        return f"Make it again with `{name_command(stage)} --force`."

    def withdraw(self, stage: Stage, *folders: str) -> None:
        """Remove a stage's output. The manifest goes first, so no reader trusts what is left."""
        self._record_inherited()
        for name in (name_manifest(stage), *folders):
            for stray in self.discard(name):
                self._set_aside(stray)

    def discard(self, name: str) -> list[str]:
        """Delete a file or a sub-folder, but for what we did not write, which it returns."""
        return self.remove_ours(name, is_file_of_run)

    def _set_aside(self, stray: str) -> None:
        """Programs that read a stage's folder would take the file for a part of it."""
        places = (f"{_SET_ASIDE}/{number}/{stray}" for number in itertools.count(1))
        place = next(place for place in places if not self.exists(place))
        self.move(stray, place)
        log.warning("%s/%s is not a file of the run. It is now %s.", self, stray, place)

    def _record_inherited(self) -> None:
        """Complete an earlier release's manifests, while the run still says what they mean."""
        manifests: dict[Stage, Manifest[Any]] = {}
        # A later stage whose input is missing or damaged is trusted as it was before.
        with contextlib.suppress(UplError):
            for stage in ("prepare", "pairs", "train"):
                manifest = manifests[stage] = self.completed(stage)
                if manifest.inherited is None and READS[stage].inherited:
                    name = name_manifest(stage)
                    found = select_inherited(stage, self.config(), manifests)
                    self.write_json(name, self.read_json(name) | {"inherited": found})

    def get_time_of_settings(self) -> int:
        """When it was started, or its settings last changed, in nanoseconds since 1970."""
        return int(get_info(*self.resolve(_MARKER)).mtime_ns or 0)

    def delete(self) -> list[str]:
        """Under its lock, which stays. Returns the files that are not the run's, and also stay.

        Its manifests go first and its marker last, so a stop leaves an unfinished run.
        """
        names = {name.partition("/")[0] for name in self.walk()} | set(self.listing())
        names -= {"manifests", _MARKER, *LOCK_FILES}
        return [other for name in ["manifests", *names, _MARKER] for other in self.discard(name)]

    def publish(
        self, plan: Plan, files: Mapping[str, Any], summary: Summary, started: float
    ) -> Manifest[Summary]:
        manifest = build_manifest(plan, files, summary, started)
        self.write_manifest(manifest)
        return manifest

    def write_manifest(self, manifest: Manifest[Any]) -> None:
        self.write_json(name_manifest(manifest.stage), manifest.model_dump(mode="json"))
