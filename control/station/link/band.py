"""The band as the base station senses it, and what that does to each capture.

    | lead: silence | margin | burst | margin | tail: silence |

The first capture of an attempt has a long lead, which shows the noise over the antennas, the tones
and the packets. Each capture is then whitened, its tones are cancelled, the symbols that packets
hit are found, and its pilots are mended. So all later stages see white, steady noise.
"""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....dsp.arrays import BoolArray, ComplexArray, RealArray
from ....dsp.interference.noise import Silence, power_spectrum_db, whitened
from ....dsp.interference.packets import PacketDetector, SymbolPowers, blank_packets, mend_pilots
from ....dsp.interference.tones import Tone, cancel_tones
from ....dsp.sync.detection import BusyBandError, FrameError, find_frame
from ....dsp.waveform.frame import OCCUPANCY, SYMBOL, Frame
from ...messages.link import TRACE_OF_PACKETS, Conditions, LinkState
from .retry import FEWEST_RESENDS, MOST_RESENDS, SpoiltError

_LISTEN = 52 * SYMBOL
_LONG_LISTEN_S, _LONG_LISTEN, _MOST_LISTENED = 0.03, 400 * SYMBOL, 1 << 23
_SHORT, _LEAD_WITH_TONES = SYMBOL, 5 * SYMBOL
_CHANGED = (
    2.5  # Silence with this many times the noise's power, or that far below it, is not noise.
)
_FREQUENT, _CROWDED = 0.05, 0.35
_UNLUCKY = 1e-3
_EARLIER_WEIGHT = 1.0  # Of the last round's occupancy, in long listens.
_SECTIONS_AMID_PACKETS = 8
_FIRST_LEAKAGE = np.array([0.003, 0.01])  # Until some bursts have shown it; see `PacketDetector`.
_MOST_LEAKAGE = 0.02  # Amid packets, any more is taken to be theirs.


class Expected(NamedTuple):
    """The OFDM symbols that a capture should hold.

    Attributes:
        symbols: Which of the frame's; more than it has if it repeats.
        switching: The RIS switches during them, which disturbs a symbol as a packet does.
            Such an exchange is not made again.
        start: Where the first is in the capture, if a closed loop puts it there.
    """

    frame: Frame
    streams: Sequence[int]
    symbols: range
    switching: bool
    start: int | None


class Conditioned(NamedTuple):
    """A capture without its lead and tail, and which of its OFDM symbols were hit."""

    iq: ComplexArray
    hit: BoolArray


