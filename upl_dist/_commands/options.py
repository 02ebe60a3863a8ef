"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from upl_dist._config import Config
    from upl_dist._store.run import Run

Changes = dict[str, Any]

workers = click.option(
    "--workers", type=click.IntRange(1), default=1, help="How many Horovod workers to start."
)
force = click.option("--force", is_flag=True, help="Redo work even if it is up to date.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
show = click.option("--show", metavar="COLUMN", help="Put this catalogue column beside each item.")
test = click.option("--test", metavar="LOG", help="Measure on this log, not on held-out clicks.")


def out(metavar: str, what: str) -> Callable[..., Any]:
    return click.option("--out", metavar=metavar, required=True, help=what)


def k(default: int, what: str = "List length.") -> Callable[..., Any]:
    return click.option("--k", "-k", type=click.IntRange(1), default=default, help=what)


def settings(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config and --set, which reach the command as `changes`."""

    @click.option("--config", "file", metavar="FILE.yaml", help="Settings.")
    @click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="One setting.")
    @functools.wraps(command)
    def with_changes(file: str | None, overrides: tuple[str, ...], **others: Any) -> Any:
        from upl_dist._config import read_changes

        return command(changes=read_changes(file, overrides), **others)

    return with_changes


def from_defaults(changes: Changes) -> "Config":
    from upl_dist._config import Config, changed

    return changed(Config(), changes)


def from_run(location: str, changes: Changes) -> tuple["Run", "Config"]:
    from upl_dist._config import changed
    from upl_dist._store.run import Run

    run = Run.open(location)
    return run, changed(run.config(), changes)


def method_names(text: str) -> list[str]:
    names = (from_defaults({"method": name.strip()}).method for name in text.split(","))
    return list(dict.fromkeys(names))
