"""One exchange: bursts that are built, given a time and captured, in time and unclipped."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.sync import multiuser
from ....dsp.sync.offsets import Clock, beacon
from ....hil.frontend import Capture, LateError, RadioError, Rig, StreamError
from ....hil.settings import Radios
from ...messages.commands import Devices, LoadBeacon, LoadFrame, LoadPilots, Send
from .retry import MOST_DOUBLINGS, MOST_GAIN_STEPS, GainMovedError, retry

"""The limit on the sounding, and on each part of the payload and of the audit."""

MARGIN = 32
"""Samples that are captured either side of a burst that was aimed."""

_CHIRP_MARGIN = 256  # A carrier offset moves a chirp's peak by up to this.
_CLIPPING, _GOOD_PEAK, _FAINT = 0.9, 0.25, 0.1
_WORK_S = 5e-8  # For correcting one sample of one antenna, on top of radios.lead_s.
_CLIPS = "The receiver clips at its lowest gain. Add attenuation or lower the transmit gains."

Result = TypeVar("Result")
Cue = Callable[[float], None]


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
    """

    def __init__(self, receiver: StationRadio, devices: Devices, radios: Radios, tx: int) -> None:
        self.receiver, self._devices, self._radios, self._tx = receiver, devices, radios, tx
        self.peak = self.air_s = 0.0
        self.late = self.doublings = 0
        self.waits_s: list[float] = []
        self._ended: int | None = None
        self._at_one_gain = self._clipped = False

    def begin(self) -> None:
        """Note that the streams start afresh. The computer may have become less busy."""
        self.peak, self._clipped, self.doublings = 0.0, False, max(self.doublings - 1, 0)
        self.time_waits()

    def time_waits(self) -> None:
        """Begin `waits_s` afresh, with the wait after the next exchange."""
        self.waits_s, self._ended = [], None

    def make_room(self, rise_db: float) -> None:
        """Lower the receive gain, so that a signal this much stronger than so far will not clip."""
        if (excess := self.peak * 10 ** (rise_db / 20) / _CLIPPING) > 1:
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
    ) -> tuple[ComplexArray, int]:
        """Send bursts so that they arrive together. Return the capture, and when they were due.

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
            due = now + margin + math.ceil(max([0, *offsets]) + work)
            self._devices.ask({device: Send(due, clocks.get(device), part) for device in bursts})
            if cue is not None:
                cue((due - receiver.now()) / rate_hz)
            return receiver.capture(due - margin, length + 2 * margin), due

        if not (part and part[0]):
            self._devices.ask(bursts)
        return self._levelled(lambda: self._in_time(exchange, length, work), level)

    def beacon(self, device: int, antenna: int, level: bool) -> tuple[ComplexArray, int, int]:
        """Capture all the time in which a beacon may come.

        Returns:
            The capture, its first index, and the sample at which the beacon is without an offset.
        """
        return self._unaimed([device], LoadBeacon(antenna), len(beacon()), level)

    def signatures(self, devices: Sequence[int], level: bool) -> tuple[ComplexArray, int, int]:
        """Do the same for many devices, which each send a sequence of their own."""
        return self._unaimed(devices, LoadBeacon(0, signature=True), multiuser.LENGTH, level)

    def _unaimed(
        self, devices: Sequence[int], burst: LoadBeacon, length: int, level: bool
    ) -> tuple[ComplexArray, int, int]:
        margin = self.receiver.rig.uncertainty + _CHIRP_MARGIN

        def exchange(now: int) -> tuple[Capture, int]:
            self._devices.ask(dict.fromkeys(devices, Send(now + margin)))
            return self.receiver.capture(now, length + 2 * margin), now

        self._devices.ask(dict.fromkeys(devices, burst))
        return *self._levelled(lambda: self._in_time(exchange, length), level), margin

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
        return bool(made_db)

    def _levelled(
        self, exchange: Callable[[], tuple[Capture, int]], raise_gain: bool
    ) -> tuple[ComplexArray, int]:
        """Repeat an exchange, moving the receive gain until the capture does not clip."""

        def once() -> tuple[ComplexArray, int]:
            capture, when = exchange()
            if capture.peak >= _CLIPPING:
                self._clipped = True
                raise GainMovedError if self._step(-10.0) else RadioError(_CLIPS)
            faint = raise_gain and not self._clipped and 0 < capture.peak < _FAINT
            if faint and self._step(min(20 * math.log10(_GOOD_PEAK / capture.peak), 20.0)):
                raise GainMovedError
            self.peak = max(self.peak, capture.peak)
            return np.asarray(capture.iq, np.complex64), when

        return self.together(once)
