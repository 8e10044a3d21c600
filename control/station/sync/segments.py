"""A long payload from free oscillators goes in segments, whose last pilots align the next."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....dsp.waveform.frame import SYMBOL, Frame

_SEGMENT_S = 0.05  # About a Pluto's own delay, below which shorter segments gain little.


class Segment(NamedTuple):
    """A frame's samples from `first` to `end`, by which its first `sections` have been sent."""

    first: int
    end: int
    sections: int


@dataclass(frozen=True)
class Segmenting:
    """Cuts a frame into segments.

    Attributes:
        segment_s: Their length, if the user has set it.
        followed: Up to this many devices, the combiner follows each one's phase and needs no help.
    """

    sample_rate_hz: float
    segment_s: float | None
    followed: int

    def of(self, frame: Frame, devices: int) -> list[Segment]:
        """Return the segments of a frame that so many devices send."""
        segment_s = self.segment_s or (math.inf if devices <= self.followed else _SEGMENT_S)
        count = max(math.ceil(frame.samples / self.sample_rate_hz / segment_s), 1)
        count = min(count, frame.sections // 2)
        sections = np.linspace(0, frame.sections, count + 1).round().astype(int).tolist()
        joints = [min(section * frame.period * SYMBOL, frame.samples) for section in sections]
        spans = zip(pairwise(joints), sections[1:], strict=True)
        return [Segment(first, end, done) for (first, end), done in spans]
