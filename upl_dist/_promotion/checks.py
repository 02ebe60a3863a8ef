"""What a run must pass to be promoted: beside the baselines, and beside the current run."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from upl_dist._config import Config, override
from upl_dist._config.schema import PromotionSettings
from upl_dist._evaluation.cautions import is_made_from
from upl_dist._evaluation.comparison import pair_with_model, summarise_pair
from upl_dist._evaluation.evaluate import measure_model
from upl_dist._evaluation.rows import read_evaluation_rows
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._evaluation.tables import format_name, get_baselines
from upl_dist._evaluation.uncertainty import judge
from upl_dist._serving.ids.lookup import Users, find_items, find_users
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.evaluations import read_evaluation
from upl_dist._store.model import StoredModel
from upl_dist._store.summaries import PrepareSummary
from upl_dist._toolchain import count_usable_cores

_MOST_USERS = 20_000
_FEWEST_USERS = 30
_LEAST_OF_A_DAY = 20


class Check(NamedTuple):
    name: str
    setting: str
    """The one of `promotion` that has its threshold."""
    value: float | None
    """None if it cannot be measured, which fails nothing."""
    passed: bool
    finding: str


def run_checks(model: StoredModel, current: StoredModel | None, config: Config) -> list[Check]:
    most_users = min(config.evaluation.max_users, _MOST_USERS)
    config, limits = override(config, {"evaluation.max_users": most_users}), config.promotion
    checks = list(_check_baselines(model, config))
    if current:
        ids = sample_model_users(current, most_users)
        before, after = find_users(current, ids), find_users(model, ids)
        checks += _check_log(model, current, limits)
        checks.append(_check_clicks_kept(model, current, before, after, limits))
        checks += _check_lists(model, current, before, after, config)
        checks.append(_check_recall(model, current, config))
    return checks


def _check_least(
    name: str, limits: PromotionSettings, setting: str, value: float, finding: str
) -> Check:
    return Check(name, setting, value, value >= getattr(limits, setting), finding)


def _check_difference(
    name: str, limits: PromotionSettings, setting: str, pair: Mapping[str, Any], what: str
) -> Check:
    """It fails only for a loss that is both large and more than chance."""
    ratio = pair["ours"] / pair["theirs"] if pair["theirs"] else 1
    limit = getattr(limits, setting)
    is_low = ratio < limit
    # A threshold above 1 asks for a gain, which chance must not excuse.
    is_clear = judge(pair) == "worse" or limit > 1
    finding = f"{what} is {pair['ours']:.4f} against {pair['theirs']:.4f}"
    finding += ", which may be chance" * (is_low and not is_clear)
    return Check(name, setting, ratio, not (is_low and is_clear), finding)


def _check_baselines(model: StoredModel, config: Config) -> Iterator[Check]:
    result, setting = read_evaluation(model.run, model.digest), "min_baseline_ratio"
    if not (result and "differences" in result):
        result = measure_model(model, config)
    if not result["metrics"]:
        yield Check("baselines", setting, None, True, "no click is held out")
        return
    metric = f"recall@{result['exposure']['k']}"
    for name, figures in get_baselines(result).items():
        means = {"ours": result["metrics"]["all"][metric], "theirs": figures[metric]}
        pair, title = means | result["differences"][name][metric], f"baseline: {format_name(name)}"
        yield _check_difference(title, config.promotion, setting, pair, metric)


def _read_log_summary(model: StoredModel) -> PrepareSummary | None:
    return is_made_from(model, model.run.manifest("prepare"))


def _check_log(
    model: StoredModel, current: StoredModel, limits: PromotionSettings
) -> Iterator[Check]:
    ours, theirs = _read_log_summary(model), _read_log_summary(current)
    clicks = ours.clicks if ours else sum(model.buckets.clicks)
    earlier = theirs.clicks if theirs else sum(current.buckets.clicks)
    finding = f"{clicks:,} clicks against {earlier:,}"
    yield _check_least("size of the log", limits, "min_clicks_ratio", clicks / earlier, finding)
    if not (ours and theirs and theirs.days and ours.days):
        yield Check("missing days", "max_missing_days", None, True, "a run has no times")
        return
    missing = find_missing_days(ours.days, theirs.days)
    dates = ", ".join(str(np.datetime64(day, "D")) for day in missing[:3])
    finding = f"under half of the clicks are left on {dates}" if missing else "none"
    passed = len(missing) <= limits.max_missing_days
    yield Check("missing days", "max_missing_days", len(missing), passed, finding)


def find_missing_days(now: Mapping[int, int], before: Mapping[int, int]) -> list[int]:
    """Those before the log's own start have only left its window."""
    start = min((day for day, clicks in now.items() if clicks >= _LEAST_OF_A_DAY), default=min(now))
    return [
        day
        for day, clicks in sorted(before.items())
        if day > start and clicks >= _LEAST_OF_A_DAY and 2 * now.get(day, 0) < clicks
    ]


def _share_in_common(model: StoredModel, ours: Cells, current: StoredModel, theirs: Cells) -> float:
    """Of the current run's cells."""
    items, places = np.unique(theirs.item, return_inverse=True)
    as_ours = find_items(model, current.items["id"].take(items).to_pylist())[places]
    known = Cells(theirs.row, as_ours).where(as_ours >= 0)
    return float(known.among(ours).sum() / max(1, len(theirs.row)))


def _check_clicks_kept(
    model: StoredModel, current: StoredModel, before: Users, after: Users, limits: PromotionSettings
) -> Check:
    share = _share_in_common(model, after.seen, current, before.seen)
    finding = f"the log has {share:.1%} of the current run's clicks"
    return _check_least("clicks kept", limits, "min_clicks_kept", share, finding)


def _check_lists(
    model: StoredModel, current: StoredModel, before: Users, after: Users, config: Config
) -> Iterator[Check]:
    def serve(served: StoredModel, users: Users) -> Cells:
        lists = Recommender(served, count_usable_cores()).lists(users, k)
        return Cells(lists.row, lists.item)

    k, limits = config.evaluation.k[-1], config.promotion
    ours, theirs = serve(model, after), serve(current, before)
    items, earlier = len(np.unique(ours.item)), len(np.unique(theirs.item))
    finding = f"{items:,} items are in some list, against {earlier:,}"
    yield _check_least("coverage", limits, "min_coverage_ratio", items / max(1, earlier), finding)
    overlap = _share_in_common(model, ours, current, theirs)
    finding = f"{overlap:.1%} of each user's top {k} stays"
    yield _check_least("overlap of lists", limits, "min_overlap", overlap, finding)


def _check_recall(model: StoredModel, current: StoredModel, config: Config) -> Check:
    """Both models before their refits, on held-out clicks that neither has learnt from.

    The current run's come first, since those of a bad log would flatter its own model.
    """
    ours, theirs = model.before_refit(), current.before_refit()
    for owner, other in ((theirs, ours), (ours, theirs)):
        test = read_evaluation_rows(owner, config, None)
        paired = pair_with_model(owner, other, test, config)
        metric = f"recall@{paired.k}"
        if len(paired.ours.get(metric, ())) >= _FEWEST_USERS:
            sides = paired.ours[metric], paired.theirs[metric]
            pair = summarise_pair(*(sides if owner is ours else sides[::-1]))
            return _check_difference("recall", config.promotion, "min_recall_ratio", pair, metric)
    return Check("recall", "min_recall_ratio", None, True, "too few clicks are new to both runs")
