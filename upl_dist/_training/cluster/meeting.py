"""Workers that know only their rank find one another through a folder that all can reach.

The leader writes a call with a fresh token. Each of the others leaves a card that quotes the token
and bears a fresh mark of its own, and the leader's answer quotes those marks. So no one acts on a
file that an earlier attempt left, and no clocks are compared.
"""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from upl_dist._errors import JobFailed, UplError, error_for
from upl_dist._launcher import job_name, place
from upl_dist._store.folder import Damaged, Folder, digest

Decide = Callable[[list[Any]], list[Any]]

_CALL = "call.json"
_SECONDS_TO_HEAR = 5  # The others wait that much longer, as the leader knows best who is missing.


def meeting_in(folder: Folder, purpose: str) -> Folder:
    """Where the processes of this launch meet."""
    return Folder(folder.child(f".meeting-{digest([purpose, place().size, job_name()])}"))


def lead(folder: Folder, size: int, own: Any, decide: Decide, seconds: float) -> Any:
    """`decide` gets what each rank brings, and returns what each is told. All of it is JSON."""
    call: dict[str, Any] = {"token": uuid.uuid4().hex}
    folder.write_json(_CALL, call)
    cards: dict[int, Any] = {}
    for _ in _polls(seconds):
        with contextlib.suppress(Damaged, OSError):
            cards = _cards(folder, call["token"])
        if not _absent(size, cards):
            break
    call["marks"] = [card["mark"] for card in cards.values()]
    try:
        if absent := _absent(size, cards):
            raise _too_late(folder, absent, size, seconds)
        told = decide([own, *(cards[rank]["brings"] for rank in range(1, size))])
    except UplError as error:
        folder.write_json(_CALL, call | {"error": [error.exit_code, str(error)]})
        raise _agreed(error) from None
    folder.write_json(_CALL, call | {"told": told})
    return told[0]


def follow(folder: Folder, rank: int, size: int, own: Any, seconds: float) -> Any:
    """Bring `own` to the leader, and return what this rank is told."""
    mark, answered = uuid.uuid4().hex, None
    for _ in _polls(seconds + _SECONDS_TO_HEAR):
        with contextlib.suppress(Damaged, OSError):
            # Listing a folder also makes NFS forget that a name was missing.
            call = folder.read_json(_CALL) if _CALL in folder.listing() else None
            if call and mark in call.get("marks", ()):
                if "error" in call:
                    raise _agreed(error_for(*call["error"]))
                return call["told"][rank]
            if call and "marks" not in call and call["token"] != answered:
                card = {"token": call["token"], "mark": mark, "rank": rank, "brings": own}
                folder.write_json(f"card-{rank}.json", card)
                answered = call["token"]
    absent = _absent(size, _cards(folder, answered)) if answered else []
    raise _too_late(folder, absent or [0], size, seconds)


def _cards(folder: Folder, token: str) -> dict[int, Any]:
    cards = (folder.read_json(name) for name in folder.listing() if name.startswith("card-"))
    return {card["rank"]: card for card in cards if card["token"] == token}


def _absent(size: int, cards: dict[int, Any]) -> list[int]:
    return [rank for rank in range(1, size) if rank not in cards]


def _too_late(folder: Folder, absent: list[int], size: int, seconds: float) -> UplError:
    who = f"Worker{'s' * (len(absent) > 1)} {', '.join(map(str, absent))}"
    return JobFailed(
        f"{who} of {size} did not come within {seconds:g} seconds. Check that every rank was "
        f"started, for the same stage and size, and can write {str(folder).rpartition('/')[0]}. "
        "HOROVOD_START_TIMEOUT allows longer."
    )


def _agreed(error: UplError) -> UplError:
    error._agreed = True
    return error


def _polls(seconds: float) -> Iterator[None]:
    """Often at first, and in the end once a second."""
    started = time.monotonic()
    yield
    while (waited := time.monotonic() - started) < seconds:
        time.sleep(min(1, 0.02 + waited / 50))
        yield
