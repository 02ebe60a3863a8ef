"""Models, calibrations and added items come and go, and an open model outlasts them."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.features import shop
from tests.support import retrain
from upl_dist import UplError, load
from upl_dist._features import additions, carry_over, segments
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training.finishing import publish


@pytest.fixture
def add(upl, tmp_path):
    def add_items(run, numbers, **columns):
        shop.catalogue(numbers).assign(**columns).to_csv(tmp_path / "added.csv", index=False)
        done = upl("add-items", run, "--features", tmp_path / "added.csv")
        assert done.code == 0, done.err

    return add_items


@pytest.fixture
def warm(shop_run, add, tmp_path):
    """A run that has carried 30 added items over from another."""
    run = Run.open(shutil.copytree(shop_run.uri, tmp_path / "warm"))
    add(shop_run, range(300, 330))
    retrain(run, {"train.warm_start": shop_run.uri})
    return run


def list_added(run):
    ids = StoredModel(run).items["id"].to_pylist()[shop.LISTED :]
    return sorted(int(name[1:]) for name in ids)


def measure_bytes(run, folder):
    return sum(file.stat().st_size for file in Path(run.uri, folder).rglob("*.arrow"))


def test_undone_items_do_not_come_back_from_the_warm_start(upl, warm, shop_run, add):
    assert list_added(warm) == [*range(300, 330)]
    assert "are gone" in upl("add-items", warm, "--undo").out
    assert "up to date" in upl("train", warm).err and not list_added(warm)
    retrain(warm, {"train.seed": 1})
    assert not list_added(warm)
    add(shop_run, [400])  # The earlier run has changed, and so is taken again.
    retrain(warm)
    assert list_added(warm) == [*range(300, 330), 400]


def test_a_retraining_keeps_both_carried_and_own_items(warm, add):
    add(warm, [300, *range(340, 345)], title="Added here")
    retrain(warm, {"train.seed": 1})
    assert list_added(warm) == [*range(300, 330), *range(340, 345)]
    titles = load(warm.uri).recommend("u1", allow=["i300", "i301"], show="title")["title"]
    assert sorted(titles.to_pylist()) == ["A fine thing number 301", "Added here"]


@pytest.mark.parametrize(
    ("module", "name", "is_published"),
    [(carry_over, "write_segment", False), (publish, "remove_checkpoints", True)],
)
def test_a_model_and_its_carried_items_appear_together(
    shop_run, add, monkeypatch, module, name, is_published
):
    add(shop_run, range(300, 330))
    before = shop_run.completed("train")
    monkeypatch.setattr(module, name, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        retrain(shop_run, {"train.warm_start": shop_run.uri})
    assert (shop_run.completed("train") != before) == is_published
    assert list_added(shop_run) == [*range(300, 330)]


def test_an_open_or_pickled_model_lasts_until_the_second_retraining(upl, shop_run, add, tmp_path):
    def read_everything(model):
        lists = model.recommend(shop.USERS[:5], 400, show="title")
        return lists, model._stored.read_sample()

    add(shop_run, range(300, 330))
    shop.calibrate(upl, shop_run, tmp_path)
    wanted, pickled = read_everything(load(shop_run.uri)), pickle.dumps(load(shop_run.uri))
    unread = [load(shop_run.uri) for _ in range(5)]

    def check():
        assert read_everything(pickle.loads(pickled)) == read_everything(unread.pop()) == wanted

    for _ in range(2):
        upl("calibrate", shop_run, "--sample", tmp_path / "shown.csv", "--force")
    assert len(shop_run.listing("calibration")) == 3
    check()
    upl("calibrate", shop_run, "--undo")
    check()
    add(shop_run, range(330, 370)), add(shop_run, [370])
    check()
    retrain(shop_run, {"train.warm_start": shop_run.uri})
    check()
    upl("add-items", shop_run, "--undo")
    check()
    retrain(shop_run)
    with pytest.raises(UplError, match="is missing"):
        read_everything(pickle.loads(pickled))
    retrain(shop_run)
    assert not shop_run.listing("calibration") and not shop_run.listing("additions")


def test_small_additions_take_little_room_and_undo_frees_their_cells(upl, shop_run, add):
    add(shop_run, range(1000, 9000))
    first = measure_bytes(shop_run, "additions")
    for number in range(300, 312):
        add(shop_run, [number])
    assert measure_bytes(shop_run, "additions") < 1.1 * first
    assert [segment.rows for segment in StoredModel(shop_run).added.segments] == [8000, 8, 4]
    assert list_added(shop_run) == [*range(300, 312), *range(1000, 9000)]
    upl("add-items", shop_run, "--undo")
    assert measure_bytes(shop_run, "additions") < 0.8 * first


def test_segments_read_as_one_addition_would(upl, shop_run, add, monkeypatch):
    add(shop_run, range(300, 340), shelf="toys", title="Outdated")
    for numbers in (range(320, 350), range(300, 315), range(315, 320)):
        add(shop_run, numbers)
    assert len(StoredModel(shop_run).added.segments) == 4
    in_segments = load(shop_run.uri).recommend(shop.USERS[:6], 400, show="title")
    # Replaced rows do not count toward the limit.
    for module in (segments, additions):
        monkeypatch.setattr(module, "MOST_ROWS", 50)
    add(shop_run, [300])
    assert [segment.rows for segment in StoredModel(shop_run).added.segments] == [50]
    assert load(shop_run.uri).recommend(shop.USERS[:6], 400, show="title") == in_segments


def test_a_search_copies_no_added_vector(shop_run, add):
    add(shop_run, range(300, 330))
    model = load(shop_run.uri)
    vectors, blocks = model._stored.item_vectors, list(model._unfiltered._search._blocks(None))
    assert [items for items, _, _ in blocks] == [range(300), range(300, 330)]
    assert np.shares_memory(blocks[0][1], vectors.top)
    assert np.shares_memory(blocks[1][1], vectors.bottom)
