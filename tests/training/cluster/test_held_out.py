"""Held-out clicks are ranked by several workers, each against the items that it holds."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import PLAIN
from tests.training.cluster.process_groups import copy, fit_all
from upl_dist._method.ranks import DEPTH

# Beside each validation, a worker ranks its own clicks by sorting the whole catalogue.
SORTING = """
import numpy as np
from upl_dist._method.ranks import ScoredItems
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection import held_out

held_out._ITEMS_AT_ONCE, held_out._USERS_A_THREAD = 20, 150

def validate(trainer, original=Trainer.validate):
    sample, tables, asked = trainer.validator._held_out, trainer.tables, []

    def score_items(items):
        asked.append(items)
        return ScoredItems.plain(tables.layout.fetch(items))

    [counted] = sample.rank(score_items)
    catalogue = tables.layout.fetch(np.arange(trainer.prepared.n_items))
    scores = tables.users.fetch(np.arange(tables.users.rows)) @ catalogue.T
    for bucket, rows in tables.spans.items():
        seen = trainer.prepared.read_seen(bucket)
        scores[rows.start + seen.user, seen.item] = -np.inf
    scores = scores[sample._rows[sample._user]]
    exact = (scores >= scores[np.arange(len(scores)), sample.items][:, None]).sum(axis=1)
    share = np.concatenate(asked[1:])
    notes = dict(counted=counted, exact=exact, share=share, items=len(catalogue))
    notes["held"] = len(tables.layout.locate(share)[0])
    np.savez(f"{trainer.prepared.run}/ranks-{trainer.group.rank}.npz", **notes)
    return original(trainer)

Trainer.validate = validate
"""


@pytest.mark.slow
def test_three_workers_count_exact_ranks_and_each_scores_only_items_that_it_holds(run):
    folders = {layout: copy(run, layout) for layout in ("replicated", "sharded")}
    jobs = [
        (folder, "train", PLAIN | {"train.items": layout, "train.epochs": 2})
        for layout, folder in folders.items()
    ]
    fit_all(3, jobs, SORTING)
    for folder in folders.values():
        workers = [np.load(Path(folder) / f"ranks-{rank}.npz") for rank in range(3)]
        counted, exact, shares = (
            np.concatenate([worker[name] for worker in workers])
            for name in ("counted", "exact", "share")
        )
        is_listed = exact <= DEPTH
        assert 100 < is_listed.sum() < len(exact) - 100
        np.testing.assert_array_equal(counted[is_listed], exact[is_listed])
        assert counted[~is_listed].min() > DEPTH
        assert np.mean(counted[~is_listed] / exact[~is_listed]) == pytest.approx(1, abs=0.05)
        assert sorted(shares) == list(range(workers[0]["items"]))
        for worker in workers:
            assert worker["held"] == len(worker["share"]) < 0.4 * len(shares)
