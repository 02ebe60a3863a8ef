"""Workers that know only their rank find one another through a folder that all can reach.

The leader writes a call with a fresh token. Each of the others leaves a reply that quotes the token
and bears a fresh mark of its own, and the leader's answer quotes those marks. So no one acts on a
file that an earlier attempt left, and no clocks are compared.
"""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from upl_dist._base.errors import JobFailed, UplError, rebuild_error
from upl_dist._base.launcher import read_job_name, read_launch
from upl_dist._store.folder import Damaged, Folder, compute_digest

Decide = Callable[[list[Any]], list[Any]]

_CALL = "call.json"
_SECONDS_TO_HEAR = 5  # The others wait that much longer, as the leader knows best who is missing.


def get_rendezvous_folder(folder: Folder, purpose: str) -> Folder:
    """The folder through which the processes of this launch find one another."""
    return Folder(
        folder.child(
            f".rendezvous-{compute_digest([purpose, read_launch().size, read_job_name()])}"
        )
    )


def lead(folder: Folder, size: int, contribution: Any, decide: Decide, seconds: float) -> Any:
    """`decide` gets what each rank brings, and returns what each is told. All of it is JSON."""
    call: dict[str, Any] = {"token": uuid.uuid4().hex}
    folder.write_json(_CALL, call)
    replies: dict[int, Any] = {}
    for _ in _poll(seconds):
        with contextlib.suppress(Damaged, OSError):
            replies = _read_replies(folder, call["token"])
        if not _list_absent(size, replies):
            break
    call["marks"] = [reply["mark"] for reply in replies.values()]
    try:
        if absent := _list_absent(size, replies):
            raise _explain_too_late(folder, absent, size, seconds)
        told = decide([contribution, *(replies[rank]["brings"] for rank in range(1, size))])
    except UplError as error:
        folder.write_json(_CALL, call | {"error": [error.exit_code, str(error)]})
        raise _mark_agreed(error) from None
    folder.write_json(_CALL, call | {"told": told})
    return told[0]


def follow(folder: Folder, rank: int, size: int, contribution: Any, seconds: float) -> Any:
    """Bring the `contribution` to the leader, and return what this rank is told."""
    mark, answered = uuid.uuid4().hex, None
    for _ in _poll(seconds + _SECONDS_TO_HEAR):
        with contextlib.suppress(Damaged, OSError):
            # Listing a folder also makes NFS forget that a name was missing.
            call = folder.read_json(_CALL) if _CALL in folder.listing() else None
            if call and mark in call.get("marks", ()):
                if "error" in call:
                    raise _mark_agreed(rebuild_error(*call["error"]))
                return call["told"][rank]
            if call and "marks" not in call and call["token"] != answered:
                reply = {"token": call["token"], "mark": mark, "rank": rank, "brings": contribution}
                folder.write_json(f"reply-{rank}.json", reply)
                answered = call["token"]
    absent = _list_absent(size, _read_replies(folder, answered)) if answered else []
    raise _explain_too_late(folder, absent or [0], size, seconds)


def _read_replies(folder: Folder, token: str) -> dict[int, Any]:
    replies = (folder.read_json(name) for name in folder.listing() if name.startswith("reply-"))
    return {reply["rank"]: reply for reply in replies if reply["token"] == token}


def _list_absent(size: int, replies: dict[int, Any]) -> list[int]:
    return [rank for rank in range(1, size) if rank not in replies]


def _explain_too_late(folder: Folder, absent: list[int], size: int, seconds: float) -> UplError:
    who = f"Worker{'s' * (len(absent) > 1)} {', '.join(map(str, absent))}"
    return JobFailed(
        f"{who} of {size} did not come within {seconds:g} seconds. Check that every rank was "
        f"started, for the same stage and size, and can write {str(folder).rpartition('/')[0]}. "
        "HOROVOD_START_TIMEOUT allows longer."
    )


def _mark_agreed(error: UplError) -> UplError:
    error._agreed = True
    return error


def _poll(seconds: float) -> Iterator[None]:
    """Often at first, and in the end once a second."""
    started = time.monotonic()
    yield
    while (waited := time.monotonic() - started) < seconds:
        time.sleep(min(1, 0.02 + waited / 50))
        yield
