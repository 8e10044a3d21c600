"""What the base station expects of a payload, from its estimate and the beams that it chose."""

from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.channel.pilot_aided import Tracked
from ...dsp.receive.combining import diagonal, equaliser
from ...dsp.sync.phase_tracking import mean_wander
from ...dsp.waveform.multipath import path
from ...firmware_ris import Panel
from ...optimizer import scoring
from ..config import Config
from ..config.uplink import INVERTING
from ..messages.records import Uplink
from .estimating import basis_of
from .planning import as_designed_for, problem_from


@dataclass(frozen=True)
class Expectation:
    """Each array has a first axis of tones, and a flat channel has one.

    Attributes:
        gains: The channels through the beams, shape (tones, devices, rx).
        b: The design's combiner, shape (tones, rx).
        error: The variance of one entry of `gains`, as a mean over tones; shape (devices,).
        mse: The predicted MSE, as a mean over tones.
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
    """Return what steered oscillators add to the MSE, by wandering from where they were foretold.

    The tracked combiner leaves of a device's phase error what its equaliser leaves of its symbols.
    """
    ahead, probes, pieces = uplink.forecast, uplink.probes, uplink.payload.pieces
    if ahead is None or ahead.walk is None or probes is None or pieces is None:
        return 0.0
    if tracked:
        left = diagonal(equaliser(gains.swapaxes(1, 2) / np.sqrt(ahead.noise))[1])
    else:
        left = np.abs(np.einsum("nr,nkr->nk", b.conj(), gains)) ** 2
    variance = ahead.walk * mean_wander(probes.times + probes.frame.samples / 2, pieces)
    return float(left.mean(axis=0) @ (1 - np.exp(-variance)))


def expectation(uplink: Uplink, panel: Panel, config: Config) -> Expectation:
    """Return what the latest estimate foretells: the probes' if there were any."""
    if (ahead := uplink.forecast) is None:
        estimates, values = (
            [uplink.estimate],
            basis_of(config, panel).values(uplink.beams.reflection),
        )
    else:
        estimates, values = [ahead.estimate(n) for n in range(len(ahead.H))], np.zeros(0, complex)
    beams = uplink.beams.a.astype(complex).reshape(len(uplink.beams.a), len(estimates), -1)
    reflection, rows = values.astype(complex), []
    for tone, (estimate, a) in enumerate(zip(estimates, beams.swapaxes(0, 1), strict=True)):
        problem = problem_from(estimate, config.design)
        gains = scoring.channels(problem, a, reflection)
        if config.payload.scheme in INVERTING:
            b, sends = np.atleast_2d(uplink.beams.b)[tone], uplink.declared.amplitudes > 0
            mse = scoring.mse(problem, a * sends[:, None], b, reflection) - int(np.sum(~sends))
        else:
            b = scoring.combiner(as_designed_for(problem, config.design), a, reflection)
            mse = scoring.mse(problem, a, b, reflection)
        rows.append((gains, b, scoring.error_power(problem, a, reflection), mse))
    gains, b, errors, mses = map(np.array, zip(*rows, strict=True))
    drift = _drift_mse(uplink, gains, b, config.receiver.combiner == "tracked")
    return Expectation(gains, b, errors.mean(axis=0), float(mses.mean()) + drift)
