"""The radios' filters, which droop and turn towards the band's edge.

With x = f / BAND_EDGE, a link's response is 10^(-droop_db x^2 / 20) exp(-j phase x^3). These are
the first terms of a low-pass filter's, once its gain and its group delay at the carrier are out.
"""

from functools import lru_cache

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray

BAND_EDGE = 0.375
"""Where the outermost subcarriers lie, as a share of the sample rate."""

FILTER_REACH = 8
"""Samples by which one radio's filter spreads a signal, each way."""

_FITTED_TO, _WEIGHT_BEYOND = 0.39, 0.003  # The response must wrap around at half the sample rate.


@lru_cache(maxsize=8)
def _taps(droop_db: float, phase_deg: float) -> RealArray:
    """Return the real filter that has that response, by weighted least squares."""
    frequencies = np.linspace(-0.5, 0.5, 257)
    x, lags = frequencies / BAND_EDGE, np.arange(-FILTER_REACH, FILTER_REACH + 1)
    wanted = 10 ** (-droop_db * x**2 / 20) * np.exp(-1j * np.radians(phase_deg) * x**3)
    weights = np.where(np.abs(frequencies) <= _FITTED_TO, 1, _WEIGHT_BEYOND)
    responses = weights[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, lags))
    return np.asarray(np.linalg.lstsq(responses, weights * wanted, rcond=None)[0].real, np.float32)


def radio_filter(samples: ComplexArray, droop_db: float, phase_deg: float) -> ComplexArray:
    """Pass (antennas, n) samples through one end's half of a link's droop and phase.

    The result has FILTER_REACH more samples at each end, so filtered buffers add up to the
    filtered stream.
    """
    taps = _taps(droop_db / 2, phase_deg / 2)
    return np.array([np.convolve(row, taps) for row in samples], np.complex64)
