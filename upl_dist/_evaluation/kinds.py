"""Recall of repeats and of first purchases apart, for a model that ranks both."""

from collections.abc import Mapping

import numpy as np

from upl_dist._evaluation.baselines import build_baselines
from upl_dist._evaluation.measures import Contender
from upl_dist._evaluation.rows import EvaluationRows
from upl_dist._serving.search.top_k import Lists
from upl_dist._store.model import StoredModel


def measure_kinds(
    model: StoredModel,
    test: EvaluationRows,
    lists: Lists,
    baselines: Mapping[str, Contender],
    k: int,
) -> dict[str, dict[str, float]]:
    """`lists` hold both kinds. For first purchases, popular items are listed without seen ones."""
    firsts = test.with_repeats(None)
    repeats = test.keep_rows(test.candidates.among(test.repeatable), "first_purchase")
    own_lists = test.make_lists_for(np.arange(len(test.users.ids)), k, only="repeats")
    unseen = {**baselines, **build_baselines(model, firsts, k)}
    kinds = {
        "repeats": _measure(repeats, lists, own_lists, baselines),
        "first_purchases": _measure(firsts, lists, firsts.make_lists(k), unseen),
    }
    return {kind: figures for kind, figures in kinds.items() if figures}


def _measure(
    test: EvaluationRows, together: Lists, alone: Lists, baselines: Mapping[str, Contender]
) -> dict[str, float]:
    rows = np.unique(test.relevant.row)
    if not len(rows):
        return {}
    contenders = {"model": together, "asked_for_alone": alone}
    contenders |= {name: baseline.lists for name, baseline in baselines.items()}
    recalls = {name: test.measure_recall(lists, rows) for name, lists in contenders.items()}
    return {"users": len(rows), **recalls}
