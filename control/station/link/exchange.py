"""One exchange: bursts that are built, given a time and captured, in time and unclipped."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ....dsp.arrays import BoolArray, ComplexArray
from ....dsp.sync import multiuser
from ....dsp.sync.offsets import Clock, beacon_samples
from ....dsp.waveform.frame import SYMBOL, antenna_streams
from ....hil.frontend import Capture, LateError, RadioError, Rig, StreamError
from ....hil.settings import Radios
from ...messages.commands import (
    Devices,
    Load,
    LoadBackedOff,
    LoadBeacon,
    LoadFrame,
    LoadLongBeacon,
    LoadPilots,
    LoadProbe,
    Send,
)
from .band import Band, Expected
from .retry import MOST_DOUBLINGS, MOST_GAIN_STEPS, GainMovedError, SpoiltError, retry

MARGIN = 32
"""Samples that are captured either side of a burst that was aimed."""

CLIPPING = 0.9
"""The share of the converter's range from which a capture counts as clipped."""

_CHIRP_MARGIN = 256  # A carrier offset moves a chirp's peak by up to this.
_GOOD_PEAK, _FAINT = 0.25, 0.1
_WORK_S = 5e-8  # For correcting one sample of one antenna, on top of radios.lead_s.
_CLIPS = "The receiver clips at its lowest gain. Add attenuation or lower the transmit gains."

Result = TypeVar("Result")
Cue = Callable[[float], None]


class Heard(NamedTuple):
    """A capture, when its bursts were due, and which of their OFDM symbols packets hit."""

    iq: ComplexArray
    due: int
    hit: BoolArray


class StationRadio(Protocol):
    """The base station's radio: a `FrontEnd` without its transmitters."""

    @property
    def rig(self) -> Rig: ...
    def start(self, round_index: int, attempt: int) -> frozenset[int]: ...
    def now(self) -> int: ...
    def capture(self, start: int, count: int) -> Capture: ...
    def change_gain(self, step_db: float) -> float: ...
    def stop(self) -> None: ...
    def describe(self) -> dict[str, Any]: ...


