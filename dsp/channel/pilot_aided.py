"""Pilot-aided channel estimation: each stream's channel through a frame, from its own pilots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.special
from scipy.ndimage import maximum_filter1d

from ..arrays import BoolArray, ComplexArray, RealArray
from ..sync.detection import FadingError, LostSamplesError, NoFrameError, find_frame
from ..waveform.frame import CARRIERS, WIDTH, Frame, antenna_streams, demodulate
from ..waveform.multipath import BASIS, TERMS, best_delay, by_delay, denoise
from .filters import equalise_filters

_ORDERS = 3  # A parabola across the band covers mild multipath and a residual delay.
_FALSE_ALARM = 1e-6
_ABRUPT = 12  # Sections within which lost samples take the pilots away.
_LEAST_NOISE = 0.003  # On a subcarrier, over the mean.
_STILL = 5.0  # The log odds that a channel does not change within a frame, but for its phase.


@lru_cache(maxsize=16)
def _bases(streams: int, pilot_symbols: int) -> tuple[RealArray, RealArray]:
    """Return polynomials in frequency that are orthonormal over each stream's pilots.

    The first array has them at the pilots, (streams, pilots, orders), and the second at every
    carrier, (streams, WIDTH, orders). The lowest is the constant 1.
    """
    powers = (CARRIERS / CARRIERS.max())[:, None] ** np.arange(_ORDERS)
    own = powers[Frame(streams, pilot_symbols, 0, 1).slots % WIDTH]
    factor = np.linalg.cholesky(own.transpose(0, 2, 1) @ own / own.shape[1])
    change = np.linalg.inv(factor).transpose(0, 2, 1)
    return (own @ change).astype(np.float32), (powers @ change).astype(np.float32)


def _pilot_basis(frame: Frame) -> ComplexArray:
    if frame.wideband:
        return np.asarray(WIDTH**0.5 * BASIS.T[None], np.complex64)
    return _bases(frame.streams, frame.pilot_symbols)[0].astype(np.complex64)


def pilot_residuals(raw: ComplexArray, frame: Frame) -> ComplexArray:
    """Return what `fit_pilots` leaves of the pilots, scaled to the noise of a data symbol."""
    basis, pilots = _pilot_basis(frame), raw.shape[-1]
    seen = raw.transpose(2, 0, 1, 3).reshape(frame.streams, -1, pilots)
    left = seen - (seen @ basis / np.float32(pilots)) @ basis.transpose(0, 2, 1)
    left = left.reshape(frame.streams, *raw.shape[:2], pilots).transpose(1, 2, 0, 3)
    scale = frame.pilot_symbols * WIDTH / (pilots - basis.shape[-1])
    return np.asarray(left * np.float32(scale**0.5))


def fit_pilots(raw: ComplexArray, frame: Frame) -> tuple[ComplexArray, RealArray]:
    """Fit a parabola in frequency to each stream's pilots in each section.

    A wideband frame is fitted with sqrt(WIDTH) times the rows of `multipath.BASIS` instead.

    Args:
        raw: From `demodulate`, shape (rx, sections, streams, pilots).

    Returns:
        Coefficients, (streams, rx, sections, orders), the first being the mean channel; and the
        noise power of a data symbol, (streams, rx, sections), from what the fit leaves. A
        coefficient's variance is that power over pilot_symbols * WIDTH.
    """
    basis, (rx, sections, streams, pilots) = _pilot_basis(frame), raw.shape
    seen = raw.transpose(2, 0, 1, 3).reshape(streams, -1, pilots)
    fit = seen @ basis / np.float32(pilots)
    left = np.abs(seen - fit @ basis.transpose(0, 2, 1)) ** 2
    boost = frame.pilot_symbols * WIDTH / pilots
    noise = left.sum(axis=2, dtype=np.float64) * boost / (pilots - basis.shape[-1])
    return fit.reshape(streams, rx, sections, -1), noise.reshape(streams, rx, sections)


@dataclass(frozen=True)
class Tracked:
    """A frame as data = gains @ (turn * symbols) + noise, for the streams that were heard.

    Each antenna is scaled so that the noise has unit power.

    Attributes:
        streams: Which devices were heard; the K axes below follow this order.
        data: Shape (blocks, WIDTH, rx, block_symbols).
        gains: Shape (blocks, WIDTH, rx, K).
        turn: Each stream's phase drift, of modulus 1; shape (blocks, 1, K, block_symbols).
        error_var: Variance of one entry of `gains`, shape (K,).
        noise: Each antenna's noise power before it was scaled, shape (rx,).
        start: The sample of the capture from which the delays in `gains` count.
        erased: The OFDM symbols of data that a packet hit, shape (blocks, block_symbols).
        whiteners: If the noise has unit power only as a mean over the band, the matrix that whitens
            it on each subcarrier; shape (WIDTH, rx, rx).
    """

    frame: Frame
    streams: tuple[int, ...]
    data: ComplexArray
    gains: ComplexArray
    turn: ComplexArray
    error_var: RealArray
    noise: RealArray
    start: int = 0
    erased: BoolArray | None = None
    whiteners: ComplexArray | None = None

    def in_noise(self, covariances: ComplexArray) -> "Tracked":
        """Return the frame with whiteners for this noise (WIDTH, rx, rx), as measured in silence.

        What the pilots show beyond it, and the channels' error, are taken to be white.
        """
        scaled = covariances / np.sqrt(np.outer(self.noise, self.noise))
        beyond = np.maximum(1 - np.diagonal(scaled.mean(axis=0)).real, 0) + self.error_var.sum()
        factor = np.linalg.cholesky(scaled + np.diag(beyond + _LEAST_NOISE))
        return replace(self, whiteners=np.linalg.inv(factor).astype(np.complex64))

    def covariances(self) -> ComplexArray:
        """Return the noise's covariance on each subcarrier, before the antennas were scaled."""
        if self.whiteners is None:
            return np.tile(np.diag(self.noise).astype(complex), (WIDTH, 1, 1))
        factors = np.sqrt(self.noise)[:, None] * np.linalg.inv(self.whiteners.astype(complex))
        return np.asarray(factors @ factors.conj().swapaxes(1, 2))

    def whitened(self, gains: ComplexArray) -> ComplexArray:
        """Return gains (..., WIDTH, rx, K) as they are behind the whiteners."""
        return gains if self.whiteners is None else self.whiteners @ gains

    def unwhitened(self, weights: ComplexArray) -> ComplexArray:
        """Return combiners (..., WIDTH, K, rx) for whitened gains as ones for `data`."""
        return weights if self.whiteners is None else weights @ self.whiteners

    def only(self, streams: Sequence[int]) -> "Tracked":
        """Return the channels of some streams, as if the others had been silent."""
        own = [self.streams.index(stream) for stream in streams]
        gains, turn, error_var = self.gains[..., own], self.turn[:, :, own], self.error_var[own]
        return replace(self, streams=tuple(streams), gains=gains, turn=turn, error_var=error_var)

    def weights(self, combiner: ComplexArray) -> ComplexArray:
        """Return the row that does to `data` what combiner^H does to the unscaled antennas.

        Args:
            combiner: Shape (rx,), or (WIDTH, rx) for one on each subcarrier.
        """
        return np.asarray(combiner.conj() * np.sqrt(self.noise), np.complex64)[..., None, :]

    def lag(self, expected: ComplexArray) -> float:
        """Return how many samples later the channels are here than in an earlier estimate.

        A combiner b that was made for that estimate becomes b * multipath.path(lag)[:, None].

        Args:
            expected: The estimate of H_k(n) a_k(n), shape (WIDTH, K, rx).
        """
        gains = self.gains.mean(axis=0) * np.sqrt(self.noise)[:, None]
        return best_delay(np.einsum("nkr,nrk->kn", expected.conj(), gains))


