"""The settings of the scene, its impairments and the radios. Imports nothing but pydantic."""

from .impairments import Impairments, RadioImpairments
from .interference import Interference
from .radios import Radio, Radios
from .scene import Move, Scene

__all__ = [
    "Impairments",
    "Interference",
    "Move",
    "Radio",
    "RadioImpairments",
    "Radios",
    "Scene",
    "SettingsError",
]


class SettingsError(ValueError):
    """The settings do not describe a scene or a rig that can be used."""

    exit_status = 2
