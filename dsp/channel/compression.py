"""A transmitter's amplifier, measured over the air from one burst of its pilots.

    y = h * (x G(|x|)) + noise

The complex gain G holds AM/AM and AM/PM. It is linear between some amplitudes, and is fitted to
what a linear channel leaves of the pilots. They are known and nearly Gaussian in time, so the fit
finds distortion far below the noise, and takes neither phase noise nor multipath for it. One burst
at full power covers all the amplitudes that a weaker one has.
"""

from functools import cache

import numpy as np
import scipy.fft
import scipy.special

from ..arrays import BoolArray, ComplexArray, RealArray
from ..waveform.frame import CARRIERS, FFT_SIZE, WIDTH, Frame, demodulate, pilot_grid

FRAME = Frame.of_pilots(1, 8)
BACK_OFFS_DB = np.arange(0.0, 20.1, 0.5)

_KNOTS = np.array([0.2, 0.45, 0.75, 1.05, 1.4, 1.8, 2.6])  # In RMS amplitudes; G is 1 below them.
_OVERSAMPLING = 4
_IN_BAND = 0.8  # The share of the distortion that falls on the subcarriers.
_FALSE_ALARM = 1e-5


def _hats(amplitudes: RealArray) -> RealArray:
    """Return how much G at these amplitudes owes to each knot but the first."""
    return np.array([np.interp(amplitudes, _KNOTS, row) for row in np.eye(len(_KNOTS))[1:]])


@cache
def _regressors() -> tuple[ComplexArray, ComplexArray]:
    """Return the pilots (symbols, WIDTH), and what each knot adds to them, over the pilots."""
    sent = pilot_grid(FRAME).reshape(-1, WIDTH)
    bins = np.zeros((len(sent), _OVERSAMPLING * FFT_SIZE), complex)
    bins[:, CARRIERS] = sent
    wave = scipy.fft.ifft(bins)
    hats = _hats(np.abs(wave) / np.sqrt(np.mean(np.abs(wave) ** 2)))
    return sent, scipy.fft.fft(hats * wave)[..., CARRIERS] / sent


@cache
def _moments() -> tuple[RealArray, RealArray]:
    """Return the hats' means and covariances under a Gaussian signal's energy, by back-off."""
    powers = np.arange(0.005, 12, 0.01)
    density = powers * np.exp(-powers) * 0.01
    hats = np.array([_hats(np.sqrt(powers * 10 ** (-db / 10))) for db in BACK_OFFS_DB])
    means = hats @ density
    centred = hats - means[..., None]
    return means, (centred * density) @ centred.swapaxes(1, 2)


def measure_distortion(
    iq: ComplexArray, start: int, hit: BoolArray, thermal: float
) -> tuple[RealArray, float]:
    """Return the distortion over the signal at each of BACK_OFFS_DB, and the burst's SNR.

    The distortion is 0 unless it stands out of the noise. The SNR is that of all antennas together.

    Args:
        iq: A capture (rx, n) of `FRAME`, sent at full power.
        hit: Its OFDM symbols that are not to be used.
        thermal: The noise of a data symbol on one antenna, or 0 to take all that the fit leaves.
    """
    seen = np.empty((len(iq), FRAME.sections, FRAME.pilot_symbols * WIDTH), complex)
    seen[..., FRAME.slots[0]] = demodulate(iq, FRAME, start)[0][:, :, 0]
    seen, added = seen.reshape(len(iq), -1, WIDTH)[:, ~hit], _regressors()[1][:, ~hit]
    turns = np.einsum("rsn,rn->s", seen, seen.mean(axis=1).conj())
    channel = np.mean(seen * np.exp(-1j * np.angle(turns))[:, None], axis=1)
    strength = np.sum(np.abs(channel) ** 2, axis=0) + 1e-60
    combined = np.einsum("rsn,rn->sn", seen, channel.conj()) / strength
    combined *= np.exp(-1j * np.angle(turns))[:, None]

    # Each subcarrier and each symbol has a gain of its own, which says nothing of the amplifier.
    both = np.concatenate([combined[None], added])
    both -= both.mean(axis=1, keepdims=True)
    both -= np.average(both, axis=2, weights=strength, keepdims=True)
    rows = (both * np.sqrt(strength)).reshape(len(both), -1)
    inverse = np.linalg.inv(rows[1:].conj() @ rows[1:].T)
    pull = rows[1:].conj() @ rows[0]
    knots = inverse @ pull
    explained, freedom = np.vdot(pull, knots).real, (len(combined) - 1) * (WIDTH - 1) - len(knots)
    noise = max(np.vdot(rows[0], rows[0]).real - explained, 1e-12 * strength.sum()) / freedom
    snr = float(strength.mean() / (thermal or noise))
    if explained < noise * scipy.special.gammainccinv(len(knots), _FALSE_ALARM):
        return np.zeros(len(BACK_OFFS_DB)), snr

    means, covariances = _moments()
    gains = 1 + (means - means[0]) @ knots
    spread = np.einsum("i,bij,j->b", knots.conj(), covariances, knots).real
    by_chance = noise * np.einsum("bij,ji->b", covariances, inverse).real
    return _IN_BAND * np.maximum(spread - by_chance, 0) / np.abs(gains) ** 2, snr