def _report_breaks(culprits: Sequence[int], together: bool, count: int) -> None:
    if culprits or together:
        raise LostSamplesError(
            "the frame's pilots break off part-way, so samples were lost",
            culprits if len(culprits) < count else (),
        )


def _check_unbroken(energy: RealArray, whole: BoolArray, rx: int, streams: Sequence[int]) -> None:
    """Raise if pilots fall off part-way, as they do after lost samples or in a fast fade.

    Args:
        energy: Of the mean channel, over its noise variance; shape (streams, sections).
        whole: Which streams' pilots fit a flat channel in every section. Lost samples would have
            tilted, scrambled or silenced them.
    """

    def broken(values: RealArray, terms: int) -> bool:
        top = maximum_filter1d(values, 2 * _ABRUPT + 1) - terms
        half = np.maximum(top - 5 * np.sqrt(terms + 2 * np.maximum(top, 0)), 0) / 2
        return bool((values - terms < half - 5 * np.sqrt(terms + 2 * half)).any())

    fell = np.array([broken(row, rx) for row in energy])
    if fell.any() and whole[fell].all():
        raise FadingError("the channel fades within the frame, as in a room that moves too fast")
    culprits = np.asarray(streams)[fell].tolist()
    _report_breaks(culprits, broken(energy.sum(axis=0), rx * len(streams)), len(streams))


