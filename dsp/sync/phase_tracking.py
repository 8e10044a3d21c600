"""CFO and phase tracking: a free oscillator's phase is a line, from its CFO, plus a random walk.

For a walk, the best frequency joins the first phase to the last. Times are in samples, frequencies
in cycles a sample, and a walk's rate in square radians a sample.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.special

from ..arrays import ComplexArray, IntArray, RealArray
from ..waveform.frame import SYMBOL, WIDTH, Frame, antenna_streams, demodulate
from .offsets import Offsets

_FALSE_ALARM = 1e-4
_JITTER_RAD = 0.02  # What a reference leaves of two probes' phase difference, at the most.
_LAST_SECTIONS = 8


def follow_phases(probes: ComplexArray, times: RealArray) -> tuple[RealArray, RealArray]:
    """Return each device's frequency and its own walk's rate, from probes (devices, count, ...).

    The walk that all have in common is the receiver's, which the payload's pilots take out.
    """
    devices, count = probes.shape[:2]
    flat, gaps = probes.reshape(devices, count, -1), np.diff(times)
    steps = np.angle((flat[:, 1:] * flat[:, :-1].conj()).sum(axis=2))
    slopes = steps.sum(axis=1) / max(gaps.sum(), 1)
    left = steps - np.outer(slopes, gaps)
    own = (left - left.mean(axis=0)) ** 2 / gaps * devices / max(devices - 1, 1)
    return slopes / (2 * np.pi), own.sum(axis=1) / max(count - 2, 1)


def common_jitter(iq: ComplexArray, frame: Frame, start: int, streams: Sequence[int]) -> float:
    """Return the variance of the phase that all streams share, from symbol to symbol.

    It is the receiver's jitter, and is too fast for a frame's pilots to follow.

    Args:
        iq: Captures of a frame of pilots, (bursts, rx, n).
    """
    (bursts, rx, _), rows = iq.shape, frame.rows(streams)
    raw = demodulate(iq.reshape(bursts * rx, -1), frame, start)[0][:, :, rows].astype(complex)
    raw = raw.reshape(bursts, rx, *raw.shape[1:])
    mean = raw.mean(axis=2, keepdims=True)
    symbol = frame.slots[rows][..., None] // WIDTH == np.arange(frame.pilot_symbols)
    turns, powers = (
        np.einsum("bskp,kpy->bsyk", one.sum(axis=1), symbol)
        for one in ((raw * mean.conj()).imag, np.abs(mean) ** 2)
    )
    shared, weight = (np.mean(x.sum(axis=-1) ** 2 - (x**2).sum(axis=-1)) for x in (turns, powers))
    unbiased = frame.sections / max(frame.sections - 1, 1)
    return max(float(shared / weight), 0) * unbiased if len(rows) > 1 and weight > 0 else 0.0


def mean_wander(probes: RealArray, pieces: IntArray) -> float:
    """Return the variance of a predicted phase, over its walk's rate, as a mean over a payload.

    Args:
        probes: When the phases were measured before it.
        segments: When each segment began and ended, (segments, 2). Each was steered by the one
            before.
    """
    measured = np.r_[probes[-1], pieces[:-1, 1]]
    (first, last), baseline = pieces.T - measured, np.maximum(measured - probes[0], 1)
    each = (first + last) / 2 + (first**2 + first * last + last**2) / 3 / baseline
    return float(np.average(each, weights=last - first))


def have_turned(before: Sequence[Offsets], after: Sequence[Offsets]) -> bool:
    """Return whether a carrier is off, by two probes of each transmitter.

    A carrier offset only turns a channel. Noise and the room's motion change it as much in every
    other direction, which says how much turning to allow for.
    """
    first, second = (np.array([one.channel.ravel() for one in row]) for row in (before, after))
    size = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-120
    turns = np.angle((second * first.conj()).sum(axis=1))
    others = (np.abs(second * np.exp(-1j * turns)[:, None] - first) ** 2).sum(axis=1)
    each = 2 * before[0].channel.shape[-1] - 1
    # A channel in a fade moves as much as the others do.
    variances = np.maximum(others.mean() / size, np.mean(others / size)) / each + _JITTER_RAD**2
    bound = scipy.special.stdtrit(each * len(turns), 1 - _FALSE_ALARM)
    return bool((turns**2 > bound**2 * variances).any())


def last_gains(
    iq: ComplexArray,
    frame: Frame,
    start: int,
    sections: int,
    devices: Sequence[int],
    precoders: ComplexArray,
    b: ComplexArray,
) -> tuple[ComplexArray, float]:
    """Return b^H H_k a_k on each pilot's subcarrier, from the last few of the first `sections`.

    Also return the time of that look, in samples from the frame's start.

    Args:
        precoders, b: For a wideband frame (devices, WIDTH, tx) and (WIDTH, rx). A flat one's pilots
            have the precoders in them, and b is (rx,).
    """
    first = max(sections - _LAST_SECTIONS, 0)
    last, skipped = replace(frame, sections=sections - first), first * frame.period * SYMBOL
    raw = demodulate(iq, last, start + skipped)[0] * (last.pilots / frame.pilots[first:sections])
    seen, at = raw.mean(axis=1), skipped + last.samples / 2
    if not frame.wideband:
        return np.einsum("r,rkn->kn", b.conj(), seen[:, frame.rows(devices)]), at
    count, _, tx = precoders.shape
    seen = seen[:, frame.rows(antenna_streams(devices, tx))].reshape(len(seen), count, tx, -1)
    return np.einsum("nr,rktn,knt->kn", b.conj(), seen, precoders), at
