"""What `upl recommend` or `upl similar` was asked for, and doing it in one process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from upl_dist._config.input import InputSettings
from upl_dist._method import Array
from upl_dist._serving.batch import plan_search, recommend_to_all
from upl_dist._serving.labels import Labels
from upl_dist._serving.lookup import History
from upl_dist._serving.queries import Queries
from upl_dist._serving.recommender import Recommender, find_allowed_items
from upl_dist._serving.repeats import Mix
from upl_dist._serving.tuning import tune_index
from upl_dist._serving.user_filters import warn_of_unlisted
from upl_dist._serving.writing import write_tables
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

if TYPE_CHECKING:  # The reader takes longer to import than one user's list takes to make.
    from upl_dist._logs import Log


def open_filters(
    model: StoredModel,
    allow: str | None,
    deny: str | None,
    settings: InputSettings,
    asked: Sequence[str],
) -> tuple[Array | None, dict[str, "Log"]]:
    """The items that the two files leave for everyone, and those of them that are by user."""
    flat, by_user = dict[str, list[str]](), dict[str, "Log"]()
    for name, file in (("allow", allow), ("deny", deny)):
        if file is not None:
            from upl_dist._serving.filter_files import open_filter

            if isinstance(opened := open_filter(model, name, file, settings, asked), list):
                flat[name] = opened
            else:
                by_user[name] = opened
    return find_allowed_items(model, flat.get("allow"), flat.get("deny")), by_user


@dataclass(frozen=True)
class ListJob:
    model: StoredModel
    kind: type[Queries]
    allowed: Array | None
    k: int
    only_new: bool
    min_new: int
    show: Sequence[str]
    recall: float | None
    out: str | None
    raw_ids: bool
    keep_seen: bool = False
    only: str | None = None
    min_repeats: int = 0
    min_discoveries: int = 0

    def open_recommender(self, model: StoredModel) -> Recommender:
        recommender = Recommender(model, kind=self.kind)
        recommender = recommender.among(self.allowed, self.only_new, self.min_new)
        recommender = recommender.with_mix(Mix(self.only, self.min_repeats, self.min_discoveries))
        return recommender.show_labels(Labels(model, column) for column in self.show)

    def write(
        self, ids: Sequence[str], history: History | None, user_filters: Mapping[str, "Log"]
    ) -> None:
        """The lists of some ids, or without any, of all."""
        cores, k, keep_seen = count_usable_cores(), self.k, self.keep_seen
        recommender = self.open_recommender(self.model).with_threads(cores)
        if user_filters:
            from upl_dist._serving.filter_files import read_user_filter

            recommender = recommender.filter_per_user(
                {
                    name: read_user_filter(self.model, name, table, ids)
                    for name, table in user_filters.items()
                }
            )
        if not ids:
            tuned = plan_search(recommender, k, keep_seen, self.recall, cores)
            recommender = tuned.apply(recommender) if tuned else recommender
            write_tables(recommend_to_all(recommender, k, keep_seen, cores), self.out, self.raw_ids)
            return
        if self.recall and (tuned := tune_index(recommender, k, keep_seen, self.recall, len(ids))):
            recommender = tuned.apply(recommender)
        table = recommender.recommend_to_users(ids, k, keep_seen, history)
        write_tables([table], self.out, self.raw_ids)
        warn_of_unlisted(recommender.unlisted)
