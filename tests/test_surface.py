import pytest

import upl_dist
from tests.support import ROOT
from tests.surface import surface
from upl_dist import cli
from upl_dist._base import errors
from upl_dist._config.schema import TrainSettings

RELEASED = set((ROOT / "tests/released/surface.txt").read_text().splitlines())


def test_all_that_was_released_is_still_offered():
    assert sorted(RELEASED - surface()) == []


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        (lambda patch: patch.delattr(upl_dist.Model, "score"), "Model.score"),
        (lambda patch: patch.setattr(upl_dist, "load", lambda folder: 0), "takes run"),
        (lambda patch: patch.setattr(upl_dist, "load", lambda run, more: 0), "load requires"),
        (lambda patch: patch.delitem(cli._upl.commands, "shift"), "upl shift"),
        (lambda patch: patch.setattr(cli._upl.commands["demo"], "params", []), "demo --out"),
        (lambda patch: patch.delitem(TrainSettings.model_fields, "beta"), "train.beta"),
        (lambda patch: patch.setattr(errors.RunLocked, "exit_code", 5), "exits with 4"),
    ],
)
def test_a_removal_or_rename_is_noticed(monkeypatch, change, lost):
    change(monkeypatch)
    assert any(lost in line for line in RELEASED - surface())


def test_an_addition_passes(monkeypatch):
    monkeypatch.setattr(upl_dist, "load", lambda run, more=1: 0)
    monkeypatch.setitem(cli._upl.commands, "new", cli._upl.commands["demo"])
    assert surface() > RELEASED
