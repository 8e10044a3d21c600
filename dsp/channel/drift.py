"""Removing the oscillators' drift between sounding bursts.

The direct path can be 50 dB above one element, so a drift of one degree would bury that element.
"""

import numpy as np
import scipy.fft

from ..arrays import BoolArray, ComplexArray, RealArray
from .sounding import Observed


def _smooth(wander: RealArray, jitter: float) -> tuple[RealArray, float]:
    """Fit a random walk plus white phase noise, by maximum likelihood.

    Return the walk, and the mean square error of a phase that is interpolated from it.

    Args:
        jitter: The part of the white noise that is only the error of measuring `wander`.
    """
    count = len(wander)
    modes = scipy.fft.dct(wander, norm="ortho")
    walk_shape = 1 / (2 - 2 * np.cos(np.pi * np.arange(1, count) / count))
    ratios = np.logspace(-4, 3, 29)[:, None]  # The walk's variance a step, over the white noise's.
    shapes = 1 + ratios * walk_shape
    levels = np.mean(modes[1:] ** 2 / shapes, axis=1) + 1e-30
    best = int(np.argmin(np.log(levels) + np.log(shapes).mean(axis=1)))
    white, walk = levels[best], levels[best] * ratios[best, 0]
    weights = np.r_[1, 1 - 1 / shapes[best]]
    error = max(white - jitter, 0) + walk / 6 + max(white, jitter) * weights.mean() * 2 / 3
    return scipy.fft.idct(modes * weights, norm="ortho"), float(error)


def _from_references(
    references: ComplexArray, at: RealArray, times: RealArray, variance: float
) -> tuple[RealArray, float]:
    """Return one device's phase at `times` and its mean square error, from (count, entries)."""
    direction = np.linalg.svd(references, full_matrices=False)[2][0]
    seen = references @ direction.conj()
    jitter = variance / (2 * float(np.mean(np.abs(seen) ** 2)) + 1e-60)
    phase = np.unwrap(np.angle(seen))
    if jitter > 0.1 or phase.var() < jitter * (1 + 3 * np.sqrt(2 / len(at))):
        return np.zeros(len(times)), 0.0
    line = np.polyfit(at, phase, 1)
    walk, error = _smooth(phase - np.polyval(line, at), jitter)
    return np.polyval(line, times) + np.interp(times, at, walk) - phase.mean(), error


def _from_each_burst(channels: ComplexArray, error: float) -> tuple[RealArray, float]:
    """Use a strong direct path as a reference in every burst of (bursts, entries).

    The RIS and the noise move a burst's channel as much along its mean as across it, while drift
    only turns it. So the spread along the mean says how far each burst's own phase can be trusted.
    """
    mean = channels.mean(axis=0)
    along = channels @ mean.conj() / (np.vdot(mean, mean).real + 1e-60)
    spread = float(along.real.var())
    weight = error / (error + spread) if spread < 0.1 and error else 0.0
    return weight * np.angle(along), (1 - weight) * error


def remove_drift(observed: Observed, times: RealArray, reference: BoolArray) -> Observed:
    """Turn each device's channels back by its drift, as the recurring reference bursts show it.

    What drift and ageing leave behind is added to the variance.
    """
    count = int(reference.sum())
    if count < 3 or reference.all():
        return observed
    times = (times - times[0]) / (times[-1] - times[0])
    shape, variance, extra = observed.channels.shape, observed.variance, 0.0
    channels = observed.channels.reshape(*shape[:2], -1).copy()
    for own in channels.swapaxes(0, 1):
        phase, error = _from_references(own[reference], times[reference], times, variance)
        own *= np.exp(-1j * phase)[:, None]
        phase, error = _from_each_burst(own, error)
        own *= np.exp(-1j * phase)[:, None]
        extra += error * float(np.mean(np.abs(own) ** 2)) / shape[1]
    repeats = channels[reference]
    overlap = np.sum(repeats * repeats.mean(axis=0).conj(), axis=-1, keepdims=True)
    scatter = float((repeats * np.exp(-1j * np.angle(overlap))).var(axis=0, ddof=1).mean())
    aged = scatter > variance * (1 + 3 / np.sqrt((count - 1) * channels[0].size))
    return Observed(
        channels.reshape(shape), (scatter if aged else variance) + extra, observed.noise
    )
