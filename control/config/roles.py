"""What follows from the roles that the settings declare."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel

from ...hil.declaring import Role, Switch, role_of
from ...hil.settings.switches import SIMULATED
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
    """Return the value of a dotted key. In a list of tables: the values that are set, or None."""
    value: Any = config
    for name in key.split("."):
        if isinstance(value, tuple):
            each = (getattr(table, name) for table in value)
            value = tuple(one for one in each if one is not None) or None
        else:
            value = getattr(value, name)
    return value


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


def _why_off(config: Config, switch: Switch) -> str:
    values = {key: value_of(config, key) for key, _, _ in switch.terms}
    given = [
        f"{key} is {json.dumps(x, default=str)}" for key, x in values.items() if x not in (None, ())
    ]
    return " and ".join(given or [f"{key} is unset" for key in values])


def idle_settings(config: Config, named: Collection[str] = ()) -> dict[str, str]:
    """Return each setting that is not at its default and yet has no effect, with the cause.

    Args:
        named: Keys that the user has just given. Only these count when the settings of the
            simulated world stand beside real radios, as they also describe the virtual lab.
    """
    found, asked = {}, tuple(f"{without_indices(key)}." for key in named)
    for key, _, is_default, when in _entries(config):
        off = None if is_default else next((one for one in when if not _holds(config, one)), None)
        if off is not None and (off != SIMULATED or f"{without_indices(key)}.".startswith(asked)):
            found[key] = _why_off(config, off)
    return found


def sentences(causes: Mapping[str, str]) -> list[str]:
    """Return a warning for each cause, which names its settings.

    >>> sentences({"ris.bits": "ris.elements is 0", "design.phases": "ris.elements is 0"})
    ['ris.bits, design.phases have no effect while ris.elements is 0.']
    """
    keys = {cause: [key for key in causes if causes[key] == cause] for cause in causes.values()}
    return [
        f"{', '.join(names)} {'have' if names[1:] else 'has'} no effect while {cause}."
        for cause, names in keys.items()
    ]
