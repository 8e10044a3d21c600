"""A timed sounding: the panel plays its configurations on its own timer, in one burst of pilots.

    burst  | frame | frame | frame | frame | ...                                  ... | frame |
    panel    ...lead...| markers | configuration 0 | 1 | ... | L - 1 | markers |...

The markers switch in an uneven rhythm, which tells the receiver which switch is which.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import ComplexArray
from ..waveform.frame import SYMBOL, Frame
from ..waveform.sequences import signs

RATE_ERROR = 0.01  # The most by which the panel's timer may run fast or slow.

# Dwells for which each marker is held. Moved by any number of dwells, this rhythm puts at least
# seven switches where there are none, or the reverse.
_HOLDS = (3, 3, 2, 2, 1, 1)
MARKER_ROWS = 2 * sum(_HOLDS)
_SPARE_SECTIONS = 4  # Two are spoilt by the switches, and two allow for their jitter.
_HEADROOM = 1.03  # Lets a driver catch up after a late switch.


@dataclass(frozen=True)
class Timetable:
    """What the panel plays, and the burst that covers it.

    Attributes:
        frame: The frame of pilots that the burst repeats.
        codebook: Each element's value in each row, the markers included; shape (rows, M).
        settle_s: How long after a switch the panel is not yet steady.
        lead_s: How long after the burst's start the first row should begin.
        repeats: Frames in the burst.
    """

    frame: Frame
    sample_rate_hz: float
    codebook: ComplexArray
    dwell_s: float
    settle_s: float
    lead_s: float
    repeats: int

    @property
    def configurations(self) -> slice:
        """The rows of the codebook that are not markers."""
        return slice(sum(_HOLDS), len(self.codebook) - sum(_HOLDS))

    @property
    def samples(self) -> int:
        """The burst's length."""
        return self.repeats * self.frame.samples

    def burst(self, pilots: ComplexArray) -> ComplexArray:
        """Return a device's long burst, from its burst of one frame; both are shaped (tx, n)."""
        return np.tile(pilots, self.repeats)


def _markers(label: str, beside: ComplexArray) -> ComplexArray:
    """Return rows that lead away from a configuration: patterns of signs, then their negatives."""
    rows = [beside]
    for count in range(len(_HOLDS)):
        fresh = -rows[-1] if count % 2 else signs(f"{label} {count}", len(beside)).astype(complex)
        rows.append(-fresh if np.vdot(rows[-1], fresh).real > 0 else fresh)
    return np.repeat(np.array(rows[1:], np.complex128), _HOLDS, axis=0)


def plan_timetable(
    patterns: ComplexArray,
    frame: Frame,
    sample_rate_hz: float,
    shortest_dwell_s: float,
    uncertainty_s: float,
    settle_s: float = 0.0,
) -> Timetable:
    """Choose the dwell, the markers and the burst's length.

    Args:
        patterns: The configurations to sound, of modulus 1; shape (L, M). Markers are +1 and -1.
        shortest_dwell_s: The least that the controller takes, which includes `settle_s`.
        uncertainty_s: The first row may begin this much before or after `lead_s`.
    """
    if patterns.ndim != 2 or not patterns.size:
        raise ValueError(f"a timed sounding needs patterns of shape (L, M), not {patterns.shape}")
    if frame.block_symbols:
        raise ValueError("a timed sounding needs a frame of pilots alone")
    if not 0 < sample_rate_hz < math.inf:
        raise ValueError(f"the sample rate must be above 0 Hz, not {sample_rate_hz}")
    for name, value in (
        ("dwell", shortest_dwell_s),
        ("uncertainty", uncertainty_s),
        ("settling time", settle_s),
    ):
        if not 0 <= value < math.inf:
            raise ValueError(f"the {name} must be 0 s or more, not {value}")
    sections = frame.sections + max(frame.sections, _SPARE_SECTIONS)
    steady_s = max(sections * frame.period * SYMBOL / sample_rate_hz, settle_s / 3)
    dwell_s = max(settle_s + steady_s, shortest_dwell_s, _HEADROOM * (shortest_dwell_s - settle_s))
    first, last = _markers("first", patterns[0]), _markers("last", patterns[-1])
    codebook = np.concatenate([first[::-1], patterns, last])
    lead_s = uncertainty_s + dwell_s
    total_s = 2 * lead_s + len(codebook) * dwell_s * (1 + RATE_ERROR)
    repeats = math.ceil(total_s * sample_rate_hz / frame.samples) + 2
    return Timetable(frame, sample_rate_hz, codebook, dwell_s, settle_s, lead_s, repeats)
