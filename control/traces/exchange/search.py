"""Finding one whole frame in a long capture, a window at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.pilot_aided import fit_pilots, track
from ....dsp.sync.detection import FrameError, find_frame
from ....dsp.waveform.frame import SYMBOL, WIDTH, Frame, demodulate
from ...errors import InputError

MARGIN = 256  # Samples kept either side of the frame.
_LAGS = 1 << 15
_HEAD_SECTIONS = 4
_MAX_FRAMES = 8
_SLOW = 1 << 22  # Samples, over all antennas, that take seconds to search.

Progress = Callable[[int, int], None]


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


def _candidates(
    iq: ComplexArray, head: Frame, streams: list[int], lags: range, progress: Progress | None
) -> Iterator[int]:
    """Yield each place where a frame's first pilots show, the clearest of each window first."""
    windows = lags[::_LAGS]
    for done, first in enumerate(windows):
        if progress is not None and len(lags) * len(iq) > _SLOW:
            progress(done, len(windows))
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


def _goes_on(iq: ComplexArray, frame: Frame, streams: list[int], start: int) -> bool:
    """Return whether one more section of pilots follows, as it does in a longer frame."""
    longer = replace(frame, sections=frame.sections + 1)
    if start + longer.samples > iq.shape[1]:
        return False
    raw, _ = demodulate(_levelled(iq[:, start : start + longer.samples]), longer, 0)
    fit, noise = fit_pilots(raw, longer)
    energy = np.sum(np.abs(fit[frame.rows(streams), ..., 0]) ** 2, axis=(0, 1))
    terms = len(streams) * len(iq)
    by_chance = (
        noise[frame.rows(streams), :, -1].sum()
        / (frame.pilot_symbols * WIDTH)
        * (1 + 20 / terms**0.5)
    )
    return bool(energy[-1] > max(energy[:-1].mean() / 2, by_chance))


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
    if _goes_on(iq, frame, streams, first + lead):
        raise FrameError("its pilots go on past the end, so it is another, longer burst")
    return Found(first + lead, lead, _cleaned(excerpt))


def locate(
    iq: ComplexArray, frame: Frame, streams: list[int], near: int | None, progress: Progress | None
) -> Found:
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
    for start in _candidates(iq, head, streams, lags, progress):
        if any(abs(start - one.start) < frame.samples - MARGIN for one in frames):
            continue
        try:
            frames.append(_whole(iq, frame, streams, start))
        except FrameError as error:
            fault = fault or f" that fits. One seems to start at sample {start}, but {error}"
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
