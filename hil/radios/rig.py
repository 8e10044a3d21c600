"""Several radios as one front end."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..frontend import Burst, Capture, LateError, RadioError, Rig, StreamError
from ..levels import BACK_OFF, peak_of
from ..settings import Radios, Scene
from .driver import Listener, RadioDriver, RadioStream, Sender
from .plan import HOST_DELAY_S, KERNEL_BUFFERS, Part, Unit, block_samples, plan_units, rig_of
from .pluto import Pluto
from .pumps import Pace, Pump, SendPump
from .usrp import Usrp

_log = logging.getLogger(__name__)
_READINGS = 10
_FIRST_BLOCKS = KERNEL_BUFFERS + 1  # Past whatever one stream queued while the others began.
_NOT_RUNNING = "The streams are not running."


def connect(unit: Unit, radios: Radios, pace: Pace) -> RadioDriver:
    """Reach one radio and check the settings against it, without tuning or transmitting."""
    return Pluto(unit, radios, pace) if unit.kind == "pluto" else Usrp(unit, radios)


def _merged(unit: Unit, bursts: Mapping[int, Burst]) -> tuple[int, ComplexArray] | None:
    """Return the start and the DAC samples of all the bursts that one radio sends."""
    own = [
        (port, burst)
        for port in unit.senders
        for k, burst in bursts.items()
        if k == port.transmitter and burst.samples.size
    ]
    if not own:
        return None
    start = min(burst.start for _, burst in own)
    end = max(burst.start + burst.samples.shape[1] for _, burst in own)
    dac = np.zeros((len(unit.tx_channels), end - start), np.complex64)
    for port, burst in own:
        row, column = unit.tx_channels.index(port.channels[0]), burst.start - start
        dac[row : row + len(port.channels), column : column + burst.samples.shape[1]] = (
            burst.samples
        )
    if not np.isfinite(dac).all():
        raise RadioError(f"A burst for {unit.label} holds NaN or infinity, so nothing was sent.")
    dac *= BACK_OFF
    return int(start), dac


class RadioRig:
    """A `FrontEnd` on real radios. Captures are fractions of the ADC's range at a gain of 0 dB.

    It may be one `part` of a rig that is spread over computers. The parts then take each half of
    `start` and of `exchange` together.
    """

    def __init__(self, scene: Scene, radios: Radios, part: Part = None) -> None:
        self._radios, self._units, self._part = radios, plan_units(scene, radios, part), part
        self.rig = rig_of(self._units, radios)
        self._base = next((unit for unit in self._units if unit.listener), None)
        self._pace = Pace(block_samples(radios), radios.lockstep)
        self._drivers: dict[Unit, RadioDriver] = {}
        self._unmuted: set[Unit] = set()
        self._senders: dict[Unit, Sender] = {}
        self._listener: Listener | None = None
        self._origins: dict[RadioStream, int] = {}
        self._captured = self._end = 0  # Where the claimed capture ends, and all that is claimed.
        self._time_shared = False
        self._rx_gain_db: float | None = None
        self._asked = self._preparing_s = self._stall_s = 0.0

    def open(self) -> Rig:
        """Reach and check every radio, and only then configure them. Return what the rig is."""
        drivers = {unit: connect(unit, self._radios, self._pace) for unit in self._units}
        for unit, driver in drivers.items():
            self._adopt(unit, driver)
        self._share_time()
        self.rig = rig_of(self._units, self._radios)  # A USRP may turn out to take no PPS.
        return self.rig

    def _adopt(self, unit: Unit, driver: RadioDriver) -> None:
        driver.configure()
        if unit.listener:
            if self._rx_gain_db is not None:
                driver.set_rx_gain(self._rx_gain_db)
            self._rx_gain_db = driver.rx_gain_db
        self._drivers[unit] = driver
        self._unmuted.discard(unit)
        self._time_shared &= unit.kind != "usrp"

    def _share_time(self) -> None:
        if self._time_shared:
            return
        for reference in ("external", "gpsdo"):
            if usrps := [
                driver
                for unit, driver in self._drivers.items()
                if isinstance(driver, Usrp) and unit.reference == reference
            ]:
                Usrp.share_time(usrps)
        self._time_shared = True

    def _revive(self, unit: Unit) -> None:
        """Check that a radio still answers, and connect afresh if it does not."""
        if unit in self._drivers:
            self._mute(unit)
        if unit not in self._drivers:
            self._adopt(unit, connect(unit, self._radios, self._pace))

    def _or_leave_out(self, unit: Unit, action: Callable[[Unit], object]) -> None:
        """Do something with a radio. Failure costs its devices this attempt, unless it receives."""
        try:
            action(unit)
        except StreamError as error:
            if unit.listener:
                raise
            _log.warning("%s", error)
            if unit in self._drivers:
                self._mute(unit)
            if sender := self._senders.pop(unit, None):
                sender.end()

    def _open_sender(self, unit: Unit) -> None:
        self._unmuted.add(unit)
        self._senders[unit] = self._drivers[unit].open_sender()
        self._senders[unit].settle()

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """Start every radio that answers, let the streams settle, and count them all from 0."""
        working = self.unmute()
        self.mark()
        return working

    def unmute(self) -> frozenset[int]:
        """Start every radio that answers, and return the transmitters that work."""
        self.stop()
        for unit in self._units:
            self._or_leave_out(unit, self._revive)
        self._share_time()
        for unit in list(self._drivers):
            if unit.senders:
                self._or_leave_out(unit, self._open_sender)
        if self._base is not None:
            self._listener = self._drivers[self._base].open_listener()
            self._listener.settle()
        ports = (port for unit in self._senders for port in unit.senders)
        return frozenset(port.transmitter for port in ports if port.transmitter is not None)

    def mark(self) -> None:
        """Let the streams settle, and count them all from 0."""
        streams: list[tuple[Unit, RadioStream]] = [*self._senders.items()]
        if self._base is not None and self._listener is not None:
            streams.append((self._base, self._listener))
        if not streams:
            raise StreamError(_NOT_RUNNING)
        self._pace.advance(_FIRST_BLOCKS)
        for _, stream in streams:
            stream.settle()
        for _, stream in streams:
            stream.forgive()
        self._origins = self._positions(streams)

    def _positions(self, streams: list[tuple[Unit, RadioStream]]) -> dict[RadioStream, int]:
        """Read where every stream is, as nearly as can be at one instant."""
        clock = streams[-1][1]
        near = min(HOST_DELAY_S * self._radios.sample_rate_hz, self._pace.block)
        for _ in range(_READINGS):
            before = clock.position()
            readings = {unit.time_base or stream: stream.position() for unit, stream in streams}
            if clock.position() - before <= near:
                break
        return {stream: readings[unit.time_base or stream] for unit, stream in streams}

    def _check_running(self) -> None:
        if not self._origins:
            raise StreamError(_NOT_RUNNING)

    def now(self) -> int:
        """Return an index that is safe for `radios.lead_s`. The streams run on meanwhile."""
        self._check_running()
        self._asked = time.perf_counter()
        index = max(stream.earliest() - origin for stream, origin in self._origins.items())
        return index + math.ceil(self._radios.lead_s * self._radios.sample_rate_hz)

    def _give(
        self, outgoing: Mapping[Unit, tuple[int, ComplexArray]], start: int, count: int
    ) -> None:
        """Give each radio its part of an exchange, or raise `LateError` and leave none with one."""
        origins = self._origins
        parts: list[tuple[Unit, RadioStream, int, Callable[[int], None]]] = []
        if self._base is not None and (listener := self._listener) is not None:
            parts.append((self._base, listener, start, partial(listener.listen, count=count)))
        for unit, (first, dac) in outgoing.items():
            sender = self._senders[unit]
            parts.append((unit, sender, first, partial(sender.send, dac=dac)))
        # A timed command cannot be taken back, so those are checked first and given last.
        for unit, stream, first, _ in parts:
            if not isinstance(stream, Pump) and first + origins[stream] < stream.earliest():
                raise LateError(f"An exchange came too late for {unit.label}. Raise radios.lead_s.")
        try:
            for _, stream, first, give in sorted(parts, key=lambda p: not isinstance(p[1], Pump)):
                give(first + origins[stream])
        except LateError:
            for sender in self._senders.values():
                if isinstance(sender, SendPump):
                    sender.withdraw()
            raise

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """Send and capture, then ask every radio whether it lost a sample."""
        self.claim(bursts, start, count)
        return self.complete()

    def claim(self, bursts: Mapping[int, Burst], start: int, count: int) -> None:
        """Hand the bursts and the capture to the radios. In lockstep no time passes."""
        self._check_running()
        outgoing = {unit: merged for unit in self._units if (merged := _merged(unit, bursts))}
        if absent := [unit.label for unit in outgoing if unit not in self._senders]:
            raise StreamError(f"{absent[0]} is not working.")
        self._preparing_s = time.perf_counter() - self._asked
        self._give(outgoing, start, count)
        due = min([start, *(first for first, _ in outgoing.values())])
        ends = (first + dac.shape[1] for first, dac in outgoing.values())
        self._captured, self._end = start + count, max([start + count, *ends])
        for sender in self._senders.values():
            sender.hand_over(due + self._origins[sender])

    def complete(self) -> Capture:
        """Wait for what was claimed, and return the capture; an empty one without the receiver."""
        self._check_running()
        self._run_pumps_to(self._end)
        adc = self._listener.collect() if self._listener else np.zeros((0, 0), np.complex64)
        for sender in self._senders.values():
            sender.finish()
        for stream in self._origins:
            stream.settle()
            stream.check()
        return Capture(adc * 10 ** (-(self._rx_gain_db or 0) / 20), peak_of(adc))

    def _run_pumps_to(self, end: int) -> None:
        """In lockstep, let every pump pass `end`."""
        if not self._pace.lockstep:
            return
        if self._part is not None:  # All parts go as far as a Pluto that receives must.
            self._pace.advance(math.ceil(self._captured / self._pace.block + 1.5 * _FIRST_BLOCKS))
        elif not isinstance(
            self._listener, Pump
        ):  # Then nothing else keeps the transmitters ahead.
            end += self.rig.uncertainty
        for pump, origin in self._origins.items():
            if isinstance(pump, Pump):
                self._pace.advance(math.ceil((end + origin) / self._pace.block) - pump.ahead)

    def idle_until(self, index: int) -> None:
        """In lockstep, let the streams run on to `index`, as real ones do by themselves."""
        self._run_pumps_to(index)
        for stream in self._origins:
            stream.settle()

    def change_gain(self, step_db: float) -> float:
        """Move the receive gain as far as the radio allows."""
        assert self._base is not None
        if self._base not in self._drivers:
            raise StreamError(f"{self._base.label} is not working.")
        driver = self._drivers[self._base]
        before = driver.rx_gain_db
        driver.set_rx_gain(before + step_db)
        self._rx_gain_db = driver.rx_gain_db
        return driver.rx_gain_db - before

    def _mute(self, unit: Unit) -> None:
        try:
            self._drivers[unit].mute()
            self._unmuted.discard(unit)
        except StreamError:
            del self._drivers[unit]  # Its pumps keep it alive until their buffers are destroyed.

    def stop(self) -> None:
        """Mute first, since a Pluto whose buffer is destroyed goes on transmitting."""
        for unit in self._unmuted & self._drivers.keys():
            self._mute(unit)
        if self._origins:
            self._margin()
        for stream in (*self._senders.values(), self._listener):
            if stream is not None:
                stream.end()
        for pump in self._pace.pumps:
            pump.join()
        self._pace.pumps.clear()
        self._pace.blocks = 0
        self._senders, self._listener, self._origins = {}, None, {}

    def mute_all(self) -> None:
        """Reach every transmitter only to mute it, after the process that drove it has died."""
        self._unmuted.update(unit for unit in self._units if unit.senders)
        self.close()

    def close(self) -> None:
        """Stop, and try once more to reach any radio that dropped out while it was unmuted."""
        self.stop()
        for unit in self._unmuted:
            with suppress(RadioError):
                connect(unit, self._radios, self._pace).mute()
                continue
            _log.warning("%s could not be muted. Switch it off.", unit.label)
        self._unmuted.clear()
        self._drivers.clear()

    def _margin(self) -> dict[str, float]:
        """Return the longest hold-up of any stream so far, and the last exchange's preparation."""
        block_s = self._pace.block / self._radios.sample_rate_hz
        stalls = (pump.slowest_s - block_s for pump in self._pace.pumps)
        self._stall_s = max([self._stall_s, *stalls])
        return {"stall_s": self._stall_s, "preparing_s": self._preparing_s}

    def describe(self) -> dict[str, Any]:
        """Return the settings in force, as they were read back from the radios."""
        return {
            "front_end": "hardware",
            "mode": self._radios.mode,
            "sample_rate_hz": self._radios.sample_rate_hz,
            "frequency_hz": self._radios.carrier_hz,
            "rx_gain_db": self._rx_gain_db,
            "margin": None if self._pace.lockstep else self._margin(),
            "radios": [
                {"serves": [port.name for port in unit.ports], **driver.describe()}
                for unit, driver in self._drivers.items()
            ],
        }
