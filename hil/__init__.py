"""Front ends: the software channel and real radios.

Each name is imported when it is first used, so that reading the settings stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .frontend import Burst, Capture, FrontEnd, RadioError, Rig, StreamError
    from .links import Channels
    from .opening import open_front_end
    from .scene import draw_channels
    from .settings import Impairments, Radios, Scene, SettingsError
    from .software import ChannelReport, SoftwareChannel

__all__ = [
    "Burst",
    "Capture",
    "ChannelReport",
    "Channels",
    "FrontEnd",
    "Impairments",
    "RadioError",
    "Radios",
    "Rig",
    "Scene",
    "SettingsError",
    "SoftwareChannel",
    "StreamError",
    "draw_channels",
    "open_front_end",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for lightest_first in ("settings", "frontend", "opening", "scene", "software"):
            module = import_module(f".{lightest_first}", __name__)
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
