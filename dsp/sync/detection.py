"""Finding a known waveform in a capture."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import ComplexArray, RealArray
from ..waveform.frame import PREFIX, REACH, SYMBOL, WIDTH, Frame, demodulate, modulate
from ..waveform.multipath import BASIS, TERMS

_FALSE_ALARM = 1e-7
_SECTIONS = 4
_PAD = 24
_GLANCE = 4  # Antennas.
_WIDE_PAD = 128  # Echoes fill many lags, and the threshold needs more than those to go by.


class FrameError(RuntimeError):
    """A capture holds no whole frame. `streams` names the culprits when only some are at fault."""

    exit_status = 1

    def __init__(self, message: str, streams: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.streams = tuple(streams)


class NoFrameError(FrameError):
    """A capture shows no sign of the frame at all."""


class LostSamplesError(FrameError):
    """A frame breaks off or is out of place, as lost samples leave it."""


class FadingError(FrameError):
    """A frame's pilots are whole, but fade too fast to be followed."""


class BusyBandError(FrameError):
    """Other users of the band leave too little of it."""


def match(iq: ComplexArray, templates: ComplexArray) -> RealArray:
    """Return how well `iq` matches the templates at each lag; white noise scores 1 on average.

    Each correlation is divided by the power in its own window, so the score depends on neither
    the gain nor a lone spike.

    Args:
        iq: Shape (rx, n), with n at least the templates' length.
        templates: Shape (count, length).
    """
    length = templates.shape[1]
    lags = iq.shape[1] - length + 1
    size = scipy.fft.next_fast_len(iq.shape[1])
    filters = scipy.fft.fft(
        templates / np.linalg.norm(templates, axis=1, keepdims=True), size
    ).conj()
    score = np.zeros(lags)
    step = max(1, 2**18 // filters.size)
    for first in range(0, len(iq), step):
        rows = iq[first : first + step]
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-30)
        correlation = scipy.fft.ifft(scipy.fft.fft(rows, size)[:, None] * filters)[..., :lags]
        energy = np.cumsum(np.pad(np.abs(rows) ** 2, ((0, 0), (1, 0))), axis=1, dtype=np.float64)
        power = (energy[:, length:] - energy[:, :lags]) / length
        score += ((np.abs(correlation) ** 2).sum(axis=1) / (power + 1e-9)).sum(axis=0)
    return score / (len(iq) * len(templates))


def peak(score: RealArray, terms: int, antennas: int) -> int | None:
    """Return the lag of the highest score, or None if chance could have made it.

    Without the waveform, the score is a mean of `terms` exponential values on each antenna. A tone
    or an interferer looks the same on all antennas, so the spread of the scores decides how many
    of them count as independent.
    """
    low, level, high = np.quantile(score, [0.16, 0.5, 0.84])
    shape = np.clip(
        2 * (level / max(high - low, 1e-9)) ** 2, terms, max(terms, terms * antennas / 2)
    )
    margin = scipy.special.gammainccinv(shape, _FALSE_ALARM / len(score)) / (shape - 1 / 3)
    best = int(score.argmax())
    return best if score[best] > max(level, 1.0) * margin else None


@lru_cache(maxsize=8)
def _templates(frame: Frame) -> ComplexArray:
    """Return the first pilot sections in time, shape (sections, streams, samples)."""
    packed = replace(frame, block_symbols=0, sections=min(frame.sections, _SECTIONS), members=())
    waves = np.stack([modulate(packed, stream) for stream in range(frame.streams)])
    return waves.reshape(frame.streams, packed.sections, -1).transpose(1, 0, 2)


def scores(
    rows: ComplexArray, frame: Frame, streams: Sequence[int], pad: int, sections: int = _SECTIONS
) -> RealArray:
    """Return `match` for each start of the frame, from -pad to `pad` past the last whole one."""
    templates = _templates(frame)[:sections, frame.rows(streams)]
    score = np.zeros(rows.shape[1] - frame.samples + 2 * pad + 1)
    for section, waves in enumerate(templates):
        first = section * frame.period * SYMBOL - pad
        last = first + len(score) + waves.shape[1] - 1
        window = rows[:, max(first, 0) : last]
        window = window - window.mean(axis=1, keepdims=True)
        window = np.pad(window, ((0, 0), (max(-first, 0), max(last - rows.shape[1], 0))))
        score += match(window, waves)
    return score / len(templates)


