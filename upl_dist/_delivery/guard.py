"""Refuses an output whose place is an input's, or is where a later job would read it as one."""

import contextlib
from collections.abc import Mapping

from upl_dist._base.errors import UplError
from upl_dist._base.locations import find_path_within, format_location
from upl_dist._config import Config
from upl_dist._config.stored import list_locations
from upl_dist._delivery.requests import ExportRequest, Request
from upl_dist._store.contents import is_reserved_for_run
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.run import Run

Inputs = list[tuple[str, str]]
"""What each is, and its location."""

_A_PART = "part-00000.parquet"


def check_output(request: Request, run: Run) -> None:
    assert request.out
    inputs = [(f"--{option}", location) for option, location in request.inputs.items()]
    inputs += _list_inputs(run.config())
    with contextlib.suppress(Damaged):  # A model can be served without it.
        if prepared := run.manifest("prepare"):
            inputs += [("the run's log", location) for location in prepared.summary.locations]
    _keep_out_of_run("--out", request.out, run.uri)
    if isinstance(request, ExportRequest):
        _keep_from_inputs("--out", request.out, f"item_vectors/{_A_PART}", inputs)
    else:
        _keep_from_inputs("--out", request.out, _A_PART if request.spark else None, inputs)


def check_places_of_run(
    out: str, pointer: str | None = None, candidates: str | None = None
) -> None:
    for option, location in (("--promote", pointer), ("--candidates", candidates)):
        if location:
            _keep_out_of_run(option, location, out)
    others = {"the run": out, "the pointer": pointer}
    for other, location in others.items():
        if candidates and location and find_path_within(location, candidates) is not None:
            raise UplError(f"{Folder.at(candidates)} cannot hold both {other} and the candidates.")


def check_candidates(candidates: str, log: str, config: Config) -> None:
    inputs = [("the log", log), *_list_inputs(config)]
    _keep_from_inputs("--candidates", candidates, _A_PART, inputs)


def _list_inputs(config: Config) -> Inputs:
    locations: Mapping[str, str] = list_locations(config)
    return [(key, location) for key, location in locations.items() if key != "train.warm_start"]


def _keep_out_of_run(option: str, location: str, run: str) -> None:
    name = find_path_within(location, run)
    if name == "":
        raise UplError(f"{Folder.at(run)} cannot hold both the run and what {option} names.")
    if name and is_reserved_for_run(name):
        raise UplError(f"{format_location(location)} is the run's own. Choose another {option}.")


def _keep_from_inputs(option: str, out: str, a_file: str | None, inputs: Inputs) -> None:
    """`a_file` is one that is written, if the output is a folder."""
    from upl_dist._logs.finding import would_read

    written = Folder.at(out).child(a_file) if a_file else out
    for what, location in inputs:
        if find_path_within(location, out) is not None or would_read(location, written):
            raise UplError(
                f"Writing {format_location(out)} would change {what}, "
                f"{format_location(location)}. Choose another {option}."
            )
