"""Faults that no comparison of two nights' recall would show."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tests.promotion.days import BPR, YESTERDAY
from tests.support import make_run, retrain
from upl_dist._config.schema import PromotionSettings
from upl_dist._method.biases import HOUR, Period
from upl_dist._promotion.list_checks import check_flood, compare_lists
from upl_dist._promotion.log_checks import check_last_day
from upl_dist._promotion.long_run import check_long_run
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Night, Pointer
from upl_dist._store.run import Run

LIMITS, MIDNIGHT = PromotionSettings(), 24 * 20_000
USUAL = Night(clicks=1000, last_hour=None, items_listed=500, recall=0.2, baseline_recall=0.1)


def read_report(run):
    return (run / "report.html").read_text()


def test_a_stale_export_is_refused_and_its_report_says_so_until_it_is_promoted(upl, runs):
    stale = make_run(YESTERDAY, runs / "stale", BPR | {"train.warm_start": "current"})
    assert upl("report", stale).code == 0
    done = upl("promote", stale, "--to", "current")
    assert done.code == 5 and "the log has no new click" in done.err
    assert "was refused. The check &#34;new clicks&#34; failed" in read_report(runs / "stale")
    retrain(stale, {"train.epochs": 5})
    assert upl("promote", stale, "--to", "current").code == upl("report", stale).code == 0
    assert "was refused" not in read_report(runs / "stale")


def summarise_log(end, thinned_from=None):
    """Five weeks with 100 clicks an hour, and 10 on a Sunday."""
    hours = {hour: 10 if hour // 24 % 7 == 3 else 100 for hour in range(MIDNIGHT - 900, end)}
    hours |= dict.fromkeys(range(thinned_from or end, end), 10)
    days = {
        day: sum(hours.get(24 * day + n, 0) for n in range(24)) for day in range(19_950, 20_010)
    }
    return SimpleNamespace(hours=hours, days=days, period=Period((end - 48) * HOUR, 48 * HOUR))


@pytest.mark.parametrize(
    ("earlier_ends", "end", "thinned_from", "passes"),
    [
        pytest.param([0], 24, None, True, id="a whole day"),
        pytest.param([48], 72, None, True, id="a Sunday"),
        pytest.param([0], 24, 0, False, id="a thin day"),
        pytest.param([0], 2, None, False, id="an export that broke off"),
        pytest.param([-19, 5], 29, None, True, id="another time zone"),
        pytest.param([-19, 5], 7, None, False, id="broken off in another time zone"),
        pytest.param([-2, -1, 0], 1, None, True, id="an hourly job"),
        pytest.param([-3], 0, None, True, id="the second run of a job within a day"),
        pytest.param([-24, 0], 0, None, True, id="the same log again"),
    ],
)
def test_the_last_day_is_compared_with_days_like_it(earlier_ends, end, thinned_from, passes):
    nights = [USUAL.model_copy(update={"last_hour": MIDNIGHT + n - 1}) for n in earlier_ends]
    ours = summarise_log(MIDNIGHT + end, None if thinned_from is None else MIDNIGHT + thinned_from)
    check = check_last_day(ours, summarise_log(MIDNIGHT + earlier_ends[-1]), nights, LIMITS)
    assert check.value is not None and check.passed == passes


def test_an_item_may_fill_the_lists_only_on_the_clicks_of_established_accounts(runs):
    model = StoredModel(Run.open(runs / "tuesday"))
    by_clicks = np.argsort(model.matrix("established"))
    for item, passes in ((by_clicks[-1], True), (by_clicks[0], False)):
        check = check_flood(model, Cells(np.arange(50), np.full(50, item)), 20, LIMITS)
        assert check.passed == passes
    assert f"{model.items['id'][item].as_py()!r} is in 100.0% of the lists" in check.finding


def test_lists_may_change_as_fast_as_the_hits_do(runs, monkeypatch):
    model = StoredModel(Run.open(runs / "tuesday"))
    theirs = Cells(np.zeros(20, int), np.arange(20))
    for hits_stay, passes in ((1, False), (0.25, True), (0, True)):
        target = "upl_dist._promotion.list_checks._measure_staying_hits"
        monkeypatch.setattr(target, lambda *_, share=hits_stay: share)
        ours = theirs._replace(item=theirs.item + 18)
        _, overlap = compare_lists(model, ours, model, theirs, 20, LIMITS)
        assert overlap.passed == passes


@pytest.mark.parametrize(
    ("falling", "failed"),
    [
        (["recall"], ["recall in the long run"]),
        (["recall", "baseline_recall"], []),
        (["clicks"], ["size in the long run"]),
    ],
)
def test_a_decline_of_4_percent_a_night_is_stopped_unless_it_is_the_seasons(falling, failed):
    nights = [
        USUAL.model_copy(update={name: getattr(USUAL, name) * 0.96**night for name in falling})
        for night in range(9)
    ]
    for night, wanted in ((4, []), (8, failed)):
        checks = check_long_run(nights[night], nights[night].recall, nights[:night], LIMITS)
        assert [check.name for check in checks if not check.passed] == wanted


def test_the_pointer_keeps_the_nights_of_removed_runs_until_one_is_forced(upl, runs):
    pointer, [monday] = Pointer.find("current"), Pointer.find("current").list_nights()
    better = monday.model_copy(update={"recall": monday.recall * 2})
    for name in ("a", "b", "c"):
        run = Run.open(shutil.copytree(runs / "monday", runs / name))
        pointer.advance(run, pointer.list_runs(), forced=False, night=better)
    shutil.rmtree(runs / "a")
    done = upl("promote", "runs/tuesday", "--to", "current")
    assert done.code == 5 and 'The check "recall in the long run" failed' in done.err
    assert upl("promote", "runs/tuesday", "--to", "current", "--force").code == 0
    assert len(pointer.list_nights()) == 1
