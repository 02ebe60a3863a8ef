"""Typed settings, and reading them from YAML files and `key=value` overrides."""

from upl_dist._config.loading import load_config
from upl_dist._config.schema import Config

__all__ = ["Config", "load_config"]
