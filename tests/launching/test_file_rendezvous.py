from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.processes import wait_for
from upl_dist._base.errors import JobFailed, UplError
from upl_dist._launching import file_rendezvous
from upl_dist._launching.file_rendezvous import follow, lead
from upl_dist._store.folder import Folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(file_rendezvous, "_SECONDS_TO_HEAR", 0)
    return Folder(str(tmp_path / "rendezvous"))


@pytest.fixture
def start():
    with ThreadPoolExecutor(4) as pool:
        yield pool.submit


def tell_all(brought):
    return [[rank, brought] for rank in range(len(brought))]


def test_what_an_earlier_attempt_left_misleads_no_one(folder, start):
    for names in ("abc", "xyz"):
        followers = [start(follow, folder, rank, 3, names[rank], 30) for rank in (1, 2)]
        told = [
            lead(folder, 3, names[0], tell_all, 30),
            *(follower.result() for follower in followers),
        ]
        assert told == [[rank, list(names)] for rank in range(3)]
    with pytest.raises(JobFailed, match=r"Worker 0 of 3 did not come within 0\.1 seconds"):
        follow(folder, 1, 3, "late", 0.1)
    with pytest.raises(JobFailed, match="Workers 1, 2 of 3 did not come"):
        lead(folder, 3, "late", tell_all, 0.1)


def test_a_worker_that_answered_a_dead_leader_answers_the_next(folder, start):
    folder.write_json("call.json", {"token": "of a leader that was killed"})
    follower = start(follow, folder, 1, 2, "b", 30)
    wait_for(lambda: folder.exists("reply-1.json"))
    assert lead(folder, 2, "a", tell_all, 30) == [0, ["a", "b"]]
    assert follower.result() == [1, ["a", "b"]]


def test_a_restarted_worker_takes_the_place_of_its_earlier_self(folder, start):
    leader = start(lead, folder, 3, "a", tell_all, 30)
    wait_for(lambda: folder.exists("call.json"))
    with pytest.raises(JobFailed, match="Worker 2 of 3"):
        follow(folder, 1, 3, "dead", 0.1)
    second = start(follow, folder, 1, 3, "b", 30)
    wait_for(lambda: "dead" not in Path(folder.child("reply-1.json")).read_text())
    assert follow(folder, 2, 3, "c", 30)[1] == leader.result()[1] == second.result()[1] == [*"abc"]


def test_all_who_came_hear_who_did_not(folder, start):
    follower = start(follow, folder, 2, 3, "c", 30)
    for ended in (start(lead, folder, 3, "a", tell_all, 2), follower):
        with pytest.raises(JobFailed, match="Worker 1 of 3 did not come within 2 seconds"):
            ended.result()


def test_all_hear_the_leaders_refusal_with_its_exit_code(folder, start):
    def refuse(_):
        raise UplError("No way between us.")

    for ended in (start(lead, folder, 2, "a", refuse, 30), start(follow, folder, 1, 2, "b", 30)):
        assert (str(ended.exception()), ended.exception().exit_code) == ("No way between us.", 2)