def check_steady(values: ComplexArray, devices: Sequence[int]) -> None:
    """Raise if a channel jumps between two sections, as lost samples make it do.

    Args:
        values: Shape (K, sections, entries), in noise of unit variance.
    """
    energy = (np.abs(values) ** 2).sum(axis=2)
    both = energy[:, 1:] + energy[:, :-1]
    step = both / 2 - np.abs((values[:, 1:] * values[:, :-1].conj()).sum(axis=2))

    def jumps(step: RealArray, both: RealArray, terms: int) -> bool:
        # A slip of one sample makes the step a third of the two sections' energy.
        return bool((step - terms > 0.1 * (both - 2 * terms) + 6 * np.sqrt(terms)).any())

    terms = values.shape[2]
    culprits = [device for k, device in enumerate(devices) if jumps(step[k], both[k], terms)]
    together = jumps(step.sum(axis=0), both.sum(axis=0), terms * len(devices))
    _report_breaks(culprits, together, len(devices))


def _in_step(
    fit: ComplexArray, misfit: RealArray, streams: Sequence[int], frame: Frame
) -> BoolArray:
    """Return which streams have most of their power in a flat channel.

    That fails for a stream which has slipped by a sample or more against the others.
    """
    boost = frame.pilot_symbols * WIDTH / frame.slots.shape[1]
    left = misfit.mean(axis=(1, 2)) / boost
    power = np.mean(np.abs(fit) ** 2, axis=(1, 2))
    stray = power[:, 1:].sum(axis=1) + left[frame.rows(streams)] - 3 * left.min()
    return np.asarray(stray < 1.5 * power[:, 0])


def _whole(fit: ComplexArray, misfit: RealArray, streams: Sequence[int], frame: Frame) -> BoolArray:
    """Return which streams have nearly all of their power in a flat channel, in every section."""
    boost = frame.pilot_symbols * WIDTH / frame.slots.shape[1]
    power = np.mean(np.abs(fit) ** 2, axis=1)
    stray = power[..., 1:].sum(axis=2) + misfit[frame.rows(streams)].mean(axis=1) / boost
    return np.asarray((stray < 0.25 * power[..., 0]).all(axis=1))


def _drift(mean: ComplexArray) -> RealArray:
    """Return each stream's phase in each section, given channels (streams, rx, sections)."""
    direction = np.linalg.eigh(mean @ mean.conj().transpose(0, 2, 1))[1][..., -1]
    return np.asarray(np.unwrap(np.angle(np.einsum("kr,krs->ks", direction.conj(), mean))))


def _shrink(values: ComplexArray, variance: float) -> tuple[ComplexArray, RealArray]:
    """Apply a Wiener weight to each stream and order of (streams, rx, sections, orders)."""
    power = np.mean(np.abs(values) ** 2, axis=(1, 2), keepdims=True)
    weight = np.maximum(1 - variance / np.maximum(power, 1e-30), 0)
    return values * weight, variance * weight.sum(axis=(1, 2, 3))


class _Followed(NamedTuple):
    """The devices that were heard, their gains (blocks, WIDTH, rx, K), phases and variances."""

    devices: list[int]
    gains: ComplexArray
    phase: RealArray
    error_var: RealArray


def _heard(devices: Sequence[int], heard: BoolArray) -> list[int]:
    if not heard.any():
        raise NoFrameError("found no frame in the capture")
    return [device for device, yes in zip(devices, heard, strict=True) if yes]


