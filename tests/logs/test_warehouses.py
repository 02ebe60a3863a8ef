import json
import shutil
import struct
import sys
import uuid
import zlib

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import StringType

from tests.logs.advice import CLEAN, text_of
from tests.logs.reading import clicks, read
from tests.support import write
from upl_dist import UplError
from upl_dist._logs import fingerprint_files
from upl_dist._logs.warehouses import delta

ROWS = pa.table({"user": [int(u) for u, _ in CLEAN], "item": [i for _, i in CLEAN]})
LIVE = [(user, item) for user, item in CLEAN if item < "25"]


@pytest.mark.parametrize("separator", [None, r"\001", "^A"])
def test_hives_text_keeps_titles_whole_and_parts_its_arrays(tmp_path, separator):
    titles = [(user, f'"Mug, blue|{item} x') for user, item in CLEAN]
    write(tmp_path, text_of("", [(*row, r"\N") for row in titles], "\x01"), "000000_0")
    assert clicks(tmp_path, separator=separator) == titles
    write(tmp_path, "1\x0121\x0222\n2\x0123\n3\x01\\N\n", "000000_0")
    assert clicks(tmp_path, separator=separator) == [("1", "21"), ("1", "22"), ("2", "23")]


@pytest.mark.parametrize("separator", ["\t", "|", "::"])
@pytest.mark.parametrize("piece", [40, 2**20])
@pytest.mark.parametrize(
    "odd", [{2: '"loud'}, {0: '"loud', 5: 'a 12"'}, {11: '"'}, {3: '"a', 4: '"b'}]
)
def test_stray_quotes_in_unquoted_text_cost_no_row(tmp_path, separator, piece, odd):
    rows = [(user, item, odd.get(n, "band"), 100 + n) for n, (user, item) in enumerate(CLEAN)]
    assert clicks(write(tmp_path, text_of("", rows, separator)), piece=piece) == CLEAN


@pytest.mark.parametrize("header", ["user,note,item", "user,item,note"])
def test_a_quoted_line_break_between_tabs_is_still_one_field(tmp_path, header):
    cells = [{"user": user, "item": item, "note": '"two\nlines"'} for user, item in CLEAN]
    rows = [[row[name] for name in header.split(",")] for row in cells]
    assert clicks(write(tmp_path, text_of(header, rows, "\t"))) == CLEAN


@pytest.mark.parametrize("prefix", ["", "clicks_"])
def test_an_unload_is_what_its_manifest_lists(tmp_path, caplog, prefix):
    names = [f"{prefix}000{n}_part_00" for n in range(3)]
    for name, rows in zip(names, (CLEAN[:6], CLEAN[6:], [("9", "99")]), strict=True):
        write(tmp_path, text_of("", rows, "|"), name)
    listed = {"entries": [{"url": f"s3://bucket.example/x/{name}"} for name in names[:2]]}
    manifest = write(tmp_path, json.dumps(listed, indent=2), f"{prefix}manifest")
    assert clicks(tmp_path) == clicks(manifest) == CLEAN and names[2] in caplog.text
    (tmp_path / names[1]).unlink()
    with pytest.raises(UplError, match=f"lists '{names[1]}', which is not beside it"):
        read(tmp_path)
    assert clicks(tmp_path / "*") == [*CLEAN[:6], ("9", "99")]


@pytest.mark.parametrize("kind", [pa.binary(16), pa.binary(), getattr(pa, "uuid", pa.binary)()])
def test_uuids_are_their_usual_text(tmp_path, kind):
    ids = [uuid.UUID(int=7), uuid.UUID("0190b7c2-aaaa-4bbb-8ccc-fedcba987654")]
    users = pa.array([*(identifier.bytes for identifier in ids), None], kind)
    pq.write_table(pa.table({"user": users, "item": list("abc")}), tmp_path / "p", row_group_size=1)
    assert clicks(tmp_path / "p") == [(str(ids[0]), "a"), (str(ids[1]), "b")]


def test_text_of_sixteen_bytes_is_no_uuid(tmp_path):
    pq.write_table(pa.table({"user": ["sixteen bytés!!".encode()], "item": ["a"]}), tmp_path / "p")
    assert clicks(tmp_path / "p") == [("sixteen bytés!!", "a")]


@pytest.fixture
def table(tmp_path):
    shelves = [("a b", "50%/é")[n % 2] for n in range(len(ROWS))]
    rows = ROWS.append_column("shelf", pa.array(shelves))
    deltalake.write_deltalake(tmp_path / "my table", rows, partition_by="shelf")
    deltalake.DeltaTable(tmp_path / "my table").delete("item >= '25'")
    return tmp_path / "my table"