class Exchanger:
    """Makes exchanges. One that comes too late is planned again, and costs nothing but time.

    Attributes:
        peak: The highest level of any capture that was kept, over the converter's range.
        air_s: The length of all bursts so far.
        late: How many exchanges were planned again.
        doublings: How often the lead was doubled, after being too short twice in a row.
        waits_s: The time from each exchange to the next, but for preparing the bursts, since
            `time_waits`.
        back_offs_db: By device, how far below its power limit it sends its frames.
    """

    def __init__(
        self, receiver: StationRadio, devices: Devices, radios: Radios, tx: int, band: Band
    ) -> None:
        self.receiver, self._devices, self._radios, self._tx = receiver, devices, radios, tx
        self.band, self.knows_extensions = band, devices.knows_extensions
        self.back_offs_db: dict[int, float] = {}
        self.peak = self.air_s = 0.0
        self.late = self.doublings = 0
        self.waits_s: list[float] = []
        self._ended: int | None = None
        self._at_one_gain = self._clipped = False

    def begin(self) -> None:
        """Note that the streams start afresh. The computer may have become less busy."""
        self.peak, self._clipped, self.doublings = 0.0, False, max(self.doublings - 1, 0)
        self.band.restart()
        self.time_waits()

    def time_waits(self) -> None:
        """Begin `waits_s` afresh, with the wait after the next exchange."""
        self.waits_s, self._ended = [], None

    def make_room(self, rise_db: float) -> None:
        """Lower the receive gain, so that a signal this much stronger than so far will not clip."""
        if (excess := self.peak * 10 ** (rise_db / 20) / CLIPPING) > 1:
            self._step(-math.ceil(20 * math.log10(excess)))

    def at_one_gain(self, work: Callable[[], Result]) -> Result:
        """Return what some exchanges give, beginning them again whenever the receive gain moves."""

        def recover(_moved: GainMovedError, steps: int) -> None:
            if steps == MOST_GAIN_STEPS:
                raise RadioError(_CLIPS) from None

        outer, self._at_one_gain = self._at_one_gain, True
        try:
            return retry(lambda _: work(), GainMovedError, recover)
        finally:
            self._at_one_gain = outer

    def together(self, work: Callable[[], Result]) -> Result:
        """Do the same, unless the exchanges are part of more that must begin again with them."""
        return work() if self._at_one_gain else self.at_one_gain(work)

    def aimed(
        self,
        bursts: Mapping[int, LoadFrame],
        clocks: Mapping[int, Clock],
        level: bool = False,
        cue: Cue | None = None,
        part: tuple[int, int] | None = None,
    ) -> Heard:
        """Send bursts so that they arrive together.

        Args:
            clocks: Each device's offsets, unless the rig is aligned.
            level: Also raise the gain if the capture is faint.
            cue: Called once the bursts are ready, with the seconds from `now()` to their start.
            part: Send only from this sample to that. The bursts are built for the first part.
        """
        receiver, first, rate_hz = (
            self.receiver,
            next(iter(bursts.values())),
            self._radios.sample_rate_hz,
        )
        length = first.frame.samples * (first.repeats if isinstance(first, LoadPilots) else 1)
        length = part[1] - part[0] if part else length
        margin = MARGIN if clocks else receiver.rig.uncertainty
        work = _WORK_S * rate_hz * length * self._tx * len(clocks)

        def exchange(now: int) -> tuple[Capture, int]:
            offsets = [clock.moved(now).offset for clock in clocks.values()]
            lead, tail = self.band.silence(once=cue is not None)
            due = now + lead + margin + math.ceil(max([0, *offsets]) + work)
            self._devices.ask({device: Send(due, clocks.get(device), part) for device in bursts})
            if cue is not None:
                cue((due - receiver.now()) / rate_hz)
            return receiver.capture(due - margin - lead, lead + length + 2 * margin + tail), due

        if not (part and part[0]):
            self._devices.ask({k: self._backed_off(k, one) for k, one in bursts.items()})
        skipped = part[0] // SYMBOL if part else 0
        symbols = range(skipped, skipped + length // SYMBOL)
        start = MARGIN if clocks else None
        expected = Expected(first.frame, self._streams(bursts), symbols, cue is not None, start)
        return self._conditioned(lambda: self._in_time(exchange, length, work), level, expected)

    def _backed_off(self, device: int, burst: LoadFrame) -> Load:
        back_off_db = self.back_offs_db.get(device)
        return LoadBackedOff(burst, back_off_db) if back_off_db else burst

    def _streams(self, bursts: Mapping[int, LoadFrame]) -> list[int]:
        first = next(iter(bursts.values()))
        if isinstance(first, LoadProbe):
            return [one.stream for one in bursts.values() if isinstance(one, LoadProbe)]
        by_antenna = isinstance(first, LoadPilots) or first.frame.wideband
        return antenna_streams(list(bursts), self._tx if by_antenna else 1)

    def beacon(
        self, device: int, antenna: int, level: bool, factor: int = 1
    ) -> tuple[ComplexArray, int, int]:
        """Capture all the time in which a beacon of so many times the usual length may come.

        Returns:
            The capture, its first index, and the sample at which the beacon is without an offset.
        """
        burst = LoadLongBeacon(antenna, factor=factor) if factor > 1 else LoadBeacon(antenna)
        return self._unaimed([device], burst, beacon_samples(factor), level, factor)

    def signatures(self, devices: Sequence[int], level: bool) -> tuple[ComplexArray, int, int]:
        """Do the same for many devices, which each send a sequence of their own."""
        return self._unaimed(devices, LoadBeacon(0, signature=True), multiuser.LENGTH, level)

    def _unaimed(
        self, devices: Sequence[int], burst: LoadBeacon, length: int, level: bool, factor: int = 1
    ) -> tuple[ComplexArray, int, int]:
        margin = self.receiver.rig.uncertainty + _CHIRP_MARGIN * factor

        def exchange(now: int) -> tuple[Capture, int]:
            lead, tail = self.band.silence()
            self._devices.ask(dict.fromkeys(devices, Send(now + lead + margin)))
            return self.receiver.capture(now, lead + length + 2 * margin + tail), now + lead

        self._devices.ask(dict.fromkeys(devices, burst))
        heard = self._conditioned(lambda: self._in_time(exchange, length), level, length)
        return heard.iq, heard.due, margin

    def _conditioned(
        self, exchange: Callable[[], tuple[Capture, int]], level: bool, expected: Expected | int
    ) -> Heard:
        """Repeat an exchange until the band leaves enough of it."""

        def once(spoilt: int) -> Heard:
            iq, due = self._levelled(exchange, level)
            iq, hit = self.band.condition(iq, expected, spoilt)
            return Heard(iq, due, hit)

        return retry(once, SpoiltError, lambda _error, _count: None)

    def _in_time(
        self, exchange: Callable[[int], tuple[Capture, int]], length: int, work: float = 0
    ) -> tuple[Capture, int]:
        """Make an exchange from the earliest index. A pause is no reason for a longer lead."""
        rate_hz = self._radios.sample_rate_hz

        def once(_failures: int) -> tuple[Capture, int]:
            extra = (2**self.doublings - 1) * (self._radios.lead_s * rate_hz + work)
            now = self.receiver.now() + math.ceil(extra)
            capture, when = exchange(now)
            if self._ended is not None:
                self.waits_s.append((now - self._ended) / rate_hz)
            self.air_s, self._ended = self.air_s + length / rate_hz, when + length
            return capture, when

        def recover(late: LateError, failures: int) -> None:
            if failures > 1:
                if self.doublings == MOST_DOUBLINGS:
                    raise StreamError(str(late)) from None
                self.doublings += 1
            self.late += 1

        return retry(once, LateError, recover)

    def _step(self, step_db: float) -> bool:
        made_db = self.receiver.change_gain(step_db)
        self.peak *= 10 ** (made_db / 20)
        if made_db:
            self.band.restart()
        return bool(made_db)

    def _levelled(
        self, exchange: Callable[[], tuple[Capture, int]], raise_gain: bool
    ) -> tuple[ComplexArray, int]:
        """Repeat an exchange, moving the receive gain until the capture does not clip."""

        def once() -> tuple[ComplexArray, int]:
            capture, when = exchange()
            if capture.peak >= CLIPPING:
                self._clipped = True
                raise GainMovedError if self._step(-10.0) else RadioError(_CLIPS)
            faint = raise_gain and not self._clipped and 0 < capture.peak < _FAINT
            if faint and self._step(min(20 * math.log10(_GOOD_PEAK / capture.peak), 20.0)):
                raise GainMovedError
            self.peak = max(self.peak, capture.peak)
            return np.asarray(capture.iq, np.complex64), when

        return self.together(once)
