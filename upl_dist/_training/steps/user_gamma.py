"""Users' vectors in the relevance model, kept on the device so that no batch has to carry them."""

from collections import deque

import numpy as np
import tensorflow as tf

from upl_dist._training.feed.negatives import Draw, Negatives
from upl_dist._training.state.huge_pages import allocate_zeros


class UserGamma:
    def __init__(self, users: int, width: int) -> None:
        self.variable = allocate_zeros(users, width)
        self._seen: set[int] = set()
        self._waiting: deque[Negatives] = deque()

    def track(self, draw: Draw) -> Draw:
        """The same draw, for a feeding thread. A bucket's first also brings its vectors."""

        def draw_and_track(batches: int) -> Negatives:
            negatives = draw(batches)
            if negatives.gamma_users.size and negatives.first_user not in self._seen:
                self._waiting.append(negatives)
                self._seen.add(negatives.first_user)
            return negatives

        return draw_and_track

    def catch_up(self) -> None:
        """Call it between steps, from their thread."""
        while self._waiting:
            bucket = self._waiting.popleft()
            rows = bucket.first_user + np.arange(len(bucket.gamma_users))
            self.variable.scatter_update(tf.IndexedSlices(bucket.gamma_users, rows))
