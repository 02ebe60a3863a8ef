"""A server calls and reloads for months, and cannot wait for the garbage collector."""

import gc
import tracemalloc
import weakref

import pytest

from tests.support import retrain
from upl_dist import load


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    "only", [{"deny": ["i1"]}, {"allow": [f"i{n}" for n in range(20)]}], ids=min
)
def test_filtered_calls_keep_no_copy_of_the_items(run, no_collector, only):
    table = retrain(run, {"train.dim": 1024, "train.epochs": 1}).item_vectors.nbytes
    model = load(run.uri)
    model.recommend("u1", **only)
    tracemalloc.start()
    try:
        for _ in range(30):
            model.recommend("u1", **only)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < table / 4


def test_a_model_is_freed_with_its_last_reference(trained, no_collector):
    model = load(trained.uri)
    model.recommend("u1", deny="i1"), model.similar_items("i1")
    parts = [weakref.ref(part) for part in (model, model._stored, model._by_cosine)]
    del model
    assert [part() for part in parts] == [None] * 3


def test_a_list_that_is_changed_in_place_is_looked_up_again(trained):
    model, denied = load(trained.uri), []
    ranked = model.recommend("u1", 4)["item"].to_pylist()
    for place in range(3):
        denied.append(ranked[place])
        for _ in range(2):
            assert model.recommend("u1", 1, deny=denied)["item"].to_pylist() == [ranked[place + 1]]