def _follow_flat(
    fit: ComplexArray, misfit: RealArray, quietest: float, frame: Frame, streams: Sequence[int]
) -> _Followed:
    """Follow the results of `fit_pilots`, scaled to unit noise; `fit` holds only `streams`."""
    rx, variance = fit.shape[1], 1 / (frame.pilot_symbols * WIDTH)
    energy = (np.abs(fit[..., 0]) ** 2).sum(axis=1) / variance
    _check_unbroken(energy / quietest, _whole(fit, misfit, streams, frame), rx, streams)
    heard = energy.mean(axis=1) > rx + 6 * np.sqrt(rx / frame.sections)
    heard &= _in_step(fit, misfit, streams, frame)
    fit, kept = fit[heard], _heard(streams, heard)

    phase = _drift(fit[..., 0])
    fit *= np.exp(-1j * phase)[:, None, :, None]
    mean = fit.mean(axis=2, keepdims=True)
    steady, steady_var = _shrink(mean, variance / frame.sections)
    varying, varying_var = _shrink(fit - mean, variance)
    blocks = steady + (varying[:, :, 1:] + varying[:, :, :-1]) / 2
    basis = _bases(frame.streams, frame.pilot_symbols)[1][frame.rows(kept)]
    gains = blocks.reshape(len(kept), -1, _ORDERS) @ basis.transpose(0, 2, 1)
    gains = gains.reshape(*blocks.shape[:3], WIDTH).transpose(2, 3, 1, 0)
    return _Followed(kept, gains, phase, steady_var + varying_var / 2)


def _wide_drift(values: ComplexArray) -> tuple[RealArray, RealArray]:
    """Return each device's phase in each section, and its error variance.

    Args:
        values: Shape (K, sections, entries), in noise of unit variance.
    """
    _, sections, entries = values.shape
    phase = np.unwrap(np.angle(np.linalg.svd(values, full_matrices=False)[0][..., 0]))
    mean = (values * np.exp(-1j * phase)[..., None]).mean(axis=1)
    blur = entries / sections
    energy = np.maximum((np.abs(mean) ** 2).sum(axis=1) - blur, 1.0)
    jitter = (1 + blur / energy) / (2 * energy)
    middle = phase.mean(axis=1, keepdims=True)
    weight = np.maximum(1 - jitter / (phase.var(axis=1, ddof=1) + 1e-30), 0)
    return middle + weight[:, None] * (phase - middle), weight * jitter


def _above_noise(values: ComplexArray) -> BoolArray:
    """Return which of (K, count, TERMS) stand out of unit noise, in all or at any one delay."""
    count = values.shape[1]
    strongest = by_delay(values).mean(axis=1).max(axis=1)
    total = (np.abs(values) ** 2).sum(axis=(1, 2))
    return np.asarray(
        (count * strongest > scipy.special.gammainccinv(count, _FALSE_ALARM / TERMS))
        | (total > scipy.special.gammainccinv(count * TERMS, _FALSE_ALARM))
    )


def _follow_wide(
    raw: ComplexArray,
    quietest: float,
    frame: Frame,
    devices: Sequence[int],
    precoders: ComplexArray,
) -> _Followed:
    """Follow the channel of each antenna of `devices`, and then apply the precoders.

    Args:
        raw: Their raw estimates, from antennas that are scaled to unit noise.
    """
    (count, _, tx), (rx, sections) = precoders.shape, raw.shape[:2]
    variance = tx / frame.pilot_symbols  # Of one raw estimate of H.
    seen = raw.reshape(rx, sections, count, tx, WIDTH).transpose(2, 1, 3, 0, 4)
    seen = seen.reshape(count, sections, -1, WIDTH) * np.sqrt(frame.pilot_symbols)
    values = seen @ BASIS.T
    phase, phase_var = _wide_drift(values.reshape(count, sections, -1))
    back = np.exp(-1j * phase)[..., None, None]
    values, left = values * back, (seen - values @ BASIS) * back

    # What the basis misses of a channel, such as an echo beyond the prefix, recurs in each section.
    own = np.mean(np.abs(left) ** 2, axis=(1, 2, 3)) * WIDTH / (WIDTH - TERMS)
    chance = left.var(axis=1, ddof=1).mean(axis=(1, 2)) / sections
    chance *= 1 + 2 / np.sqrt(tx * rx * (WIDTH - TERMS))
    missed = np.maximum(np.mean(np.abs(left.mean(axis=1)) ** 2, axis=(1, 2)) - chance, 0)
    level = np.sqrt(np.maximum(own, quietest))[:, None, None]
    heard = _above_noise(values.reshape(count, -1, TERMS) / level)
    heard &= missed < 0.25 * np.mean(np.abs(seen) ** 2, axis=(1, 2, 3))
    level = np.sqrt(quietest + missed)[:, None, None]
    check_steady(values.reshape(count, sections, -1) / level, devices)
    kept = _heard(devices, heard)
    # A loss inside the first or last section scrambles only part of it, which makes a small step.
    rough, power = (np.mean(np.abs(x[heard]) ** 2, axis=(0, 2, 3)) for x in (left, seen))
    _report_breaks((), rough.max() > 3 * rough.min() + 0.02 * power.mean(), count)

    values = values[heard].reshape(len(kept), sections, tx, rx, TERMS) * variance**0.5
    precoders, phase, phase_var = precoders[heard], phase[heard], phase_var[heard]
    mean = values.mean(axis=1, keepdims=True)
    steady, steady_var = denoise(mean, variance / sections)
    varying, varying_var = denoise(values - mean, variance * (1 - 1 / sections), doubt=_STILL)
    blocks = steady + (varying[:, 1:] + varying[:, :-1]) / 2
    gains = np.einsum("kbtrn,knt->bnrk", blocks, precoders)
    channel_var = steady_var + varying_var / 2 + variance * missed[heard, None]
    error_var = np.mean(channel_var * (np.abs(precoders) ** 2).sum(axis=2), axis=1)
    # Between two sections, interpolation leaves 2/3 of their phases' error.
    error_var += 2 / 3 * phase_var * np.mean(np.abs(gains) ** 2, axis=(0, 1, 2))
    return _Followed(kept, gains, phase, error_var)


