"""Finding a timed sounding's switches in the IQ, and cutting out each configuration.

The controller's times give the switches' spacing. The IQ gives their start, the timer's rate, and
each one's jitter. Time is counted in bins of whole pilot sections, and evidence in nats: the log of
how much likelier a step in the channel is with a switch than without.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from ..arrays import BoolArray, ComplexArray, IntArray, RealArray
from ..sync.detection import FrameError
from ..waveform.frame import SYMBOL, Frame
from .steps import Steps, first_frame, pooled_pilots
from .timetable import RATE_ERROR, Timetable

_MARGIN = 32  # Samples either side of the frame in a cut.
_BINS = 12  # Sections are pooled while the steady part of a dwell has this many bins.
_JITTER = 0.1  # The mean size that is expected, as a share of the steady part of a dwell.
_ONE_SWITCH = 6.0  # The most evidence that a single switch may lend to the labels.
_LABELS = 10.0  # What each end's markers must give against any other labels.
_EXTRA = 12.0  # The evidence at which a step inside a dwell is a switch.
# The share of good soundings that may seem to have missed a switch: always, and if noise needs it.
_FALSE_ALARMS = 1e-3, 0.02
_FAINT = 0.015  # An unplanned step with less than this share of a switch's energy is let pass.
_FLOOR = 1e-4  # The share of a switch's energy that is taken as noise, however strong the link.


@dataclass(frozen=True)
class Cuts:
    """One frame of pilots under each configuration, as a stepped sounding would capture them.

    Attributes:
        iq: Shape (L, rx, n), for `observe`.
        times: The sample of the long capture at which each cut begins, shape (L,).
        each_seen: Whether one wrong row would have been noticed. If not, the link is too weak or
            has too few paths for that, as two rows can then look alike by chance. The labels are
            still checked, but each row rests on the panel's confirmation, as when it is stepped.
    """

    iq: ComplexArray
    times: IntArray
    each_seen: bool


@dataclass(frozen=True)
class _Judge:
    """Takes a step's weighted energy to be gamma distributed, with a switch and without."""

    weights: RealArray
    quiet: float
    switched: float
    shape: float

    @classmethod
    def learn(cls, noise: RealArray, switched: RealArray, sizes: IntArray) -> "_Judge":
        """Fit the energies (steps, parts) of switches, given each part's noise for one number."""
        total = switched.mean(axis=0) / sizes
        noise = noise + _FLOOR * total + 1e-12 * total.max() + 1e-300
        weights = np.maximum(1 / noise - 1 / np.maximum(total, noise), 1e-3 / noise)
        low, middle, high = np.quantile(np.cbrt(switched @ weights), [0.16, 0.5, 0.84])
        # The cube root of a gamma variable is nearly normal, with variance 1 / (9 shape).
        shape = np.clip((middle / max(1.5 * (high - low), 1e-9)) ** 2, 0.5, sizes.sum() / 2)
        level = float(noise * sizes @ weights)
        return cls(weights, level, max(float(total * sizes @ weights), level), float(shape))

    def evidence(self, energy: RealArray) -> RealArray:
        gain = energy * (1 / self.quiet - 1 / self.switched)
        return np.asarray(self.shape * (gain - math.log(self.switched / self.quiet)))

    def quantile(self, mean: float, share: float) -> float:
        return float(mean * scipy.special.gammaincinv(self.shape, share) / self.shape)


def _run(steady: float) -> int:
    """Return how many bins are averaged either side of a step, short of the next switch."""
    return max(2, int(steady / 3))


def _changes(codebook: ComplexArray) -> tuple[BoolArray, BoolArray]:
    """Return which rows begin with a full switch, and which with none. The first is neither."""
    change = np.r_[np.nan, np.mean(np.abs(np.diff(codebook, axis=0)) ** 2, axis=1)]
    return change >= 1, change == 0


