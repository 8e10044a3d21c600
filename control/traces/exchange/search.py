"""Finding one whole frame in a long capture, a window at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.detection import FrameError, find_frame
from ....dsp.frame import SYMBOL, Frame
from ....dsp.tracking import track
from ...errors import InputError

MARGIN = 256  # Samples kept either side of the frame.
_LAGS = 1 << 15
_HEAD_SECTIONS = 4
_MAX_FRAMES = 8


@dataclass(frozen=True)
class Found:
    """A frame that begins at sample `start` of a capture, and at `lead` in its excerpt `iq`."""

    start: int
    lead: int
    iq: ComplexArray


def _cleaned(iq: ComplexArray) -> ComplexArray:
    """Return a copy with zeros for what is missing."""
    return np.ascontiguousarray(np.where(np.isfinite(iq), iq, 0), np.complex64)


def _levelled(iq: ComplexArray) -> ComplexArray:
    """Return a clean copy with a peak near 1, so that no unit overflows single precision."""
    parts = _cleaned(iq).view(np.float32)
    return np.asarray(np.ldexp(parts, -np.frexp(np.abs(parts).max())[1])).view(np.complex64)


def _candidates(iq: ComplexArray, head: Frame, streams: list[int], lags: range) -> Iterator[int]:
    """Yield each place where a frame's first pilots show, the clearest of each window first."""
    for first in lags[::_LAGS]:
        spans = [(first, min(first + _LAGS, lags.stop))]
        while spans:
            low, high = spans.pop()
            if low >= high:
                continue
            try:
                window = _levelled(iq[:, low : high - 1 + head.samples])
                start = low + find_frame(window, head, streams)
            except FrameError:
                continue
            yield start
            spans += [(start + 2 * SYMBOL, high), (low, start - 2 * SYMBOL)]


def _whole(iq: ComplexArray, frame: Frame, streams: list[int], near: int) -> Found:
    """Return the frame that starts about here, if the receiver can follow it to its end."""
    if (short := near + frame.samples - iq.shape[1]) > 0:
        raise FrameError(f"the capture ends {short:,} samples before that frame would")
    first = max(near - MARGIN, 0)
    excerpt = iq[:, first : near + frame.samples + MARGIN]
    levelled = _levelled(excerpt)
    lead = find_frame(levelled, frame, streams)
    if missing := int((~np.isfinite(excerpt[:, lead : lead + frame.samples])).any(axis=0).sum()):
        raise FrameError(f"{missing:,} of its samples are marked as missing, or are NaN")
    track(levelled, frame, streams)
    return Found(first + lead, lead, _cleaned(excerpt))


def locate(iq: ComplexArray, frame: Frame, streams: list[int], near: int | None = None) -> Found:
    """Return the one whole frame in a capture (antennas, n), or the one within `MARGIN` of `near`.

    Raises:
        FrameError: There is none.
        InputError: There are several. Frames of all rounds have the same pilots, so only the user
            can tell them apart.
    """
    if iq.shape[1] < frame.samples:
        raise FrameError(
            f"found no frame: the capture has {iq.shape[1]:,} samples, "
            f"and a frame has {frame.samples:,}"
        )
    head = replace(frame, sections=min(frame.sections, _HEAD_SECTIONS))
    lags = range(iq.shape[1] - head.samples + 1)
    if near is not None:
        lags = lags[max(near - MARGIN, 0) : near + MARGIN + 1]
    frames: list[Found] = []
    fault = ""
    for start in _candidates(iq, head, streams, lags):
        if any(abs(start - one.start) < frame.samples - MARGIN for one in frames):
            continue
        try:
            frames.append(_whole(iq, frame, streams, start))
        except FrameError as error:
            fault = fault or f" that is whole. One seems to start at sample {start}, but {error}"
        if len(frames) == _MAX_FRAMES:
            break
    if len(frames) > 1:
        starts = ", ".join(map(str, sorted(one.start for one in frames)))
        raise InputError(
            f"The capture holds several frames of this layout, at samples {starts}"
            f"{' and perhaps more' * (len(frames) == _MAX_FRAMES)}. Choose one with --start."
        )
    if not frames:
        where = f" in {iq.shape[1]:,} samples" if near is None else f" near sample {near}"
        raise FrameError(f"found no frame{fault or where}")
    return frames[0]