def test_a_delta_table_is_read_without_its_deleted_rows_however_it_is_reached(table):
    for location in (table, table / "*/*.parquet", table / "**", table.parent):
        assert sorted(clicks(location)) == LIVE, location
    halves = [clicks(folder) for folder in table.glob("shelf=*")]
    assert sorted(halves[0] + halves[1]) == LIVE
    assert {item for _, item in clicks(table, item="shelf")} == {"a b", "50%/é"}
    live = deltalake.DeltaTable(table).file_uris()
    dead = next(file for file in table.glob("*/*.parquet") if not any(file.name in u for u in live))
    with pytest.raises(UplError, match="only a table's deleted files"):
        read(dead)


def test_a_column_that_a_table_gained_is_empty_in_its_older_files(table):
    before = fingerprint_files(str(table))
    more = pa.table({"user": [7, 7], "item": ["a", "b"], "shelf": ["z", "z"], "clicked": [1, 0]})
    deltalake.write_deltalake(table, more, mode="append", schema_mode="merge")
    rows, tally = read(table, min_value=1, value="clicked")
    assert rows["item"].to_pylist() == ["a"] and tally.dropped["no_value"] == len(LIVE)
    assert fingerprint_files(str(table)) != before


def test_without_its_library_a_table_is_refused(table, iceberg, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    tables = (table, "delta"), (table / "*/*.parquet", "delta"), (iceberg.location(), "iceberg")
    for location, extra in tables:
        with pytest.raises(UplError, match=rf"pip install 'upl_dist\[{extra}\]'.*format=table"):
            read(location)


def test_a_delta_files_names_may_differ_in_case(tmp_path):
    deltalake.write_deltalake(tmp_path, ROWS)
    [file] = tmp_path.glob("*.parquet")
    pq.write_table(ROWS.rename_columns(["User", "ITEM"]), file)
    assert clicks(tmp_path) == CLEAN


def with_deletion_vector(
    folder, deleted, features=("deletionVectors", "columnMapping"), mode="name"
):
    """As Databricks writes a table, by the Delta protocol. The library cannot write these."""
    folder.mkdir()
    names = ["col-a", "col-b"] if mode == "name" else ["col-b", "older"]
    ids = ({"PARQUET:field_id": str(n)} for n in (1, 2))
    schema = pa.schema(map(pa.field, names, ROWS.schema.types, [True] * 2, ids))
    pq.write_table(pa.table(ROWS.columns, schema=schema), folder / "part.parquet", row_group_size=5)
    bitmap = struct.pack(f"<IIHHI{len(deleted)}H", 12346, 1, 0, len(deleted) - 1, 16, *deleted)
    data, name = struct.pack("<IQI", 1681511377, 1, 0) + bitmap, uuid.UUID(int=0)
    stored = b"\1" + struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
    write(folder, stored, f"deletion_vector_{name}.bin")
    fields = [
        {"name": identifier, "type": kind, "nullable": True}
        | {
            "metadata": {
                "delta.columnMapping.id": n,
                "delta.columnMapping.physicalName": f"col-{c}",
            }
        }
        for n, identifier, kind, c in ((1, "user", "long", "a"), (2, "item", "string", "b"))
    ]
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    actions = {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7}
        | {"readerFeatures": features, "writerFeatures": features},
        "metaData": {"id": str(name), "format": {"provider": "parquet", "options": {}}}
        | {"schemaString": json.dumps({"type": "struct", "fields": fields}), "partitionColumns": []}
        | {"configuration": {"delta.columnMapping.mode": mode}},
        "add": {"path": "part.parquet", "partitionValues": {}, "dataChange": True}
        | {"size": (folder / "part.parquet").stat().st_size, "modificationTime": 1}
        | {"stats": json.dumps({"numRecords": len(ROWS)})}
        | {"deletionVector": vector | {"sizeInBytes": len(data), "cardinality": len(deleted)}},
    }
    text = "".join(json.dumps({kind: action}) + "\n" for kind, action in actions.items())
    write(folder, text, f"_delta_log/{0:020}.json")
    return folder


def test_deletion_vectors_and_renamed_columns_are_followed(tmp_path):
    deleted = [n for n, row in enumerate(CLEAN) if row not in LIVE]
    folder = with_deletion_vector(tmp_path / "t", deleted)
    assert clicks(folder, piece=300) == clicks(folder / "*") == LIVE
    assert clicks(with_deletion_vector(tmp_path / "by id", deleted, mode="id")) == LIVE
    with pytest.raises(UplError, match="Cannot read the Delta table"):
        read(with_deletion_vector(tmp_path / "u", deleted, ["columnMapping", "fromTheFuture"]))


