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
show = click.option(
    "--show",
    metavar="COLUMN",
    multiple=True,
    help="Put this column's text beside each item. It may be repeated.",
)
debias = click.option(
    "--debias",
    type=click.FloatRange(0, 1),
    help="UPL: from 0 (most clicks) to 1 (relevance). The default is what the run chose.",
)
recall = click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    help="Search an index, which finds this share of the exact lists. Needs Faiss.",
)
test = click.option("--test", metavar="LOG", help="Measure on this log, not on held-out clicks.")


def out(metavar: str, what: str) -> Callable[..., Any]:
    return click.option("--out", metavar=metavar, required=True, help=what)


def k(default: int, what: str = "The length of a list.") -> Callable[..., Any]:
    return click.option("--k", "-k", type=click.IntRange(1), default=default, help=what)


def settings(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config and --set, which reach the command as `changes`."""

    @click.option("--config", "file", metavar="FILE.yaml", help="A file of settings.")
    @click.option(
        "--set",
        "overrides",
        metavar="KEY=VALUE",
        multiple=True,
        help="One setting, which overrules the file. It may be repeated.",
    )
    @functools.wraps(command)
    def with_changes(file: str | None, overrides: tuple[str, ...], **others: Any) -> Any:
        from upl_dist._config import read_changes

        return command(changes=read_changes(file, overrides), **others)

    return with_changes


def read_debias(flag: float | None, changes: Changes) -> float | None:
    """--debias, or else a number that was given as train.debias, which would otherwise be lost."""
    from upl_dist._config import Config, override

    if flag is not None or "train.debias" not in changes:
        return flag
    setting = override(Config(), {"train.debias": changes["train.debias"]}).train.debias
    return None if isinstance(setting, str) else setting


def select_input_settings(changes: Changes) -> Changes:
    """Those that say how to read a table. A mistake among the others is still an error."""
    inputs = {key: value for key, value in changes.items() if key.startswith("input.")}
    from_defaults({key: value for key, value in changes.items() if key not in inputs})
    return inputs


def from_defaults(changes: Changes) -> "Config":
    from upl_dist._config import Config, override

    return override(Config(), changes)


def from_run(location: str, changes: Changes) -> tuple["Run", "Config"]:
    from upl_dist._config import override
    from upl_dist._store.run import Run

    run = Run.open(location)
    return run, override(run.config(), changes)


def from_run_or_pointer(location: str, changes: Changes) -> tuple["Run", "Config"]:
    """For a command that leaves the model as it is."""
    from upl_dist._store.pointer import open_run_to_read

    return from_run(open_run_to_read(location).uri, changes)


def parse_methods(text: str) -> list[str]:
    names = (from_defaults({"method": name.strip()}).method for name in text.split(","))
    return list(dict.fromkeys(names))
