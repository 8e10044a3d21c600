"""The RIS controller, its client and its panel drivers.

>>> with local_controller(Panel.ideal(4, bits=1)) as endpoint, RisClient(endpoint) as ris:
...     ris.set_phases([0.1, 3.0, -3.0, 6.0]).codes.tolist()
[0, 1, 1, 0]
"""

from .client import Applied, Played, RisClient
from .drivers.base import Driver
from .drivers.simulated import SimulatedDriver
from .errors import BusyError, PanelFaultError, RisError, RisInputError, StateLostError
from .local import local_controller
from .panel import Panel
from .panelfile import load_panel
from .server import threaded_controller

__all__ = [
    "Applied",
    "BusyError",
    "Driver",
    "Panel",
    "PanelFaultError",
    "Played",
    "RisClient",
    "RisError",
    "RisInputError",
    "SimulatedDriver",
    "StateLostError",
    "load_panel",
    "local_controller",
    "threaded_controller",
]
