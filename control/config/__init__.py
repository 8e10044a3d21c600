"""A run's settings: their meaning, their checks, and their form in TOML."""

from .loading import change_config, load_config, parse_overrides, preset_names
from .model import Config
from .writing import dump_config

__all__ = [
    "Config",
    "change_config",
    "dump_config",
    "load_config",
    "parse_overrides",
    "preset_names",
]
