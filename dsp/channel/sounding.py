"""Sounding: which RIS configurations to try, and the channel that each one showed."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ..arrays import BoolArray, ComplexArray, IntArray
from ..sync.detection import FrameError, LostSamplesError, find_frame
from ..waveform.frame import PREFIX, WIDTH, Frame, antenna_streams, demodulate, modulate
from ..waveform.multipath import TERMS, by_delay
from ..waveform.sequences import signs
from .filters import equalise_filters
from .pilot_aided import check_steady, fit_pilots

_HIGH_PASS = 4  # The order of a difference.


def _is_paley(order: int) -> bool:
    prime = order - 1
    return prime % 4 == 3 and all(prime % n for n in range(2, int(prime**0.5) + 1))


def _has_hadamard(order: int) -> bool:
    return order == 1 or _is_paley(order) or (order % 2 == 0 and _has_hadamard(order // 2))


@cache
def _hadamard(order: int) -> IntArray:
    """Return a Hadamard matrix whose first row and column are 1, by Paley's rule and doubling."""
    matrix = np.ones((order, order), np.int8)
    if _is_paley(order):
        index = np.arange(order - 1)
        character = np.where(np.isin(index, index[1:] ** 2 % len(index)), 1, -1)
        matrix[1:, 1:] = character[(index[:, None] - index) % len(index)]
    elif order > 1:
        return np.kron(np.array([[1, 1], [1, -1]], np.int8), _hadamard(order // 2))
    return matrix


@dataclass(frozen=True)
class Plan:
    """The configurations of one sounding.

    Attributes:
        patterns: Each burst's value for each element, of modulus 1; shape (bursts, M).
        groups: Elements with the same label switch together; -1 marks a dead one.
        reference: Which bursts repeat the first configuration, to show the oscillators' drift.
    """

    patterns: ComplexArray
    groups: IntArray
    reference: BoolArray


def plan_sounding(
    live: BoolArray, configurations: int | None, binary: bool, reference_every: int
) -> Plan:
    """Choose orthogonal configurations: DFT rows, or Hadamard rows when they must be +1 and -1.

    Args:
        live: Which elements can be switched.
        configurations: L, or None for the fewest that resolve every element. With fewer,
            neighbouring elements are grouped.
        reference_every: The first configuration recurs after this many others; 0 for never.
    """
    elements = int(live.sum())
    count = configurations or elements + 1
    while binary and not configurations and not _has_hadamard(count):
        count += 1
    order = count
    while binary and not _has_hadamard(order):
        order -= 1
    columns = min(elements, order - 1)
    groups = np.full(len(live), -1)
    groups[live] = np.arange(elements) * columns // max(elements, 1)

    rows = np.arange(count) % order
    if reference_every and count > 1:
        rows = np.append(np.insert(rows, np.arange(1, count, reference_every)[1:], 0), 0)
    if binary:
        patterns = _hadamard(order)[rows][:, (groups + 1) % order].astype(np.complex128)
    else:
        patterns = np.exp(2j * np.pi * np.outer(rows, groups + 1) / order)
    # Fixed random signs make every configuration scatter, where a plain row would aim a beam.
    scatter = signs("sounding", columns + 1)[groups + 1]
    return Plan(patterns * scatter, groups, rows == 0)


def pilot_burst(frame: Frame, device: int, tx: int) -> ComplexArray:
    """Return a device's sounding burst, shape (tx, n): one stream an antenna, sharing its power."""
    waves = np.stack([modulate(frame, device * tx + antenna) for antenna in range(tx)])
    return waves * np.float32(tx**-0.5)


@dataclass(frozen=True)
class Observed:
    """The channel under each configuration.

    Attributes:
        channels: Shape (bursts, K, rx, tx). From wideband frames, (bursts, K, rx, tx, TERMS):
            coefficients of `multipath.BASIS`, with independent errors.
        variance: Of the error in one entry.
        noise: Noise power of a data symbol on one antenna.
        start: The sample of each capture from which delays count.
    """

    channels: ComplexArray
    variance: float
    noise: float
    start: int = 0


def pattern_effect(observed: Observed) -> tuple[float, float]:
    """Return the power by which the RIS's patterns change an entry, and that estimate's deviation.

    Each burst has a new pattern, so their effect is white in time. A phase of each burst is left
    out for the oscillators, and a high-pass filter takes out the room's motion.
    """
    series = observed.channels.reshape(*observed.channels.shape[:2], -1).copy()
    for before, burst in pairwise(series):
        burst *= np.exp(-1j * np.angle(np.sum(burst * before.conj(), axis=1, keepdims=True)))
    steps = np.diff(series, _HIGH_PASS, axis=0)
    kept = math.comb(2 * _HIGH_PASS, _HIGH_PASS) * (1 - 0.5 / series.shape[2])
    power = float(np.mean(np.abs(steps) ** 2)) / kept
    return power - observed.variance, 2 * observed.variance / steps.size**0.5


def _find(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    with suppress(FrameError):  # The first few bursts nearly always suffice.
        return find_frame(iq[: max(2, 16 // iq.shape[1])], frame, streams)
    try:
        return find_frame(iq, frame, streams)
    except FrameError as error:
        raise FrameError(f"sounding {error}; the pilots are missing or too weak") from None


def _check_bursts(damaged: BoolArray) -> None:
    if damaged.any():
        number = damaged.argmax() + 1
        raise LostSamplesError(f"sounding burst {number} is damaged, as by lost samples")


def _slipped(fit: ComplexArray) -> BoolArray:
    """Mark the burst from which on all echoes are shifted, given (bursts, entries, TERMS).

    The panel changes each echo's gain, but not its delay.
    """
    profiles = by_delay(fit).sum(axis=1)
    before = np.cumsum(profiles, axis=0)[:-1]
    before, after = (
        part / (np.linalg.norm(part, axis=1, keepdims=True) + 1e-200)
        for part in (before, profiles.sum(axis=0) - before)
    )
    steps = np.r_[-PREFIX:-1, 2 : PREFIX + 1]
    moved = np.array([np.sum((np.roll(before, n, 1) - after) ** 2, axis=1) for n in steps])
    still = np.sum((before - after) ** 2, axis=1)
    # Fading alone can move a profile that is the mean of few draws.
    fewest = np.minimum(np.arange(1, len(fit)), np.arange(len(fit) - 1, 0, -1)) * fit.shape[1]
    evidence = np.where(fewest >= 4, still - (3 + 40 / fewest) * moved.min(axis=0) - 0.02, 0)
    return np.append(False, (evidence > 0) & (evidence == evidence.max(initial=0)))


def observe(
    iq: ComplexArray, frame: Frame, devices: Sequence[int], tx: int, start: int | None = None
) -> Observed:
    """Measure the channels of `devices` in captures shaped (bursts, rx, n).

    The frame must start at the same place in each, as it does while the streams run unbroken. So
    a configuration under which the signal fades away does no harm.

    Args:
        start: That place, if it is known from an earlier `Observed`.

    Raises:
        FrameError: There is no frame, or a burst is damaged.
    """
    bursts, rx, _ = iq.shape
    streams = antenna_streams(devices, tx)
    start = _find(iq, frame, streams) if start is None else start
    raw, no_data = demodulate(iq.reshape(bursts * rx, -1), frame, start)
    equalise_filters(raw, no_data, frame, streams)
    fit, noise = fit_pilots(raw, frame)
    fit = fit[frame.rows(streams)].astype(np.complex128)
    power = (
        (np.abs(fit) ** 2).reshape(len(streams), bursts, rx, -1, fit.shape[-1]).mean(axis=(2, 3))
    )
    noise = noise.mean(axis=0).reshape(bursts, -1).mean(axis=1)
    typical = max(float(np.median(noise)), 1e-12 * float(power.mean()))
    variance = typical / (frame.pilot_symbols * WIDTH)
    if not frame.wideband:
        # A slip of one sample tilts the channel across the band; a longer one scrambles the pilots.
        flat, tilted = power[..., 0].sum(axis=0), power[..., 1:].sum(axis=(0, 2))
        tilted_too_far = tilted > flat / 2 + 3 * np.median(tilted) + 20 * variance
        _check_bursts(tilted_too_far | (noise > 3 * noise.min() + 0.02 * flat))
        mean = fit[..., 0].mean(axis=2).reshape(len(devices), tx, bursts, rx) * tx**0.5
        return Observed(mean.transpose(2, 0, 3, 1), variance * tx / frame.sections, typical, start)

    _check_bursts(noise > 3 * noise.min() + 0.02 * power.sum(axis=(0, 2)))
    if power.mean() < variance * (1 + 5 / np.sqrt(fit.size)):
        raise FrameError("sounding found no frame; the pilots are missing or too weak")
    fit = fit.reshape(len(devices), tx, bursts, rx, -1, TERMS).transpose(2, 0, 4, 3, 1, 5)
    for burst, level in zip(fit, np.maximum(noise / typical, 1) * variance, strict=True):
        check_steady(burst.reshape(*burst.shape[:2], -1) / np.sqrt(level + 1e-200), devices)
    mean = fit.mean(axis=2) * (tx * WIDTH) ** 0.5
    _check_bursts(_slipped(mean.reshape(bursts, -1, TERMS)))
    return Observed(mean, variance * tx * WIDTH / frame.sections, typical, start)
