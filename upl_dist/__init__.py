"""Unbiased pairwise learning from click logs, on Spark, TensorFlow and Horovod.

The names in `__all__` are the whole Python API. Each is imported when it is first used, so
that serving a model loads neither Spark nor TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upl_dist._api import run
    from upl_dist._base.errors import UplError
    from upl_dist._config import Config
    from upl_dist._method.weights import upl_weight
    from upl_dist._serving.model import Model, load

__all__ = ["Config", "Model", "UplError", "load", "run", "upl_weight"]

_HOMES = {
    "Config": "_config",
    "Model": "_serving.model",
    "UplError": "_base.errors",
    "load": "_serving.model",
    "run": "_api",
    "upl_weight": "_method.weights",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