class Band:
    """A band that is not sensed, and is taken to hold white noise alone.

    Attributes:
        whitener: What each capture of this attempt passes.
        noise: The power of a data symbol's noise on one antenna, after that; 0 if unknown.
        spectrum: Its covariance on each subcarrier, if they differ.
        silence_db: The spectrum of the last long lead, before anything was taken out of it.
    """

    def __init__(self) -> None:
        self.whitener: ComplexArray | None = None
        self.noise = 0.0
        self.spectrum: ComplexArray | None = None
        self.silence_db: RealArray | None = None

    @property
    def occupancy(self) -> float:
        """The share of the time that other users' packets are known to fill."""
        return 0.0

    @property
    def has_packets(self) -> bool:
        """Whether that is more than a trace."""
        return self.occupancy > TRACE_OF_PACKETS

    @property
    def has_tones(self) -> bool:
        """Whether some are being cancelled."""
        return False

    def outlasting(self, frame: Frame) -> Frame:
        """Return a frame of pilots, made long enough to outlast a packet if there are many."""
        least = _SECTIONS_AMID_PACKETS if self.occupancy > _FREQUENT else 1
        return replace(frame, sections=max(frame.sections, least))

    @property
    def patience(self) -> int:
        """How often what was hit is sent again. What chance cannot explain is the link's own."""
        if not self.has_packets:
            return FEWEST_RESENDS
        by_chance = math.log(_UNLUCKY) / math.log(min(2 * self.occupancy, 0.9))
        return min(FEWEST_RESENDS + math.ceil(by_chance), MOST_RESENDS)

    @property
    def is_crowded(self) -> bool:
        """Whether packets fill so much of the time that they are the likely cause of a fault."""
        return self.occupancy > _CROWDED

    def begin(self, link: LinkState) -> None:
        """Begin an attempt at a round. Its first capture may change the whitener."""

    def restart(self) -> None:
        """Note that the streams start afresh, or that the receive gain has moved."""

    def silence(self, once: bool = False) -> tuple[int, int]:
        """Return how many silent samples the next capture is to have before and after its burst.

        Args:
            once: The exchange cannot be made again.
        """
        return 0, 0

    def condition(self, iq: ComplexArray, expected: Expected | int, spoilt: int) -> Conditioned:
        """Take a capture that has the lead and the tail of `silence`.

        Args:
            expected: The burst; or just its length, if its timing is not known.
            spoilt: How often the exchange has been made in vain.

        Raises:
            SpoiltError: The exchange is to be made again.
            BusyBandError: That has not helped.
        """
        return _unscreened(iq, expected)

    def busy_error(self) -> BusyBandError:
        """Return the error for packets that leave too little time."""
        return BusyBandError(
            f"the band is busy: interference fills about {self.occupancy:.0%} of the time, too "
            "much to send around. Choose another frequency"
        )

    def always_busy(self) -> str | None:
        """Return the evidence that others fill the band all the time, if there is any."""
        return None

    def conditions(self) -> Conditions:
        """Return what the last long lead showed."""
        return Conditions()


def _unscreened(iq: ComplexArray, expected: Expected | int) -> Conditioned:
    return Conditioned(
        iq, np.zeros(0 if isinstance(expected, int) else len(expected.symbols), bool)
    )


def _without_switches(hit: BoolArray, powers: RealArray) -> BoolArray:
    """Return the hits but for single symbols that are no stronger than their neighbours."""
    beside, level = np.pad(hit, 1), np.pad(powers, 1)
    in_a_run = beside[:-2] | beside[2:]
    return np.asarray(hit & (in_a_run | (powers > 2 * np.maximum(level[:-2], level[2:]))))


