"""Batches of one fixed size, so that a step is compiled once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array

PADDING = 2**31 - 1
"""An index past the end of any table. XLA reads the last row for it, and writes nothing."""
_MIXED_BATCHES = 12


class Packed(NamedTuple):
    """A batch's columns one after another, so that one copy takes it to a device."""

    words: Array
    """Unsigned, as TensorFlow keeps int32 tensors in host memory, even on a GPU."""
    columns: list[tuple[tuple[int, ...], np.dtype[np.generic]]]
    """The shape and type of each."""


def _make_padding(shape: Sequence[int], dtype: np.dtype[np.generic]) -> Array:
    """Padding. Arrays of signed integers are indices."""
    return np.full(shape, PADDING if dtype == np.int32 else 0, dtype)


def mix_parts(parts: Iterable[Sequence[Array]], size: int) -> Iterator[Sequence[Array]]:
    """The same rows, ordered so that each batch has some of several small parts.

    A part's users are all of one bucket. With few of them, each would be in a batch many times.
    """
    coming = iter(parts)
    while True:
        held, rows = [], 0
        while rows < _MIXED_BATCHES * size and (part := next(coming, None)) is not None:
            held.append(part)
            rows += len(part[0])
        if not held:
            return
        portions = max(1, rows // size) if len(held) > 1 else 1
        for portion in range(portions):
            for columns in held:
                start, stop = (
                    len(columns[0]) * bound // portions for bound in (portion, portion + 1)
                )
                yield [column[start:stop] for column in columns]


def cut_batches(parts: Iterable[Sequence[Array]], size: int) -> Iterator[Packed]:
    """Cuts and joins the parts' columns along their first axis. Only the last batch is padded."""
    held: list[list[Array]] = []
    room = size
    for part in parts:
        at, rows = 0, len(part[0])
        while at < rows:
            end = min(rows, at + room)
            held.append([column[at:end] for column in part])
            at, room = end, room - (end - at)
            if not room:
                yield _pack(held, size)
                held, room = [], size
    if held:
        yield _pack(
            [*held, [_make_padding((room, *column.shape[1:]), column.dtype) for column in held[0]]],
            size,
        )


def _pack(parts: list[list[Array]], size: int) -> Packed:
    runs = [
        piece.ravel().view(np.uint32) for column in zip(*parts, strict=True) for piece in column
    ]
    return Packed(
        np.concatenate(runs), [((size, *column.shape[1:]), column.dtype) for column in parts[0]]
    )
