import csv
import gzip
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.logs.reading import clicks, read
from tests.support import write
from upl_dist import UplError

CSV = "user,item,rating\n007,café,4.5\n7,NA,2\nnull,x y,5\n"
ROWS = [("007", "café"), ("7", "NA"), ("null", "x y")]
JSONL = "".join(
    json.dumps({"userId": u, "item": {"id": i}}, ensure_ascii=False) + "\n" for u, i in ROWS
)

SAME = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {s!r}": CSV.replace(",", s) for s in (";", "\t", "|", "::", " , ")},
    "spaces": CSV.replace("x y", '"x y"').replace(",", "  "),
    "crlf": CSV.replace("\n", "\r\n"),
    "bare cr": CSV.replace("\n", "\r"),
    "no final newline": CSV.strip(),
    "ctrl-z": CSV + "\x1a",
    "gzip": gzip.compress(CSV.encode()),
    "no header": CSV.partition("\n")[2],
    "title": "Clicks of May, by user\n\n" + CSV,
    "padded title": "Export,,\n,,\n" + CSV,
    "title and no header": "Clicks of May\n" + CSV.partition("\n")[2],
    "excel's sep line": "sep=;\n" + CSV.replace(",", ";"),
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "all quoted": "".join('"' + line.replace(",", '" , "') + '"\n' for line in CSV.splitlines()),
    "loud header": CSV.replace("user,item", " USER ID ,Item-Id"),
    "recbole": CSV.replace(",", "\t").replace("user\titem", "user_id:token\titem_id:token"),
    "index column": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CSV.splitlines())),
    "joined files": CSV.replace("7,NA", "\ufeffuser,item,rating\n7,NA"),
    "json lines": JSONL,
    "json lines, marked": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json array": "[\n" + ",\n".join(JSONL.splitlines()) + "\n]",
}


@pytest.mark.parametrize("name", SAME)
def test_a_log_saved_another_way_reads_the_same(tmp_path, name):
    assert clicks(write(tmp_path, SAME[name])) == ROWS


@pytest.mark.parametrize(
    ("field", "item"),
    [
        ('"a,b"', "a,b"),
        ('"two\r\nlines"', "two\r\nlines"),
        ('"7"" single"', '7" single'),
        ('7" single', '7" single'),
        (r'"\"quoted\""', '"quoted"'),
        ('"Weird" title', '"Weird" title'),
        (r"back\slash", r"back\slash"),
        ("9007199254740993", "9007199254740993"),
    ],
)
def test_quoting(tmp_path, field, item):
    assert clicks(write(tmp_path, f'user,item\na,{field}\nb,"y"\n')) == [("a", item), ("b", "y")]


def test_a_stray_quote_costs_only_its_own_row(tmp_path):
    rows, tally = read(write(tmp_path, 'user,item\na,"open\nb,y\nc,z\n'), max_bad_rows=0.5)
    assert rows["user"].to_pylist() == ["b", "c"] and (tally.read, tally.dropped) == (
        3,
        {"unparseable": 1},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user_id,customer_id,item\n1,2,3\n", "'user_id' and 'customer_id' could each be"),
        ("kunde,artikel\n1,2\n3,4\n", "Its columns are 'kunde', 'artikel'"),
        ("a|1,b\nc|2,d\n", "Set input.separator"),
        ("1 5 6 7\n2 5\n3 8 9\n4 1 2 3 4\n", "input.format=adjacency"),
        ("0 0 3 0 1\n0 5 0 0 0\n0 0 0 0 2\n", "input.format=matrix"),
        ("user,item\na,b\nc,d,e\n", r"log.csv: 'c,d,e' has 3 fields"),
        ('{"user": 1, "item": 2}\n{"user": 1, "it\n', "is not a JSON object"),
        ('{\n "user": 1,\n "item": 2\n', "not valid JSON"),
        ("# export\n" + JSONL, "'# export' is not a JSON object"),
        (b"PK\x03\x04" + bytes(30), "spreadsheet"),
        (gzip.compress(CSV.encode() * 99, mtime=0)[:-20], "cut off"),
        (b"PAR1\x15\x00", "Cannot read"),
        (f"user,item\na,{'x' * 1025}\n", "over 1,024 bytes"),
        ("x" * 5_000_000, "line of over"),
    ],
    ids=lambda value: repr(value[:25]),
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    with pytest.raises(UplError, match=message):
        read(write(tmp_path, text))


def test_a_declared_encoding_is_used_and_an_undeclared_one_is_warned_of(tmp_path, caplog):
    file = write(tmp_path, "user,item\na,東京\n", encoding="shift_jis")
    assert clicks(file, encoding="shift_jis") == [("a", "東京")] and not caplog.text
    read(file)
    assert "input.encoding" in caplog.text


def test_adjacency_lists_and_matrices(tmp_path):
    assert clicks(write(tmp_path, "u 1 2\nv\nw 3\n"), format="adjacency") == [
        ("u", "1"),
        ("u", "2"),
        ("w", "3"),
    ]
    assert clicks(write(tmp_path, "0 5 0\n4 0 1\n"), format="matrix", min_value=4) == [
        ("0", "1"),
        ("1", "0"),
    ]


def test_a_cut_inside_quotes_is_never_misread(tmp_path):
    text = "user,item\n" + "u,i\n" * 600 + 'v,"' + "w,x\n" * 200 + '"\n'
    with pytest.raises(UplError, match=r"input\.multiline"):
        read(write(tmp_path, text), piece=500)
    assert len(read(write(tmp_path, text), piece=500, multiline=True)[0]) == 601


IDS = st.text("ab07 ,;|:\t\"'\n\\é東=", min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(IDS, IDS), min_size=1, max_size=25),
    separator=st.sampled_from(",;|\t"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    order=st.permutations(range(3)),
    packed=st.booleans(),
    piece=st.integers(7, 400),
)
def test_random_logs_in_random_dialects_read_back(
    tmp_path_factory, rows, separator, ending, encoding, quoting, order, packed, piece
):
    lines = []
    for row in [("User ID", "sku", "note"), *((user, item, "-") for user, item in rows)]:
        line = io.StringIO()
        csv.writer(line, delimiter=separator, quoting=quoting).writerow([row[n] for n in order])
        lines.append(line.getvalue().removesuffix("\r\n"))
    data = ending.join(lines).encode(encoding)
    file = write(tmp_path_factory.getbasetemp(), gzip.compress(data) if packed else data)
    assert clicks(file, piece=piece) == rows
