"""A side table's id columns are those that the log used, or those whose values match the run's."""

import io
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

import upl_dist
from tests.support import make_run, sets, table, write
from upl_dist import UplError
from upl_dist._store.run import Run

RNG = np.random.default_rng(0)
LOG = pd.DataFrame(
    {"household": RNG.integers(1, 80, 1500), "article_id": RNG.integers(1, 61, 1500)}
)
IDS = np.arange(1, 61)
SHUFFLED = RNG.permutation(IDS)
ITEMS = pd.DataFrame({"name": [f"Thing number {n}" for n in IDS], "shelf": IDS % 3 + 100})


@pytest.fixture(scope="module")
def shop(spark, tmp_path_factory):
    """Its users and its items are both small numbers, so each matches the other by chance."""
    folder = tmp_path_factory.mktemp("shop")
    LOG.to_csv(folder / "log.csv", index=False)
    catalogue = ITEMS.assign(product_id=SHUFFLED, article_id=IDS)
    catalogue[["product_id", "article_id", "name", "shelf"]].to_csv(
        folder / "items.csv", index=False
    )
    changes = {"method": "bpr", "features.items": folder / "items.csv"}
    return make_run(folder / "log.csv", folder / "run", changes)


def list_items(upl, run, *options):
    done = upl("recommend", run, "--k", 99, "--keep-seen", *options)
    assert done.code == 0, done.err
    lists = pd.read_csv(io.StringIO(done.out), dtype=str)
    return lists.groupby("user")["item"].agg(set), done.err


def test_a_catalogue_is_joined_on_the_logs_column(shop):
    lists = upl_dist.load(shop.uri).recommend(1, 60, keep_seen=True, show="name").to_pandas()
    assert list(lists["name"]) == [f"Thing number {item}" for item in lists["item"]]


@pytest.fixture
def prepare(upl, shop, tmp_path):
    def with_catalogue(ids, *options):
        if not (tmp_path / "run").exists():
            shutil.copytree(shop.uri, tmp_path / "run")
        pd.DataFrame(ids).join(ITEMS).to_csv(tmp_path / "items.csv", index=False)
        options = *sets({"features.items": tmp_path / "items.csv"}), *options
        return upl("prepare", f"{shop.uri}/../log.csv", "--out", tmp_path / "run", *options)

    return with_catalogue


FEW, MOST = (np.where(known >= IDS, SHUFFLED, IDS + 5000) for known in (15, 40))


@pytest.mark.slow
@pytest.mark.parametrize(
    "ids",
    [
        {"row": IDS + 900, "code": SHUFFLED},
        {"product_id": MOST, "code": SHUFFLED},
        {"id": IDS, "product_id": SHUFFLED},
    ],
    ids=lambda ids: ",".join(ids),
)
def test_otherwise_the_best_match_is_taken_and_a_usual_name_settles_a_tie(prepare, ids):
    done = prepare(ids)
    assert (
        f"item = '{list(ids)[1]}'" in done.err and "60 of the log's 60 items and 0 new" in done.err
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ids", "code"),
    [
        ({"product_id": IDS, "book_id": SHUFFLED}, 2),
        ({"article_id": FEW, "book_id": SHUFFLED}, 2),
        ({"article_id": MOST, "book_id": SHUFFLED}, 0),
    ],
)
def test_a_close_second_or_a_better_column_is_named(prepare, ids, code):
    done = prepare(ids)
    assert done.code == code and "features.id=book_id" in done.err
    assert "60 of the log's 60 items and 0 new" in prepare(ids, "--set=features.id=book_id").err


def test_added_items_go_by_the_logs_name_though_another_column_matches(upl, shop, tmp_path):
    run = shutil.copytree(shop.uri, tmp_path / "run")
    ITEMS.assign(product_id=IDS, article_id=IDS + 100).to_csv(tmp_path / "new.csv", index=False)
    assert "added 60 items" in upl("add-items", run, "--features", tmp_path / "new.csv").err


@pytest.mark.parametrize("header", ["household,article_id", "article_id,household", "user,code"])
def test_a_deny_table_is_by_user(upl, shop, tmp_path, header):
    rows = pd.DataFrame({"household": [1, 1, 2], "article_id": [7, 8, 9]})
    rows = (
        rows[header.split(",")]
        if "household" in header
        else rows.set_axis(["user", "code"], axis=1)
    )
    lists, _ = list_items(upl, shop, "--deny", write(tmp_path, rows.to_csv(index=False)))
    everything = set(map(str, IDS))
    assert [everything - lists[user] for user in "123"] == [{"7", "8"}, {"9"}, set()]
    found = upl_dist.load(shop.uri).recommend([1, 2, 3], 99, keep_seen=True, deny=rows).to_pandas()
    assert found.groupby("user")["item"].agg(set).to_dict() == lists[["1", "2", "3"]].to_dict()


