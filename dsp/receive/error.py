"""Measuring the error of a payload's sum, without knowing what the devices sent.

A combiner r turns y = G s + n into the sum. The error is e s + r n, with e = r G - amplitudes.

- The pilots pass the same precoders as the data, so they show G, and with it e.
- What a fit leaves of the pilots shows n: noise, and the transmitters' distortion.
- A cyclic prefix differs from its symbol's end by noise and by fast phase noise, but not by a
  memoryless distortion. That tells the two apart, and shows the phase noise on the data too.
- The sum's own power shows how alike the devices' symbols are, which decides how the e add up.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray, RealArray
from ..channel.filters import equalise_filters
from ..channel.pilot_aided import Tracked, pilot_residuals
from ..interference.packets import SymbolPowers, prefix_differences
from ..waveform.frame import OCCUPANCY, SYMBOL, WIDTH, demodulate
from .combining import combiners

_BLOCKS, _SECTIONS, _SYMBOLS = 8, 12, 256  # So much of a frame is looked at.
_IN_THE_RESIDUAL = 0.8  # The share of fast phase noise that a section's fit does not follow.
_WITH_THE_PILOTS = 1.2  # What it does follow is wrong for the data, and adds to their own.
_DEVIATIONS = 3.0  # By which a power must exceed the noise to count.
_FLOOR_ERROR = 0.1  # Of the noise, as it was measured.


class Disturbances(NamedTuple):
    """What adds to the sum, each as its power after the combiner."""

    noise: float
    distortion: float
    phase_noise: float
    estimation: float


class Deviation(NamedTuple):
    """How far each device's gain through the design's combiner is from the expected one.

    Attributes:
        turned, stretched: Its mean square across the expected gain, and along it; as sums.
    """

    turned: float
    stretched: float


@dataclass(frozen=True)
class SumError:
    """A sum's measured error.

    Attributes:
        total: Its mean square.
        as_designed: What that would be if the channels were as the design expected.
        coherence: By how much an amplifier's distortion is stronger in the sum than in the pilots.
            Alike symbols are distorted alike, so their third-order products add in phase.
    """

    total: float
    as_designed: float
    added: Disturbances
    deviation: Deviation
    coherence: float


def _covariance(rows: ComplexArray) -> ComplexArray:
    rows = rows.reshape(len(rows), -1)
    return np.asarray(rows @ rows.conj().T / max(rows.shape[1], 1))


def _adc_step(iq: ComplexArray) -> float:
    """Return the step of a converter that is so coarse that its values recur, or else 0."""
    values = np.unique(iq[0, :1024].real)
    return float(np.median(np.diff(values))) if 1 < len(values) < 256 else 0.0


def _through(rows: ComplexArray, covariance: ComplexArray) -> float:
    """Return the power behind combiners (blocks, WIDTH, rx), of one covariance or WIDTH."""
    if covariance.ndim == 3:
        return float(np.mean(np.einsum("bnr,nrq,bnq->bn", rows, covariance, rows.conj()).real))
    return float(np.mean(np.sum((rows @ covariance) * rows.conj(), axis=-1).real))


@dataclass(frozen=True)
class _Noises:
    """Covariances over the antennas, scaled as a `Tracked` frame is, and their sample counts."""

    thermal: ComplexArray
    rounding: ComplexArray
    of_pilots: tuple[ComplexArray, int]
    of_prefixes: tuple[tuple[ComplexArray, int], ...]  # On the pilots, and on the data.

    @classmethod
    def of(cls, iq: ComplexArray, frame: Tracked, streams: list[int], thermal: float) -> "_Noises":
        layout, scale = frame.frame, (frame.noise**-0.5).astype(np.float32)[:, None]
        head = replace(layout, sections=min(layout.sections, _SECTIONS))
        raw, no_data = demodulate(iq, head, frame.start, with_data=False)
        equalise_filters(raw, no_data, head, streams)
        left = pilot_residuals(raw, head).reshape(len(iq), -1) * scale

        first = int(frame.start < 0)
        count = min(layout.samples // SYMBOL - 1, _SYMBOLS) - first
        symbols = iq[:, frame.start + first * SYMBOL :][:, : count * SYMBOL] * scale
        symbols = symbols.reshape(len(iq), count, SYMBOL)
        differences = prefix_differences(symbols) * np.float32(0.5**0.5)
        powers = SymbolPowers.of(symbols).empty
        clean = powers[0] < 20 * np.quantile(powers[0], 0.3) + 1e-30  # No packet is on them.
        is_pilot = (first + np.arange(count)) % layout.period < layout.pilot_symbols
        kinds = (differences[:, clean & kind] for kind in (is_pilot, ~is_pilot))
        prefixes = tuple((_covariance(one), one[0].size) for one in kinds)
        if thermal:
            floor = np.minimum(thermal / frame.noise, 1)
        else:  # The guard subcarriers hold little else, and each antenna has the same share.
            floor = np.full(len(iq), min(OCCUPANCY * powers[1, clean].mean(), 1))
        rounding = np.minimum(OCCUPANCY * _adc_step(iq) ** 2 / 6 / frame.noise, floor)
        white, coarse = (np.diag(one).astype(complex) for one in (floor, rounding))
        return cls(white, coarse, (_covariance(left), left.shape[1]), prefixes)

    def after(self, rows: ComplexArray) -> tuple[float, float, float]:
        """Return the noise, the distortion and the phase noise behind some combiners."""
        noise = _through(rows, self.thermal)

        def excess(covariance: ComplexArray, count: int, floor: float) -> float:
            beyond = _through(rows, covariance) - floor
            return (
                beyond
                if beyond > floor * (_DEVIATIONS / max(count, 1) ** 0.5 + _FLOOR_ERROR)
                else 0.0
            )

        on_pilots, on_data = (excess(*one, noise / OCCUPANCY) for one in self.of_prefixes)
        residual = excess(*self.of_pilots, noise)
        rounding = _through(rows, self.rounding)
        distortion = max(residual - _IN_THE_RESIDUAL * on_pilots, 0) + rounding
        return noise - rounding, distortion, _WITH_THE_PILOTS * on_data


def _mmse_rows(frame: Tracked, gains: ComplexArray, amplitudes: RealArray) -> ComplexArray:
    weights = frame.unwhitened(combiners(frame.whitened(gains))[0])
    return np.asarray(amplitudes @ weights)


def _misalignment(through: ComplexArray, amplitudes: RealArray, alike: float) -> float:
    errors = through - amplitudes
    apart, together = np.sum(np.abs(errors) ** 2, axis=-1), np.abs(errors.sum(axis=-1)) ** 2
    return max(float(np.mean((1 - alike) * apart + alike * together)), 0.0)


def _alikeness(through: ComplexArray, signal: float) -> float:
    """Return the correlation between two devices' symbols that gives the sum this power."""
    apart = float(np.mean(np.sum(np.abs(through) ** 2, axis=-1)))
    together = float(np.mean(np.abs(through.sum(axis=-1)) ** 2))
    return float(np.clip((signal - apart) / max(together - apart, 1e-30), 0, 1))


