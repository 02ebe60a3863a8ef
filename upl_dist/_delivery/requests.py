"""What a command was asked to write. A pointer stores these, so a field keeps its name for good."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, TypeAdapter


class _Request(BaseModel):
    out: str | None = None
    k: int
    debias: float | None = None
    spark: bool = False

    @property
    def inputs(self) -> dict[str, str]:
        """The locations that it reads besides the model, by their option."""
        return {}

    def relocate(self, move: Callable[[str], str]) -> Self:
        locations = self.inputs | ({"out": self.out} if self.out else {})
        return self.model_copy(update={name: move(place) for name, place in locations.items()})


class ListRequest(_Request):
    command: Literal["recommend", "similar"] = "recommend"
    ids: list[str] = []
    """Without any, the lists are for all, or for the users of the history."""
    history: str | None = None
    allow: str | None = None
    deny: str | None = None
    input_settings: dict[str, Any] = {}
    """Changes to the run's, for reading those three."""
    keep_seen: bool = False
    only: str | None = None
    min_repeats: int = 0
    min_discoveries: int = 0
    only_new: bool = False
    min_new: int = 0
    show: list[str] = []
    recall: float | None = None
    raw_ids: bool = False

    @property
    def inputs(self) -> dict[str, str]:
        given = {"history": self.history, "allow": self.allow, "deny": self.deny}
        return {name: location for name, location in given.items() if location is not None}


class ExportRequest(_Request):
    command: Literal["export"] = "export"
    out: str
    saved_model: bool = False
    faiss: bool = False


Request = ListRequest | ExportRequest


def parse_request(stored: dict[str, Any]) -> Request:
    adapter: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="command")])
    return adapter.validate_python(stored)