def _rows(iq: ComplexArray, frame: Frame) -> ComplexArray:
    if iq.shape[-1] < frame.samples:
        raise NoFrameError(
            f"found no frame: the capture has {iq.shape[-1]} samples, "
            f"and a frame has {frame.samples}"
        )
    return iq.reshape(-1, iq.shape[-1])


def find_echoes(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    """Return the start of a frame's strongest path, or a start among paths that only show together.

    Raises:
        FrameError: There is no frame.
    """
    rows = _rows(iq, frame)
    score = scores(rows, frame, streams, _WIDE_PAD)
    terms = min(frame.sections, _SECTIONS) * len(streams)
    for width in (1, PREFIX // 4, PREFIX):
        pooled = scipy.ndimage.uniform_filter1d(score, width)
        if (lag := peak(pooled, terms * max(width // 2, 1), len(rows))) is not None:
            return lag - _WIDE_PAD
    raise NoFrameError("found no frame in the capture")


def _amid_echoes(rows: ComplexArray, frame: Frame, near: int) -> int:
    """Return the middle of the starts around `near` that keep all echoes inside the prefix.

    An echo outside it leaves the basis and disturbs the next symbol. Both add to what the basis
    misses of the pilots, which otherwise is noise.
    """
    head = replace(frame, sections=min(frame.sections, -(-18 // frame.pilot_symbols)))
    span = PREFIX + REACH
    first, last = near - span, near + head.samples + span
    cut = rows[:, max(first, 0) : last]
    cut = cut[np.argsort(cut.var(axis=1), kind="stable")[-4:]]
    cut = np.pad(cut, ((0, 0), (max(-first, 0), max(last - rows.shape[1], 0))))
    shifted = sliding_window_view(cut, head.samples, axis=1).swapaxes(0, 1)
    raw = demodulate(shifted.reshape(-1, head.samples), head, 0)[0].reshape(len(shifted), -1, WIDTH)
    basis = BASIS.astype(np.complex64)
    missed = np.mean(np.abs(raw - raw @ basis.T @ basis) ** 2, axis=(1, 2)).astype(np.float64)
    chance = missed.min() / np.sqrt(raw.shape[1] * (WIDTH - TERMS))
    allowed = 2 * chance + 1e-5 * np.mean(np.abs(raw[span]) ** 2) + 1e-60
    weights = np.exp(-(((missed - missed.min()) / allowed) ** 2))
    return first + round(float(np.average(np.arange(len(missed)), weights=weights)))


def _strongest(rows: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    """Return the start with the best score. A glance at a few antennas often leaves no doubt."""
    if len(rows) > _GLANCE:
        score = scores(rows[:_GLANCE], frame, streams, _PAD, sections=1)
        runner_up, best = np.partition(score, -2)[-2:]
        if best > 3 * runner_up and peak(score, len(streams), _GLANCE) is not None:
            return int(score.argmax()) - _PAD
    terms = min(frame.sections, _SECTIONS) * len(streams)
    lag = peak(scores(rows, frame, streams, _PAD), terms, len(rows))
    if lag is None:
        raise NoFrameError("found no frame in the capture")
    return lag - _PAD


def find_frame(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    """Return the sample at which the frame starts, by matching the pilots of `streams`.

    For a wideband frame it lies midway between the earliest and the latest echo of all streams,
    which is where `demodulate` keeps them all inside the prefix.

    Args:
        iq: Shape (rx, n), or (captures, rx, n) for captures in which it starts at the same place.

    Raises:
        FrameError: There is no frame, or its start or end is cut off.
    """
    rows = _rows(iq, frame)
    slack = rows.shape[1] - frame.samples
    if frame.wideband:
        start, spare = _amid_echoes(rows, frame, find_echoes(rows, frame, streams)), REACH
    else:
        start, spare = _strongest(rows, frame, streams), 0
    if not -spare <= start <= slack + spare:
        raise FrameError("found no whole frame: the capture cuts it off")
    return start
