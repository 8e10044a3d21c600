"""What a device and the station must agree on."""

import json
import zlib
from collections.abc import Mapping
from typing import get_args

from ... import __version__
from ..config import Config
from ..config.keys import flattened
from ..config.roles import role
from ..messages.commands import Extension, ReadyWithLength
from .protocol import ToDevice, ToStation
from .wire import layout

# What is resumable in these tables, such as the data's folder, is each computer's own affair.
_SHARED = (
    "seed",
    "scene.devices",
    "scene.tx_antennas",
    "radios.mode",
    "radios.sample_rate_hz",
    "radios.frequency_hz",
    "payload.",
    "learning.",
)
_STATION_ONLY = (
    "learning.trusted_examples",
    "learning.server_optimizer",
    "learning.server_learning_rate",
    "learning.server_momentum",
    "payload.block_symbols",
)
# What holds for a device that is too old to name these terms.
_UNLESS_NAMED = {"the release": "unknown", "learning.proximal": "0.0"}
OWN_TRAINING = "its own training"
"""A term that only a device has. Screening then does not go by the learning settings."""
EXTENSIONS = "its extensions", f"{zlib.crc32(layout(Extension).encode()):08x}"
"""Another, with its value. A device without it is sent no `Extension`."""

_MOST_NAMED = 4


def _settings(config: Config) -> dict[str, object]:
    return dict(flattened(config.model_dump(mode="json")))


def _terms(config: Config, keys: list[str], model: Mapping[str, str]) -> dict[str, str]:
    values, radios = _settings(config), config.radios
    keys = [key for key in values if key.startswith(_SHARED) and not role(key).resumable] + keys
    keys = [key for key in keys if key not in _STATION_ONLY]
    keys += ["radios.lockstep", "radios.buffer_s"] if radios.lockstep else ["radios.lockstep"]
    # These pass only between ends that both know them, so they need not keep older devices out.
    common = layout(ToStation) + layout(ToDevice)
    for optional in (ReadyWithLength, *reversed(get_args(Extension))):
        common = common.replace(f", {layout(optional)}", "")
    messages = zlib.crc32(common.encode())
    return {
        "the release": f"{__version__} (messages {messages:08x})",
        **{key: "unset" if values[key] is None else json.dumps(values[key]) for key in keys},
        **model,
    }


def _attack(config: Config) -> list[str]:
    return [key for key in _settings(config) if key.startswith("attack.")]


def offered(config: Config, model: Mapping[str, str], unused: tuple[str, ...]) -> dict[str, str]:
    """Return a device's terms, without the keys that are `unused` as it has its own data."""
    terms = _terms(config, ["network.scoring", *_attack(config)], model) | dict([EXTENSIONS])
    return {key: value for key, value in terms.items() if key not in unused}


def demanded(config: Config, model: Mapping[str, str], number: int) -> dict[str, str]:
    """Return the station's terms for one device.

    A device may attack, or allow scoring, of its own accord. But what the station's file says of
    either goes into the run's record, so it must be true.
    """
    keys = ["network.scoring"] * config.network.scoring
    return _terms(config, keys + _attack(config) * (number in config.attack.attackers), model)


def misfit(station: Mapping[str, str], device: Mapping[str, str]) -> str | None:
    """Name the terms that both have, and that differ.

    >>> misfit({"the release": "1", "seed": "0"}, {"the release": "1", "seed": "7"})
    'seed is 7 on the device, but 0 at the station'
    """
    device = {**_UNLESS_NAMED, **device}
    found = [
        f"{key} is {device[key][:80]} on the device, but {value[:80]} at the station"
        for key, value in station.items()
        if device.get(key, value) != value
    ]
    more = [f"{len(found) - _MOST_NAMED} more differ"] * (len(found) > _MOST_NAMED)
    return "; ".join(found[:_MOST_NAMED] + more) or None
