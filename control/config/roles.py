"""What follows from the roles that the settings declare."""

import json
from collections.abc import Collection, Iterator
from functools import reduce
from typing import Any, NamedTuple

from pydantic import BaseModel

from ...hil.declaring import Role, Switch, role_of
from ...hil.settings import SIMULATED
from .keys import FIELDS, without_indices
from .model import Config
from .own import OwnStage


class _Entry(NamedTuple):
    key: str
    value: Any
    is_default: bool
    when: tuple[Switch, ...]


def _entries(table: BaseModel, prefix: str = "", when: tuple[Switch, ...] = ()) -> Iterator[_Entry]:
    for name, field in type(table).model_fields.items():
        key, value, switches = prefix + name, getattr(table, name), when + role_of(field).when
        if isinstance(value, BaseModel):
            yield from _entries(value, f"{key}.", switches)
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            for place, inner in enumerate(value):
                yield from _entries(inner, f"{key}[{place}].", switches)
        else:
            yield _Entry(key, value, value == field.default, switches)


def value_of(config: Config, key: str) -> Any:
    """Return the value of a dotted key."""
    return reduce(getattr, key.split("."), config)


def role(key: str) -> Role:
    """Return the role of a dotted key."""
    return role_of(FIELDS[without_indices(key)])


def is_changed(config: Config, key: str) -> bool:
    """Return whether a setting is not at its default."""
    return any(one.key == key and not one.is_default for one in _entries(config))


def own_stages(config: Config) -> dict[str, OwnStage]:
    """Return the stages that the user has replaced, by key."""
    return {one.key: one.value for one in _entries(config) if isinstance(one.value, OwnStage)}


def _holds(config: Config, switch: Switch) -> bool:
    return any((value_of(config, key) in values) == wanted for key, values, wanted in switch.terms)


def _state(config: Config, key: str) -> str:
    value = value_of(config, key)
    return f"{key} is {'unset' if value is None else json.dumps(value, default=str)}"


def idle_settings(config: Config, named: Collection[str] = ()) -> dict[str, str]:
    """Return a sentence for each setting that is not at its default and yet has no effect.

    Args:
        named: Keys that the user has just given. Only these count when the settings of the
            simulated world stand beside real radios, as they also describe the virtual lab.

    >>> from airfl.control import load_config
    >>> idle_settings(load_config("demo", {"impairments.iq_gain_db": 1}))["impairments.iq_gain_db"]
    'impairments.iq_gain_db has no effect while impairments.enabled is false.'
    """
    found, asked = {}, tuple(f"{without_indices(key)}." for key in named)
    for key, _, is_default, when in _entries(config):
        off = None if is_default else next((one for one in when if not _holds(config, one)), None)
        if off is None or (off == SIMULATED and not f"{without_indices(key)}.".startswith(asked)):
            continue
        states = " and ".join(_state(config, other) for other, _, _ in off.terms)
        found[key] = f"{key} has no effect while {states}."
    return found
