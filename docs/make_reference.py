"""Writes the two reference pages from the docstrings and the commands' help: `make reference`."""

import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import docstring_parser

import upl_dist
from upl_dist import cli

_NOTICE = "<!-- Written by `make reference`. Change the {}, and not this file. -->"
_PYTHON = """# Python API

This page lists everything that `import upl_dist` offers; any other name is private.
[Serving](serving.md#python) has examples, and the [glossary](glossary.md) explains the terms."""
_COMMANDS = """# Commands

This page has the help of every `upl` command. The [tutorial](tutorial.md) shows them in use, and
[Settings](settings.md) lists the keys of `--set` and `--config`. A script in `jobs/` takes the
arguments of the command with its name."""
_ORDER = "run", "load", "Model", "Config", "UplError", "upl_weight"
_WIDTH = 100


def format_python_reference() -> str:
    blocks = [_NOTICE.format("docstrings"), _PYTHON]
    for name in sorted(upl_dist.__all__, key=_ORDER.index):
        offered = getattr(upl_dist, name)
        blocks += [f"## {name}", *_describe(f"upl_dist.{name}", offered)]
        if offered is upl_dist.Model:
            for method in (name for name in vars(offered) if not name.startswith("_")):
                described = _describe(f"model.{method}", getattr(offered, method))
                blocks += [f"### Model.{method}", *described]
    return "\n\n".join(blocks) + "\n"


def _describe(name: str, offered: Any) -> Iterator[str]:
    if inspect.isfunction(offered):
        yield f"```text\n{name}{_format_signature(offered)}\n```"
    text, prompt, example = (inspect.getdoc(offered) or "").partition(">>>")
    parsed = docstring_parser.parse(text, docstring_parser.DocstringStyle.GOOGLE)
    yield from filter(None, [parsed.short_description, parsed.long_description])
    if parsed.params:
        rows = [f"| `{p.arg_name}` | {_join_lines(p.description)} |" for p in parsed.params]
        yield "\n".join(["| argument | meaning |", "| --- | --- |", *rows])
    if parsed.returns:
        yield f"**Returns:** {_join_lines(parsed.returns.description)}"
    for error in parsed.raises:
        yield f"**Raises `{error.type_name}`:** {_join_lines(error.description)}"
    if example:
        yield f"```pycon\n{prompt}{example}\n```"


def _format_signature(function: Callable[..., Any]) -> str:
    """Without annotations, whose spelling differs between releases of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _join_lines(text: str | None) -> str:
    return " ".join((text or "").split())


def format_command_reference() -> str:
    root = click.Context(cli._upl, None, "upl", terminal_width=_WIDTH, **cli._upl.context_settings)
    blocks = [_NOTICE.format("commands' help"), _COMMANDS, f"```text\n{root.get_help()}\n```"]
    for name, command in cli._upl.commands.items():
        blocks += [
            f"## upl {name}",
            f"```text\n{click.Context(command, root, name).get_help()}\n```",
        ]
    return "\n\n".join(blocks) + "\n"


PAGES = {"python.md": format_python_reference, "commands.md": format_command_reference}

if __name__ == "__main__":
    for page, format_page in PAGES.items():
        Path(__file__).with_name(page).write_text(format_page(), encoding="utf-8")
