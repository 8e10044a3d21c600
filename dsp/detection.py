"""Finding a known waveform in a capture."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.special

from .arrays import ComplexArray, RealArray
from .frame import SYMBOL, Frame, modulate

_FALSE_ALARM = 1e-7
_SECTIONS = 4
_PAD = 24


class FrameError(RuntimeError):
    """A capture holds no whole frame. `streams` names the culprits when only some are at fault."""

    exit_status = 1

    def __init__(self, message: str, streams: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.streams = tuple(streams)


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
    packed = Frame(frame.streams, frame.pilot_symbols, 0, min(frame.sections, _SECTIONS))
    waves = np.stack([modulate(packed, stream) for stream in range(frame.streams)])
    return waves.reshape(frame.streams, packed.sections, -1).transpose(1, 0, 2)


def find_frame(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    """Return the sample at which the frame starts, by matching the pilots of `streams`.

    Args:
        iq: Shape (rx, n), or (captures, rx, n) for captures in which it starts at the same place.

    Raises:
        FrameError: There is no frame, or its start or end is cut off.
    """
    captures = iq.reshape(-1, *iq.shape[-2:])
    rows = captures.reshape(-1, iq.shape[-1])
    slack = rows.shape[1] - frame.samples
    if slack < 0:
        raise FrameError(
            f"found no frame: the capture has {rows.shape[1]} samples, "
            f"and a frame has {frame.samples}"
        )
    templates = _templates(frame)[:, list(streams)]
    score = np.zeros(slack + 2 * _PAD + 1)
    for section, waves in enumerate(templates):
        first = section * frame.period * SYMBOL - _PAD
        last = first + len(score) + waves.shape[1] - 1
        window = rows[:, max(first, 0) : last]
        window = window - window.mean(axis=1, keepdims=True)
        window = np.pad(window, ((0, 0), (max(-first, 0), max(last - rows.shape[1], 0))))
        score += match(window, waves)
    lag = peak(score / len(templates), len(templates) * len(streams), len(rows))
    if lag is None:
        raise FrameError("found no frame in the capture")
    if not 0 <= lag - _PAD <= slack:
        raise FrameError("found no whole frame: the capture cuts it off")
    return lag - _PAD
