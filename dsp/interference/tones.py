"""Cancelling tones: another user's carrier, or the LO leak of a transmitter whose carrier is off.

    y[n] = signal[n] + sum_i a_i[n] exp(j phi_i[n]) + noise[n]

Each envelope a_i, one for each antenna, is a smoothing spline that is fitted by weighted least
squares. Silent samples show a tone best. So does the difference between an OFDM symbol's cyclic
prefix and its end, in which the signal cancels and a tone between two subcarriers does not. The
other samples count for little, as the signal is noise to a tone.

Frequencies are in cycles a sample. A capture is worked on in blocks of one OFDM symbol.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import BoolArray, ComplexArray, RealArray
from ..waveform.frame import FFT_SIZE, SYMBOL
from .packets import INNER_PREFIX, prefix_differences

MOST_TONES = 24

_FALSE_ALARM = 1e-6
_FAINT = 0.03  # Of one antenna's noise. A tone with less on all together is left alone.
_SMOOTHING = (100.0, 25.0, 8.0, 2.5, 0.8)  # The spline's reach, in blocks.
_LONGEST_SEARCH = 52  # Blocks.
_CHUNK = 2048  # Blocks whose carriers are held at once.
# A wandering tone is followed in windows of 4 blocks, on a grid of 1/2048 cycles a sample.
_DECIMATION, _GRID, _REACH, _STEP = 8, 256, 64, 4


class Tone(NamedTuple):
    """A tone's frequency at the end of a capture, and its power over the noise's."""

    frequency: float
    level: float


def _power(values: ComplexArray) -> RealArray:
    """Return the mean power of each block of (rx, blocks, samples)."""
    return np.asarray((values.real**2 + values.imag**2).mean(axis=(0, 2)), float)


class _Weights(NamedTuple):
    """For each block, the inverse variance of its samples and of its prefix's differences."""

    direct: RealArray
    prefix: RealArray
    noise: float


@dataclass(frozen=True)
class _Fit:
    """Some tones, and what they leave of a capture.

    Attributes:
        frequencies: Of each tone's carrier in each block, shape (tones, blocks).
        envelopes: Shape (blocks, tones, rx).
        rest: Shape (rx, blocks, SYMBOL).
        smoothing: The spline's reach.
        freedom: How many complex numbers the envelopes stand for.
    """

    frequencies: RealArray
    envelopes: ComplexArray
    rest: ComplexArray
    smoothing: float
    freedom: float

    def turning(self) -> RealArray:
        """Return the frequency that each envelope still has, shape (tones, blocks)."""
        steps = np.sum(self.envelopes[1:] * self.envelopes[:-1].conj(), axis=2).T
        reach = 2 * self.smoothing
        smooth = scipy.ndimage.gaussian_filter1d(steps, reach, axis=1, mode="nearest")
        turns: RealArray = np.pad(np.angle(smooth), ((0, 0), (1, 0)), "edge") / (2 * np.pi)
        return turns / SYMBOL


def _carriers(frequencies: RealArray, blocks: slice) -> ComplexArray:
    """Return exp(j phi) in some blocks, shape (blocks, tones, SYMBOL)."""
    cycles = SYMBOL * (np.cumsum(frequencies, axis=1) - frequencies)[:, blocks] % 1
    within = frequencies[:, blocks, None].astype(np.float32) * np.arange(SYMBOL, dtype=np.float32)
    angle = (np.float32(2 * np.pi) * (cycles[..., None].astype(np.float32) + within)).swapaxes(0, 1)
    carriers = np.empty(angle.shape, np.complex64)
    carriers.real, carriers.imag = np.cos(angle), np.sin(angle)
    return carriers


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


