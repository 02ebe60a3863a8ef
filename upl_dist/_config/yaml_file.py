"""Reads a YAML file of settings, leaving every value as text for the schema to type."""

from collections.abc import Mapping
from typing import Any

import yaml

from upl_dist._encoding import decoder, marked_encoding
from upl_dist._errors import UplError
from upl_dist._locations import locate, shown


class _Loader(yaml.BaseLoader):
    """With text alone, 1e-3 can be a number, `no` a column's name and 007 an event type."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"{key.value} is set twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(file: str) -> Mapping[str, Any]:
    filesystem, path = locate(file)
    try:
        with filesystem.open_input_stream(path) as stream:
            data = stream.read()
        text = decoder(marked_encoding(data)).decode(data, final=True)
        tree = yaml.load(text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a"), _Loader)
    except FileNotFoundError:
        raise UplError(f"The config {shown(file)} does not exist.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        mend = " Use spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise UplError(f"{shown(file)}, line {line}: {error.problem}.{mend}") from None
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        reason = str(error).partition("\n")[0]
        raise UplError(f"Cannot read the config {shown(file)}: {reason}") from None
    if tree and not isinstance(tree, dict):
        raise UplError(f"{shown(file)} must hold `key: value` lines, with a space after the colon.")
    return tree or {}
