"""Lists for every user and every item, by exact search and with --recall."""

import re
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from benchmarks.logs import generated_log
from tests.support import PLAIN, make_run, retrain, write
from upl_dist import load
from upl_dist._store.folder import Folder
from upl_dist._store.run import Run

USERS, ITEMS = 3000, 5000


@pytest.fixture(scope="module")
def topical(spark, tmp_path_factory):
    """More users and items than tune an index, in several buckets."""
    folder = tmp_path_factory.mktemp("topical")
    log = generated_log(folder, USERS, ITEMS, 60_000)
    settings = {**PLAIN, "train.popularity": 0.5, "split.buckets": 3, "pairs.negatives": 2}
    return make_run(log, folder / "run", settings)


@pytest.fixture
def copied(topical, tmp_path):
    return Run.open(shutil.copytree(topical.uri, tmp_path / "run"))


@pytest.fixture
def lists(upl, tmp_path):
    def make(command, run, *more):
        out = tmp_path / ("folder" if "--spark" in more else "file.parquet")
        done = upl(command, run, "--out", out, *more)
        assert done.code == 0, done.err
        return [tuple(row.values()) for row in pq.read_table(out).to_pylist()], done.err

    return make


def share_found(found, exact):
    """An entry counts only with the exact search's score."""
    assert [(row[0], row[2]) for row in found] == [(row[0], row[2]) for row in exact]
    return len({(*row[:2], row[3]) for row in found} & {(*row[:2], row[3]) for row in exact}) / len(
        exact
    )


def read_share(said):
    return float(re.search(r"It finds ([\d.]+)%", said)[1]) / 100


def list_indexes(run):
    return sorted(Path(run.uri).glob("model/*/indexes/*"))


@pytest.mark.parametrize("more", [(), ("--debias", 1, "--keep-seen")], ids=["served", "at 1"])
def test_an_index_finds_the_share_that_it_says(lists, topical, more):
    exact, _ = lists("recommend", topical, *more)
    found, said = lists("recommend", topical, "--recall", 0.8, *more)
    assert 0.8 <= share_found(found, exact) < 1
    assert share_found(found, exact) == pytest.approx(read_share(said), abs=0.02)
    assert lists("recommend", topical, "--recall", 0.8, "--spark", *more)[0] == found


@pytest.mark.parametrize("where", [(), ("--spark",)], ids=["here", "spark"])
def test_filters_hold_and_the_share_is_of_the_filtered_lists(lists, topical, tmp_path, where):
    best = {row[:2] for row in lists("recommend", topical, "--k", 2)[0]}
    deny = write(tmp_path, "user,item\n" + "".join(f"{u},{i}\n" for u, i in best), "deny.csv")
    allow = write(tmp_path, "".join(f"{n}\n" for n in range(ITEMS) if n % 7), "allow.txt")
    filters = "--allow", allow, "--deny", deny, *where
    exact, _ = lists("recommend", topical, *filters)
    found, said = lists("recommend", topical, "--recall", 0.8, *filters)
    assert all(int(row[1]) % 7 and row[:2] not in best for row in found)
    assert 0.8 <= share_found(found, exact) < 1
    assert share_found(found, exact) == pytest.approx(read_share(said), abs=0.02)


def test_an_index_is_built_once_again_if_damaged_and_goes_with_its_model(lists, copied):
    for file in list_indexes(copied):
        file.unlink()
    arguments = "recommend", copied, "--recall", 0.5
    first, said = lists(*arguments)
    assert "Building" in said and "Building" not in lists(*arguments, "--debias", 0)[1]
    for _ in range(2):
        list_indexes(copied)[-1].write_bytes(b"cut off")
        again, said = lists(*arguments)
        assert "Building" in said and again == first
    assert len(list_indexes(copied)) == 2
    for _ in range(2):
        retrain(copied, {"train.epochs": 1})
    assert not list_indexes(copied)


def test_an_index_leaves_its_run_whole(upl, lists, copied, tmp_path):
    lists("recommend", copied, "--recall", 0.5)
    assert list_indexes(copied) and "damaged" not in upl("status", copied).out
    assert "train: up to date" in upl("train", copied).err
    assert upl("export", copied, "--out", tmp_path / "export").code == 0
    assert upl("promote", copied, "--to", tmp_path / "current").code == 0
    write(Path(copied.uri), "", "model/000001/stray.arrow")
    assert "stray.arrow is not in the manifest" in upl("status", copied).out


def test_a_run_that_cannot_be_written_is_searched_all_the_same(lists, copied, monkeypatch):
    for file in list_indexes(copied):
        file.unlink()
    writing = Folder.writing

    def refuse_in_run(folder, *arguments):
        if folder.uri.startswith(copied.uri):
            raise PermissionError("read-only file system")
        return writing(folder, *arguments)

    monkeypatch.setattr(Folder, "writing", refuse_in_run)
    found, said = lists("recommend", copied, "--recall", 0.5)
    assert len(found) == 10 * USERS and "Cannot keep the index" in said and "probes" in said


@pytest.mark.parametrize("more", [("--recall", 1), ("--recall", 0.5, "--user", 7)], ids=len)
def test_exact_search_is_taken_where_an_index_gains_nothing(lists, topical, more):
    found, said = lists("recommend", topical, *more)
    assert "finds 100%" in said and found == lists("recommend", topical, *more[2:])[0]


def test_a_long_exact_search_names_the_flag(lists, trained, monkeypatch):
    said = lists("recommend", trained)[1]
    assert "Exact lists for 600 users will take" in said and "--recall" not in said
    monkeypatch.setattr("upl_dist._serving.lists.batch._time_one_list", lambda *_: 6)
    monkeypatch.setattr("upl_dist._delivery.lists.count_usable_cores", lambda: 2)
    assert "about 30 minutes. With --recall 0.95" in lists("recommend", trained)[1]


def test_recall_is_refused_without_faiss_or_candidates(upl, trained, log, tmp_path, monkeypatch):
    done = upl("run", log, "--out", tmp_path / "new", "--recall", 0.9)
    assert done.code == 2 and "needs --candidates" in done.err
    monkeypatch.setattr("upl_dist._serving.search.faiss_index.find_spec", lambda _: None)
    done = upl("recommend", trained, "--recall", 0.9)
    assert done.code == 2 and "pip install faiss-cpu" in done.err


def test_similar_items_of_all_agree_with_those_asked_for(lists, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("upl_dist._serving.lists.queries._ITEMS_A_BUCKET", 50)
    denied = [f"i{n}" for n in range(30)]
    deny = write(tmp_path, "\n".join(denied), "deny.txt")
    found, _ = lists("similar", trained, "--deny", deny)
    items = list(dict.fromkeys(row[0] for row in found))
    assert len(items) == 120 and not any(row[1] in (row[0], *denied) for row in found)
    asked = load(trained.uri).similar_items(items, deny=denied)
    assert found == [tuple(row.values()) for row in asked.to_pylist()]


def test_similar_items_take_an_index_and_spark(lists, topical):
    exact, _ = lists("similar", topical)
    found, said = lists("similar", topical, "--recall", 0.8, "--spark")
    assert 0.8 <= share_found(found, exact) < 1 and "1,000 items other than" in said


def test_similar_items_refuse_lists_by_user(upl, trained, log):
    done = upl("similar", trained, "--deny", log)
    assert done.code == 2 and "lists by user" in done.err