@pytest.mark.parametrize("header", ["id,title,stock\n", "code,note,left\n", ""])
@pytest.mark.parametrize("denied", [3, 30])
def test_a_table_for_everyone_is_read_by_its_ids(upl, shop, tmp_path, header, denied):
    text = header + "".join(f"{n},Plain thing {n},{n % 2 * 70}\n" for n in range(1, denied + 1))
    lists, _ = list_items(upl, shop, "--deny", write(tmp_path, text), "--user", 5)
    assert lists["5"] == set(map(str, IDS[denied:]))
    if header:
        found = upl_dist.load(shop.uri).recommend(
            5, 99, keep_seen=True, deny=pd.read_csv(io.StringIO(text))
        )
        assert set(found["item"].to_pylist()) == lists["5"]


def test_numbers_that_may_be_users_draw_a_warning_and_text_that_is_applies_by_user(
    upl, shop, trained, tmp_path
):
    lists, said = list_items(upl, shop, "--deny", write(tmp_path, "item,who\n7,1\n8,2\n"))
    assert not {"7", "8"} & lists["3"] and "'who' may hold users" in said
    refused = upl("recommend", shop, "--allow", write(tmp_path, "item,who\n7,1\n8,2\n"))
    assert refused.code == 2 and "'who' may hold users" in refused.err
    lists, _ = list_items(
        upl, trained, "--k", 999, "--deny", write(tmp_path, "item,who\ni7,u1\ni8,u2\n")
    )
    assert [{"i7", "i8"} - lists[user] for user in ("u1", "u2", "u3")] == [{"i7"}, {"i8"}, set()]


@pytest.mark.parametrize("name", ["allow", "deny", "history"])
def test_an_empty_mapping_and_an_empty_table_mean_the_same(shop, name):
    model = upl_dist.load(shop.uri)
    lists = [model.recommend([1, 2], **{name: empty}) for empty in ({}, LOG[:0], None)]
    assert lists[0] == lists[1] == (lists[2][:0] if name == "allow" else lists[2])


@pytest.mark.parametrize(
    "layout",
    [
        "rating,thing,who\n{n},{item},{user}",
        "{item},{user}",
        "product_id,code,user\nx{n},{item},{user}",
    ],
)
def test_a_history_is_read_by_its_values(upl, trained, tmp_path, layout):
    *header, row = layout.split("\n")
    clicks = [("u1", f"i{n}") for n in range(20, 40)]
    rows = [row.format(n=n % 5, user=user, item=item) for n, (user, item) in enumerate(clicks)]
    plain = write(tmp_path, "".join(f"{user},{item}\n" for user, item in clicks), "plain.csv")
    odd = write(tmp_path, "\n".join(header + rows))
    found, wanted = (upl("recommend", trained, "--history", file) for file in (odd, plain))
    assert found.out == wanted.out != "", found.err


def test_a_close_second_stops_and_its_advice_works(upl, trained, tmp_path):
    rows = "".join(f"u1,i{n},i{n + 20}\n" for n in range(20))
    file = write(tmp_path, "user,left,right\n" + rows)
    done = upl("recommend", trained, "--deny", file)
    assert done.code == 2 and "Set input.item=left or input.item=right" in done.err
    lists, _ = list_items(
        upl, trained, "--k", 999, "--deny", file, *shlex.split("--set input.item=right")
    )
    assert "i0" in lists["u1"] and "i20" not in lists["u1"]
    with pytest.raises(UplError, match="'left' and 'right' match the run's item ids about as well"):
        upl_dist.load(trained.uri).recommend("u1", deny=pd.read_csv(file))


def test_propensities_and_samples_are_read_by_their_values(upl, shop, tmp_path):
    pd.DataFrame({"id": IDS + 500, "code": SHUFFLED, "theta": SHUFFLED / 60}).to_csv(
        tmp_path / "theta.csv", index=False
    )
    options = "--out", tmp_path / "run", "--set", f"propensity.file={tmp_path / 'theta.csv'}"
    assert upl("prepare", f"{shop.uri}/../log.csv", *options).code == 0
    items = table(tmp_path / "run", "items").to_pandas()
    np.testing.assert_allclose(items["theta"], items["id"].astype(int) / 60)

    run = shutil.copytree(shop.uri, tmp_path / "calibrated")
    sample = LOG.drop_duplicates().assign(click=lambda rows: rows.index % 2)
    sample.assign(user_id="x", item_id="y").to_csv(tmp_path / "sample.csv", index=False)
    assert upl("calibrate", run, "--sample", tmp_path / "sample.csv").code == 0
    assert Run.open(str(run)).manifest("calibrate").summary.rows > 100