def _align(score: RealArray, times: RealArray, switches: BoolArray) -> IntArray:
    """Return the bins of `times`, at the start and rate that give the switches the most score."""
    span = math.ceil(times[-1] * (1 + RATE_ERROR)) + 2
    size = scipy.fft.next_fast_len(len(score) + span)
    spectrum = scipy.fft.rfft(score, size)
    fits = []
    for rate in 1 + RATE_ERROR * np.linspace(-1, 1, 2 * math.ceil(2 * RATE_ERROR * span) + 1):
        for fraction in (0.0, 0.5):
            comb = np.bincount((fraction + 0.5 + rate * times[switches]).astype(int))
            total = scipy.fft.irfft(spectrum * scipy.fft.rfft(comb, size).conj(), size)
            start = int(total.argmax())
            fits.append((total[start], fraction + start - size * (start >= len(score)), rate))
    _, first, rate = max(fits)
    return np.asarray(np.floor(first + 0.5 + rate * times), int)


def _nearest(energy: RealArray, judge: _Judge, steady: float) -> tuple[IntArray, RealArray]:
    """For a switch due at each bin, return where it most likely is, and the evidence for it."""
    evidence = np.minimum(judge.evidence(energy), 2 * _ONE_SWITCH)
    # A step shows for a run either side of its switch. Only its summit tells the switch's place.
    summit = energy >= (1 - 0.4 / _run(steady)) ** 2 * scipy.ndimage.maximum_filter1d(energy, 3)
    reach = math.ceil(steady / 2) - 1
    offsets = np.arange(-reach, reach + 1)
    near = np.clip(np.arange(len(energy))[:, None] + offsets, 0, len(energy) - 1)
    options = np.where(summit, evidence, -np.inf)[near] - np.abs(offsets) / (_JITTER * steady)
    found = options.max(axis=1) > 0
    where = np.where(found, offsets[options.argmax(axis=1)], 0) + np.arange(len(energy))
    return where, np.maximum(options.max(axis=1), np.where(found, -np.inf, evidence))


def _check_labels(evidence: RealArray, switches: BoolArray, markers: int) -> None:
    """Raise unless the first markers, and the last, each rule out labels that are some rows off.

    Args:
        evidence: At the start of each row, and for `markers` more dwells either side.
    """
    planned = np.pad(switches.astype(float), markers)
    evidence = np.clip(evidence, -_ONE_SWITCH, _ONE_SWITCH)
    evidence[markers] = 0  # The panel's earlier pattern is unknown.
    shifts = [shift for shift in range(-markers, markers + 1) if shift]
    lead = np.array([(planned - np.roll(planned, shift)) * evidence for shift in shifts])
    if min(half.sum(axis=1).min() for half in np.array_split(lead, 2, axis=1)) < _LABELS:
        raise FrameError(
            "timed sounding found the markers out of place or too faint: the panel did not move, "
            "lost or gained a dwell, or barely changes the channel"
        )


