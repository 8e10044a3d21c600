"""The part of UHD's Python API that the USRP driver uses, for the virtual lab's USRPs.

Names and signatures are UHD's, and the tests compare them with the real module. So are the
traps: counts are short, no dtype is checked, a copy of a non-contiguous array is filled, a setting
out of range is clipped, and `stream_now` fails with several channels.
"""

import re
import socket
import threading
import weakref
from collections import deque
from dataclasses import dataclass, field
from enum import Enum
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from ...dsp.arrays import ComplexArray
from .wire import receive_message, send_message

_MOST_IN_ONE_CALL = 8160
_TIMEOUT_S = 30.0


class RXMetadataErrorCode(Enum):
    none = 0
    timeout = 1
    late = 2
    overflow = 8


class TXMetadataEventCode(Enum):
    burst_ack = 1
    underflow = 2
    time_error = 8


class StreamMode(Enum):
    num_done = 100
    stop_cont = 111


@dataclass(frozen=True)
class TimeSpec:
    _seconds: float

    @staticmethod
    def from_ticks(ticks: int, rate: float, /) -> "TimeSpec":
        return TimeSpec(ticks / rate)

    def to_ticks(self, rate: float, /) -> int:
        return round(self._seconds * rate)

    def get_real_secs(self) -> float:
        return self._seconds


@dataclass(frozen=True)
class TuneRequest:
    target_freq: float


@dataclass(frozen=True)
class TuneResult:
    actual_rf_freq: float
    actual_dsp_freq: float


@dataclass(frozen=True)
class SubdevSpec:
    _markup: str


@dataclass(frozen=True)
class MetaRange:
    _start: float
    _stop: float

    def start(self) -> float:
        return self._start

    def stop(self) -> float:
        return self._stop


@dataclass(frozen=True)
class SensorValue:
    _value: bool

    def to_bool(self) -> bool:
        return self._value


@dataclass(slots=True)
class StreamArgs:
    cpu_format: str
    otw_format: str
    channels: list[int] = field(default_factory=list)


@dataclass(slots=True)
class StreamCMD:
    _mode: StreamMode
    num_samps: int = 0
    stream_now: bool = True
    time_spec: TimeSpec = TimeSpec(0.0)


@dataclass(slots=True)
class TXMetadata:
    start_of_burst: bool = False
    end_of_burst: bool = False
    has_time_spec: bool = False
    time_spec: TimeSpec = TimeSpec(0.0)


@dataclass(slots=True)
class RXMetadata:
    error_code: RXMetadataErrorCode = RXMetadataErrorCode.none
    time_spec: TimeSpec = TimeSpec(0.0)


@dataclass(slots=True)
class TXAsyncMetadata:
    event_code: TXMetadataEventCode = TXMetadataEventCode.burst_ack


class _Link:
    """One connection to a virtual USRP. It fails with RuntimeError, as UHD does."""

    def __init__(self, port: int) -> None:
        self.port, self._lock = port, threading.Lock()
        try:
            self._socket = socket.create_connection(("127.0.0.1", port), _TIMEOUT_S)
        except OSError as error:
            raise RuntimeError(f"No devices found ({error.strerror})") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._source = self._socket.makefile("rb")

    def ask(self, *request: Any, data: bytes = b"") -> Any:
        try:
            with self._lock:
                send_message(self._socket, request, data)
                reply, data = receive_message(self._source)
        except OSError as error:
            raise RuntimeError(f"IOError: {error}") from None
        if "error" in reply:
            raise RuntimeError(reply["error"])
        return data or reply["result"]


class _Streamer:
    def __init__(self, port: int, arguments: StreamArgs) -> None:
        self._link, self._channels = _Link(port), list(arguments.channels) or [0]

    def get_num_channels(self) -> int:
        return len(self._channels)

    def _rows(self, array: Any) -> ComplexArray:
        """Take an array's memory as complex64, whatever it holds."""
        return np.ascontiguousarray(array).view(np.complex64).reshape(len(self._channels), -1)


_AnyStreamer = TypeVar("_AnyStreamer", bound=_Streamer)


