"""What the base station expects of a payload, from its estimate and the precoders that it chose."""

from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray, RealArray
from ....dsp.channel.pilot_aided import Tracked
from ....dsp.receive.combining import diagonal, equaliser
from ....dsp.sync.phase_tracking import mean_wander
from ....dsp.waveform.multipath import path
from ....optimizer import scoring
from ...config.uplink import DesignSettings
from ...messages.records import Uplink
from ..design.problem import as_designed_for, problem_from
from ..link.ris import Basis


@dataclass(frozen=True)
class Expectation:
    """Each array has a first axis of subcarriers, and a flat channel has one.

    Attributes:
        gains: The channels through the precoders, shape (subcarriers, devices, rx).
        b: The design's combiner, shape (subcarriers, rx).
        error: The variance of one entry of `gains`, as a mean over subcarriers; shape (devices,).
        mse: The predicted MSE, as a mean over subcarriers.
    """

    gains: ComplexArray
    b: ComplexArray
    error: RealArray
    mse: float

    def combiner(self, frame: Tracked) -> ComplexArray:
        """Return b for a frame, whose delays may count from another sample than the estimate's."""
        if len(self.b) == 1:
            return np.asarray(self.b[0])
        return np.asarray(self.b * path(frame.lag(self.gains))[:, None])


def _drift_mse(uplink: Uplink, gains: ComplexArray, b: ComplexArray, tracked: bool) -> float:
    """Return what steered oscillators add to the MSE, by wandering from where they were predicted.

    The tracked combiner leaves of a device's phase error what its equaliser leaves of its symbols.
    """
    ahead, probes, segments = uplink.forecast, uplink.probes, uplink.payload.pieces
    if ahead is None or ahead.walk is None or probes is None or segments is None:
        return 0.0
    if tracked:
        left = diagonal(equaliser(gains.swapaxes(1, 2) / np.sqrt(ahead.noise))[1])
    else:
        left = np.abs(np.einsum("nr,nkr->nk", b.conj(), gains)) ** 2
    variance = ahead.walk * mean_wander(probes.times + probes.frame.samples / 2, segments)
    return float(left.mean(axis=0) @ (1 - np.exp(-variance)))


def expectation(
    uplink: Uplink,
    basis: Basis,
    settings: DesignSettings,
    follows_pilots: bool = False,
    inverting: bool = False,
) -> Expectation:
    """Return what the latest estimate predicts: the probes' if there were any.

    Args:
        follows_pilots: The combiner is solved again from the payload's pilots.
        inverting: The scheme has chosen the combiner, and may have silenced some devices.
    """
    sent, sends = uplink.design, uplink.declared.amplitudes > 0
    if (ahead := uplink.forecast) is None:
        assert uplink.estimate is not None
        estimates, reflection = [uplink.estimate], basis.values(sent.reflection).astype(complex)
    else:
        estimates = [ahead.estimate(n) for n in range(len(ahead.H))]
        reflection = np.zeros(0, complex)
    precoders, rows = sent.a.astype(complex).reshape(len(sent.a), len(estimates), -1), []
    for n, (estimate, a) in enumerate(zip(estimates, precoders.swapaxes(0, 1), strict=True)):
        problem = problem_from(estimate, settings)
        gains = scoring.channels(problem, a, reflection)
        if inverting:
            b = np.atleast_2d(sent.b)[n]
            mse = scoring.mse(problem, a * sends[:, None], b, reflection) - int(np.sum(~sends))
        else:
            b = scoring.combiner(as_designed_for(problem, settings), a, reflection)
            mse = scoring.mse(problem, a, b, reflection)
        rows.append((gains, b, scoring.error_power(problem, a, reflection), mse))
    gains, b, errors, mses = map(np.array, zip(*rows, strict=True))
    drift = _drift_mse(uplink, gains, b, follows_pilots)
    return Expectation(gains, b, errors.mean(axis=0), float(mses.mean()) + drift)
