import contextlib
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import deltalake
import numpy as np
import pyarrow as pa
import pytest

from tests.logs.reading import clicks
from tests.processes import Job
from tests.store.emulators import azure, emulated, gcs, lease, s3
from tests.support import QUICK, sets, shell
from upl_dist import UplError, load
from upl_dist._base.errors import RunLocked
from upl_dist._launching.file_rendezvous import follow, lead
from upl_dist._launching.worker_job import Mailbox
from upl_dist._logs import Log
from upl_dist._logs.finding import find_files
from upl_dist._spark.prepare import stage as prepare
from upl_dist._store import streams
from upl_dist._store.conditional import SharedFile
from upl_dist._store.folder import Folder
from upl_dist._store.pointer import Pointer
from upl_dist._store.run import Run

pytestmark = pytest.mark.slow


@pytest.fixture(params=[s3, gcs, azure])
def store(request, log):
    with emulated(request.param) as (at, server):
        Folder.at(at("logs")).write("day=1/clicks.csv", log.read_bytes())
        yield at, server


def test_files_are_replaced_whole_and_folders_need_no_marks(store):
    at, _ = store
    folder = Folder.at(at("a folder"))
    assert folder.listing() == {} and not folder.exists()
    folder.write("a/b/c", b"first")
    with pytest.raises(KeyError), folder.writing("a/b/c") as stream:
        stream.write(b"second")
        stream.flush()
        assert folder.read("a/b/c") == b"first"
        raise KeyError
    assert folder.read("a/b/c") == b"first"
    folder.write("a/b/c", b"third")
    folder.write("empty", b"")
    assert folder.read("a/b/c") == b"third" and folder.read("empty") == b""
    assert folder.listing() == {"a": 0, "empty": 0} and folder.listing("a") == {"b": 0}
    folder.remove("a")
    assert folder.listing() == {"empty": 0}
    assert [file.partitions for file in find_files(at("logs"))] == [{"day": "1"}]


def test_a_delta_table_there_loses_its_deleted_rows(store, tmp_path):
    at, _ = store
    deltalake.write_deltalake(tmp_path, pa.table({"user": [1, 2, 3], "item": [11, 12, 13]}))
    deltalake.DeltaTable(tmp_path).delete("item = 12")
    for file in filter(Path.is_file, tmp_path.rglob("*")):
        Folder.at(at("table")).write(str(file.relative_to(tmp_path)), file.read_bytes())
    assert clicks(at("table")) == clicks(at("table/*.parquet")) == [("1", "11"), ("3", "13")]


def upload_model(trained, location):
    for file in filter(Path.is_file, Path(trained.uri).rglob("[!.]*")):
        if file.parent.name in ("run", "manifests") or "/model/" in str(file):
            Folder.at(location).write(str(file.relative_to(trained.uri)), file.read_bytes())


def reorder_query(uri):
    path, _, query = uri.partition("?")
    return f"{path}?{'&'.join(reversed(query.split('&')))}"


def test_a_pointer_moves_there_and_old_runs_and_lists_are_replaced(upl, store, trained):
    at, _ = store
    for day in "abcd":
        upload_model(trained, at(f"runs/{day}"))
    same_log = "--set", "promotion.min_new_clicks=0"
    for day in "abc":
        done = upl("promote", at(f"runs/{day}"), "--to", reorder_query(at("current")), *same_log)
        assert done.code == 0, done.err
    assert upl("export", at("current"), "--out", at("export")).code == 0
    pruned, previous = load(at("runs/a")), load(at("runs/b"))
    assert upl("prune", at("runs"), "--keep", 1).code == 0
    assert Folder.at(at("runs")).listing().keys() == {"b", "c", "d"}
    assert previous.recommend("u1") == load(trained.uri).recommend("u1")
    with pytest.raises(UplError, match="was removed after its model was loaded"):
        pruned.recommend("u1")
    assert "runs/b is the current" in upl("promote", "--undo", "--to", at("current")).out
    assert upl("recommend", at("current")).out == upl("recommend", trained).out
    export = Folder.at(at("export"))
    assert export.read_json("model.json")["run"].endswith("runs/b") and export.exists("_SUCCESS")
    assert not any(name.startswith(("_draft", "_earlier")) for name in export.walk())
    stored = Folder.at(at("current")).read("pointer.json").to_pybytes()
    assert b"secret" not in stored and b"sig=" not in stored


def test_of_two_promoters_one_wins_and_no_read_fails(store, monkeypatch):
    at, _ = store
    pointer, both_have_read, read = Pointer.at(at("current")), threading.Barrier(2), SharedFile.read
    pointer.create()
    local = threading.local()

    def read_together(file):
        found = read(file)
        if vars(local).pop("is_first", False):
            both_have_read.wait(60)
        return found

    def promote(name, expected):
        local.is_first = True
        with contextlib.suppress(RunLocked):
            pointer.advance(Run.at(at(f"runs/{name}")), expected, forced=False)
            return name

    def keep_reading():
        while not finished.is_set():
            pointer.list_runs()

    monkeypatch.setattr(SharedFile, "read", read_together)
    finished = threading.Event()
    with ThreadPoolExecutor(3) as threads:
        reader = threads.submit(keep_reading)
        try:
            for night in range(20):
                names, expected = (f"a{night}", f"b{night}"), pointer.list_runs()
                [winner] = filter(None, threads.map(promote, names, [expected] * 2))
                assert pointer.list_runs() == [*expected, Run.at(at(f"runs/{winner}"))]
        finally:
            finished.set()
        reader.result()


