"""How clearly each device's pilots stand out of the noise, when they hardly do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from ..arrays import BoolArray, ComplexArray, RealArray
from ..sync.detection import FrameError, find_frame, scores
from ..waveform.frame import WIDTH, Frame, antenna_streams, demodulate
from .pilot_aided import fit_pilots

_FALSE_ALARM = 1e-4


class PilotSnrs(NamedTuple):
    """Each device's SNR in one entry of a burst's channel estimate.

    Attributes:
        heard: Whether it stands out of the noise. Otherwise its SNR is only an upper bound.
    """

    snrs: RealArray
    heard: BoolArray


def pilot_snrs(iq: ComplexArray, frame: Frame, devices: Sequence[int], tx: int) -> PilotSnrs:
    """Measure captures (bursts, rx, n) of a frame of pilots, which starts at one place in all."""
    streams, rows = antenna_streams(devices, tx), iq.reshape(-1, iq.shape[2])
    try:
        start = find_frame(rows, frame, streams)
    except FrameError:
        score = scores(rows, frame, streams, 0)
        most = frame.sections * max(score.max() - 1 + 2 * score.std(), 1e-3)
        return PilotSnrs(np.full(len(devices), most), np.zeros(len(devices), bool))
    fit, noise = fit_pilots(demodulate(rows, frame, start)[0], frame)
    fit = fit[frame.rows(streams), ..., : None if frame.wideband else 1].astype(complex)
    variance = noise.mean(axis=(0, 2)) / (frame.sections * frame.pilot_symbols * WIDTH)
    energy = np.sum(np.abs(fit.mean(axis=2)) ** 2, axis=2) / (variance + 1e-70)
    terms, entries = fit.shape[-1], tx * len(rows)
    snrs = energy.reshape(len(devices), -1).mean(axis=1) - terms
    chance = scipy.special.gammainccinv(terms * entries, _FALSE_ALARM) / entries - terms
    return PilotSnrs(np.maximum(snrs, chance), snrs > chance)
