"""A virtual USRP: the radio behind the UHD stand-in, with a B210's ranges."""

import math
import socket
from io import BufferedIOBase
from typing import Any

import numpy as np

from .bench import Bench, Input, Site
from .server import VirtualRadio
from .wire import LARGEST_BUFFER, receive_message, send_message

_RANGES = {
    "tx_gain": (0.0, 89.75),
    "rx_gain": (0.0, 76.0),
    "tx_freq": (7e7, 6e9),
    "rx_freq": (7e7, 6e9),
    "tx_rate": (62500.0, 61.44e6),
    "rx_rate": (62500.0, 61.44e6),
}
_NOMINAL_RX_GAIN_DB = 38.0
_FILTER_DELAY = 40  # Samples from a burst's timestamp to the antenna.
_POLL_S = 0.4  # The lab's time that passes while a client polls for a PPS edge.


class VirtualUsrp(VirtualRadio):
    """Keeps a device time, which a PPS edge or the client sets, and runs timed commands.

    Attributes:
        cables: Which of "10 MHz" and "PPS" are plugged in.
    """

    scheme = "virtual="

    def __init__(self, bench: Bench, site: Site, channels: int, booted: float) -> None:
        super().__init__(bench, site)
        self._channels = channels
        self.cables = {"10 MHz", "PPS"}
        self._settings = {name: [low] * channels for name, (low, _) in _RANGES.items()}
        self._sources = {"clock": "internal", "time": "internal"}
        self._zero = booted  # When, on the lab's clock, the device time was 0.
        self._latch: tuple[float, float] | None = None  # A PPS edge, and the new `_zero` from it.
        self._capture: Input | None = None
        self._publish()

    @property
    def muted(self) -> bool:
        return not any(self._settings["tx_gain"])

    def _publish(self) -> None:
        site, settings = self.site, self._settings
        site.gain_db = dict(enumerate(settings["tx_gain"]))
        sending = min((channels[0] for channels in site.wiring.values()), default=0)
        listening = min(site.antennas, default=0)
        site.rx_gain_db = settings["rx_gain"][listening] - _NOMINAL_RX_GAIN_DB
        for side, channel in (("tx", sending), ("rx", listening)):
            site.tuning[side] = settings[f"{side}_freq"][channel], settings[f"{side}_rate"][channel]

    def converse(self, source: BufferedIOBase, sink: socket.socket) -> None:
        while True:
            request, data = receive_message(source)
            try:
                name, *arguments = request
                with self.bench.lock:
                    if self._latch and self._latch[0] <= self.bench.clock:
                        self._zero, self._latch = self._latch[1], None
                    result = getattr(self, f"_do_{name}")(*arguments, *([data] if data else []))
            except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
                send_message(sink, {"error": f"{type(error).__name__}: {error}"})
            else:
                raw = isinstance(result, bytes)
                send_message(sink, {"result": None if raw else result}, result if raw else b"")

    def _seconds(self, when: float) -> float:
        """Return the device's time at a time on the lab's clock."""
        return (when - self._zero) / self.site.period / self.bench.air.rate_hz

    def _when(self, seconds: float) -> float:
        if not abs(seconds - self._seconds(self.bench.clock)) < 1e7:
            raise ValueError(f"{seconds} s is too far from the device's time")
        return self._zero + seconds * self.bench.air.rate_hz * self.site.period

    def _last_edge(self) -> float:
        second = self.bench.air.rate_hz
        return math.floor(self.bench.clock / second) * second

    def _do_describe(self) -> dict[str, Any]:
        return {"channels": self._channels, "ranges": _RANGES}

    def _do_get(self, name: str, channel: int) -> float:
        return self._settings[name][channel]

    def _do_set(self, name: str, value: float, channel: int) -> None:
        low, high = _RANGES[name]  # UHD clips a setting and does not fail.
        self._settings[name][channel] = max(low, min(float(value), high))
        self._publish()
        self.bench.follow(self.site)
        if name == "tx_gain":
            self.bench.end_round()

    def _do_source(self, which: str, source: str) -> None:
        self._sources[which] = source

    def _do_locked(self) -> bool:
        return self._sources["clock"] != "internal" and "10 MHz" in self.cables

    def _do_time(self) -> float:
        return self._seconds(self.bench.clock)

    def _sees_pulses(self) -> bool:
        return self._sources["time"] != "internal" and "PPS" in self.cables

    def _do_last_pps(self, polling: bool) -> float:
        reading = self._seconds(self._last_edge()) if self._sees_pulses() else 0.0
        if polling and self.bench.idle:
            self.bench.advance(self.bench.clock + _POLL_S * self.bench.air.rate_hz)
        return reading

    def _do_time_next_pps(self, seconds: float) -> None:
        if self._sees_pulses():
            second = self.bench.air.rate_hz
            edge = self._last_edge() + second
            self._latch = edge, edge - seconds * second * self.site.period

    def _do_send(self, seconds: float, channels: list[int], data: bytes) -> str:
        """Queue one whole burst, and return the event that it causes."""
        samples = np.frombuffer(data, np.complex64).reshape(len(channels), -1)
        if (when := self._when(seconds)) < self.bench.clock:
            return "time_error"
        dac = np.zeros((self._channels, samples.shape[1]), np.complex64)
        dac[channels] = samples
        gap = self.bench.gap(self.site, "underflow", dac.shape[1])
        self.bench.emit(self.site, when + _FILTER_DELAY + gap, dac)
        return "underflow" if gap else "burst_ack"

    def _do_listen(self, seconds: float, count: int) -> bool:
        """Schedule a capture, and tell whether it is in time."""
        if not 0 < count <= LARGEST_BUFFER:
            raise ValueError(f"the virtual lab captures at most {LARGEST_BUFFER} samples at once")
        self._do_cancel()
        if (when := self._when(seconds)) >= self.bench.clock:
            self._capture = self.bench.open_input(self.site, int(count), 1, when)
        return self._capture is not None

    def _do_cancel(self) -> None:
        if self._capture is not None:
            self.bench.close(self._capture)
        self._capture = None

    def _do_collect(self, channels: list[int]) -> bytes | None:
        """Return the capture, or None after an overflow."""
        if self._capture is None:
            raise ValueError("no capture is scheduled")
        heard = self.bench.read(self._capture)
        if "overflow" in self.site.lost:
            self.site.lost.discard("overflow")
            return None
        samples = np.zeros((self._channels, heard.shape[1]), np.complex64)
        samples[list(self.site.antennas)] = heard
        return samples[channels].tobytes()
