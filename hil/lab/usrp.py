"""A virtual USRP: the radio behind the UHD stand-in, which keeps to its model's rules."""

import math
import socket
from io import BufferedIOBase
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..impairments import phasor
from .bench import Bench, Input, Site
from .server import VirtualRadio
from .usrp_models import UsrpModel
from .wire import LARGEST_BUFFER, receive_message, send_message

_FILTER_DELAY = 40  # Samples from a burst's timestamp to the antenna.
_POLL_S = 0.4  # The lab's time that passes while a client polls for a PPS edge.
_SIDES = ("tx", "rx")


class VirtualUsrp(VirtualRadio):
    """Keeps a device time, which a PPS edge or the client sets, and runs timed commands.

    Attributes:
        cables: Which of "10 MHz" and "PPS" are plugged in.
        broadcasts: How often UHD would have asked every network interface for this radio.
    """

    scheme = "virtual="

    def __init__(
        self, bench: Bench, site: Site, model: UsrpModel, boards: int, booted: float
    ) -> None:
        super().__init__(bench, site)
        self._model, self._boards = model, boards
        self._channels = channels = boards * model.channels
        self.cables = {"10 MHz", "PPS"}
        self.broadcasts = 0
        self._ranges = {
            "tx_gain": model.tx_gains_db,
            "rx_gain": model.rx_gains_db,
            "tx_freq": (*model.carriers_hz, 0.0),
            "rx_freq": (*model.carriers_hz, 0.0),
        }
        self._settings = {name: [span[0]] * channels for name, span in self._ranges.items()}
        self._settings |= {f"{side}_rate": [1e6] * channels for side in _SIDES}
        self._sources = {"clock": "internal", "time": "internal"}
        self._booted = self._zero = booted  # When, on the lab's clock, the device time was 0.
        self._latch: tuple[float, float] | None = None  # A PPS edge, and the new `_zero` from it.
        self._stale: tuple[float, float] | None = None  # That edge once past, and its old time.
        self._capture: Input | None = None
        self._capture_start = 0.0
        self._held = np.zeros((channels, model.tail), np.complex64)
        site.top_gain_db = model.tx_gains_db[1]
        self._publish()

    @property
    def muted(self) -> bool:
        return not any(self._settings["tx_gain"])

    def _publish(self) -> None:
        site, settings = self.site, self._settings
        site.gain_db = dict(enumerate(settings["tx_gain"]))
        sending = min((channels[0] for channels in site.wiring.values()), default=0)
        listening = min(site.antennas, default=0)
        site.rx_gain_db = settings["rx_gain"][listening] - self._model.nominal_db[1]
        for side, channel in (("tx", sending), ("rx", listening)):
            site.tuning[side] = settings[f"{side}_freq"][channel], settings[f"{side}_rate"][channel]

    def converse(self, source: BufferedIOBase, sink: socket.socket) -> None:
        while True:
            request, data = receive_message(source)
            try:
                name, *arguments = request
                with self.bench.lock:
                    self._take_new_time()
                    result = getattr(self, f"_do_{name}")(*arguments, *([data] if data else []))
            except (
                ArithmeticError,
                AttributeError,
                LookupError,
                RuntimeError,
                TypeError,
                ValueError,
            ) as error:
                send_message(sink, {"error": f"{type(error).__name__}: {error}"})
            else:
                raw = isinstance(result, bytes)
                send_message(sink, {"result": None if raw else result}, result if raw else b"")

    def _take_new_time(self) -> None:
        if self._latch and (edge := self._latch[0]) <= self.bench.clock:
            if self._model.stale_latch:
                self._stale = edge, self._seconds(edge)
            self._zero, self._latch = self._latch[1], None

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

    def _tuning(self, side: str, channel: int) -> tuple[float, float]:
        """Return the LO, and what the DSP's 32-bit oscillator adds to it."""
        asked_hz, rate_hz = (self._settings[f"{side}_{name}"][channel] for name in ("freq", "rate"))
        lo_hz, step_hz = self._model.lo(asked_hz), self._model.master_clock_hz(rate_hz) / 2**32
        return lo_hz, step_hz * round((asked_hz - lo_hz) / step_hz)

    def _mixing(self, side: str, channel: int, start: float, count: int) -> ComplexArray:
        """Return its carrier over the one asked for. The LO runs on; the DSP starts at phase 0."""
        lo_hz, dsp_hz = self._tuning(side, channel)
        error_hz, rate_hz = lo_hz - self._settings[f"{side}_freq"][channel], self.bench.air.rate_hz
        since_boot_s = (start - self._booted) / self.site.period / rate_hz
        within_s = np.arange(count if error_hz + dsp_hz else 1) / rate_hz
        return phasor(2 * np.pi * (error_hz * since_boot_s + (error_hz + dsp_hz) * within_s))

    def _do_open(self, hints: dict[str, str]) -> dict[str, Any]:
        """Be found as UHD finds a radio: each family that `type` allows looks in its own way."""
        model, family = self._model, hints.get("type")
        if hints and family != "b200" and "addr" not in hints:
            self.broadcasts += 1
        if family not in (None, model.family):
            raise LookupError(f"KeyError: No devices found for {hints}")
        return {
            "name": model.name,
            "boards": self._boards,
            "channels": self._channels,
            "ranges": self._ranges,
        }

    def _do_get(self, name: str, channel: int) -> float:
        side, _, what = name.partition("_")
        return sum(self._tuning(side, channel)) if what == "freq" else self._settings[name][channel]

    def _do_set(self, name: str, value: float, channel: int) -> None:
        if name.endswith("_rate"):
            value = self._model.rate_hz(float(value))
        else:
            low, high, step = self._ranges[name]  # UHD clips a setting and does not fail.
            value = max(low, min(step * round(value / step) if step else float(value), high))
        self._settings[name][channel] = value
        self._publish()
        self.bench.follow(self.site)
        if name == "tx_gain":
            self.bench.end_round()

    def _do_tune(self, side: str, hertz: float, channel: int) -> tuple[float, float]:
        """Return the LO and the DSP's frequency, which UHD counts downwards for a receiver."""
        self._do_set(f"{side}_freq", hertz, channel)
        lo_hz, dsp_hz = self._tuning(side, channel)
        return lo_hz, dsp_hz if side == "tx" else -dsp_hz

    def _do_streams(self, tx: list[int], rx: list[int]) -> None:
        """Check that all these channels can stream at once."""
        for side, channels in zip(_SIDES, (tx, rx), strict=True):
            for channel in channels:
                self._model.master_clock_hz(self._settings[f"{side}_rate"][channel], len(channels))
        if self._model.even_chains and len(tx) + len(rx) == 3:
            raise RuntimeError("two channels one way cannot stream with one the other way")

    def _do_source(self, which: str, source: str) -> None:
        sources = self._sources | {which: source}
        if self._model.one_connector and source == "gpsdo":
            raise ValueError("this model has no GPSDO")
        if self._model.one_connector and set(sources.values()) == {"external"}:
            raise ValueError("the one reference input cannot give both the clock and the time")
        self._sources = sources

    def _do_locked(self) -> bool:
        return self._sources["clock"] != "internal" and "10 MHz" in self.cables

    def _do_time(self) -> float:
        return self._seconds(self.bench.clock)

    def _sees_pulses(self) -> bool:
        return self._sources["time"] != "internal" and "PPS" in self.cables

    def _do_last_pps(self, polling: bool) -> float:
        edge = self._last_edge()
        reading = self._seconds(edge) if self._sees_pulses() else 0.0
        if self._stale and self._stale[0] == edge:
            reading = self._stale[1]
        if polling and self.bench.idle:
            self.bench.advance(self.bench.clock + _POLL_S * self.bench.air.rate_hz)
        return reading

    def _do_time_next_pps(self, seconds: float) -> None:
        if self._sees_pulses():
            second = self.bench.air.rate_hz
            edge = self._last_edge() + second
            self._latch = edge, edge - seconds * second * self.site.period

    def _through_filters(self, dac: ComplexArray) -> ComplexArray:
        """Return what leaves. The filters stop with the input, and the amplifier starts with it."""
        count, tail = dac.shape[1], self._model.tail
        both = np.hstack([self._held, dac])
        out, self._held = both[:, :count], both[:, count:].copy()
        rising = out[:, : tail + round(self._model.warm_up_s * self.bench.air.rate_hz)]
        rising *= np.linspace(0, 1, rising.shape[1], endpoint=False, dtype=np.float32)
        return out

    def _do_send(self, seconds: float, channels: list[int], data: bytes) -> str:
        """Queue one whole burst, and return the event that it causes."""
        samples = np.frombuffer(data, np.complex64).reshape(len(channels), -1)
        if (when := self._when(seconds)) < self.bench.clock:
            return "time_error"
        dac = np.zeros((self._channels, samples.shape[1]), np.complex64)
        dac[channels] = samples
        dac, tail = self._through_filters(dac), self._model.tail
        for channel in channels:
            dac[channel] *= self._mixing("tx", channel, when, dac.shape[1])
        gap = self.bench.gap(self.site, "underflow", dac.shape[1])
        self.bench.emit(self.site, when + _FILTER_DELAY - tail + gap, dac)
        return "underflow" if gap else "burst_ack"

    def _do_listen(self, seconds: float, count: int) -> bool:
        """Schedule a capture, and tell whether it is in time."""
        if not 0 < count <= LARGEST_BUFFER:
            raise ValueError(f"the virtual lab captures at most {LARGEST_BUFFER} samples at once")
        self._do_cancel()
        if (when := self._when(seconds)) >= self.bench.clock:
            self._capture = self.bench.open_input(self.site, int(count), 1, when)
            self._capture_start = when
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
        for channel in channels:
            samples[channel] *= self._mixing(
                "rx", channel, self._capture_start, heard.shape[1]
            ).conj()
        return samples[channels].tobytes()