def track(
    iq: ComplexArray, frame: Frame, devices: Sequence[int], precoders: ComplexArray | None = None
) -> Tracked:
    """Find a data frame and follow the channels of `devices` through it.

    A channel is allowed to vary in time and frequency only as far as its pilots show more
    variation than noise would, so a still, flat channel is averaged over the whole frame.

    Args:
        precoders: For a wideband frame, what `devices` sent through, shape (K, WIDTH, tx). None
            means one antenna each, and 1 on every subcarrier. A flat frame's pilots include the
            precoders.

    Raises:
        FrameError: There is no frame, or samples were lost in it.
    """
    streams = list(devices)
    precoders = np.ones((len(streams), WIDTH, 1), complex) if precoders is None else precoders
    if frame.wideband:
        if precoders.shape[:-1] != (len(streams), WIDTH):
            raise ValueError(
                f"precoders must be ({len(streams)}, {WIDTH}, tx), not {precoders.shape}"
            )
        streams = antenna_streams(devices, precoders.shape[2])
    start = find_frame(iq, frame, streams)
    raw, data = demodulate(iq, frame, start)
    equalise_filters(raw, data, frame, streams)
    fit, misfit = fit_pilots(raw, frame)
    by_section = misfit.mean(axis=0)
    fit = fit[frame.rows(streams)]
    # The floor keeps a dead antenna or a noiseless capture within single precision.
    floor = 1e-8 * float(np.mean(np.abs(fit[..., 0]).astype(np.float64) ** 2))
    noise = np.maximum(by_section.mean(axis=1), floor)
    scale = (noise**-0.5).astype(np.float32)
    quietest = max(float((by_section / noise[:, None]).mean(axis=0).min()), 1e-3)
    if frame.wideband:
        own = raw[:, :, frame.rows(streams)] * scale[:, None, None, None]
        kept, gains, phase, error_var = _follow_wide(own, quietest, frame, devices, precoders)
    else:
        fit, misfit = fit * scale[:, None, None], misfit / noise[:, None]
        kept, gains, phase, error_var = _follow_flat(fit, misfit, quietest, frame, devices)

    share = (np.arange(frame.block_symbols) + (frame.pilot_symbols + 1) / 2) / frame.period
    turn = np.exp(1j * (phase[:, :-1, None] + np.diff(phase)[..., None] * share))
    data.view(np.float32)[...] *= np.repeat(scale[:, None], 2 * frame.block_symbols, axis=1)
    return Tracked(
        frame=frame,
        streams=tuple(kept),
        data=data,
        gains=np.ascontiguousarray(gains, np.complex64),
        turn=turn.transpose(1, 0, 2)[:, None].astype(np.complex64),
        error_var=error_var,
        noise=noise,
        start=start,
    )
