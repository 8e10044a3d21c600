"""Telling a payload that was sent too strongly from a channel that has changed.

The payload's pilots are set beside another look at the same beams: the estimate before it, or an
audit's pilots after it. More power lengthens one device's channel vector, and nothing else. Ageing
also turns the vectors, and changes the other devices' lengths, so those say how much to allow for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.channel.pilot_aided import Tracked

_CONFIDENCE = 0.99
_MEDIAN_DEVIATION = 0.6745  # Of a standard normal variable.


def _rms(gains: ComplexArray, axes: tuple[int, ...]) -> ComplexArray:
    return np.asarray(np.sqrt(np.mean(np.abs(gains) ** 2, axis=axes)), complex)


class Look(NamedTuple):
    """Some devices' channels through their beams, at one time.

    Attributes:
        vectors: Shape (devices, rx). With echoes each tone has its own phase, so these hold each
            antenna's RMS over the tones.
        error_var: Variance of one entry of each.
    """

    vectors: ComplexArray
    error_var: RealArray

    @classmethod
    def of(cls, frame: Tracked, blocks: slice = slice(None)) -> "Look":
        """Return what a frame's pilots show: the mean direction, at the RMS length."""
        gains = frame.gains[blocks]
        mean = _rms(gains, (0, 1)) if frame.frame.wideband else gains.mean(axis=(0, 1))
        vectors = mean.T * np.sqrt(frame.noise)
        power = frame.noise @ np.mean(np.abs(gains) ** 2, axis=(0, 1))
        stretch = np.sqrt(power) / (np.linalg.norm(vectors, axis=1) + 1e-60)
        return cls(vectors * stretch[:, None], frame.noise.mean() * frame.error_var)

    @classmethod
    def expected(cls, gains: ComplexArray, error_var: RealArray) -> "Look":
        """Return what an estimate (tones, devices, rx) foretells."""
        return cls(gains[0] if len(gains) == 1 else _rms(gains, (0,)), error_var)

    def of_rows(self, rows: list[int]) -> "Look":
        """Return the look at some of the devices."""
        return Look(self.vectors[rows], self.error_var[rows])


class Excess(NamedTuple):
    """Each device's power in the payload, over the most that another look explains.

    Attributes:
        seen: If the channel stood still.
        proven: However it may have aged.
    """

    seen: RealArray
    proven: RealArray


def _ageing(payload: Look, other: Look) -> RealArray:
    """Return how much of each length's change may be the channel's own."""
    count, rx = payload.vectors.shape
    freedom = 2 * (rx - 1) * count + count - 1
    if not freedom:
        return np.full(count, np.inf)
    now, then = (np.linalg.norm(look.vectors, axis=1) + 1e-60 for look in (payload, other))
    # A channel in a fade moves as much as the others do.
    level = np.maximum(then, np.median(then))
    along = np.abs(np.sum(payload.vectors * other.vectors.conj(), axis=1)) / now
    turned = np.mean((then**2 - along**2) / level**2) / (2 * (rx - 1)) if rx > 1 else 0.0
    of_others = np.sort(np.abs(now - then) / level * (1 - np.eye(count)))
    stretched = (of_others[:, min((count + 1) // 2, count - 1)] / _MEDIAN_DEVIATION) ** 2
    known = np.median((payload.error_var + other.error_var) / level**2) / 2
    variance = np.maximum(np.maximum(turned, stretched) - known, 0)
    return np.asarray(stdtrit(freedom, _CONFIDENCE) * np.sqrt(variance) * level)


def excess_power(payload: Look, other: Look) -> Excess:
    """Compare the payload's pilots with another look at the same devices."""
    power = np.linalg.norm(payload.vectors, axis=1) ** 2
    most = np.linalg.norm(other.vectors, axis=1) + 3 * np.sqrt(payload.error_var + other.error_var)
    ratios = power / most**2
    # A change in the receiver's gain moves all devices alike, and accuses none.
    gain = max(1.0, float(np.sort(ratios)[(len(ratios) - 1) // 2]))
    return Excess(ratios / gain, power / (most + _ageing(payload, other)) ** 2 / gain)
