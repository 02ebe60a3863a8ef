"""The base of every group of settings."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator


class Section(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _words_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        words = {name: _list_words(field.annotation) for name, field in cls.model_fields.items()}
        return {name: as_word(value, *words.get(name, ())) for name, value in given.items()}


def as_word(value: Any, *words: str) -> Any:
    """The word that a value spells in any letter case, or else the value."""
    return value.lower() if isinstance(value, str) and value.lower() in words else value


def _list_words(kind: Any) -> list[str]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [word for inner in get_args(kind) for word in _list_words(inner)]
