"""Makes θ·γ add up to the clicks in the log, and records how near it comes."""

import numpy as np

from upl_dist._store.large import spans
from upl_dist._training.trainer import Trainer

# A model that is further off than this has another fault, which a shift would only hide.
_SHIFTS = np.linspace(-1, 1, 21)


def shift_gamma(trainer: Trainer) -> tuple[float, float | None]:
    """The penalty and early stopping leave γ too low, so the likelihood fit gets one last shift.

    Rel-MF's own losses are left as the paper has them.
    """
    vectors = trainer.tables.layout.fetch(trainer.validator.items)
    sums = trainer.team.each(lambda: trainer.validator.expected_clicks(vectors, _SHIFTS))
    observed, *expected = np.sum(sums, axis=0)
    shift, items = 0.0, trainer.tables.layout.held
    if observed and trainer.task.objective.loss == "likelihood":
        shift = float(np.interp(observed, expected, _SHIFTS))
        for span in spans(items.rows, items.width):
            vectors = items.read(span)["vector"]
            vectors[:, -1] += shift
            items.write(span, {"vector": vectors})
    ratio = float(np.interp(shift, _SHIFTS, expected) / observed) if observed else None
    return shift, ratio