class TXStreamer(_Streamer):
    def __init__(self, port: int, arguments: StreamArgs) -> None:
        super().__init__(port, arguments)
        self._seconds, self._chunks = 0.0, list[ComplexArray]()
        self._events: deque[TXMetadataEventCode] = deque()

    def send(self, np_array: object, metadata: TXMetadata, timeout: float = 0.1) -> int:
        rows = self._rows(np_array)
        if metadata.has_time_spec or not self._chunks:
            timed = metadata.has_time_spec
            self._seconds = metadata.time_spec.get_real_secs() if timed else self._link.ask("time")
            self._chunks = []
        self._chunks.append(rows[:, :_MOST_IN_ONE_CALL].copy())
        if metadata.end_of_burst and rows.shape[1] <= _MOST_IN_ONE_CALL:
            data, self._chunks = np.hstack(self._chunks).tobytes(), []
            event = self._link.ask("send", self._seconds, self._channels, data=data)
            self._events.extend([TXMetadataEventCode[event]] * len(self._channels))
        return min(int(rows.shape[1]), _MOST_IN_ONE_CALL)

    def recv_async_msg(self, async_metadata: TXAsyncMetadata, timeout: float = 0.1) -> bool:
        if not self._events:
            return False
        async_metadata.event_code = self._events.popleft()
        return True


class RXStreamer(_Streamer):
    _state = "idle"  # Or "late", "waiting" or "reading".

    def issue_stream_cmd(self, command: StreamCMD, /) -> None:
        if command._mode is StreamMode.stop_cont:
            self._link.ask("cancel")
            self._state = "idle"
            return
        if command.stream_now and len(self._channels) > 1:
            raise RuntimeError("stream now on multiple channels will fail to time align")
        self._rate_hz = self._link.ask("get", "rx_rate", self._channels[0])
        self._seconds = command.time_spec.get_real_secs()
        if command.stream_now:
            self._seconds = self._link.ask("time") + 1 / self._rate_hz
        in_time = self._link.ask("listen", self._seconds, command.num_samps)
        self._state = "waiting" if in_time else "late"

    def recv(self, np_array: object, metadata: RXMetadata, timeout: float = 0.1) -> int:
        state, self._state = self._state, "idle"
        if state == "waiting":
            data = self._link.ask("collect", self._channels)
            state = "reading" if data else "overflow"
            self._left = self._rows(np.frombuffer(data or b"", np.complex64))
        if state != "reading":
            metadata.error_code = RXMetadataErrorCode["timeout" if state == "idle" else state]
            return 0
        rows = self._rows(np_array)
        count = min(int(rows.shape[1]), int(self._left.shape[1]), _MOST_IN_ONE_CALL)
        rows[:, :count], self._left = self._left[:, :count], self._left[:, count:]
        metadata.error_code, metadata.time_spec = RXMetadataErrorCode.none, TimeSpec(self._seconds)
        self._seconds += count / self._rate_hz
        self._state = "reading" if self._left.size else "idle"
        return count


