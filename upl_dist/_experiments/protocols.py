"""The paper's experiment in three versions: its data, its settings and its subsets.

`tables` is what the authors' program does, `text` is what the paper says, and `defaults` gives
the data of the tables to our default settings.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config import Config, override
from upl_dist._config.input import InputSettings
from upl_dist._logs import Tally
from upl_dist._logs.files import Cut
from upl_dist._logs.finding import find_files
from upl_dist._logs.log import open_first_part
from upl_dist._method import Array
from upl_dist._method.ratings import click_chance, grade
from upl_dist._method.weights import METHODS
from upl_dist._store.folder import Folder

# The seed of both the clicks and the split, in the public code that this protocol comes from.
_SEED = 12345

# The authors' (factors, λ), and their other settings.
_SIZES = {
    "yahoo": {
        "bpr": (140, 7e-6),
        "pairwise": (100, 3.8e-5),
        "wmf": (120, 1e-7),
        "pointwise": (160, 1.1e-7),
    },
    "coat": {
        "bpr": (260, 3.9e-6),
        "pairwise": (300, 3.5e-5),
        "wmf": (140, 5.2e-7),
        "pointwise": (300, 1.4e-6),
    },
}
_EXTRAS: dict[tuple[str, str], dict[str, float]] = {
    ("yahoo", "ubpr"): {"train.beta": 0.0023},
    ("yahoo", "relmf"): {"propensity.floor": 0.016},
    ("yahoo", "wmf"): {"pairs.unclicked_weight": 0.97},
    ("coat", "ubpr"): {"train.beta": 0.008},
    ("coat", "relmf"): {"propensity.floor": 0.003},
    ("coat", "wmf"): {"pairs.unclicked_weight": 0.89},
}


class Ratings(NamedTuple):
    user: Array
    item: Array
    stars: Array


def read_ratings(dataset: str, data: str, part: str) -> Ratings:
    """`part` is train or test. `data` is the data set's folder, or the one above it."""
    inner = Folder.at(data).child("coat" if dataset == "coat" else "yahoo-r3")
    folder, ending = (
        Folder.at(inner if Folder.at(inner).exists() else data),
        "ascii" if dataset == "coat" else "txt",
    )
    location = folder.child(f"*{part}.{ending}")
    settings = InputSettings(format="matrix" if dataset == "coat" else "csv")
    file, _ = open_first_part(find_files(location), settings, location)
    tally = Tally(max_bad_rows=0)
    try:
        columns = zip(*file.read([0, 1, 2], Cut(), tally), strict=True)
        ratings = Ratings(
            *(pa.concat_arrays(column).cast(pa.int64()).to_numpy() for column in columns)
        )
        if tally.example or not np.isin(ratings.stars, range(1, 6)).all():
            raise ValueError
    except (ValueError, IndexError, TypeError):
        raise UplError(
            f"{file.file} is not the {dataset} data: users, items and 1 to 5 stars."
        ) from None
    return ratings


@dataclass(frozen=True)
class Protocol:
    name: str
    dataset: str

    def draw_of(self, run: int) -> int:
        """The tables' runs share their clicks, split and batches."""
        return 0 if self.name == "tables" else run

    def clicks(self, train: Ratings, run: int) -> Array:
        rng = np.random.RandomState(_SEED + self.draw_of(run))
        return rng.binomial(1, click_chance(train.stars, self.name == "text")) == 1

    def for_training(self, train: Ratings, clicked: Array) -> Array:
        """Which ratings go in the log. The tables' split shuffles all cells, clicks first."""
        rows = np.flatnonzero(clicked)
        if self.name != "tables":
            return rows
        cells = len(np.unique(train.user)) * len(np.unique(train.item))
        held_out = np.random.RandomState(_SEED).permutation(cells)[: math.ceil(cells / 10)]
        return np.delete(rows, held_out[held_out < len(rows)])

    def relevant(self, test: Ratings, run: int) -> Array:
        if self.name != "text":
            return test.stars == 5
        return np.random.default_rng(run).random(len(test.stars)) < grade(
            test.stars, as_written=True
        )

    def cold_users(self, clicks: Array) -> Array:
        """`clicks` counts those of each user, in ascending order of id."""
        if self.name == "text":
            return clicks < 6
        # The authors' list of counts skips users with no click, which shifts all after them.
        listed = clicks[clicks > 0]
        return np.pad(listed <= 6, (0, len(clicks) - len(listed)))

    def rare_items(self, clicks: Array) -> Array:
        return clicks < 100 if self.name == "text" else clicks <= 100

    def learns_gamma_jointly(self, method: str) -> bool:
        """On Coat the tables' θ is 1, where UPL's weight is 1 whatever γ."""
        return (self.name, self.dataset, method) == ("tables", "yahoo", "upl")

    def draws_cells(self, method: str) -> bool:
        return self.name == "tables" and METHODS[method].click is not None

    def config(self, method: str, run: int) -> Config:
        settings: dict[str, Any] = {"method": method, "seed": self.draw_of(run), "train.threads": 1}
        settings["train.exposure"] = "weight"
        if self.name == "defaults":
            return override(Config(), settings)
        pointwise, sizes = METHODS[method].click is not None, _SIZES[self.dataset]
        dim, l2 = sizes.get(method) or sizes["pointwise" if pointwise else "pairwise"]
        # A row of the shards is two cells, so 128 make a batch and λ doubles to keep its weight.
        cells = 2 if pointwise and not self.draws_cells(method) else 1
        settings |= {
            "split.validation": 0.1 if self.name == "text" else 0,
            "split.buckets": 1,
            "train.popularity": 0,
            "train.trend": 0,
            "train.refit": False,
            # Pointwise batches draw from all cells, which on Coat takes more than 10 a click.
            "pairs.negatives": 200 if cells == 2 and self.dataset == "coat" else 10,
            "train.loss": "logistic",
            "train.shared_negatives": 0,
            "train.optimizer": "adam",
            "train.learning_rate": 0.001,
            "train.batch": 256 // cells,
            "train.dim": dim,
            "train.l2": cells * l2,
            "train.steps": 1000,
            "train.seed": run,
            "train.threads": None,
            **_EXTRAS.get((self.dataset, method), {}),
        }
        if self.name == "text":
            return override(Config(), settings | {"relevance.loss": "squared", "train.epochs": 100})
        settings |= {"train.epochs": 1, "propensity.exponent": 0 if self.dataset == "coat" else 0.5}
        return override(Config(), settings)