def test_workers_meet_and_report_there(store):
    mailbox = Mailbox(Folder.at(store[0]("run")).child(".scratch/attempt"))
    mailbox.open()
    rendezvous = Folder(mailbox.child("rendezvous"))
    with ThreadPoolExecutor(1) as pool:
        follower = pool.submit(follow, rendezvous, 1, 2, "b", 60)
        assert [lead(rendezvous, 2, "a", lambda both: both[::-1], 60), follower.result()] == [
            "b",
            "a",
        ]
    mailbox.post_line(0, 0, 20, "epoch 1")
    assert list(map(mailbox.take_line, mailbox.lines())) == [(20, "epoch 1")]
    mailbox.close()
    assert not mailbox.is_open() and not rendezvous.exists("call.json")


def test_a_large_file_goes_up_in_paced_parts_and_is_never_copied_whole(store, monkeypatch):
    at, _ = store
    folder = Folder.at(at("out"))
    monkeypatch.setattr(streams, "_FLUSH_BYTES", 2**22)
    monkeypatch.setattr(streams, "_COPY_BYTES", {"abfs": 2**20})
    filesystem, path = folder.resolve("large")
    limited = SimpleNamespace(copy_file=None, move=None)
    for name in (
        "type_name",
        "open_output_stream",
        "open_input_file",
        "delete_file",
        "get_file_info",
    ):
        setattr(limited, name, getattr(filesystem, name))
    data = np.random.default_rng(0).bytes(25_000_000)
    with streams.write_whole_file(limited, path, sync=False) as stream:
        stream.write(data)
    assert folder.read("large") == data

    # A write that fails late leaves the earlier file, even once its process has ended.
    failing = (
        "import sys; from upl_dist._store.folder import Folder\n"
        "with Folder.at(sys.argv[1]).writing('large') as stream:\n"
        "    stream.write(bytes(25_000_000)); sys.exit(7)"
    )
    assert shell(sys.executable, "-c", failing, at("out")).code == 7
    assert folder.read("large") == data and list(folder.listing()) == ["large"]


def test_a_job_killed_while_deleting_on_azure_does_not_fail_its_retry():
    with emulated(azure) as (at, _), ThreadPoolExecutor(4) as threads:
        folder = Folder.at(at("run"))
        for name in ("one/a", "two/a", "two/b", "removed", "replaced"):
            folder.write(name, b"old")
            lease(folder.child(name))
        replaced = threads.submit(folder.write, "replaced", b"new")
        list(threads.map(folder.remove, ["one", "two", "removed"]))
        replaced.result()
        assert list(folder.listing()) == ["replaced"] and folder.read("replaced") == b"new"


def test_a_folder_is_found_beside_one_whose_name_goes_on(store):
    folder = Folder.at(store[0]("versions"))
    for name in ("1/a", "1-judged/a"):
        folder.write(name, b"old")
    assert folder.exists("1") and not folder.exists("2") and not folder.exists("1/a/b")
    folder.remove("1")
    assert list(folder.listing()) == ["1-judged"]


def test_a_run_lives_there(spark, upl, store, trained, tmp_path):
    at, _ = store
    done = upl("run", at("logs/*/*.csv"), "--out", at("run"), *sets(QUICK))
    assert done.code == 0, done.err
    assert upl("recommend", at("run")).out == upl("recommend", trained).out != ""
    for _ in range(2):
        assert upl("export", at("run"), "--out", at("export"), "--faiss").code == 0
        assert upl("train", at("run"), "--force").code == 0
    versions = {"000002", "000002-judged", "000003", "000003-judged"}
    assert Folder.at(at("run")).listing("model").keys() == versions

    assert upl("train", at("run"), "--set", f"train.warm_start={at('run')}").code == 0
    assert "starts cold" not in upl("train", at("run"), "--force").err
    run = Folder.at(at("run"))
    for name in (name for name in run.walk() if name.endswith((".json", ".html"))):
        assert not re.search(rb"not%2Fso|sig=\w", run.read(name).to_pybytes()), name

    train = ["train", at("run"), "--workers", 2, "--set", "train.patience=0"]
    with Job("upl", *train, "--set", "train.epochs=9999") as job:
        job.until(lambda: "epoch 2," in job.output)
        assert upl(*train).code == 4
        job.process.kill()
        assert job.ends() != 0
    done = shell("upl", *train, "--set", "train.epochs=2")
    assert done.code == 0 and "workers: 2" in done.err


@pytest.mark.parametrize(("owner", "step"), [(Log, "announce"), (prepare, "read_clicks")])
def test_a_store_that_drops_out_asks_for_a_retry(
    spark, upl, store, tmp_path, monkeypatch, owner, step
):
    """The first step reads the log in the driver, and the second in Spark's tasks."""
    (at, server), original = store, getattr(owner, step)

    def without_the_store(*arguments, **options):
        server.process.kill()
        server.ends()
        return original(*arguments, **options)

    assert upl("prepare", at("no/such.csv"), "--out", tmp_path / "run").code == 2
    monkeypatch.setattr(owner, step, without_the_store)
    done = upl("prepare", at("logs"), "--out", tmp_path / "run")
    assert done.code == 1 and "Cannot read" in done.err, done.err
    assert "secret" not in done.err and done.err.count("sig=") == done.err.count("sig=…")
