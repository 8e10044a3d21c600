"""The panel's reflection over time, on a simulated clock that counts samples."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..dsp.arrays import ComplexArray
from .settings import Scene

_SETTLING_STEPS = 4


class Piece(NamedTuple):
    """Samples `first` up to `last` of a capture, over which the panel stands still."""

    first: int
    last: int
    reflection: ComplexArray


@dataclass(frozen=True)
class Playlist:
    """Patterns for the controller to apply in turn, one every `dwell_s` after `delay_s`.

    Attributes:
        reflections: Shape (patterns, elements).
        dropped: The patterns that never reach the panel, so that the one before each stays.
    """

    reflections: ComplexArray
    dwell_s: float
    delay_s: float = 0.0
    dropped: Collection[int] = ()

    def check(self, elements: int) -> None:
        """Refuse what a panel of that size cannot play."""
        shape = self.reflections.shape
        if len(shape) != 2 or not shape[0] or shape[1] != elements:
            raise ValueError(f"reflections must have shape (patterns, {elements}), not {shape}.")
        if not np.isfinite(self.reflections).all():
            raise ValueError("reflections holds NaN or infinity.")
        if not 0 < self.dwell_s < math.inf:
            raise ValueError(f"dwell_s must be a positive time, not {self.dwell_s}.")
        if not 0 <= self.delay_s < math.inf:
            raise ValueError(f"delay_s must be 0 or a positive time, not {self.delay_s}.")
        if not set(self.dropped) <= set(range(shape[0])):
            raise ValueError(f"dropped must name patterns from 0 to {shape[0] - 1}.")


class Patterns:
    """What the panel reflects at each time. It starts with `reflection`."""

    def __init__(self, reflection: ComplexArray) -> None:
        self._times, self._reflections = [-math.inf], [reflection]

    def at(self, time: float) -> ComplexArray:
        """Return the reflection at that time."""
        return self._reflections[bisect_right(self._times, time) - 1]

    def switch(self, time: float, reflection: ComplexArray, settling: float = 0.0) -> None:
        """Glide to `reflection` from `time` on, in place of whatever was to come."""
        before, kept = self.at(time), bisect_left(self._times, time)
        del self._times[kept:], self._reflections[kept:]
        for step in range(_SETTLING_STEPS if settling else 0):
            self._times.append(time + settling * step / _SETTLING_STEPS)
            self._reflections.append(
                before + (step + 0.5) / _SETTLING_STEPS * (reflection - before)
            )
        self._times.append(time + settling)
        self._reflections.append(reflection)

    def play(
        self,
        playlist: Playlist,
        time: float,
        rate_hz: float,
        scene: Scene,
        settle_s: float,
        rng: np.random.Generator,
    ) -> list[float]:
        """Play from a command sent at `time`. Return when each pattern reaches the panel.

        The timer is only ever late, and a pattern waits for the line to be free.
        """
        count = len(playlist.reflections)
        due_s = scene.panel_latency_s * rng.uniform(0.1, 1) + playlist.dwell_s * np.arange(count)
        due_s += playlist.delay_s + scene.panel_jitter_s * rng.exponential(size=count)
        arrivals, arrived_s = [], 0.0
        for index, reflection in enumerate(playlist.reflections):
            arrived_s = max(float(due_s[index]), arrived_s) + scene.panel_write_s
            arrivals.append(time + arrived_s * rate_hz)
            if index not in playlist.dropped:
                self.switch(arrivals[-1], reflection, settle_s * rate_hz)
        return arrivals

    def forget(self, time: float) -> None:
        """Drop the patterns that had ended by `time`."""
        ended = bisect_right(self._times, time) - 1
        del self._times[1 : ended + 1], self._reflections[:ended]

    def pieces(self, start: float, count: int, period: float = 1.0) -> list[Piece]:
        """Cut `count` samples, one every `period` from `start`, where the reflection changes."""
        edges = np.clip(np.ceil((np.array(self._times) - start) / period), 0, count)
        firsts = edges.astype(int).tolist()
        spans = zip(firsts, [*firsts[1:], count], self._reflections, strict=True)
        return [Piece(*span) for span in spans if span[0] < span[1]] or [
            Piece(0, 0, self.at(start))
        ]
