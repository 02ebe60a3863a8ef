"""A model's ids, as the readers of side tables ask for them."""

from upl_dist._config.input import InputSettings
from upl_dist._logs.columns.matching import RunIds
from upl_dist._method import Array
from upl_dist._serving.ids.respelling import are_users, match_items, respell_users
from upl_dist._store.model import StoredModel


def describe_ids(model: StoredModel, settings: InputSettings) -> RunIds:
    """A column that the settings name goes before the one that the log used."""

    def are_known(role: str, ids: list[str]) -> Array:
        if role == "item":
            return match_items(model, ids) >= 0
        return are_users(model, respell_users(model, ids))

    return RunIds({**model.summary.id_columns, **settings.id_columns}, are_known)
