"""Listening to the band before any device sends, to say how busy it is."""

import math
from dataclasses import dataclass

import numpy as np

from ...dsp.interference.noise import Silence
from ...hil.frontend import FrontEnd
from ..station.link.exchange import CLIPPING

_LISTEN_S, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.25, 1 << 15, 1 << 22


@dataclass(frozen=True)
class BandReport:
    """What others send. Levels are in dB above the noise, and None stands for no such signal.

    Attributes:
        occupancy: The share of the time that packets fill.
        tones: Each one's offset from the carrier in Hz, and its level. An LO leak is one too.
        steady_db: A signal that is always on. It takes two antennas to tell it from noise.
        antenna_noise_db: Each antenna's own noise, over the quietest's.
        resolved: The converter shows the noise on every antenna. Otherwise only tones and packets
            can be told.
    """

    listened_s: float
    occupancy: float
    packet_db: float | None
    tones: list[tuple[float, float]]
    steady_db: float | None
    antenna_noise_db: list[float]
    resolved: bool

    def summary(self) -> str:
        """Return it in words."""
        found = [f"a tone at {hz / 1e3:+.1f} kHz is at {db:.0f} dB" for hz, db in self.tones]
        if self.packet_db is not None:
            found.insert(
                0, f"packets of {self.packet_db:.0f} dB fill {self.occupancy:.1%} of the time"
            )
        if self.steady_db is not None:
            found.append(f"a steady signal is at {self.steady_db:.0f} dB")
        listened = f"In {self.listened_s:.2g} s of listening"
        if not (found or self.resolved):
            return f"{listened}, an antenna gave too few levels to show its noise. Raise the gain"
        if not found:
            return f"{listened}, the band held no interference"
        return f"{listened}, the band was busy. Over the noise, {'; '.join(found)}"


def _db(level: float) -> float | None:
    return 10 * math.log10(level) if level else None


def listen(front_end: FrontEnd, sample_rate_hz: float, rx: int, attempt: int) -> BandReport:
    """Start the streams, capture while all are silent, and end them."""
    count = int(max(min(_LISTEN_S * sample_rate_hz, _MOST_SAMPLES // rx), _FEWEST_SAMPLES))
    front_end.start(1, attempt)
    capture = front_end.exchange({}, front_end.now(), count)
    while capture.peak >= CLIPPING and front_end.change_gain(-10.0):
        capture = front_end.exchange({}, front_end.now(), count)
    front_end.stop()
    heard = Silence.of(np.asarray(capture.iq, np.complex64))
    return BandReport(
        listened_s=count / sample_rate_hz,
        occupancy=heard.occupancy,
        packet_db=_db(heard.packet_level),
        tones=[(x.frequency * sample_rate_hz, 10 * math.log10(x.level)) for x in heard.tones],
        steady_db=_db(heard.interferer_level()),
        antenna_noise_db=(10 * np.log10(heard.antenna_levels())).tolist(),
        resolved=not heard.coarse,
    )
