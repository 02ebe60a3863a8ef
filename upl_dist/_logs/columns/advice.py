"""Spells the settings that a message advises, so that they work as typed in a shell."""

import json
import re
import shlex
from collections.abc import Sequence


def suggest_setting(key: str, value: str | Sequence[str], section: str = "input") -> str:
    if not isinstance(value, str):
        plain = all(re.fullmatch(r"[^,\[\]\"]+", entry) and entry.isprintable() for entry in value)
        text = ",".join(value)
        # On its own, null would unset the key.
        bare = text.lower() not in ("null", "~") and text[:1] not in "“‘"  # noqa: RUF001
        value = text if plain and bare else f"[{text}]" if plain else json.dumps(list(value))
    return f"{section}.{key}={shlex.quote(value)}"


def suggest_column(key: str, names: Sequence[str], place: int, section: str = "input") -> str:
    """By its name, unless only its position is sure to find it."""
    name = names[place]
    typable = re.fullmatch(r"\w.{0,80}", name) and name.isprintable() and name.lower() != "null"
    sure = typable and names.count(name) == 1 and not name.strip().isdecimal()
    return suggest_setting(key, name if sure else str(place + 1), section)
