"""Tables on huge pages, where Linux gives those only to a process that asks.

Training reads rows at random. On ordinary pages, each then costs a walk of the page tables too.
"""

import ctypes
import mmap

import numpy as np
import tensorflow as tf

_HUGE = 2**21


def allocate_zeros(rows: int, columns: int) -> tf.Variable:
    values = tf.zeros([rows, columns])
    if hasattr(mmap, "MADV_HUGEPAGE") and "CPU" in values.device and 4 * rows * columns > 2 * _HUGE:
        _advise(np.asarray(memoryview(values)))
    return tf.Variable(values, False)


def _advise(zeroed: np.ndarray) -> None:
    """Pages that are given back come again as huge ones, and still read as zeros."""
    skipped = -zeroed.ctypes.data % _HUGE
    start, size = zeroed.ctypes.data + skipped, (zeroed.nbytes - skipped) // _HUGE * _HUGE
    for advice in (mmap.MADV_HUGEPAGE, mmap.MADV_DONTNEED):
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), advice)