def _spline(gram: ComplexArray, pull: ComplexArray, stiffness: float) -> ComplexArray:
    """Solve each block's normal equations, with a penalty on the envelopes' second differences."""
    count, tones, _ = gram.shape
    bands = np.zeros((2 * tones + 1, count, tones), complex)
    for below in range(tones):
        bands[below, :, : tones - below] = np.diagonal(gram, -below, 1, 2)
    inner = np.ones(count - 2)
    bands[0] += stiffness * (np.convolve(inner, [1, 4, 1])[:, None] + 1e-13)
    bands[tones, :-1] += stiffness * np.convolve(inner, [-2, -2])[:, None]
    bands[2 * tones, :-2] += stiffness
    solved = scipy.linalg.solveh_banded(
        bands.reshape(len(bands), -1), pull.reshape(count * tones, -1), lower=True
    )
    return np.asarray(solved.reshape(pull.shape))


def _waveform(frequencies: RealArray, envelopes: ComplexArray) -> ComplexArray:
    """Return the sum of some tones, shape (rx, blocks, SYMBOL)."""
    from_middle = (np.arange(SYMBOL, dtype=np.float32) - (SYMBOL - 1) / 2) / SYMBOL
    level, slope = (
        one.astype(np.complex64).swapaxes(1, 2)
        for one in (envelopes, np.gradient(envelopes, axis=0))
    )
    parts = []
    for blocks in _chunks(len(envelopes)):
        carriers = _carriers(frequencies, blocks)
        parts.append(level[blocks] @ carriers + (slope[blocks] @ carriers) * from_middle)
    return np.concatenate(parts).swapaxes(0, 1)


@dataclass(frozen=True)
class _Blocks:
    """A capture (rx, blocks, SYMBOL), and which blocks are OFDM symbols, and not padded."""

    samples: ComplexArray
    symbols: BoolArray
    whole: BoolArray
    noise: float | None

    def weights(self, rest: ComplexArray) -> _Weights:
        """Weigh each block by the power that a fit leaves in it, so a packet hardly counts."""
        power, prefix = _power(rest), np.zeros(len(self.symbols))
        noise = self.noise or float(np.quantile(power[self.whole & ~self.symbols], 0.25))
        noise = max(noise, 1e-9 * float(power.max()), 1e-35)
        if self.symbols.any():
            left = _power(prefix_differences(rest[:, self.symbols]))
            least = max(float(np.quantile(left, 0.4)), 2 * noise)
            prefix[self.symbols] = 1 / np.maximum(left, least)
        return _Weights(self.whole / np.maximum(power, noise), prefix, noise)

    def fit(self, frequencies: RealArray, weights: _Weights) -> _Fit:
        """Fit the envelopes on these carriers, as smoothly as Akaike's criterion allows."""
        grams, pulls = [], []
        for blocks in _chunks(len(self.symbols)):
            carriers, seen = _carriers(frequencies, blocks), self.samples[:, blocks].swapaxes(0, 1)
            both = np.concatenate([carriers, seen], axis=1)
            sums = sum(
                (rows[:, : len(frequencies)].conj() @ rows.swapaxes(1, 2)).astype(complex)
                * weight[blocks, None, None]
                for rows, weight in (
                    (both, weights.direct),
                    (prefix_differences(both), weights.prefix),
                )
            )
            gram, pull = np.split(sums, [len(frequencies)], axis=2)
            grams.append(gram * (1 + 1e-4 * np.eye(len(frequencies))))  # Two tones may coincide.
            pulls.append(pull)
        gram, pull = np.concatenate(grams), np.concatenate(pulls)
        known, best = np.diagonal(gram, axis1=1, axis2=2).real, None
        for smoothing in _SMOOTHING:
            stiffness = 8 / weights.noise * smoothing**4
            envelopes = _spline(gram, pull, stiffness)
            freedom = np.minimum((known / stiffness) ** 0.25 / 8**0.5, 1).sum() * pull.shape[2]
            cost = np.vdot(envelopes, gram @ envelopes - 2 * pull).real + 3 * freedom
            if best is None or cost < best[0]:
                best = cost, envelopes, smoothing, float(freedom)
        assert best is not None
        rest = self.samples - _waveform(frequencies, best[1])
        return _Fit(frequencies, best[1], rest, *best[2:])

    def settled(self, frequencies: RealArray, rest: ComplexArray) -> _Fit:
        """Fit twice: the first fit improves the weights and the carriers for the second."""
        first = self.fit(frequencies, self.weights(rest))
        return self.fit(frequencies + first.turning(), self.weights(first.rest))

    def cost(self, fit: _Fit, weights: _Weights) -> float:
        """Return the criterion by which two fits are compared."""
        differences = prefix_differences(fit.rest)
        left = SYMBOL * weights.direct @ _power(fit.rest)
        left += differences.shape[2] * weights.prefix @ _power(differences)
        return float(len(fit.rest) * left + 3 * fit.freedom)

    def followed(self, fit: _Fit, tone: int) -> RealArray:
        """Return the frequencies with one tone's along the likeliest ridge of its spectrogram."""
        weights, count = self.weights(fit.rest), len(self.symbols)
        own = fit.rest + _waveform(fit.frequencies[[tone]], fit.envelopes[:, [tone]])
        weighted = own * weights.direct[:, None]
        differences = prefix_differences(own) * weights.prefix[:, None]
        weighted[..., INNER_PREFIX] += differences
        weighted[..., FFT_SIZE:][..., INNER_PREFIX] -= differences
        centre = float(np.median(fit.frequencies[tone]))
        weighted *= _carriers(np.full((1, count), centre), slice(None))[:, 0].conj()
        slow = weighted.reshape(len(own), count, -1, _DECIMATION).sum(axis=3)

        def windows(values: ComplexArray | RealArray) -> ComplexArray:
            padded = np.pad(values, ((0, 0), (2, 2), (0, 0)))
            return sliding_window_view(padded, 4, axis=1)[:, ::2].swapaxes(2, 3)

        bins = np.arange(-_REACH, _REACH + 1)
        tried = centre + bins / (_GRID * _DECIMATION)
        spectra = scipy.fft.fft(windows(slow).reshape(len(own), -1, 4 * slow.shape[2]), _GRID)
        direct, prefix = windows(np.array(weights[:2])[..., None]).real.sum(axis=2)
        seen = differences.shape[2] * 4 * np.sin(np.pi * tried * FFT_SIZE) ** 2
        score = np.sum(np.abs(spectra[..., bins]) ** 2, axis=0) / (SYMBOL * direct + prefix * seen)
        ridge = scipy.ndimage.gaussian_filter1d(tried[_ridge(score)], 1.0, mode="nearest")
        frequencies = fit.frequencies.copy()
        frequencies[tone] = np.interp(np.arange(count) + 0.5, 2 * np.arange(len(ridge)), ridge)
        return frequencies


