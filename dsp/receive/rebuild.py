"""Rebuilding the payload from decoded updates, to see whether they are what was sent."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import ComplexArray, RealArray
from ..channel.pilot_aided import Tracked
from ..waveform.frame import WIDTH, serialise, spread
from ..waveform.multipath import TERMS
from .combining import diagonal, equaliser, hermitian


@dataclass(frozen=True)
class Rebuilt:
    """How the payload differs from the decoded symbols.

    Attributes:
        residual: Power left after subtracting them all, over what noise and channel error
            explain. None unless every stream was decoded.
        mismatch: For each decoded stream, a lower confidence bound on the mean of
            |sent - decoded|^2, where the symbols have unit power.
    """

    residual: float | None
    mismatch: dict[int, float]


def _by_direction(frame: Tracked, gains: ComplexArray, rest: ComplexArray, count: int) -> RealArray:
    """Bound each mismatch by the power that is left in that stream's own direction."""
    weights, covariance = equaliser(gains, 1e-6)
    power, noise = np.abs(serialise(weights @ rest)[:, :count]) ** 2, diagonal(covariance)
    if frame.frame.wideband:  # One subcarrier in a deep fade would drown all the others.
        trust = 1 / (1 + noise) ** 2
        each = serialise(np.broadcast_to(trust[..., None], (*noise.shape, rest.shape[-1])))
        left = np.average(power, axis=1, weights=each[:, :count].real)
        floor = np.average(noise, axis=(0, 1), weights=trust)
    else:
        left, floor = power.mean(axis=1), noise.mean(axis=(0, 1))
    # The stream's own mismatch aside, what is left leaks in through the error of the channels.
    leak = float(left.sum() * frame.error_var.max())
    return np.asarray(left - floor * (2 + 4 * leak))


def _by_gain(
    frame: Tracked, gains: ComplexArray, sent: ComplexArray, rest: ComplexArray
) -> RealArray:
    """Bound each mismatch by the least-squares change of that stream's gain.

    This needs no more than one antenna, as the decoded symbols tell the streams apart.
    """
    overlap = (hermitian(gains) @ gains).astype(np.complex128)
    gram = (overlap * (sent.conj() @ sent.swapaxes(-1, -2))).sum(axis=(0, 1))
    inverse = np.linalg.pinv(gram, hermitian=True)
    pull = ((hermitian(gains) @ rest) * sent.conj()).sum(axis=(0, 1, 3))
    change = np.abs(inverse @ pull)
    disturbance = max(float(np.mean(np.abs(rest) ** 2)), 1.0)
    by_pilots = frame.error_var / np.mean(np.abs(frame.gains) ** 2, axis=(0, 1, 2))
    if frame.frame.wideband:
        # The channels' errors then vary over the subcarriers, and alike streams can stand in for
        # them.
        # An echo too faint to be told from the pilots' noise errs by up to as much as that noise.
        faint = TERMS / (WIDTH * frame.frame.sections)
        unexplained = rest.size * max(frame.error_var.sum(), faint)
        by_pilots = np.maximum(by_pilots, diagonal(inverse) * unexplained / 2)
    sure = np.maximum(change - 5 * np.sqrt(diagonal(inverse) * disturbance) - np.sqrt(by_pilots), 0)
    if gains.shape[-2] < gains.shape[-1]:
        # Honest updates resemble each other, so a false one drags their gains a little too.
        effect = sure * np.sqrt(diagonal(gram))
        sure[effect < 0.6 * effect.max()] = 0
    return np.asarray(sure**2)


def rebuild(frame: Tracked, amplitudes: RealArray, decoded: Mapping[int, ComplexArray]) -> Rebuilt:
    """Subtract the `decoded` symbols of some streams from a payload frame, and judge the rest."""
    count = len(next(iter(decoded.values())))
    rows = np.stack([decoded.get(s, np.zeros(count, np.complex64)) for s in frame.streams])
    sent = spread(frame.frame, rows) * frame.turn
    gains = frame.gains * amplitudes.astype(np.float32)
    rest = frame.data - gains @ sent
    mismatch, residual = np.zeros(len(rows)), None
    if gains.shape[-2] >= len(rows):
        mismatch = np.maximum(_by_direction(frame, gains, rest, count), 0)
    if all(stream in decoded for stream in frame.streams):
        mismatch = np.maximum(mismatch, _by_gain(frame, gains, sent, rest))
        residual = float(np.mean(np.abs(rest) ** 2) / (1 + frame.error_var.sum()))
    found = zip(frame.streams, mismatch.tolist(), strict=True)
    return Rebuilt(residual, {stream: value for stream, value in found if stream in decoded})
