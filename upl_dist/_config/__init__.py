"""Typed settings, and reading them from YAML files and `key=value` overrides."""

from upl_dist._config.loading import override, read_changes
from upl_dist._config.schema import Config

__all__ = ["Config", "override", "read_changes"]