class Intended(NamedTuple):
    """What a payload was meant to meet.

    Attributes:
        gains: The channels through the precoders, shape (1 or WIDTH, K, rx).
        through: The same behind the design's combiner, shape (1 or WIDTH, K).
        b: That combiner, for this frame's delays; shape (rx,) or (WIDTH, rx).
    """

    gains: ComplexArray
    through: ComplexArray
    b: ComplexArray


def _deviation(seen: ComplexArray, expected: ComplexArray, follows: bool) -> Deviation:
    if follows:  # A combiner from the frame's own pilots turns back what all devices share.
        seen = seen * np.exp(-1j * np.angle(np.sum(seen * expected.conj(), -1, keepdims=True)))
    change = (seen - expected) * np.exp(-1j * np.angle(expected))
    return Deviation(*(float(np.mean(np.sum(x**2, axis=-1))) for x in (change.imag, change.real)))


def measure_error(
    iq: ComplexArray,
    frame: Tracked,
    streams: list[int],
    amplitudes: RealArray,
    b: ComplexArray | None,
    design: Intended,
    total: ComplexArray,
    thermal: float,
) -> SumError:
    """Measure the error of `total`, a payload's sum.

    Args:
        streams: The streams of pilots that were sent.
        b: The combiner that gave the sum; None for the MMSE one from this frame's pilots.
        thermal: A data symbol's noise in silence, or 0 if that is not known.
    """
    blocks = slice(None, None, -(-len(frame.gains) // _BLOCKS))
    turn = frame.turn[blocks, :, :, frame.frame.block_symbols // 2]
    gains = frame.gains[blocks] * (turn * amplitudes.astype(np.float32))[:, :, None]
    expected = design.gains.swapaxes(1, 2) / np.sqrt(frame.noise)[:, None] * amplitudes
    expected = np.broadcast_to(expected, (1, WIDTH, *expected.shape[1:]))
    planned = frame.weights(design.b)[..., 0, :]
    if b is None:
        rows, meant_rows = (_mmse_rows(frame, one, amplitudes) for one in (gains, expected))
        meant = np.einsum("bnr,bnrk->bnk", meant_rows, expected)
    else:
        rows = frame.weights(b[blocks] if b.ndim == 3 else b)[..., 0, :]
        rows = meant_rows = np.broadcast_to(rows, gains.shape[:3])
        meant = design.through * amplitudes

    noises, estimation = _Noises.of(iq, frame, streams, thermal), frame.error_var @ amplitudes**2

    def added(some: ComplexArray) -> Disturbances:
        noise, distortion, phase_noise = noises.after(some)
        if frame.whiteners is not None:
            scaled = frame.covariances() / np.sqrt(np.outer(frame.noise, frame.noise))
            noise = max(_through(some, scaled) - distortion, 0)
        gain = float(np.mean(np.sum(np.abs(some) ** 2, axis=-1)))
        return Disturbances(noise, distortion, phase_noise, gain * float(estimation))

    through, found = np.einsum("bnr,bnrk->bnk", rows, gains), added(rows)
    alike = _alikeness(through, float(np.mean(np.abs(total) ** 2)) - sum(found))
    # For the expected channels the covariances do not hold, so they count as that much white noise.
    noisier = float(np.mean(np.abs(meant_rows) ** 2) / (np.mean(np.abs(rows) ** 2) + 1e-60))
    seen = np.sum(planned[..., None] * gains, axis=-2)
    return SumError(
        total=_misalignment(through, amplitudes, alike) + sum(found),
        as_designed=_misalignment(meant, amplitudes, alike) + sum(found) * noisier,
        added=found,
        deviation=_deviation(seen, design.through * amplitudes, follows=b is None),
        coherence=float(1 + alike**3 * (amplitudes.sum() ** 2 / (amplitudes @ amplitudes) - 1)),
    )
