"""From a file to tokens, without Spark."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import write
from upl_dist import UplError
from upl_dist._config import Config, override
from upl_dist._features.columns import decide, find_overruled, find_title
from upl_dist._features.encoder import Encoder
from upl_dist._features.survey import sample_items
from upl_dist._features.tokens import HASH_BITS, parse_numbers, tokenise
from upl_dist._logs import Tally
from upl_dist._logs.catalogue import open_catalogue
from upl_dist._logs.files import Cut

N = range(60)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "title": [f"The {['red', 'blue'][n % 2]} mug, number {n}" for n in N],
        "product_id": [f"p{n + 100}" for n in N],
        "brand": [["Acme Corp", "Zed", "Yo"][n % 3] for n in N],
        "tags": [[f"t{n % 4}", f"s{n % 5}"][: 1 + n % 2] for n in N],
        "price": [n * 1.5 for n in N],
        "seller_id": [n % 7 for n in N],
        "added": [f"2024-03-{1 + n % 28:02}" for n in N],
        "vector": RNG.normal(size=(60, 5)).round(3).tolist(),
        "url": [f"https://shop.example/p/{n + 100}" for n in N],
        "barcode": [f"x{n * 7919}" for n in N],
        "currency": "EUR",
        "note": None,
    }
)
KINDS = {"title": "text", "brand": "categories", "tags": "tags", "price": "numbers"}
KINDS |= {"seller_id": "categories", "added": "numbers", "vector": "embeddings"}
KINDS |= dict.fromkeys(["url", "barcode", "currency", "note"], "ignore")


def read(file, **settings):
    changes = {f"features.{key}": value for key, value in (settings | {"items": file}).items()}
    settings, tally = override(Config(), changes).features, Tally()
    opened = open_catalogue(settings.items, settings)
    [rows] = [r for file in opened.files for r in opened.read(file, Cut(), tally) if len(r.ids)]
    columns = decide(sample_items([rows]), find_overruled(opened.layout, settings))
    return rows, columns, tokenise(columns, rows, tally), tally


def kinds(columns):
    return {column.name: column.kind for column in columns}


SAVERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "indexed.tsv": lambda path: TABLE.to_csv(path, sep="\t"),
    "piped.csv": lambda path: TABLE.assign(
        tags=TABLE["tags"].str.join("|"), vector=[" ".join(map(str, v)) for v in TABLE["vector"]]
    ).to_csv(path, sep=";", index=False),
    "jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "json.gz": lambda path: path.write_bytes(
        gzip.compress(TABLE.to_json(orient="records", indent=1).encode())
    ),
    "parquet": lambda path: TABLE.to_parquet(path),
    "orc": lambda path: TABLE.astype({"note": "string"}).to_orc(path),
}


@pytest.mark.parametrize("ending", SAVERS)
def test_every_format_gives_the_same_kinds_and_tokens(tmp_path, ending):
    SAVERS[ending](file := tmp_path / f"items.{ending}")
    SAVERS["parquet"](tmp_path / "reference")
    rows, columns, tokens, _ = read(file)
    assert (
        rows.ids.to_pylist() == list(TABLE["product_id"])
        and find_title(columns, sample_items([rows])) == "title"
    )
    assert {k: v for k, v in kinds(columns).items() if k != "column 1"} == KINDS
    wanted = read(tmp_path / "reference")[2]
    np.testing.assert_array_equal(tokens.key % 2**HASH_BITS, wanted.key % 2**HASH_BITS)
    np.testing.assert_allclose(tokens.value, wanted.value, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (json.dumps({"a": [1, 2], "b": [2], "c": [3, 1]}), {}),
        (json.dumps({"a": {"k": [1, 2]}, "b": {"k": [2]}, "c": {"k": [3, 1]}}), {}),
        ("a 1 2\nb 2\nc 3 1\n", {"format": "adjacency"}),
        ("a::1|2\nb::2\nc::3|1\n", {"separator": "::"}),
        ('id,k\na,"{1,2}"\nb,{2}\nc,"{3,1}"\n', {}),
    ],
)
def test_other_shapes_of_tags(tmp_path, text, settings):
    rows, [column], tokens, _ = read(write(tmp_path, text), **settings)
    assert rows.ids.to_pylist() == ["a", "b", "c"] and column.kind == "tags"
    assert np.bincount(tokens.row).tolist() == [2, 1, 2] and len(set(tokens.key)) == 3


@pytest.mark.parametrize(
    ("name", "usual", "rare", "kind"),
    [
        ("topic", ["39", "2", "39,43"], "12,54,60", "tags"),
        ("tag", ["39", "2", "39,43"], "7", "tags"),
        ("genre_ids", ["39", "2", "43"], "2,39", "tags"),
        ("price", ["39", "2", "39,43"], "12,54", "numbers"),
        ("views", ["39", "2", "39,430"], "1,254,600", "numbers"),
        ("voltage", ["230", "12", "5"], "3", "numbers"),
    ],
)
def test_lists_of_codes_are_told_from_numbers_with_commas(tmp_path, name, usual, rare, kind):
    rows = pd.DataFrame({"item": TABLE["product_id"], name: [rare, *usual * 20][:60]})
    rows.to_csv(file := tmp_path / "items.csv", index=False)
    _, [column], _, tally = read(file)
    assert column.kind == kind and not tally.warnings


def test_numbered_columns_of_measurements_are_one_embedding(tmp_path):
    frame = pd.DataFrame(
        RNG.normal(size=(60, 12)), index=pd.Index(TABLE["product_id"], name="item")
    )
    frame.to_csv(file := tmp_path / "items.csv")
    rows, [column], tokens, _ = read(file)
    assert len(rows.ids) == 60 and (column.kind, len(column.parts)) == ("embeddings", 12)
    # Principal components keep the distances.
    found, centred = tokens.value.reshape(60, 12), (frame - frame.mean()).to_numpy()
    np.testing.assert_allclose(found @ found.T, centred @ centred.T, atol=1e-3)


def test_the_user_overrules_a_kind_by_name_or_position(tmp_path):
    SAVERS["csv"](file := tmp_path / "items.csv")
    columns = read(file, categories="Price,1", ignore="vector", numbers="seller_id")[1]
    changes = {"price": "categories", "title": "categories", "vector": "ignore"}
    assert kinds(columns) == KINDS | changes | {"seller_id": "numbers"}


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"tags": "colour"}, "no column 'colour' for features.tags. Its columns are 'title'"),
        ({"tags": "brand", "text": "brand"}, "in features.text, and also features.tags"),
        ({"text": "product_id"}, "also the item column"),
        ({"numbers": "brand"}, "'brand' has no numbers that can be read"),
        ({"id": "sku"}, "no column 'sku' for features.id"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, settings, said):
    SAVERS["csv"](file := tmp_path / "items.csv")
    with pytest.raises(UplError, match=said):
        read(file, **settings)


def test_the_readers_advice_names_the_catalogues_settings(tmp_path):
    lines = "".join(f"i{n} {' '.join(map(str, range(1 + n % 5)))}\n" for n in N)
    with pytest.raises(UplError, match=r"set features\.format=adjacency"):
        read(write(tmp_path, lines))


def test_embeddings_of_unequal_length_name_an_item_and_empty_ones_pass(tmp_path):
    vectors = [None, [], [np.nan, 1, 2, 3, 4], *TABLE["vector"][3:]]

    def saved(vectors):
        pq.write_table(pa.table({"id": TABLE["product_id"], "v": vectors}), tmp_path / "items")
        return tmp_path / "items"

    _, _, tokens, tally = read(saved(vectors))
    assert set(tokens.row) == set(N[3:]) and "'p102' have an embedding" in str(tally.warnings)
    with pytest.raises(UplError, match="most have 5 numbers, and that of item 'p159' has 2"):
        read(saved([*vectors[:-1], [0.5, 0.5]]))


def test_a_number_counts_toward_the_two_knots_around_it(tmp_path):
    prices = [f"${n}.00" for n in range(301)] + ["ask", "", "NULL"]
    text = "item,price\n" + "".join(f"{chr(0x400 + n)},{p}\n" for n, p in enumerate(prices))
    _, [column], tokens, tally = read(write(tmp_path, text))
    assert column.knots == list(range(0, 301, 20)) and tokens.row.max() == 300
    assert tokens.key[tokens.row == 25].tolist() == [1, 2]
    assert tokens.value[tokens.row == 25].tolist() == [0.75, 0.25]
    assert "have no number" in tally.warnings["column price"]


def test_rows_have_unit_length_and_every_column_the_same_weight(tmp_path):
    SAVERS["parquet"](file := tmp_path / "items")
    _, columns, tokens, _ = read(file)
    encoder = Encoder(id="", names=[], columns=columns, keys=[], idf=[])
    encoder = encoder.weighted(*np.unique(tokens.key, return_counts=True), 60)
    squares = encoder.matrix(tokens, 61).toarray() ** 2
    by_column = [np.bincount(np.array(encoder.keys) >> HASH_BITS, row) for row in squares]
    assert not by_column[60].any()
    np.testing.assert_allclose(np.array(by_column)[:60, :7], 1 / 7, rtol=1e-4)


def test_numbers_may_be_grouped_and_dates_have_slashes():
    cells = ["1.200,75", "1\xa0200,75 €", "1,200.75", "1.200", "1970/01/11", "03/04/24"]
    values, unreadable = parse_numbers(pa.array(cells))
    assert values[:5].tolist() == [1200.75, 1200.75, 1200.75, 1.2, 10] and unreadable[5]


def save(tmp_path, **columns):
    return write(tmp_path, pd.DataFrame({"item": N, **columns}).to_csv(index=False), "items.csv")


@pytest.mark.parametrize("wild", [-9999, 1e12])
def test_a_wild_cell_of_an_embedding_spoils_only_its_item(tmp_path, wild):
    def measure_similarities(vectors):
        _, _, tokens, tally = read(save(tmp_path, vector=vectors.tolist()))
        others = tokens.value[tokens.row > 0].reshape(59, -1)
        return others @ others.T, 0 in tokens.row, tally.warnings

    vectors = np.array(TABLE["vector"].tolist())
    clean, _, warnings = measure_similarities(vectors)
    vectors[0, 2] = wild
    spoilt, has_first, said = measure_similarities(vectors)
    np.testing.assert_allclose(spoilt, clean, atol=0.3)
    assert not warnings and not has_first and "such as '0' have an embedding far" in str(said)


DATES = pd.date_range("2001-01-05", periods=60, freq="11D")


@pytest.mark.parametrize(
    "spell",
    [
        *(lambda n, s=s: s.format(n + 0.5) for s in ("{:.2f} GBP", "USD {}", "{} kg")),
        *(
            lambda n, s=s: DATES[n].strftime(s)
            for s in ("%d-%b-%Y", "%d.%m.%Y", "%m/%d/%Y", "%B %d, %Y")
        ),
    ],
)
def test_numbers_with_a_unit_and_dates_of_any_spelling_keep_their_order(tmp_path, spell):
    _, [column], tokens, _ = read(save(tmp_path, value=list(map(spell, N))))
    assert column.kind == "numbers" and tokens.key.tolist() == list(N)


def test_another_unit_is_no_number_and_swappable_dates_are_passed_over(tmp_path):
    prices, dates = (
        ["5 EUR"] + [f"{n} GBP" for n in N[1:]],
        [f"0{1 + n % 9}/0{1 + n % 7}/2020" for n in N],
    )
    _, columns, tokens, tally = read(save(tmp_path, price=prices, added=dates))
    assert 0 not in tokens.row and "such as '0' have no number" in str(tally.warnings)
    assert columns[1].kind == "ignore" and "could be swapped" in columns[1].why


def test_words_between_spaces_are_tags_and_lists_of_sentences_are_text(tmp_path):
    rng, genres = np.random.default_rng(0), ["Elm", "Fir", "Oak", "Yew", "Ash", "Bay"]
    file = save(
        tmp_path,
        genres=[" ".join(rng.permutation(genres)[: 1 + n % 3]) for n in N],
        city=[["New York", "San Jose", "New Delhi"][n % 3] for n in N],
        about=[[f"A helper with {n} parts inside.", f"It weighs {n} grams or so."] for n in N],
    )
    _, columns, tokens, _ = read(file)
    assert kinds(columns) == {"genres": "tags", "city": "categories", "about": "text"}
    assert len(np.unique(tokens.key[tokens.key >> HASH_BITS == 0])) == 6


def test_a_wide_catalogue_needs_no_header(tmp_path):
    lines = (f"{n}|Some film {n}|" + "|".join(str(n >> bit & 1) for bit in range(20)) for n in N)
    rows, columns, _, _ = read(write(tmp_path, "\n".join(lines) + "\n", "u.item"))
    assert rows.ids.to_pylist() == list(map(str, N)) and len(columns) == 21


def test_the_title_is_one_that_most_items_have(tmp_path):
    titles = TABLE["title"]
    rows, columns, _, _ = read(save(tmp_path, original_title=titles[::5], title=titles))
    assert find_title(columns, sample_items([rows])) == "title"


def test_prices_with_thousands_points_are_numbers_and_a_total_is_named(tmp_path):
    prices = [f"{n * 97.5:,.2f}".translate(str.maketrans(",.", ".,")) for n in N]
    text = "item;price\n" + "".join(f"{n};{price}\n" for n, price in enumerate(prices))
    _, [column], _, tally = read(write(tmp_path, text))
    assert column.knots == [n * 97.5 for n in N] and not tally.warnings
    assert "the id 'Total'" in str(read(write(tmp_path, text + "Total;9,00\n"))[3].warnings)
