"""Each stream's channel through a frame, from the frame's own pilots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import BoolArray, ComplexArray, RealArray
from .detection import FrameError, find_frame
from .frame import CARRIERS, WIDTH, Frame, demodulate

_ORDERS = 3  # A parabola across the band covers mild multipath and a residual delay.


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


def fit_pilots(raw: ComplexArray, frame: Frame) -> tuple[ComplexArray, RealArray]:
    """Fit a parabola in frequency to each stream's pilots in each section.

    Args:
        raw: From `demodulate`, shape (rx, sections, streams, pilots).

    Returns:
        Coefficients, (streams, rx, sections, orders), the first being the mean channel; and the
        noise power of a data symbol, (streams, rx, sections), from what the fit leaves. A
        coefficient's variance is that power over pilot_symbols * WIDTH.
    """
    basis = _bases(frame.streams, frame.pilot_symbols)[0].astype(np.complex64)
    rx, sections, streams, pilots = raw.shape
    seen = raw.transpose(2, 0, 1, 3).reshape(streams, -1, pilots)
    fit = seen @ basis / np.float32(pilots)
    left = np.abs(seen - fit @ basis.transpose(0, 2, 1)) ** 2
    boost = frame.pilot_symbols * WIDTH / pilots
    noise = left.sum(axis=2, dtype=np.float64) * boost / (pilots - _ORDERS)
    return fit.reshape(streams, rx, sections, _ORDERS), noise.reshape(streams, rx, sections)


@dataclass(frozen=True)
class Tracked:
    """A frame as data = gains @ (turn * symbols) + noise, for the streams that were heard.

    Each antenna is scaled so that the noise has unit power.

    Attributes:
        streams: Which streams were heard; the K axes below follow this order.
        data: Shape (blocks, WIDTH, rx, block_symbols).
        gains: Shape (blocks, WIDTH, rx, K).
        turn: Each stream's phase drift, of modulus 1; shape (blocks, 1, K, block_symbols).
        error_var: Variance of one entry of `gains`, shape (K,).
        noise: Each antenna's noise power before it was scaled, shape (rx,).
    """

    frame: Frame
    streams: tuple[int, ...]
    data: ComplexArray
    gains: ComplexArray
    turn: ComplexArray
    error_var: RealArray
    noise: RealArray

    def weights(self, combiner: ComplexArray) -> ComplexArray:
        """Return the row that does to `data` what combiner^H does to the unscaled antennas."""
        return np.asarray(combiner.conj() * np.sqrt(self.noise), np.complex64)[None]


def _check_unbroken(energy: RealArray, rx: int, streams: Sequence[int]) -> None:
    """Raise if pilots vanish part-way, as they do after lost samples.

    Args:
        energy: Of the mean channel, over its noise variance; shape (streams, sections).
    """

    def broken(values: RealArray, terms: int) -> bool:
        top = values.max() - terms
        half = max(top - 5 * np.sqrt(terms + 2 * max(top, 0)), 0) / 2
        return bool(values.min() - terms < half - 5 * np.sqrt(terms + 2 * half))

    culprits = [stream for stream, row in zip(streams, energy, strict=True) if broken(row, rx)]
    if culprits or broken(energy.sum(axis=0), rx * len(streams)):
        raise FrameError(
            "the frame's pilots break off part-way, so samples were lost",
            culprits if len(culprits) < len(streams) else (),
        )


def _in_step(
    fit: ComplexArray, misfit: RealArray, streams: Sequence[int], frame: Frame
) -> BoolArray:
    """Return which streams have most of their power in a flat channel.

    That fails for a stream which has slipped by a sample or more against the others.
    """
    boost = frame.pilot_symbols * WIDTH / frame.slots.shape[1]
    left = misfit.mean(axis=(1, 2)) / boost
    power = np.mean(np.abs(fit) ** 2, axis=(1, 2))
    stray = power[:, 1:].sum(axis=1) + left[list(streams)] - 3 * left.min()
    return np.asarray(stray < 1.5 * power[:, 0])


def _drift(mean: ComplexArray) -> RealArray:
    """Return each stream's phase in each section, given channels (streams, rx, sections)."""
    direction = np.linalg.eigh(mean @ mean.conj().transpose(0, 2, 1))[1][..., -1]
    return np.asarray(np.unwrap(np.angle(np.einsum("kr,krs->ks", direction.conj(), mean))))


def _shrink(values: ComplexArray, variance: float) -> tuple[ComplexArray, RealArray]:
    """Apply a Wiener weight to each stream and order of (streams, rx, sections, orders)."""
    power = np.mean(np.abs(values) ** 2, axis=(1, 2), keepdims=True)
    weight = np.maximum(1 - variance / np.maximum(power, 1e-30), 0)
    return values * weight, variance * weight.sum(axis=(1, 2, 3))


def track(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> Tracked:
    """Find a data frame and follow the channels of `streams` through it.

    A channel is allowed to vary in time and frequency only as far as its pilots show more
    variation than noise would, so a still, flat channel is averaged over the whole frame.

    Raises:
        FrameError: There is no frame, or samples were lost in it.
    """
    raw, data = demodulate(iq, frame, find_frame(iq, frame, streams))
    fit, misfit = fit_pilots(raw, frame)
    by_section = misfit.mean(axis=0)
    fit = fit[list(streams)]
    # The floor keeps a dead antenna or a noiseless capture within single precision.
    floor = 1e-8 * float(np.mean(np.abs(fit[..., 0]).astype(np.float64) ** 2))
    noise = np.maximum(by_section.mean(axis=1), floor)
    scale = (noise**-0.5).astype(np.float32)
    fit = fit * scale[:, None, None]
    variance = 1 / (frame.pilot_symbols * WIDTH)

    quietest = max(float((by_section / noise[:, None]).mean(axis=0).min()), 1e-3)
    energy = (np.abs(fit[..., 0]) ** 2).sum(axis=1) / variance
    _check_unbroken(energy / quietest, len(iq), streams)
    heard = energy.mean(axis=1) > len(iq) + 6 * np.sqrt(len(iq) / frame.sections)
    heard &= _in_step(fit, misfit / noise[:, None], streams, frame)
    if not heard.any():
        raise FrameError("found no frame in the capture")
    fit, kept = fit[heard], [stream for stream, yes in zip(streams, heard, strict=True) if yes]

    phase = _drift(fit[..., 0])
    fit *= np.exp(-1j * phase)[:, None, :, None]
    mean = fit.mean(axis=2, keepdims=True)
    steady, steady_var = _shrink(mean, variance / frame.sections)
    varying, varying_var = _shrink(fit - mean, variance)
    blocks = steady + (varying[:, :, 1:] + varying[:, :, :-1]) / 2
    basis = _bases(frame.streams, frame.pilot_symbols)[1][kept]
    gains = blocks.reshape(len(kept), -1, _ORDERS) @ basis.transpose(0, 2, 1)
    gains = gains.reshape(*blocks.shape[:3], WIDTH).transpose(2, 3, 1, 0)

    share = (np.arange(frame.block_symbols) + (frame.pilot_symbols + 1) / 2) / frame.period
    turn = np.exp(1j * (phase[:, :-1, None] + np.diff(phase)[..., None] * share))
    data *= scale[:, None]
    return Tracked(
        frame=frame,
        streams=tuple(kept),
        data=data,
        gains=np.ascontiguousarray(gains, np.complex64),
        turn=turn.transpose(1, 0, 2)[:, None].astype(np.complex64),
        error_var=steady_var + varying_var / 2,
        noise=noise,
    )
