"""The radios of an experiment, split into the base station's end and the devices' ends."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.waveform.sequences import signs
from ...firmware_ris import Panel
from ...hil.frontend import Burst, Capture, FrontEnd
from ...hil.opening import open_front_end
from ...hil.radios.plan import plan_units
from ..config import Config
from ..device.device import Device, Fleet
from ..errors import InputError
from ..messages.findings import RoundLog
from ..station.build import synchroniser
from ..station.link.ris import Surface
from ..station.pool.remote import RemoteRig
from ..station.sync.synchroniser import Synchroniser
from .distributed import check_part, open_remote

_log = logging.getLogger(__name__)


class Ends:
    """One front end as a transmitter for each device, and the `StationRadio`.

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


def pilots_only(front_end: FrontEnd, config: Config, mode: str) -> Synchroniser:
    """Return a mode's synchroniser, with a device on each transmitter that can send only pilots."""
    config = config.model_copy(update={"radios": config.radios.model_copy(update={"mode": mode})})
    if isinstance(front_end, RemoteRig):
        return synchroniser(config, front_end, front_end)
    ends, tx = Ends(front_end), config.scene.tx_antennas
    devices = [Device(t, tx, ends.transmitter(t)) for t in range(front_end.rig.transmitters)]
    return synchroniser(config, ends, Fleet(devices))


def scattering_patterns(panel: Panel, count: int) -> ComplexArray:
    """Return fixed patterns of +1 and -1 that aim no beam, for `Surface.load`; (count, M)."""
    return np.array([signs(f"scattering {n}", panel.elements) for n in range(count)], complex)


def check_rig(config: Config) -> None:
    """Refuse settings that real radios cannot run on, without touching any."""
    if config.network.endpoint is not None:
        check_part(config, "receiver")
    elif config.radios.front_end == "hardware":
        plan_units(config.scene, config.radios)
    if config.radios.front_end == "hardware" and config.ris.elements and not config.ris.endpoint:
        raise InputError(
            "Real radios cannot see a simulated panel. Set ris.endpoint to the controller "
            "that `airfl ris serve` runs, or ris.elements to 0."
        )


@contextmanager
def open_radios(config: Config, surface: Surface) -> Iterator[FrontEnd]:
    """Open the configured front end, which in software sees this surface's acknowledged states."""
    if config.network.endpoint is not None:
        with open_remote(config) as remote:
            absent = RoundLog()
            remote.assemble(absent)
            for warning in absent.warnings:
                _log.warning(warning)
            yield remote
        return
    settings, panel = (config.scene, config.impairments, config.radios), surface.panel
    with open_front_end(*settings, panel.elements, surface.reflection, config.seed, panel) as one:
        yield one
