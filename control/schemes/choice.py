"""From `payload.scheme` to the scheme, and to the settings that are left with an effect."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...dsp.waveform.payload import OpaqueCodec
from ...hil.declaring import Table
from ..config import Config
from ..config.own import OwnStage, has_both_ends
from ..config.poisoning import ScreeningSettings
from ..config.uplink import AuditSettings, ReceiverSettings, SoundingSettings
from ..errors import InputError
from ..messages.records import SchemeTraits
from ..stages import Stage
from .aircomp import AirComp, Digital
from .inversion import Inversion, Sign
from .scheme import Scheme

KEY = "payload.scheme"
SCHEMES: dict[str, type[AirComp]] = {
    "aircomp": AirComp,
    "inversion": Inversion,
    "sign": Sign,
    "digital": Digital,
}
# In place of a user's scheme that may not be imported. It takes no step.
_ABSENT = SimpleNamespace(encode=None, decode=lambda received: np.zeros(received.size))


def _built_in(config: Config, name: str) -> Scheme:
    ends = SCHEMES[name](config)
    encoder, decoder = Stage(KEY, name, ends.encode), Stage(KEY, name, ends.decode)
    scheme = Scheme(ends.traits, encoder, decoder, ends.codec_type, config.payload, config.seed)
    return replace(scheme, precode=getattr(ends, "precode", None))


def _own(config: Config, ends: Any, traits: SchemeTraits) -> Scheme:
    name = config.payload.scheme
    encoder, decoder = Stage(KEY, name, ends.encode), Stage(KEY, name, ends.decode)
    return Scheme(traits, encoder, decoder, OpaqueCodec, config.payload, config.seed)


def _own_traits(name: str, ends: object) -> SchemeTraits:
    coherent, weighted = getattr(ends, "coherent", True), getattr(ends, "weighted", False)
    for attribute, value in (("coherent", coherent), ("weighted", weighted)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{KEY} is {name}, whose `{attribute}` must be True or False.")
    if weighted and not coherent:
        raise InputError(f"{KEY} is {name}, which cannot be `weighted` unless it is `coherent`.")
    return SchemeTraits(bool(coherent), bool(weighted), separable=False)


def scheme_of(config: Config) -> Scheme:
    """Return the scheme that the settings choose, importing a user's if need be."""
    name = config.payload.scheme
    if not isinstance(name, OwnStage):
        return _built_in(config, name)
    given = name.function(KEY)
    if has_both_ends(given):
        return _own(config, given, _own_traits(name, given))
    return replace(_built_in(config, "aircomp"), compression=Stage(KEY, name, given))


def recorded_scheme(config: Config, traits: SchemeTraits | None) -> Scheme:
    """Return the scheme of a round file, without importing anything.

    Args:
        traits: What the file says of it. Files of version 1 and 2 say nothing.
    """
    name = config.payload.scheme
    if not isinstance(name, OwnStage):
        return _built_in(config, name)
    if traits is None or traits.separable:  # The user's function only ran on the devices.
        return _built_in(config, "aircomp")
    return _own(config, _ABSENT, traits)


def in_effect(config: Config, traits: SchemeTraits) -> Config:
    """Return the settings with all switched off that such a scheme does not have."""
    changes: dict[str, Table] = {}
    if not traits.audited:
        changes["design"] = config.design.model_copy(update={"sic": False})
        changes["receiver"] = config.receiver.model_copy(update={"sic": "mmse"})
        changes["audit"] = AuditSettings(every=0, on_suspicion=False)
    if not traits.separable:
        changes["screening"] = ScreeningSettings(rule="none")
    if traits.inverting:
        changes["receiver"] = changes["receiver"].model_copy(update={"combiner": "designed"})
    if traits.orthogonal:  # There is no payload beside the coded update, to differ or be strong.
        kind = "none" if config.attack.kind == "two-faced" else config.attack.kind
        changes["attack"] = config.attack.model_copy(update={"kind": kind, "excess_power_db": 0.0})
    if not traits.coherent:
        changes["sounding"], changes["receiver"] = (
            SoundingSettings(echoes="never"),
            ReceiverSettings(),
        )
    return config.model_copy(update=changes)


def unused_by(scheme: Scheme) -> tuple[str, ...]:
    """Return the starts of the keys of the settings that have no effect under a scheme."""
    traits, keys = scheme.traits, []
    if not traits.audited:
        keys += [
            "audit.",
            "receiver.sic",
            "design.sic",
            "design.min_sinr_db",
            "design.on_infeasible",
            "design.order",
        ]
    if traits.orthogonal:
        keys += ["attack.excess_power_db", "payload.block_symbols", "payload.piece_s"]
    if not traits.separable:
        keys += ["screening."]
    if not traits.coherent:
        keys += ["sounding.", "design.", "receiver.", "payload.piece_s"]
    if scheme.codec_type is OpaqueCodec:
        keys += ["payload.bits"]
    return tuple(keys)
