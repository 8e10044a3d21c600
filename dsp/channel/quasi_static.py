"""The quasi-static part of a device's channel, tracked from a few configurations in each round.

Under configuration l, at time t, pilots show

    y = exp(j phi) (u_l + d(t) + s)

u_l is what the panel's steady paths give, and is what is learnt. The direct path d(t) moves
smoothly. s is noise, and the panel's moving paths, which a new configuration each time makes white.
phi is new whenever the oscillators restart. The configurations are orthogonal, so an average for
each one does the work of a Kalman filter over the elements, without its matrix.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, IntArray, RealArray
from ..waveform.multipath import BASIS, best_delay, path

_MOST_VISITS = 16.0  # Older ones are forgotten, as even what is slow does change.
_ADAPTATION = 0.3
_SURPRISE = 2.5  # An error this many times the usual one is a change, and not chance.
_LOST = 0.7  # When less than this share of the known paths still shows, they are begun anew.
_MOVING_SHARE = 0.1  # Of the panel's power, in a room that moves, until a second round shows it.


@dataclass(frozen=True)
class QuasiStaticChannel:
    """One device's channel. An entry is (rx, tx), or (rx, tx, TERMS) if there is multipath.

    Attributes:
        panel: u_l, shape (L, *entry).
        error: The error variance of each u_l, shape (L,).
        scatter: The variance of s.
        direct: The mean of d over the rounds.
        latest: d at the end of the last sounding.
        wander: The variance of d about its mean.
        rounds: How many rounds went into it.
        moved: It was begun anew, because what had been learnt no longer held.
    """

    panel: ComplexArray
    error: RealArray
    scatter: float
    direct: ComplexArray
    latest: ComplexArray
    wander: float
    rounds: int = 1
    moved: bool = False

    def channels(self, kept: float) -> ComplexArray:
        """Return each configuration's channel, once d's correlation has fallen to `kept`."""
        return np.asarray(self.panel + self.direct + kept * (self.latest - self.direct))

    def mixed(self, matrix: ComplexArray) -> "QuasiStaticChannel":
        """Return the channel as it is behind a matrix (rx, rx) over the receive antennas."""
        power = float(np.sum(np.abs(matrix) ** 2)) / len(matrix)
        return replace(
            self,
            panel=np.einsum("qr,lr...->lq...", matrix, self.panel),
            error=self.error * power,
            scatter=self.scatter * power,
            direct=np.tensordot(matrix, self.direct, 1),
            latest=np.tensordot(matrix, self.latest, 1),
            wander=self.wander * power,
        )

    def direct_variance(self, kept: float) -> float:
        """Return the error variance of the direct path in `channels`."""
        return self.wander * (1 - kept**2 + (1 - kept) ** 2 / min(self.rounds, _MOST_VISITS))


def _power(values: ComplexArray) -> float:
    return float(np.mean(np.abs(values) ** 2))


def _white_gains(modes: ComplexArray) -> tuple[RealArray, float]:
    """Fit a white floor under a low-pass bump to the cosine modes of a series (n, *entry).

    Return the Wiener gain that keeps the white part of each mode, and the floor. The mean is all
    counted as bump. The bump is taken only as far as the likelihood clearly asks for it.
    """
    count = len(modes)
    power = np.mean(np.abs(modes[1:].reshape(count - 1, -1)) ** 2, axis=1) + 1e-300
    edges = np.geomspace(0.5, max(count / 2, 1), 16)[:, None, None]
    heights = np.r_[0, np.geomspace(1, 1e7, 22)][:, None]
    shapes = (1 + heights / (1 + (np.arange(1, count) / edges) ** 6)).reshape(-1, count - 1)
    floors = np.mean(power / shapes, axis=1)
    misfit = (count - 1) * np.log(floors) + np.log(shapes).sum(axis=1)
    best = int(np.argmin(np.prod(modes.shape[1:3]) * misfit + 4.0 * (shapes[:, 0] > 1)))
    return np.r_[0, 1 / shapes[best]], float(floors[best])


def _filtered(series: ComplexArray, gains: RealArray) -> ComplexArray:
    modes = scipy.fft.dct(series, axis=0, norm="ortho")
    return np.asarray(scipy.fft.idct((modes.T * gains).T, axis=0, norm="ortho"))


def _split(series: ComplexArray) -> tuple[ComplexArray, RealArray, float]:
    """Return a series' white part, the gains that gave it, and that part's variance."""
    gains, floor = _white_gains(scipy.fft.dct(series, axis=0, norm="ortho"))
    return _filtered(series, gains), gains, floor


def begin(seen: ComplexArray, rows: IntArray, variance: float) -> QuasiStaticChannel:
    """Return what one sounding of every configuration shows.

    Args:
        seen: The channels in the order of time, shape (L, *entry).
        rows: The configuration of each.
        variance: Of the noise in one entry of `seen`.
    """
    white, gains, floor = _split(seen)
    direct, kept = seen - white, float(gains[1:].mean())
    wander = _power(direct - direct.mean(axis=0))
    scatter = variance + _MOVING_SHARE * max(floor - variance, 0) * (kept < 1)
    error = np.full(len(rows), kept * scatter + (1 - kept) * floor)
    return QuasiStaticChannel(
        white[np.argsort(rows)], error, scatter, direct.mean(axis=0), direct[-1], wander
    )


def _turned(seen: ComplexArray, known: ComplexArray, gains: RealArray) -> ComplexArray:
    """Undo the phase, and with multipath the delay, by which `seen` differs from `known`.

    One oscillator serves all of a radio's antennas, unless they clearly turn apart.
    """
    probe = _filtered(known, gains).conj()
    if seen.ndim == 4:
        overlap = ((probe @ BASIS) * (seen @ BASIS)).sum(axis=0).reshape(-1, BASIS.shape[1])
        seen = ((seen @ BASIS) * path(-best_delay(overlap))) @ BASIS.T
    pull = (probe * seen).reshape(*seen.shape[:3], -1).sum(axis=(0, 3))
    weight = np.abs(probe * known).reshape(*seen.shape[:3], -1).sum(axis=(0, 3))
    tail = (None,) * (seen.ndim - 3)
    turns = [np.full(pull.shape, np.angle(pull.sum())), np.angle(pull)]
    common, apart = (seen * np.exp(-1j * turn)[(..., *tail)] for turn in turns)
    left = _power(_filtered(apart - known, gains**0.5))
    gained = 2 * (np.abs(pull).sum() - np.abs(pull.sum())) * bool(weight.all())
    return np.asarray(apart if gained > (pull.size + 12) * left else common)


def _is_lost(
    turned: ComplexArray, known: ComplexArray, gains: RealArray, tracked: QuasiStaticChannel
) -> bool:
    """Return whether the paths that were learnt have clearly faded from what is seen."""
    probe, doubt = _filtered(known, gains), float(tracked.error.mean())
    energy = np.vdot(probe, known).real - doubt * gains.sum() * known[0].size
    lack = energy - np.vdot(probe, turned).real
    chance = np.vdot(probe, probe).real * _SURPRISE * (doubt + tracked.scatter) / 2
    return bool(energy > 0 and lack > (1 - _LOST) * energy and lack**2 > 9 * chance)


def revisit(
    tracked: QuasiStaticChannel, seen: ComplexArray, rows: IntArray, variance: float
) -> QuasiStaticChannel | None:
    """Return what is known after a sounding of some rows; None if the device or panel was moved."""
    known, gains = tracked.panel[rows], np.r_[0, np.ones(len(rows) - 1)]
    for _ in range(2):  # The direct path's motion and the phase each disturb the other's fit.
        turned = _turned(seen, known, gains)
        white, gains, floor = _split(turned - known)
    error, scatter = tracked.error, tracked.scatter
    usual = float(error[rows].mean()) + scatter
    change = floor - usual if floor > _SURPRISE * usual else 0.0
    # A channel that is lost again at once has little that is steady, and sounding will not help.
    restless = tracked.moved and tracked.rounds == 1
    if change and not restless and _is_lost(turned, known, gains, tracked):
        return None
    if tracked.rounds == 1:  # The first round could only guess how much of the panel's power moves.
        ratio, change = floor / usual, 0.0
    else:
        ratio = min(floor / usual, 2 * _SURPRISE) ** max(1 / tracked.rounds, _ADAPTATION)
    ratio = max(ratio, variance / scatter)
    scatter = ratio * scatter
    error = np.maximum(
        ratio * error + max(change - (ratio - 1) * usual, 0) * bool(change), scatter / _MOST_VISITS
    )
    gain = error[rows] / (error[rows] + scatter)
    panel = tracked.panel.copy()
    panel[rows] += (white.T * gain).T
    error[rows] *= 1 - gain * gains.mean()

    direct, weight = turned - known - white, 1 / min(tracked.rounds + 1, _MOST_VISITS)
    strayed = _power(direct - tracked.direct) * (1 - weight)
    return replace(
        tracked,
        panel=panel,
        error=error,
        scatter=scatter,
        direct=tracked.direct + weight * (direct.mean(axis=0) - tracked.direct),
        latest=direct[-1],
        wander=tracked.wander + max(2 * weight, _ADAPTATION) * (strayed - tracked.wander),
        rounds=tracked.rounds + 1,
    )
