"""The `upl` command. A command imports what it needs when it runs, so that help is instant."""

import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import click

from upl_dist._base.console import show_log
from upl_dist._base.errors import explain
from upl_dist._base.garbage import collect_less_often
from upl_dist._base.launcher import is_leader, is_worker, read_launch
from upl_dist._commands import experiments, measuring, promotion, serving, setup, stages

__all__ = ["main"]

_MODULES = (stages, measuring, promotion, serving, experiments, setup)
_SECONDS_TO_SPEAK = 5


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[command for module in _MODULES for command in module.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="upl_dist")
def _upl() -> None:
    """Learn what people like from what they clicked. Start with `upl demo`.

    A LOG is a file, folder or URI with a row for each click. A RUN is the folder that holds one
    training and its model. A POINTER is a folder that names the run to serve, and can stand for
    that RUN in any command that leaves the model as it is.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run `upl` with these arguments, or the program's own, and exit."""
    show_log()
    collect_less_often()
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
            if is_worker():
                error.add_note(f"That was on worker {read_launch().rank}.")
            raise
        code = _fail(str(known), known.exit_code, known._agreed)
    sys.exit(code or 0)


def _fail(message: str, code: int, agreed: bool = False) -> int:
    if agreed and not is_leader():
        time.sleep(_SECONDS_TO_SPEAK)  # A launcher kills every worker as soon as one exits.
        return code
    speaker = f"worker {read_launch().rank}: " if is_worker() and not agreed else ""
    sys.stderr.write(f"error: {speaker}{message}\n")  # One write, as workers may share a pipe.
    return code