def test_a_table_on_another_file_system_has_the_same_files(tmp_path, table, monkeypatch):
    for n in range(3):
        deltalake.DeltaTable(table).create_checkpoint()
        deltalake.write_deltalake(
            table, pa.table({"user": [n], "item": ["x"], "shelf": ["y"]}), mode="append"
        )
    tables = str(table), str(with_deletion_vector(tmp_path / "t", [3]))
    local = [
        sorted(delta.list_live_files(identifier, identifier), key=str) for identifier in tables
    ]
    other = fs.SubTreeFileSystem("/", fs.LocalFileSystem())
    monkeypatch.setattr(delta, "locate", lambda root: (other, root))
    for identifier, wanted in zip(tables, local, strict=True):
        found = sorted(delta.list_live_files(identifier, identifier[1:]), key=str)
        assert [(f"/{f.path}", f.view) for f in found] == [(f.path, f.view) for f in wanted]


def test_the_format_table_takes_a_delta_path_and_names_a_wrong_table(spark, upl, table, tmp_path):
    options = ["--out", tmp_path / "run", "--set", "input.format=table"]
    assert f"{len(LIVE)} clicks" in upl("prepare", table, *options).err
    assert "Spark has no table no such-one" in upl("prepare", "no such-one", *options).err


@pytest.fixture
def iceberg(tmp_path):
    with SqlCatalog("shop", uri="sqlite://", warehouse=str(tmp_path / "house")) as catalog:
        catalog.create_namespace("logs")
        yield catalog.create_table("logs.clicks", ROWS.schema)


def test_an_iceberg_table_is_read_without_its_deleted_rows_however_it_is_reached(iceberg, tmp_path):
    iceberg.append(ROWS)
    iceberg.delete("item >= '25'")
    folder = shutil.move(iceberg.location(), tmp_path / "moved")
    assert len(list(folder.glob("data/*.parquet"))) == 2
    for location in (folder, folder / "data", folder / "data/*.parquet"):
        assert clicks(location) == LIVE


def test_an_iceberg_table_that_took_over_files_forgets_the_rewritten_ones(iceberg, tmp_path):
    old = write(tmp_path, b"", f"{iceberg.location()}/dt=1/part-0.parquet")
    pq.write_table(ROWS, old)
    iceberg.add_files([old])
    assert clicks(iceberg.location()) == CLEAN
    iceberg.delete("item >= '25'")
    assert clicks(iceberg.location()) == LIVE
    pq.write_table(ROWS, tmp_path / "elsewhere.parquet")
    iceberg.add_files([str(tmp_path / "elsewhere.parquet")])
    with pytest.raises(UplError, match=r"files outside its folder.*input\.format=table"):
        read(iceberg.location())


def test_an_iceberg_tables_renamed_column_is_not_taken_for_its_successor(iceberg):
    iceberg.append(ROWS)
    iceberg.update_schema().rename_column("user", "cookie").commit()
    iceberg.update_schema().add_column("user", StringType()).commit()
    iceberg.append(pa.table({"cookie": [1], "item": ["a"], "user": ["ann"]}))
    assert clicks(iceberg.location()) == [("ann", "a")]
    assert sorted(clicks(iceberg.location(), user="cookie")) == sorted([*CLEAN, ("1", "a")])


def test_broken_iceberg_metadata_and_hives_transactions_are_refused(tmp_path):
    for name in ("a/data/0.parquet", "b/delta_0000001_0000001_0000/bucket_00000"):
        pq.write_table(ROWS, write(tmp_path, b"", name))
    write(tmp_path, "{}", "a/metadata/v1.metadata.json")
    for location in ("a", "b", "b/*/bucket*"):
        with pytest.raises(UplError, match=r"input\.format=table"):
            read(tmp_path / location)


@pytest.mark.parametrize("name", ["000000_0.deflate", "000000_0"])
def test_hadoops_compression_is_named(tmp_path, name):
    with pytest.raises(UplError, match=r"compressed with .*deflate"):
        read(write(tmp_path, zlib.compress(text_of("", CLEAN).encode()), name))


@pytest.mark.parametrize("header", ["", "user|item|slot"])
def test_escaped_separators_are_named(tmp_path, header):
    rows = [(user, item if n % 3 else r"Mug \| blue", 7) for n, (user, item) in enumerate(CLEAN)]
    with pytest.raises(UplError, match="a backslash escapes a separator"):
        read(write(tmp_path, text_of(header, rows, "|")))


def test_a_hudi_table_draws_a_warning(tmp_path, caplog):
    (tmp_path / ".hoodie").mkdir()
    pq.write_table(ROWS, tmp_path / "a.parquet")
    assert clicks(tmp_path / "*.parquet") == CLEAN and "is a Hudi table" in caplog.text
