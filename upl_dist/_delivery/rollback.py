"""Moves a pointer back, and with it all that was written from the run that it leaves."""

import logging
from functools import partial

from upl_dist._base.errors import explain, rebuild_error
from upl_dist._base.locations import format_location
from upl_dist._delivery.deliver import deliver
from upl_dist._delivery.requests import Request, parse_request
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import holds
from upl_dist._store.pointer import Pointer, follow_link

log = logging.getLogger(__name__)


def roll_back(pointer: Pointer) -> None:
    """If the last rollback was left unfinished, this only finishes that."""
    if requests := _find_outdated(pointer):
        log.info("Finishing the last rollback of %s.", pointer)
    else:
        pointer.roll_back()
        requests = _find_outdated(pointer)
    failures = {}
    for request in requests:
        place = format_location(str(request.out))
        log.info("Writing %s again.", place)
        try:
            deliver(request, StoredModel.open_to_serve(pointer.uri), pointer)
        except Exception as error:  # The other outputs must not stay as they are for this one.
            if not (explained := explain(error)):
                raise
            failures[place] = explained
    if failures:
        causes = " ".join(f"{place}: {error}" for place, error in failures.items())
        raise rebuild_error(
            max(error.exit_code for error in failures.values()),
            f"{pointer} has gone back, but some outputs are still those of the run that it left. "
            f"{causes} To finish, run this command again, or write or remove them yourself.",
        )


def _find_outdated(pointer: Pointer) -> list[Request]:
    """The requests whose outputs still are those of a run that was rolled back."""
    follow = partial(follow_link, pointer)
    latest = {
        output.location: parse_request(output.request).relocate(follow)
        for output in pointer.list_outputs()
        if pointer.has_rolled_back(Folder(follow(output.run)))
        and holds(follow(output.location), output.stamp)
    }
    return list(latest.values())