def find_switches(
    iq: ComplexArray,
    timetable: Timetable,
    times_s: RealArray,
    devices: Sequence[int],
    tx: int,
    hit: BoolArray | None = None,
) -> Cuts:
    """Find the switches in a capture of the long burst, and cut a frame from between each two.

    Args:
        iq: Shape (rx, n). The burst may lie anywhere in it, so as many samples as it is longer
            are dropped from each end of the burst. Count them in the plan's uncertainty.
        times_s: When each row of the codebook began, by the controller's clock and from any origin.
        hit: The burst's OFDM symbols that packets hit. They must have been mended, which can move a
            switch, so a step near them is no fault, and no cut holds one.

    Raises:
        FrameError: The capture misses a part of the play, the panel's effect cannot be seen, or a
            switch is missing, unplanned, or too close to the next.
    """
    frame, rate_hz, rows = timetable.frame, timetable.sample_rate_hz, timetable.configurations
    if np.shape(times_s) != (len(timetable.codebook),) or not (np.diff(times_s) > 0).all():
        raise ValueError(f"expected {len(timetable.codebook)} rising times, one for each row")
    if not len(devices):
        raise ValueError("a timed sounding needs at least one device")
    spare = iq.shape[1] - timetable.samples
    if spare < 0 or 2 * spare > timetable.samples:
        raise FrameError(
            f"timed sounding has a capture of {iq.shape[1]} samples for a burst of "
            f"{timetable.samples}; it takes 1 to 1.5 times the burst"
        )
    streams = [device * tx + antenna for device in devices for antenna in range(tx)]
    origin = spare + first_frame(iq[:, spare : timetable.samples], frame, streams)
    section = frame.period * SYMBOL
    pool = max(1, int((timetable.dwell_s - timetable.settle_s) * rate_hz / section / _BINS))
    bin_s = pool * section / rate_hz
    dwell, settle = timetable.dwell_s / bin_s, round(timetable.settle_s / bin_s)
    pilots = pooled_pilots(iq[:, origin : timetable.samples], frame, streams, pool)
    times = (np.asarray(times_s, float) - times_s[0]) / bin_s
    steps = Steps(pilots, tx, dwell)
    first, last = _steady_bins(steps, timetable, times, dwell, settle)
    spoilt = _spoilt_sections(hit, frame, origin - spare // 2, steps.bins * pool)
    mended = np.asarray(spoilt.reshape(-1, pool).any(axis=1))
    if (short := (last - first) * pool < max(frame.sections, 2 * pool)).any():
        raise FrameError(
            f"timed sounding has no steady frame in row {short.argmax() + 1}, "
            "as two switches came too close together"
        )
    each_seen = _check_rows(steps, first, last, timetable, _run(dwell - settle), mended)
    first, last = (pool * ends[rows.start - 1 : rows.stop - 1] for ends in (first, last))
    starts = origin + section * _clean_frames(first, last, spoilt, frame.sections)
    # The burst is periodic, so a frame's length from any section on holds each section once.
    places = np.arange(-_MARGIN, frame.samples + _MARGIN) + origin - starts[:, None]
    return Cuts(
        iq[:, starts[:, None] + places % frame.samples].transpose(1, 0, 2).copy(), starts, each_seen
    )


def _spoilt_sections(hit: BoolArray | None, frame: Frame, first: int, count: int) -> BoolArray:
    """Return which of so many sections, from about this sample of the burst on, were hit."""
    if hit is None:
        return np.zeros(count, bool)
    sections = np.asarray(hit.reshape(-1, frame.period).any(axis=1))
    return sections[round(first / frame.samples) * frame.sections :][:count]


def _clean_frames(first: IntArray, last: IntArray, spoilt: BoolArray, sections: int) -> IntArray:
    """Return the first section of a clean frame in each span, as near its middle as can be."""
    starts = (first + last - sections) // 2
    dirty = np.convolve(spoilt, np.ones(sections), "valid") > 0
    for row in np.flatnonzero(dirty[starts]):
        clean = first[row] + np.flatnonzero(~dirty[first[row] : last[row] - sections + 1])
        if not clean.size:
            raise FrameError(f"interference hid all of configuration {row + 1}")
        starts[row] = clean[np.abs(clean - starts[row]).argmin()]
    return np.asarray(starts)


def _steady_bins(
    steps: Steps, timetable: Timetable, times: RealArray, dwell: float, settle: int
) -> tuple[IntArray, IntArray]:
    """Return the bins [first, last) in which each row should be steady, but the outer two."""
    switches, holds = _changes(timetable.codebook)
    rows, run = timetable.configurations, _run(dwell - settle)
    at = np.arange(run, steps.bins - settle - run + 1)
    if times[-1] * (1 - RATE_ERROR) >= len(at):
        raise FrameError("timed sounding took longer than its burst, so the controller stalled")
    parts = steps.energy(at - run, at, at + settle, at + settle + run)

    # Labels that are some rows off will do for learning what a switch looks like.
    rough = np.log1p(parts / (np.quantile(parts, 0.25, axis=0) + 1e-300)) @ np.sqrt(steps.sizes)
    due = np.clip(_align(rough - rough.mean(), times, switches), 0, len(at) - 1)
    noise = steps.noise(parts[(due[1:] + due[:-1]) // 2])
    judge = _Judge.learn(noise, parts[due[switches]], steps.sizes)
    energy = parts @ judge.weights
    where, evidence = _nearest(energy, judge, dwell - settle)

    # Evidence is at its limit all around a clear switch, so the energy breaks the tie.
    score = np.maximum(evidence, -_ONE_SWITCH) + 3 * np.minimum(energy / judge.switched, 2)
    due = _align(score, times, switches)
    beyond = np.rint(dwell * np.arange(1, rows.start + 1)).astype(int)
    around = np.r_[due[0] - beyond[::-1], due, due[-1] + beyond]
    inside = (around >= 0) & (around < len(at))
    _check_labels(evidence.take(around, mode="clip") * inside, switches, rows.start)
    if due[1] < 0 or due[-1] >= len(at):
        raise FrameError("timed sounding was cut off: the play began too early or too late")
    edges = at[0] + np.where(holds, due, where.take(due, mode="clip"))
    return edges[1:-1] + settle + 1, edges[2:] - 1


def _check_rows(
    steps: Steps, first: IntArray, last: IntArray, timetable: Timetable, run: int, mended: BoolArray
) -> bool:
    """Raise if a row is unlike itself, or like the one before it. Return `Cuts.each_seen`."""
    switches, holds = (kind[2:-1] for kind in _changes(timetable.codebook))
    row = np.repeat(np.arange(len(first)), last - first - 1)
    cut = first[row] + 1 + np.arange(len(row)) - row.searchsorted(row)
    before, after = np.maximum(cut - run, first[row]), np.minimum(cut + run, last[row])
    within = steps.energy(before, cut, cut, after)
    across = steps.energy(first[:-1], last[:-1], first[1:], last[1:])

    noise = steps.noise(within)
    judge = _Judge.learn(noise, across[switches], steps.sizes)
    # One switch spoils only one end of the gap between two rows. Two close ones spoil both.
    ends, starts = last[:-1], first[1:]
    early = steps.energy(np.maximum(ends - run, first[:-1]), ends, ends, ends + 1)
    late = steps.energy(starts - 1, starts, starts, np.minimum(starts + run, last[1:]))
    energy = np.r_[within @ judge.weights, np.minimum(early @ judge.weights, late @ judge.weights)]
    extra = (judge.evidence(energy) > _EXTRA) & (energy > _FAINT * judge.switched)
    doubtful = scipy.ndimage.binary_dilation(mended, iterations=run + 1)
    extra &= ~np.r_[doubtful[cut], doubtful[ends] | doubtful[starts]]
    if extra.any():
        culprit = np.r_[row, 1 : len(first)][extra][0] + 1
        raise FrameError(f"timed sounding saw an unplanned switch in row {culprit}")
    # Runs within a dwell are short, which leaves about a quarter of a switch's energy.
    sees_extra = judge.evidence(np.array(judge.quantile(judge.switched / 4, 0.01))) > _EXTRA

    # Oscillators and the room move further from dwell to dwell. The held markers show how far.
    noise = np.maximum(noise, across[holds].mean(axis=0) / steps.sizes)
    judge = _Judge.learn(noise, across[switches], steps.sizes)
    rare, least = (judge.quantile(judge.switched, p / switches.sum()) for p in _FALSE_ALARMS)
    unmoved = judge.quantile(judge.quiet, 1 - 1e-4)
    missed = switches & (across @ judge.weights < np.clip(unmoved, rare, least))
    if missed.any():
        raise FrameError(f"timed sounding saw no switch to row {missed.argmax() + 2}")
    return bool(sees_extra and unmoved < least and not mended.any() and (switches | holds).all())