def _ridge(score: RealArray) -> list[int]:
    """Return the path through (times, bins) with the most score, less its squared steps."""
    steps, total, choices = np.arange(-_STEP, _STEP + 1), score[0], []
    padded = np.full(score.shape[1] + 2 * _STEP, -np.inf)
    options = sliding_window_view(padded, len(steps))
    for row in score[1:]:
        padded[_STEP:-_STEP] = total
        reached = options - 2 * steps**2
        choices.append(steps[reached.argmax(axis=1)])
        total = row + reached.max(axis=1)
    path = [int(total.argmax())]
    for choice in reversed(choices):
        path.append(path[-1] + int(choice[path[-1]]))
    return path[::-1]


def _strongest_line(rest: ComplexArray) -> float | None:
    """Return the frequency of a line that stands out of silent blocks (rx, blocks, SYMBOL).

    It must do so in both halves of them, as a narrowband packet is no tone.
    """
    power = _power(rest)
    weights = 1 / np.maximum(power, np.quantile(power, 0.25) + 1e-35)
    rows = (rest * (weights / weights.max())[:, None]).reshape(len(rest), -1)
    length = rows.shape[1] // 2
    halves = rows[:, : 2 * length].reshape(len(rest), 2, length) * np.hanning(length)
    halves /= halves.std(axis=(0, 2), keepdims=True) + 1e-30
    size = scipy.fft.next_fast_len(4 * length)
    spectra = np.sum(np.abs(scipy.fft.fft(halves, size)) ** 2, axis=0)
    # A tone may wander by a sixth of a subcarrier from one half to the other.
    reach = 2 * (size // (6 * FFT_SIZE)) + 1
    both = np.minimum(scipy.ndimage.maximum_filter1d(spectra[0], reach, mode="wrap"), spectra[1])
    best = int(both.argmax())
    around = max(size // FFT_SIZE, 32)
    floor = np.median(spectra.take(range(best - around, best + around), axis=1, mode="wrap"))
    bounds = scipy.special.gammainccinv(len(rest), [0.5, (_FALSE_ALARM / size / reach) ** 0.5])
    # A floor that is taken from few bins is itself uncertain.
    if both[best] <= floor * bounds[1] / bounds[0] * 1.5 or both[best] < _FAINT * length**2 / 4:
        return None
    return float(scipy.fft.fftfreq(size)[best])


def cancel_tones(
    iq: ComplexArray,
    silent: int,
    known: Sequence[float] = (),
    symbols: range = range(0),
    noise: float | None = None,
) -> tuple[ComplexArray, list[Tone]]:
    """Return a capture without its tones, and the tones. A DC offset alone is left as it is.

    Args:
        iq: Shape (rx, n), with about the same noise on each antenna.
        silent: In so many samples at its start no device sends. New tones are looked for there.
        known: The frequencies of the last capture's tones.
        symbols: The first sample of each OFDM symbol, if that is known.
        noise: The noise's power, if that is known.
    """
    before = -symbols.start % SYMBOL
    padded = np.pad(iq, ((0, 0), (before, -(before + iq.shape[1]) % SYMBOL)))
    samples = padded.reshape(len(iq), -1, SYMBOL)
    firsts = SYMBOL * np.arange(samples.shape[1]) - before
    whole = (firsts >= 0) & (firsts + SYMBOL <= iq.shape[1])
    blocks = _Blocks(samples, (firsts >= symbols.start) & (firsts < symbols.stop), whole, noise)
    searched = np.flatnonzero(whole & (firsts + SYMBOL <= silent))[-_LONGEST_SEARCH:]

    def steady(frequencies: Sequence[float]) -> RealArray:
        return np.outer(frequencies, np.ones(len(firsts)))

    means = samples[:, searched].mean(axis=2, keepdims=True)
    rest = samples - (np.median(means.real, axis=1) + 1j * np.median(means.imag, axis=1))[..., None]
    if not known and (line := _strongest_line(rest[:, searched])) is None:
        return iq, []
    fit = blocks.settled(steady([0.0, *(known or [line or 0.0])]), rest)
    fit = _with_wander(blocks, fit)
    while len(fit.frequencies) <= MOST_TONES:
        if (line := _strongest_line(fit.rest[:, searched])) is None:
            break
        wider = blocks.settled(np.vstack([fit.frequencies, steady([line])]), fit.rest)
        wider = _with_wander(blocks, wider)
        if not _is_better(blocks, wider, fit):
            break
        fit = wider
    levels = np.median(np.mean(np.abs(fit.envelopes) ** 2, axis=2), axis=0)
    levels /= blocks.weights(fit.rest).noise
    ends = (fit.frequencies + fit.turning())[:, -2]
    tones = [Tone(*one) for one in zip(ends[1:].tolist(), levels[1:].tolist(), strict=True)]
    rest = fit.rest.reshape(len(iq), -1)[:, before : before + iq.shape[1]]
    return np.asarray(rest, np.complex64), [tone for tone in tones if tone.level * len(iq) > _FAINT]


def _is_better(blocks: _Blocks, one: _Fit, other: _Fit) -> bool:
    weights = blocks.weights(one.rest)
    return blocks.cost(one, weights) < blocks.cost(other, weights)


def _with_wander(blocks: _Blocks, fit: _Fit) -> _Fit:
    """If no smooth envelope fits, try whether the tone whose envelope moves most wanders."""
    if fit.smoothing > _SMOOTHING[-2]:
        return fit
    moving = np.sum(np.abs(np.diff(fit.envelopes[:, 1:], axis=0)) ** 2, axis=(0, 2))
    followed = blocks.settled(blocks.followed(fit, 1 + int(moving.argmax())), fit.rest)
    return followed if _is_better(blocks, followed, fit) else fit
