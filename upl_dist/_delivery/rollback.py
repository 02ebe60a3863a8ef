"""Moves a pointer back, and with it all that was written from the run that it leaves."""

import logging
from functools import partial

from upl_dist._base.errors import explain, rebuild_error
from upl_dist._base.locations import format_location
from upl_dist._delivery.deliver import deliver
from upl_dist._delivery.requests import parse_request
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import holds
from upl_dist._store.pointer import Output, Pointer, follow_link

log = logging.getLogger(__name__)


def roll_back(pointer: Pointer) -> None:
    """If the last rollback was left unfinished, this only finishes that."""
    if pointer.is_rolling_back():
        log.info("Finishing the last rollback of %s.", pointer)
    else:
        pointer.roll_back()
    failures = {}
    for output in pointer.list_outputs():
        try:
            _follow_pointer(pointer, output)
        except Exception as error:  # The other outputs must not stay as they are for this one.
            if not (explained := explain(error)):
                raise
            failures[format_location(follow_link(pointer, output.location))] = explained
    if failures:
        causes = " ".join(f"{place}: {error}" for place, error in failures.items())
        raise rebuild_error(
            max(error.exit_code for error in failures.values()),
            f"{pointer} has gone back, but some outputs may be those of the run that it left. "
            f"{causes} Fix or remove them, and run this command again to finish.",
        )
    pointer.note_rollback(is_finished=True)


def _follow_pointer(pointer: Pointer, output: Output) -> None:
    """Writes it again, if it still is what a run gave that has been rolled back."""
    follow = partial(follow_link, pointer)
    location = follow(output.location)
    if pointer.has_rolled_back(Folder(follow(output.run))) and holds(location, output.stamp):
        log.info("Writing %s again.", format_location(location))
        request = parse_request(output.request).relocate(follow)
        deliver(request, StoredModel.open_to_serve(pointer.uri, hold=not request.spark), pointer)
