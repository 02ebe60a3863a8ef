"""Lists what programs may rely on, one promise a line.

At a release, pin its additions: python -m tests.surface > tests/released/surface.txt
"""

import inspect
import runpy
import typing
from pathlib import Path
from unittest import mock

import click

import upl_dist
from upl_dist import cli
from upl_dist._base import errors
from upl_dist._config.loading import list_fields


def signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} requires {[p.name for p in parameters if p.default is p.empty]}"
    for place, parameter in enumerate(parameters):
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name} by name"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} has {parameter.name}={parameter.default!r}"


def python():
    yield from signature("upl_dist.cli.main", cli.main)
    for name in upl_dist.__all__:
        yield f"upl_dist.{name}"
        if inspect.isfunction(found := getattr(upl_dist, name)):
            yield from signature(f"upl_dist.{name}", found)
    for name, method in inspect.getmembers(upl_dist.Model, inspect.isfunction):
        if not name.startswith("_"):
            yield from signature(f"upl_dist.Model.{name}", method)


def commands(command=cli._upl, name="upl"):
    context = click.Context(command, **command.context_settings)
    parameters = command.get_params(context)
    yield f"{name} requires {[p.opts[0] for p in parameters if p.required]}"
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    for parameter in parameters:
        labels = parameter.opts + parameter.secondary_opts
        if parameter in arguments:
            labels = [f"argument {arguments.index(parameter)}"]
        takes = "no value" if getattr(parameter, "is_flag", False) else "a value"
        for label in sorted(labels):
            yield f"{name} {label} takes {takes}"
            if parameter.multiple or parameter.nargs < 0:
                yield f"{name} {label} may repeat"
            if isinstance(parameter.default, str | int) and takes == "a value":
                yield f"{name} {label} defaults to {parameter.default}"
            for choice in getattr(parameter.type, "choices", ()):
                yield f"{name} {label} may be {choice}"
    for child, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {child}")


def settings():
    for key, field in list_fields().items():
        yield f"setting {key}"
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if typing.get_origin(kind) is typing.Literal:
                yield from (f"setting {key} may be {value}" for value in typing.get_args(kind))
    for method in upl_dist._config.schema.METHODS:
        yield f"setting method may be {method}"


def jobs():
    for script in (Path(upl_dist.__file__).parents[1] / "jobs").glob("*.py"):
        with mock.patch.object(cli, "main") as main, mock.patch("sys.argv", ["", "ARGUMENTS"]):
            runpy.run_path(str(script), run_name="__main__")
        yield f"jobs/{script.name} runs upl {' '.join(main.call_args.args[0])}"


def exit_codes():
    ours = [kind for _, kind in inspect.getmembers(errors, inspect.isclass)]
    for kind in [*ours, click.Abort, OSError, MemoryError]:
        with mock.patch.object(cli._upl, "main", side_effect=kind("")):
            try:
                cli.main([])
            except SystemExit as stop:
                yield f"{kind.__name__} exits with {stop.code}"


def surface():
    return {*python(), *commands(), *settings(), *jobs(), *exit_codes()}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