class MultiUSRP:
    """Opens `virtual=127.0.0.1:PORT`, and nothing else. UHD's own keys may follow it."""

    def __init__(self, args: str = "") -> None:
        if not (match := re.fullmatch(r"virtual=127\.0\.0\.1:(\d{1,5})(,.*)?", args)):
            raise RuntimeError("A virtual USRP's address is virtual=127.0.0.1:PORT")
        self._link = _Link(int(match[1]))
        hints = dict(re.findall(r"(\w+)=([^,]*)", match[2] or ""))
        self._about = self._link.ask("open", hints)
        self._streamers: weakref.WeakSet[_Streamer] = weakref.WeakSet()
        self._pulse: float | None = None

    def get_mboard_name(self, mboard: int = 0) -> str:
        return str(self._about["name"])

    def get_num_mboards(self) -> int:
        return int(self._about["boards"])

    def get_mboard_sensor(self, name: str, mboard: int = 0) -> SensorValue:
        return SensorValue(self._link.ask({"ref_locked": "locked"}[name]))

    def set_clock_source(self, source: str, mboard: int = 0) -> None:
        self._link.ask("source", "clock", source)

    def set_time_source(self, source: str, mboard: int = 0) -> None:
        self._link.ask("source", "time", source)

    def get_time_now(self, mboard: int = 0) -> TimeSpec:
        return TimeSpec(self._link.ask("time"))

    def get_time_last_pps(self, mboard: int = 0) -> TimeSpec:
        """The lab's time passes only when the same edge is read again, as a waiting client does."""
        before, self._pulse = self._pulse, self._link.ask("last_pps", False)
        if self._pulse == before:
            self._link.ask("last_pps", True)
        return TimeSpec(self._pulse)

    def set_time_next_pps(self, time_spec: TimeSpec, mboard: int = 0) -> None:
        self._link.ask("time_next_pps", time_spec.get_real_secs())

    def get_tx_num_channels(self) -> int:
        return int(self._about["channels"])

    def get_tx_antennas(self, chan: int = 0) -> list[str]:
        return ["TX/RX"]

    def get_rx_antennas(self, chan: int = 0) -> list[str]:
        return ["TX/RX", "RX2"]

    def set_tx_antenna(self, ant: str, chan: int = 0) -> None:
        """Every port leads to the same air."""

    def set_tx_subdev_spec(self, spec: SubdevSpec, mboard: int = 0) -> None:
        """The channels are fixed."""

    def set_rx_agc(self, enable: bool, chan: int = 0) -> None:
        raise RuntimeError("NotImplementedError: this model has no AGC")

    get_rx_num_channels = get_tx_num_channels
    set_rx_antenna = set_tx_antenna
    set_rx_subdev_spec = set_tx_subdev_spec

    def _admit(self, streamer: _AnyStreamer) -> _AnyStreamer:
        tx, rx = (
            sorted({c for s in (*self._streamers, streamer) if type(s) is cls for c in s._channels})
            for cls in (TXStreamer, RXStreamer)
        )
        self._link.ask("streams", tx, rx)
        self._streamers.add(streamer)
        return streamer

    def get_tx_stream(self, arguments: StreamArgs, /) -> TXStreamer:
        return self._admit(TXStreamer(self._link.port, arguments))

    def get_rx_stream(self, arguments: StreamArgs, /) -> RXStreamer:
        return self._admit(RXStreamer(self._link.port, arguments))


def _add_settings(side: str) -> None:
    """Give `MultiUSRP` the methods that differ only in their direction."""

    def set_rate(self: MultiUSRP, rate: float, chan: int = 0) -> None:
        self._link.ask("set", f"{side}_rate", rate, chan)

    def set_gain(self: MultiUSRP, gain: float, chan: int = 0) -> None:
        self._link.ask("set", f"{side}_gain", gain, chan)

    def set_freq(self: MultiUSRP, tune_request: TuneRequest, chan: int = 0) -> TuneResult:
        return TuneResult(*self._link.ask("tune", side, tune_request.target_freq, chan))

    def add(name: str, setter: object, has_range: bool) -> None:
        def get(self: MultiUSRP, chan: int = 0) -> float:
            return float(self._link.ask("get", name, chan))

        def get_range(self: MultiUSRP, chan: int = 0) -> MetaRange:
            return MetaRange(*self._about["ranges"][name][:2])

        setattr(MultiUSRP, f"set_{name}", setter)
        setattr(MultiUSRP, f"get_{name}", get)
        if has_range:
            setattr(MultiUSRP, f"get_{name}_range", get_range)

    add(f"{side}_rate", set_rate, has_range=False)
    add(f"{side}_gain", set_gain, has_range=True)
    add(f"{side}_freq", set_freq, has_range=True)


_add_settings("tx")
_add_settings("rx")


def _namespace(*classes: type) -> SimpleNamespace:
    return SimpleNamespace(**{cls.__name__: cls for cls in classes})


usrp = _namespace(MultiUSRP, RXStreamer, StreamArgs, SubdevSpec, TXStreamer)
types = _namespace(
    MetaRange,
    RXMetadata,
    RXMetadataErrorCode,
    SensorValue,
    StreamCMD,
    StreamMode,
    TimeSpec,
    TuneRequest,
    TuneResult,
    TXAsyncMetadata,
    TXMetadata,
    TXMetadataEventCode,
)
