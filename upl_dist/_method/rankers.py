"""How a score follows from a user vector and an item vector, for TensorFlow and for NumPy.

`layers` is None for matrix factorisation. For the MLP it is one matrix: the hidden layer's
weights for the user, then for the item, then its bias, then the output weights.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upl_dist._method import Array, Floats


def sigmoid(score: ArrayLike) -> Floats:
    return 1 / (1 + np.exp(-np.clip(np.asarray(score, float), -700, 700)))


def draw_initial_layers(rng: np.random.Generator, dim: int, hidden: int) -> Array:
    layers = rng.normal(0, 1 / math.sqrt(dim), (2 * dim + 2, hidden))
    layers[-2:] *= 0.1
    return layers.astype(np.float32)


def mlp_term(users: Any, items: Any, layers: Any) -> Any:
    """What the MLP adds to the dot product. The leading axes of the vectors broadcast."""
    dim = users.shape[-1]
    hidden = users @ layers[:dim] + (items @ layers[dim : 2 * dim] + layers[-2])
    rectified = (hidden + abs(hidden)) / 2
    return (rectified @ layers[-1][:, None])[..., 0]


def score_pairs(users: Array, items: Array, layers: Array | None) -> Array:
    """The score of each row of `users` with the same row of `items`."""
    scores = np.einsum("...d,...d->...", users, items)
    return scores if layers is None else scores + mlp_term(users, items, layers)


def score_all(users: Array, items: Array, layers: Array | None, out: Array | None = None) -> Array:
    """The score of every user with every item."""
    scores = np.matmul(users, items.T, out=out)
    if layers is not None:
        step = max(1, 2**21 // max(1, len(users) * layers.shape[1]))
        for start in range(0, len(items), step):
            block = slice(start, start + step)
            scores[:, block] += mlp_term(users[:, None], items[None, block], layers)
    return scores


def scale_to_length(length: float, vectors: Array) -> Array:
    """Vectors of that length, or as they are if it is 0."""
    if not length:
        return vectors
    return vectors * (length / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-15))


def clear_last(vectors: Array, coordinates: int) -> Array:
    """With 0 in so many last coordinates. If all vectors start so, training leaves them so."""
    if not coordinates:
        return vectors
    return np.pad(vectors[:, :-coordinates], ((0, 0), (0, coordinates)))
