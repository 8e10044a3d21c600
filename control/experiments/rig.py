"""The radios of an experiment, split into the base station's end and the devices' ends."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from ...hil.frontend import Burst, Capture, FrontEnd
from ...hil.opening import open_front_end
from ...hil.radios.plan import plan_units
from ...hil.settings import Radios
from ..config import Config
from ..device.device import Device, Fleet
from ..errors import InputError
from ..station.link import Link
from ..station.surface import Surface


class Ends:
    """One front end as a transmitter for each device, and the station's `Receiver`.

    A front end sends and captures in one call, so bursts wait here for the next capture.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        self._exchange = front_end.exchange
        self._waiting: dict[int, Burst] = {}
        self.rig, self.start, self.now = front_end.rig, front_end.start, front_end.now
        self.change_gain, self.stop = front_end.change_gain, front_end.stop
        self.describe: Callable[[], dict[str, Any]] = front_end.describe

    def transmitter(self, number: int) -> Callable[[Burst], None]:
        """Return the function by which a device hands a burst to this transmitter."""
        return partial(self._waiting.__setitem__, number)

    def capture(self, start: int, count: int) -> Capture:
        """Send what waits, and capture `count` samples from index `start`."""
        bursts = dict(self._waiting)
        self._waiting.clear()
        return self._exchange(bursts, start, count)


def pilots_link(front_end: FrontEnd, radios: Radios, tx: int) -> Link:
    """Return a link with a device on each transmitter that can send only pilots."""
    ends = Ends(front_end)
    devices = [Device(t, tx, ends.transmitter(t)) for t in range(front_end.rig.transmitters)]
    return Link(ends, Fleet(devices), radios, tx)


def check_rig(config: Config) -> None:
    """Refuse settings that real radios cannot run on, without touching any."""
    if config.radios.front_end == "hardware":
        plan_units(config.scene, config.radios)
        if config.ris.elements and config.ris.endpoint is None:
            raise InputError(
                "Real radios cannot see a simulated panel. Set ris.endpoint to the controller "
                "that `airfl ris serve` runs, or ris.elements to 0."
            )


def open_radios(config: Config, surface: Surface) -> AbstractContextManager[FrontEnd]:
    """Open the configured front end, which in software sees this surface's acknowledged states."""
    settings, panel = (config.scene, config.impairments, config.radios), surface.panel
    return open_front_end(*settings, panel.elements, surface.reflection, config.seed, panel)
