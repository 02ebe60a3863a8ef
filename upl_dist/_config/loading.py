"""Layers a YAML file and `key=value` overrides over stored or default settings."""

import contextlib
import difflib
import json
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from upl_dist._base.errors import UplError
from upl_dist._config.schema import Config
from upl_dist._config.section import Section
from upl_dist._config.yaml_file import read_yaml

_MAPPINGS = ("input.event_weights",)
"""The settings whose one value is a mapping."""


def list_fields(section: type[Section] = Config, prefix: str = "") -> dict[str, FieldInfo]:
    """Every setting by its dotted key."""
    found = {}
    for name, field in section.model_fields.items():
        if isinstance(field.default, Section):
            found.update(list_fields(type(field.default), f"{prefix}{name}."))
        else:
            found[prefix + name] = field
    return found


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, Mapping) and f"{prefix}{name}" not in _MAPPINGS:
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def set_values(tree: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Set dotted keys in a tree of sections, and return it."""
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    return tree


def read_changes(file: str | None = None, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """What a file and then the overrides set, by dotted key."""
    changes = dict(flatten(read_yaml(file))) if file else {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise UplError(f"--set takes key=value, such as train.dim=32, not {override!r}.")
        changes[key.strip()] = value
    return changes


def override(base: Config, changes: Mapping[str, Any]) -> Config:
    """A copy of `base` with the dotted keys in `changes` set. What was unset stays unset."""
    known, values = list_fields(), {}
    for key, value in changes.items():
        if isinstance(getattr(base, key, None), Section) and isinstance(value, str) and not value:
            continue  # A section whose keys are all commented out.
        if key.rpartition(".")[0] in _MAPPINGS:
            raise UplError(f"Set {key.rpartition('.')[0]} as a whole, such as 'view: 1, buy: 5'.")
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
            raise UplError(f"Unknown setting {key!r}. Did you mean {nearest}?")
        values[key] = _from_text(value, known[key])
    return validate(set_values(base.model_dump(exclude_unset=True), values))


def validate(tree: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise _explain_mistake(error) from None


def _explain_mistake(error: ValidationError) -> UplError:
    first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"][:2])
    reason = first["msg"].removeprefix("Value error, ")
    if not key:
        return UplError(f"{reason}.")
    given = "" if isinstance(first["input"], dict) else f" cannot be {first['input']!r}"
    return UplError(f"Setting {key}{given}: {reason[0].lower()}{reason[1:]}.")


def _from_text(value: Any, field: FieldInfo) -> Any:
    if not isinstance(value, str):
        return value
    kinds = (field.annotation, *typing.get_args(field.annotation))
    if value[:1] in ("“", "‘"):  # noqa: RUF001
        raise UplError(f"The value {value} has curly quotes. Use straight ones.")
    if value.lower() in ("", "null", "~") and type(None) in kinds:
        return None
    if float in kinds and re.fullmatch(r"0,\d+|\d+,\d\d?", value):
        return value.replace(",", ".")
    if any(typing.get_origin(kind) is list for kind in kinds):
        with contextlib.suppress(ValueError):  # JSON can spell a comma or a bracket within one.
            if re.fullmatch(r'\["[^\0]*"\]', value):
                return json.loads(value)
        return [part.strip() for part in value.strip("[]").split(",")]
    return value
