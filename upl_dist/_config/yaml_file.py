"""Reads a YAML file of settings, leaving every value as text for the schema to type."""

import logging
from collections.abc import Mapping
from itertools import islice
from typing import Any

import yaml

from upl_dist._base.encoding import Decoder, find_marked_encoding
from upl_dist._base.errors import UplError, explain_unreadable
from upl_dist._base.locations import format_location, locate

log = logging.getLogger(__name__)

_MAX_BYTES, _MAX_VALUES, _MAX_DEPTH = 2**16, 10_000, 8


class _Loader(yaml.BaseLoader):
    """With text alone, 1e-3 can be a number, `no` a column's name and 007 an event type."""

    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise yaml.YAMLError(f"it is nested over {_MAX_DEPTH} levels deep.")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_document(self, node: Any) -> Any:
        """Aliases can make a small file stand for a vast or a deep one."""
        level = [node]
        for _ in range(_MAX_DEPTH):
            inner = (n for outer in level if not isinstance(outer.value, str) for n in outer.value)
            level = [n[1] if isinstance(n, tuple) else n for n in islice(inner, _MAX_VALUES)]
            if len(level) == _MAX_VALUES:
                break
        if level:
            raise yaml.YAMLError(f"it has over {_MAX_VALUES:,} values, or {_MAX_DEPTH} levels.")
        return super().construct_document(node)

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
            data = stream.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise UplError(
                f"The config {format_location(file)} has over {_MAX_BYTES:,} bytes. Is it one?"
            )
        decoder = Decoder(find_marked_encoding(data))
        text = decoder.decode(data, final=True)
        if decoder.met_stray_bytes:
            log.warning(
                "The config %s is not in UTF-8, and was read as Windows Latin-1. If it has another "
                "encoding, such as cp1251, its text is misread: save it as UTF-8.",
                format_location(file),
            )
        tree = yaml.load(text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a"), _Loader)
    except FileNotFoundError:
        raise UplError(f"The config {format_location(file)} does not exist.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        fix = " Use spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise UplError(f"{format_location(file)}, line {line}: {error.problem}.{fix}") from None
    except (OSError, ValueError, OverflowError, yaml.YAMLError) as error:
        raise explain_unreadable(f"the config {format_location(file)}", error) from None
    if tree and not isinstance(tree, dict):
        raise UplError(
            f"{format_location(file)} must hold `key: value` lines, with a space after the colon."
        )
    return tree or {}
