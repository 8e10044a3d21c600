"""Carries samples through links that echo and move, and keeps the clock that they move by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..dsp.arrays import ComplexArray, RealArray
from .links import Channels, LinkSource, Taps
from .patterns import Piece
from .settings import SettingsError

AHEAD = 12
"""Samples by which a delay of a fraction of a sample spreads a signal, each way."""

_LONGEST_DELAY = 1024  # In samples.
_KNOT_RADIANS = 0.05  # Over this much of the fastest turn, a straight line is right to -70 dB.
_BLOCK = 2**18  # Delayed samples that are held at once.


def _kernels(delays: RealArray) -> ComplexArray:
    """Return a filter for each of (devices, paths) delays in samples: (devices, lags, paths).

    The lags run from the longest down to -AHEAD. Each filter is a Kaiser-windowed sinc, whose
    error is below -70 dB within 0.39 of the sample rate either side of the carrier.
    """
    lags = np.arange(math.ceil(delays.max()) + AHEAD, -AHEAD - 1, -1)
    apart = lags[:, None] - delays[:, None]
    inside = np.maximum(1 - (apart / AHEAD) ** 2, 0)
    window = (inside > 0) * np.i0(8 * np.sqrt(inside)) / np.i0(8.0)
    return np.asarray(np.sinc(apart) * window, np.complex64)


class Medium:
    """The links from some transmitters, as a unit-power burst sent at `power` watts sees them.

    Times are in seconds from the streams' time 0.

    Attributes:
        round: The round in play, which decides where things stand.
        epoch_s: What the run's clock reads at time 0.
    """

    def __init__(self, source: LinkSource, transmitters: int, power: float, pause_s: float) -> None:
        self._source, self._drive, self._pause_s = source, (transmitters, power), pause_s
        self.round, self.epoch_s = 1, 0.0
        self._error: Channels | None = None
        self._filters: dict[tuple[int, float], ComplexArray] = {}

    def begin(self, round_index: int, elapsed_s: float = 0.0) -> None:
        """Move time 0 on by `elapsed_s`, and by a pause for each round up to this one."""
        self.epoch_s = self.epoch_s + elapsed_s + self._pause_s * max(round_index - self.round, 0)
        self.round, self._error = round_index, None

    def taps(self, seconds: float) -> Taps:
        """Return the links at that time."""
        taps = self._source.at(self.round, self.epoch_s + seconds).driven(*self._drive)
        return taps if self._error is None else taps.plus(self._error)

    def misreport(self, seconds: float, nmse: float, rng: np.random.Generator) -> Channels:
        """Return the links at the carrier, and add an error to them until the next `begin`."""
        self._error = None
        told = self.taps(seconds).at_carrier()
        nothing = replace(told, H_d=0 * told.H_d, H_r=0 * told.H_r, G=0 * told.G)
        self._error = nothing.with_error(nmse, rng)
        return told

    def longest_delay(self, rate_hz: float) -> int:
        """Return this round's longest delay in samples, rounded up."""
        return int(self._delay_filters(rate_hz).shape[1]) - 2 * AHEAD - 1

    def _delay_filters(self, rate_hz: float) -> ComplexArray:
        if (key := (self.round, rate_hz)) not in self._filters:
            delays_s = self.taps(0.0).path_delays
            if delays_s.max() * rate_hz > _LONGEST_DELAY:
                raise SettingsError(
                    f"The longest echo comes after {delays_s.max():.3g} s, which is past the limit "
                    f"of {_LONGEST_DELAY} samples at radios.sample_rate_hz = {rate_hz:g}. Lower "
                    "impairments.delay_spread_s, or check that a channel file's delays_s is in "
                    "seconds."
                )
            self._filters = {key: _kernels(delays_s * rate_hz)}
        return self._filters[key]

    def padding(self, rate_hz: float) -> tuple[int, int]:
        """Return how many samples before a capture, and after it, reach into it."""
        return self.longest_delay(rate_hz) + AHEAD, AHEAD

    def carry(
        self,
        sent: Mapping[int, ComplexArray],
        seconds: float,
        rate_hz: float,
        pieces: Sequence[Piece],
        out: ComplexArray,
    ) -> None:
        """Add what arrives to `out`, shape (rx, n), whose first sample falls at `seconds`.

        Args:
            sent: Each active transmitter's signal, shape (tx, n) with `padding` at both ends.
            pieces: The panel's reflection over those n samples.
        """
        if not (sent and out.size):
            return
        (rx, count), senders = out.shape, list(sent)
        kernels = self._delay_filters(rate_hz)[senders]
        lags = kernels.shape[1]
        turn = 2 * np.pi * self._source.doppler_hz / rate_hz
        span = min(count, max(1, int(_KNOT_RADIANS / turn))) if turn else count
        width = max(1, _BLOCK // (lags * sum(map(len, sent.values()))))

        @lru_cache(maxsize=2)
        def taps_at(knot: int) -> Taps:
            return self.taps(seconds + knot * span / rate_hz)

        def response(knot: int, reflection: ComplexArray) -> ComplexArray:
            """Return the impulse responses, shape (rx, senders x tx x lags)."""
            paths = taps_at(knot).paths(reflection)[senders].astype(np.complex64, copy=False)
            filtered = kernels @ paths.reshape(*paths.shape[:2], -1)
            by_lag = filtered.reshape(len(senders), lags, rx, -1)
            return np.asarray(by_lag.transpose(2, 0, 3, 1).reshape(rx, -1))

        for first, last, reflection in pieces:
            for low, high in pairwise(
                [first, *range((first // span + 1) * span, last, span), last]
            ):
                knot = low // span
                weights = response(knot, reflection)
                if turn:
                    weights = np.vstack([weights, response(knot + 1, reflection) - weights])
                for left, right in pairwise([*range(low, high, width), high]):
                    near = np.vstack([one[:, left : right + lags - 1] for one in sent.values()])
                    if not near.any():
                        continue
                    delayed = sliding_window_view(near, right - left, axis=1)
                    heard = weights @ delayed.reshape(-1, right - left)
                    out[:, left:right] += heard[:rx]
                    if turn:
                        along = (np.arange(left, right) / span - knot).astype(np.float32)
                        out[:, left:right] += along * heard[rx:]
