"""How much each row of a log counts, by its event type and by a column of numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config.input import InputSettings
from upl_dist._logs.columns.values import as_numbers, as_text
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

_LARGEST = 1e18
"""A larger number is no weight, and might not stay finite."""


def read_weights(
    column: pa.Array, settings: InputSettings, source: object, tally: Tally
) -> tuple[Array, Array]:
    """The numbers, with 1 for an empty cell, and which cells cannot be read."""
    numbers, unreadable = as_numbers(column, settings.decimal, source)
    unreadable = unreadable | (np.abs(numbers) > _LARGEST)
    if (np.isnan(numbers) & ~unreadable).any():
        message = f"In {source}, input.weight_column has empty cells. Each counts as 1."
        tally.warnings.setdefault("empty_weight", message)
    return np.where(np.isnan(numbers) | unreadable, 1, numbers), unreadable


def weigh_events(
    column: pa.Array, settings: InputSettings, counted: Array, source: object, tally: Tally
) -> Array:
    """An event type without a weight has 0, and draws a warning if a `counted` row has it."""
    weights, events = settings.event_weights or {}, as_text(column, source)
    place = pc.index_in(pc.utf8_lower(events), pc.utf8_lower(pa.array(list(weights))))
    unknown = events.filter(to_numpy(place.is_null()) & counted).unique()[:5].to_pylist()
    if unknown:
        tally.warnings.setdefault(
            "unweighted_event",
            f"input.event_weights has no weight for the event types {quote(unknown)} of {source}, "
            "so their rows are no clicks. Give each a weight, or 0 to leave it out.",
        )
    return np.append(list(weights.values()), 0.0)[to_numpy(place.fill_null(len(weights)))]


def multiply_weights(by_event: Array, by_column: Array) -> Array:
    """A return is one whether its event type says so, or its number, or both."""
    is_return = (by_event < 0) | (by_column < 0)
    return np.asarray(np.abs(by_event * by_column) * np.where(is_return, -1, 1))
