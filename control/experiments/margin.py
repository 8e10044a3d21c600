"""This computer's own delays with the radios, and the buffers and lead that cover them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...dsp.sync.offsets import PROBE_SECTIONS
from ...hil.settings import Radios
from ..config import Config
from ..messages.commands import LoadPilots
from ..station.link.frames import FrameLayout
from ..station.sync.synchroniser import Synchroniser

_TRIALS = 16
_PAYLOAD_S, _SOUNDING_S = 0.02, 0.5
_MOST_SAMPLES = 1 << 22
_CABLE_S = 0.005  # From this computer to a radio.


@dataclass(frozen=True)
class Margin:
    """The longest delays that were seen, and the settings that cover them with room to spare.

    Attributes:
        stall_s: By which a Pluto's stream was held up. Three buffers must outlast it.
        preparing_s: From choosing a burst's time to handing it to the radios.
    """

    stall_s: float
    preparing_s: float
    buffer_s: float
    lead_s: float

    @classmethod
    def of(cls, stall_s: float, preparing_s: float) -> "Margin":
        """Cover twice each delay, as a run meets worse ones than a short trial does.

        >>> Margin.of(0.0117, 0.004)
        Margin(stall_s=0.0117, preparing_s=0.004, buffer_s=0.008, lead_s=0.013)
        """
        buffer_s = min(max(2 * stall_s / 3, Radios().buffer_s), 0.25)
        lead_s = min(2 * preparing_s + _CABLE_S, 10)
        whole_ms = (math.ceil(round(1e3 * one, 6)) / 1e3 for one in (buffer_s, lead_s))
        return cls(stall_s, preparing_s, *whole_ms)


def measure_margin(sync: Synchroniser, config: Config, devices: Sequence[int]) -> Margin | None:
    """Load the computer as a round does. Return None if the radios do not keep real time."""
    if not sync.describe().get("margin"):
        return None
    frame = FrameLayout.of(config).pilots(least_sections=PROBE_SECTIONS)

    def delays(seconds: float) -> dict[str, float]:
        samples = min(seconds * config.radios.sample_rate_hz, _MOST_SAMPLES)
        sync.send(dict.fromkeys(devices, LoadPilots(frame, math.ceil(samples / frame.samples))))
        return dict(sync.describe()["margin"])

    seen = [delays(_PAYLOAD_S) for _ in range(_TRIALS)]
    last = [delays(_SOUNDING_S) for _ in range(2)][-1] if config.sounding.timed else seen[-1]
    return Margin.of(last["stall_s"], max(one["preparing_s"] for one in seen))
