"""Band-limited interpolation, for fractional delays and sample-clock offsets."""

import numpy as np

from ... import njit
from ..arrays import ComplexArray, RealArray

_HALF = 8
_PHASES = 1024


def _kernels() -> RealArray:
    """Return a Kaiser-windowed sinc for each fraction of a sample, shape (phases + 1, taps)."""
    lag = np.arange(1 - _HALF, _HALF + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(6.0 * np.sqrt(1 - (lag / _HALF) ** 2)) / np.i0(6.0)
    return np.asarray(np.sinc(lag) * window, dtype=np.float32)


_KERNELS = _kernels()


@njit(fastmath=True, nogil=True)
def _interpolate(
    plane: RealArray, first: float, step: float, kernels: RealArray, out: RealArray
) -> None:
    """Fill `out` from one real signal that has 2 * _HALF zeros at each end."""
    for i in range(out.size):
        position = first + i * step
        whole = int(np.floor(position))
        left = whole + _HALF + 1
        total = np.float32(0)
        if 0 <= left <= plane.size - 2 * _HALF:
            kernel = kernels[int((position - whole) * _PHASES + 0.5)]
            near = plane[left : left + 2 * _HALF]
            for tap in range(2 * _HALF):
                total += kernel[tap] * near[tap]
        out[i] = total


def resample(samples: ComplexArray, first: float, step: float, count: int) -> ComplexArray:
    """Return x(first + i * step) for i < count, where x is zero outside `samples`.

    The error is below -50 dB for signals within 0.375 of the sample rate either side of DC.

    Args:
        samples: Shape (antennas, n).
    """
    out = np.empty((len(samples), count), np.complex64)
    plane, padded = np.empty(count, np.float32), np.zeros(samples.shape[1] + 4 * _HALF, np.float32)
    for source, target in ((samples.real, out.real), (samples.imag, out.imag)):
        for row, result in zip(source, target, strict=True):
            padded[2 * _HALF : -2 * _HALF] = row
            _interpolate(padded, float(first), float(step), _KERNELS, plane)
            result[:] = plane
    return out
