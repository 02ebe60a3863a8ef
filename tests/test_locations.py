import errno
import gzip
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import fs

from tests.support import write
from upl_dist import UplError
from upl_dist._base.locations import format_location, get_info, make_absolute
from upl_dist._logs.files import File

AZURE = "box@account.dfs.core.windows.net/run"


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("s3a://bucket/run", "s3://bucket/run"),
        ("file:/data/run", "/data/run"),
        ("file:///data/run", "/data/run"),
        ("hdfs:/runs/x", "hdfs:///runs/x"),
        ("HDFS://namenode:8020/runs/x", "hdfs://namenode:8020/runs/x"),
        ("gcs://bucket/run", "gs://bucket/run"),
        (f"abfss://{AZURE}", f"abfss://{AZURE}"),
        ("wasbs://box@account.blob.core.windows.net/run", f"abfss://{AZURE}"),
        ("abfss://account.blob.core.windows.net/box", "abfss://account.blob.core.windows.net/box"),
    ],
)
def test_spark_and_arrow_spellings_of_a_uri_meet(given, wanted):
    assert make_absolute(given) == wanted


@pytest.mark.parametrize(
    "given", ["s3:/bucket/run", "viewfs:/run", Path("s3://bucket/run"), Path("hdfs://namenode/run")]
)
def test_a_uri_that_has_lost_a_slash_is_no_local_folder(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UplError, match="has one slash"):
        make_absolute(given)
    assert make_absolute(f"./{given}") == f"{tmp_path}/{given}"


def test_a_local_folder_may_end_in_a_colon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "today:").mkdir()
    assert make_absolute("today:/run") == f"{tmp_path}/today:/run"


def test_dbfs_is_read_through_its_mount(tmp_path, monkeypatch):
    monkeypatch.setattr("upl_dist._base.locations._DBFS_MOUNT", str(tmp_path / "dbfs"))
    with pytest.raises(UplError, match="which this host lacks"):
        make_absolute("dbfs:/runs/x")
    (tmp_path / "dbfs").mkdir()
    for given in ("dbfs:/runs/x", "dbfs:///runs/x/"):
        assert make_absolute(given) == f"{tmp_path}/dbfs/runs/x"


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (f"abfss://{AZURE}", None),
        ("abfs://account@localhost:10000/box/a@b", None),
        ("hdfs://namenode:8020/user/a@b/run", None),
        ("gs://anonymous@bucket/run", None),
        ("s3://KEY:se/cret@bucket/run?region=x", "s3://bucket/run?region=x"),
        ("abfss://box:se/cret@account.dfs.core.windows.net/run", f"abfss://{AZURE}"),
        (f"abfss://{AZURE}?sv=1&sig=se%2Fcret&sp=r", f"abfss://{AZURE}?sv=1&sig=…&sp=r"),
        (
            f"abfss://{AZURE}?client_id=1&client_secret=x",
            f"abfss://{AZURE}?client_id=1&client_secret=…",
        ),
        (
            "GetProperties failed for 'https://a/b?sig=x'.",
            "GetProperties failed for 'https://a/b?sig=…'.",
        ),
    ],
)
def test_messages_hide_secrets_and_nothing_else(given, wanted):
    assert format_location(given) == str(UplError(given)) == (wanted or given)


def test_a_namenode_that_is_down_is_not_a_missing_file():
    class Hadoop:
        """Answers as Arrow's client does."""

        type_name, present = "hdfs", ("/",)

        def get_file_info(self, path):
            found = path in self.present
            return fs.FileInfo(path, fs.FileType.Directory if found else fs.FileType.NotFound)

    hadoop = Hadoop()
    assert get_info(hadoop, "/run").type == fs.FileType.NotFound
    hadoop.present = ()
    with pytest.raises(ConnectionError):
        get_info(hadoop, "/run")


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (TimeoutError(), 1),
        (OSError(errno.ESTALE, "Stale file handle"), 1),
        (OSError("AWS Error NETWORK_CONNECTION during GetObject operation: curlCode: 28"), 1),
        (OSError("AWS Error SLOW_DOWN during GetObject operation"), 1),
        (OSError("google::cloud::Status(UNAVAILABLE: Retry policy exhausted)"), 1),
        (pa.ArrowMemoryError("malloc of size 64 failed"), 1),
        (OSError("AWS Error ACCESS_DENIED during GetObject operation"), 2),
        (PermissionError(errno.EACCES, "Permission denied"), 2),
    ],
    ids=str,
)
def test_only_a_lasting_fault_in_reading_a_log_exits_with_2(
    upl, log, tmp_path, monkeypatch, error, code
):
    def fail(_):
        raise error

    monkeypatch.setattr(File, "open", fail)
    assert upl("prepare", log, "--out", tmp_path / "run").code == code


def test_a_file_that_is_cut_off_is_the_inputs_fault(upl, log, tmp_path):
    cut = write(tmp_path, gzip.compress(log.read_bytes())[:-99], "timeout.csv.gz")
    done = upl("prepare", cut, "--out", tmp_path / "run")
    assert done.code == 2 and "cut off" in done.err
