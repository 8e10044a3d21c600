"""Multi-user acquisition: many transmitters on one reference, of unknown timing, in one capture.

Each sends a sequence of its own. That needs no search over frequency, which for so many sequences
would cost more than a beacon from each.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, RealArray
from ..waveform.frame import OCCUPANCY
from ..waveform.sequences import qpsk
from .detection import peak

LENGTH = 2048
_ANTENNAS = 8
_CLEAR = 1.5  # A peak must be this many times the highest score at any other delay.
_ECHOES = 16


def signature(number: int) -> ComplexArray:
    """Return a transmitter's sequence: like noise of unit power, within the frames' band."""
    inside = np.abs(scipy.fft.fftfreq(LENGTH)) < OCCUPANCY / 2
    spectrum = qpsk(f"signature {number}", LENGTH) * inside * np.float32(OCCUPANCY**-0.5)
    return np.asarray(scipy.fft.ifft(spectrum, norm="ortho"), np.complex64)


def _scores(iq: ComplexArray, numbers: Sequence[int]) -> Iterator[RealArray]:
    """Yield what `detection.match` gives for each sequence, with the capture transformed once."""
    rows = iq[:_ANTENNAS] - iq[:_ANTENNAS].mean(axis=1, keepdims=True)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-30)
    size, lags = scipy.fft.next_fast_len(rows.shape[1]), rows.shape[1] - LENGTH + 1
    energy = np.cumsum(np.pad(np.abs(rows) ** 2, ((0, 0), (1, 0))), axis=1, dtype=np.float64)
    weights = (1 / (energy[:, LENGTH:] - energy[:, :lags] + 1e-9 * LENGTH)).astype(np.float32)
    spectra = scipy.fft.fft(rows, size)
    for number in numbers:
        seen = scipy.fft.ifft(spectra * scipy.fft.fft(signature(number), size).conj())[:, :lags]
        yield np.mean((seen.real**2 + seen.imag**2) * weights, axis=0)


def find_signatures(iq: ComplexArray, numbers: Sequence[int]) -> dict[int, int]:
    """Return the sample at which each transmitter's sequence starts, for those that stand out."""
    found = {}
    for number, score in zip(numbers, _scores(iq, numbers), strict=True):
        if (lag := peak(score, 1, min(len(iq), _ANTENNAS))) is not None:
            elsewhere = np.delete(score, np.s_[max(lag - _ECHOES, 0) : lag + _ECHOES])
            if score[lag] > _CLEAR * elsewhere.max(initial=0):
                found[number] = lag
    return found
