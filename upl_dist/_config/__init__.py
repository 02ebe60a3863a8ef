"""Typed settings, and reading them from YAML files and `key=value` overrides."""

from upl_dist._config.loading import changed, read_changes
from upl_dist._config.schema import Config

__all__ = ["Config", "changed", "read_changes"]
