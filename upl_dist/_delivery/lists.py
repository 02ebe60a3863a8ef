"""Makes the lists of a request, in this process or on Spark."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from upl_dist._base.errors import UplError
from upl_dist._config import override
from upl_dist._config.input import InputSettings
from upl_dist._delivery.requests import ListRequest
from upl_dist._method import Array
from upl_dist._serving.filters.user_filters import warn_of_unlisted
from upl_dist._serving.ids.lookup import History
from upl_dist._serving.ids.respelling import respell_users
from upl_dist._serving.lists.batch import plan_search, recommend_to_all
from upl_dist._serving.lists.labels import Labels
from upl_dist._serving.lists.queries import ItemQueries, UserQueries
from upl_dist._serving.lists.recommender import Recommender, find_allowed_items
from upl_dist._serving.lists.tuning import tune_index
from upl_dist._serving.lists.writing import check_destination, write_tables
from upl_dist._serving.users.repeats import Mix
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import BeforeSwap, require_claimable
from upl_dist._toolchain import count_usable_cores

if TYPE_CHECKING:  # The reader takes longer to import than one user's list takes to make.
    from upl_dist._logs import Log


def write_lists(model: StoredModel, request: ListRequest, before_swap: BeforeSwap | None) -> None:
    if request.out and request.spark:
        require_claimable(request.out, "recommendations")
    elif request.out:
        check_destination(request.out)
    settings = override(model.config, request.input_settings).input
    history = _read_history(model, request.history, settings) if request.history else None
    ids = request.ids if request.command == "similar" else respell_users(model, request.ids)
    if history and not ids:
        ids = list(dict.fromkeys(respell_users(model, history.users)))
    allowed, user_filters = _open_filters(model, request, settings, ids)
    recommender = _open_recommender(request, allowed, model)  # A mistake shows before Spark starts.
    if not request.spark:
        _write_here(recommender, request, ids, history, user_filters, before_swap)
        return
    from upl_dist._spark.lists.recommend import recommend_all
    from upl_dist._spark.session.opening import open_spark_session

    assert request.out
    with open_spark_session() as session:
        recommend_all(
            *(session, model, request.out, request.k, request.keep_seen),
            recommender_of=partial(_open_recommender, request, allowed),
            user_filters=user_filters,
            recall=request.recall,
            before_swap=before_swap,
        )


def _read_history(model: StoredModel, location: str, settings: InputSettings) -> History:
    from upl_dist._serving.ids.run_ids import describe_ids
    from upl_dist._serving.users.history import read_history

    return read_history(location, settings, describe_ids(model, settings))


def _open_filters(
    model: StoredModel, request: ListRequest, settings: InputSettings, asked: Sequence[str]
) -> tuple[Array | None, dict[str, "Log"]]:
    """The items that the two files leave for everyone, and those of them that are by user."""
    flat, by_user = dict[str, list[str]](), dict[str, "Log"]()
    for name, file in (("allow", request.allow), ("deny", request.deny)):
        if file is not None:
            from upl_dist._serving.filters.filter_files import open_filter

            if isinstance(opened := open_filter(model, name, file, settings, asked), list):
                flat[name] = opened
            elif request.command == "similar":
                raise UplError(f"--{name} has lists by user. For similar items, give one list.")
            else:
                by_user[name] = opened
    return find_allowed_items(model, flat.get("allow"), flat.get("deny")), by_user


def _open_recommender(
    request: ListRequest, allowed: Array | None, model: StoredModel
) -> Recommender:
    recommender = Recommender(
        model, kind=ItemQueries if request.command == "similar" else UserQueries
    )
    recommender = recommender.among(allowed, request.only_new, request.min_new)
    mix = Mix(request.only, request.min_repeats, request.min_discoveries)
    return recommender.with_mix(mix).show_labels(Labels(model, column) for column in request.show)


def _write_here(
    recommender: Recommender,
    request: ListRequest,
    ids: Sequence[str],
    history: History | None,
    user_filters: Mapping[str, "Log"],
    before_swap: BeforeSwap | None,
) -> None:
    cores, k, keep_seen, recall = count_usable_cores(), request.k, request.keep_seen, request.recall
    write = partial(write_tables, out=request.out, raw_ids=request.raw_ids, before_swap=before_swap)
    recommender = recommender.with_threads(cores)
    if user_filters:
        from upl_dist._serving.filters.filter_files import read_user_filter

        recommender = recommender.filter_per_user(
            {
                name: read_user_filter(recommender.model, name, table, ids)
                for name, table in user_filters.items()
            }
        )
    if not ids:
        tuned = plan_search(recommender, k, keep_seen, recall, cores)
        recommender = tuned.apply(recommender) if tuned else recommender
        write(recommend_to_all(recommender, k, keep_seen, cores))
        return
    if recall and (tuned := tune_index(recommender, k, keep_seen, recall, len(ids))):
        recommender = tuned.apply(recommender)
    write([recommender.recommend_to_users(ids, k, keep_seen, history)])
    warn_of_unlisted(recommender.unlisted)
