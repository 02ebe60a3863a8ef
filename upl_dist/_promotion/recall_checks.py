"""Checks of held-out recall: beside the baselines', and beside the current run's."""

from collections.abc import Iterator, Mapping
from typing import Any

from upl_dist._config import Config
from upl_dist._config.schema import PromotionSettings
from upl_dist._evaluation.comparison import pair_with_model, summarise_pair
from upl_dist._evaluation.rows import read_evaluation_rows
from upl_dist._evaluation.tables import format_name, get_baselines
from upl_dist._evaluation.uncertainty import judge
from upl_dist._promotion.check import Check, skip_check
from upl_dist._store.model import StoredModel

_FEWEST_USERS = 30


def check_baselines(result: Mapping[str, Any], limits: PromotionSettings) -> Iterator[Check]:
    """`result` is the run's evaluation on its held-out clicks."""
    setting = "min_baseline_ratio"
    if not result["metrics"]:
        yield skip_check("baselines", setting, "no click is held out")
        return
    metric = f"recall@{result['exposure']['k']}"
    for name, figures in get_baselines(result).items():
        means = {"ours": result["metrics"]["all"][metric], "theirs": figures[metric]}
        pair, title = means | result["differences"][name][metric], f"baseline: {format_name(name)}"
        yield _check_difference(title, limits, setting, pair, metric)


def check_recall(model: StoredModel, current: StoredModel, config: Config) -> Check:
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
    return skip_check("recall", "min_recall_ratio", "too few clicks are new to both runs")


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
