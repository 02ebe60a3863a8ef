"""The `upl` command. A command imports what it needs when it runs, so that help is instant."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from upl_dist._commands import experiments, serving, setup, stages
from upl_dist._console import is_leader, show_log
from upl_dist._errors import explain

__all__ = ["main"]


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[*stages.COMMANDS, *serving.COMMANDS, *experiments.COMMANDS, *setup.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="upl_dist")
def _upl() -> None:
    """Learn what people like from what they clicked. Start with `upl demo`."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run `upl` with these arguments, or the program's own, and exit."""
    show_log()
    gc.set_threshold(100_000)  # Collecting is otherwise a quarter of importing TensorFlow.
    atexit.register(gc.freeze)  # And a last collection, most of exiting.
    try:
        code = _upl.main(arguments, "upl", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        code = 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "upl"
        code = _fail(f"{error.format_message()} See `{command} --help`.", 2)
    except click.Abort:
        code = _fail("Interrupted. The same command resumes.", 130)
    except Exception as error:
        known = explain(error)
        if known is None or os.environ.get("UPL_DEBUG"):
            raise
        code = _fail(str(known), known.exit_code)
    sys.exit(code or 0)


def _fail(message: str, code: int) -> int:
    if is_leader():
        print(f"error: {message}", file=sys.stderr)
    return code