class SensedBand(Band):
    """See `Band`, which describes the public methods.

    Attributes:
        heard: What the last long lead held.
    """

    def __init__(self, sample_rate_hz: float, rx: int) -> None:
        super().__init__()
        self._rate_hz = sample_rate_hz
        longest = min(max(_LONG_LISTEN_S * sample_rate_hz, _LONG_LISTEN), _MOST_LISTENED // rx)
        self.long_listen = max(int(longest) // SYMBOL * SYMBOL, _LISTEN)
        self.heard: Silence | None = None
        self.begin(LinkState())

    @property
    def occupancy(self) -> float:
        """Only silence counts, as lost samples would pass for packets in a burst."""
        earlier = _EARLIER_WEIGHT * self.long_listen * (self._earlier > TRACE_OF_PACKETS)
        return (self._busy + earlier * self._earlier) / max(self._listened + earlier, 1)

    @property
    def has_tones(self) -> bool:
        return bool(self._tones)

    def begin(self, link: LinkState) -> None:
        self.whitener, self._earlier, self._settled = link.whitener, link.occupancy, False
        self._listened, self._busy = 0, 0.0  # In samples.
        self._symbols = self._hits = 0
        self._recent = deque[SymbolPowers](maxlen=8)
        self.restart()

    def restart(self) -> None:
        self._listen, self._strange = _LISTEN, 0
        self._tones: list[Tone] = []
        self._starts: dict[bool, int] = {}

    def silence(self, once: bool = False) -> tuple[int, int]:
        if once and self._listen and not self._settled:
            self._listen = self.long_listen
        if self._tones:
            return self._listen or _LEAD_WITH_TONES, 2 * _SHORT
        return self._listen or _SHORT, _SHORT

    def condition(self, iq: ComplexArray, expected: Expected | int, spoilt: int) -> Conditioned:
        lead, tail = self.silence()
        if self._listen:
            self._measure(iq[:, :lead])
            iq, lead = iq[:, lead - _LEAD_WITH_TONES :], _LEAD_WITH_TONES
        iq = whitened(iq, self.whitener)
        if isinstance(expected, int):
            iq = self._without_tones(iq, lead, range(0))
            return _unscreened(blank_packets(iq[:, lead:-tail], expected), expected)
        start = self._start(iq, lead, tail, expected)
        first, count = lead + (start or 0), 0 if start is None else len(expected.symbols)
        iq = self._without_tones(iq, lead, range(first, first + count * SYMBOL, SYMBOL))
        loud = self._watch(iq[:, lead - _SHORT : lead], iq[:, -tail:][:, :_SHORT])
        if start is not None:
            iq = iq.copy()
            symbols = iq[:, first : first + count * SYMBOL].reshape(len(iq), count, SYMBOL)
            if (hit := self._screen(symbols, expected, loud)) is not None:
                return Conditioned(iq[:, lead:-tail], hit)
            if not self.has_packets:  # It may be the frame that has moved.
                self._starts = {}
        # A frame that is not found may just be too weak.
        patience = self.patience // 3 if start is None else self.patience
        if expected.switching:
            return Conditioned(iq[:, lead:-tail], np.full(len(expected.symbols), start is not None))
        if spoilt < patience:
            raise SpoiltError
        if start is not None and self.is_crowded:
            raise self.busy_error()
        return _unscreened(iq[:, lead:-tail], expected)

    def _measure(self, silent: ComplexArray) -> None:
        """Learn the noise from a long lead."""
        heard = Silence.of(silent)
        if not (self._settled or heard.is_white_after(self.whitener)):
            if self._listen < self.long_listen:  # One long packet can fill a short lead.
                self._listen = self.long_listen
                raise SpoiltError
            self.whitener = heard.whitener()
        if not self._settled or self._listen == self.long_listen:
            # After lost samples, a burst may lie at either end.
            spare = len(heard.loud) // 8 * self._settled
            inner = heard.loud[spare : len(heard.loud) - spare]
            self._listened += SYMBOL * len(inner)
            self._busy += SYMBOL * int(inner.sum())
        self.heard, self._tones, self._listen, self._settled = heard, heard.tones, 0, True
        if heard.occupancy and self._earlier <= TRACE_OF_PACKETS:
            self._listen_for_packets()
        noise = whitened(heard.noise.reshape(len(silent), -1), self.whitener)
        blocks = noise.reshape(heard.noise.shape)
        powers = blocks.var(axis=2).mean(axis=0)
        self._detector, self._floor = PacketDetector.trained(blocks), powers.mean()
        self._loudest = np.inf if heard.coarse else _CHANGED * np.quantile(powers, 0.95)
        self.noise = 0.0 if heard.coarse else OCCUPANCY * heard.power_after(self.whitener)
        self.silence_db = power_spectrum_db(silent[:8, -4 * _LISTEN :])
        self._steady_level = heard.interferer_level()
        self._antenna_levels = tuple(heard.antenna_levels().tolist())
        self.spectrum = heard.spectrum_after(self.whitener)

    def _listen_for_packets(self) -> None:
        """Give the next capture a long lead, unless this attempt has had one."""
        if self._listened < self.long_listen / 2:
            self._listen = self.long_listen

    def _watch(self, lead: ComplexArray, tail: ComplexArray) -> BoolArray:
        """Return which of the two is loud. Listen again if the noise seems to have changed."""
        both = np.array([lead, tail])
        both -= both.sum(axis=2, keepdims=True) / _SHORT
        powers = np.array([np.vdot(one, one).real / one.size for one in both])
        level = powers.min() / (self._floor + 1e-35)
        self._strange = self._strange + 1 if level > _CHANGED or 0 < level < 1 / _CHANGED else 0
        if self._strange == 2:
            self._listen, self._strange = self._listen or _LISTEN, 0
        return np.asarray(powers > self._loudest)

    def _without_tones(self, iq: ComplexArray, lead: int, symbols: range) -> ComplexArray:
        if self._tones:
            known = [tone.frequency for tone in self._tones]
            iq, self._tones = cancel_tones(iq, lead, known, symbols, self._floor)
        return iq

    def _start(self, iq: ComplexArray, lead: int, tail: int, expected: Expected) -> int | None:
        """Return where the burst starts after the lead. Unbroken streams keep that place."""
        frame = expected.frame
        if expected.start is not None:
            return expected.start
        if frame.wideband not in self._starts:
            repeats = len(expected.symbols) * SYMBOL - frame.samples
            rough = (
                cancel_tones(iq, lead, [x.frequency for x in self._tones])[0] if self._tones else iq
            )
            with suppress(FrameError):
                found = find_frame(rough[:, lead : -tail - repeats], frame, expected.streams)
                self._starts[frame.wideband] = found
        return self._starts.get(frame.wideband)

    def _screen(
        self, symbols: ComplexArray, expected: Expected, loud: BoolArray
    ) -> BoolArray | None:
        """Return the symbols that were hit, and mend the pilots; None if too many of those were."""
        powers = SymbolPowers.of(symbols)
        self._recent.append(powers)
        self._symbols += len(powers.total) * (not expected.switching)
        if self._detector.sees_only_noise(powers) and not loud.any():
            return np.zeros(len(powers.total), bool)
        hit = self._detector.hits(symbols, powers, self._leakage(), loud)
        if expected.switching:
            hit = _without_switches(hit, powers.total)
        else:
            self._hits += int(hit.sum())
        more_than_known = self._hits > _LISTEN // SYMBOL + 2 * self.occupancy * self._symbols
        if hit.any() and (more_than_known or not self.has_packets):
            self._listen_for_packets()
        mended = not hit.any() or mend_pilots(symbols, hit, expected.frame, expected.symbols.start)
        return hit if mended else None

    def _leakage(self) -> RealArray:
        """Return the share of the last burst's signal that leaks into a symbol's empty parts.

        A short burst may lie under one packet, so the last few count too. Much weaker ones do not,
        as their leakage is lost in the noise.
        """
        powers = self._recent[-1]
        alike = (one for one in self._recent if one.level > powers.level / 4)
        shares = [self._detector.leakage(one) for one in alike]
        own = self._detector.leakage(powers)
        shares = [one for one in shares if one[0] < _MOST_LEAKAGE or not self.has_packets]
        if len(shares) < 3:
            shares.append(_FIRST_LEAKAGE)
        usual = np.sort(shares, axis=0)[len(shares) // 3 if len(shares) > 2 else 0]
        if len(powers.total) >= _LISTEN // SYMBOL:
            usual = np.maximum(usual, np.minimum(own, _MOST_LEAKAGE))
        return np.asarray(np.minimum(usual, _MOST_LEAKAGE) if self.has_packets else usual)

    def always_busy(self) -> str | None:
        if self.is_crowded:
            return f"packets fill about {self.occupancy:.0%} of the time"
        if self.heard and self._steady_level:
            return "the antennas share a steady signal that is none of the devices'"
        if self.heard and self.heard.is_unsteady():
            return "its level varies as thermal noise does not"
        return None

    def conditions(self) -> Conditions:
        if (heard := self.heard) is None:
            return Conditions()
        tones = sorted((one for one in heard.tones if one.level > 1), key=lambda one: -one.level)
        return Conditions(
            noise=self.noise,
            tones=tuple((one.frequency * self._rate_hz, one.level) for one in tones),
            steady_level=self._steady_level,
            antenna_levels=self._antenna_levels,
        )
