"""How bursts and captures sit within a converter's range."""

import numpy as np

from ..dsp.arrays import ComplexArray

BACK_OFF = 0.25
"""The DAC amplitude of a unit-power burst: 12 dB down, which leaves room for OFDM's peaks."""


def peak_of(samples: ComplexArray) -> float:
    """Return the largest magnitude of I or Q."""
    return float(max(np.abs(samples.real).max(initial=0), np.abs(samples.imag).max(initial=0)))
