"""Streams for radios with timestamps: each burst and each capture is given its time.

UHD's `send` and `recv` may move fewer samples than asked, check no dtype, and fill a copy of an
array that is not contiguous. So both loop, over contiguous complex64.

A USRP's LO only comes near the carrier, and its DSP makes up the difference. The LO runs on, but
the DSP starts at phase 0 with each burst and capture, so each is turned by what the LO has gained.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..frontend import StreamError
from .driver import talking_to

_PATIENCE_S = 2.0
_CHUNK = 2**15
_SLIP = 128  # Some models stamp a capture later than its command, by the delay of their filters.
# A burst is sent between zeros: the amplifier starts with its first sample, and the filters stop
# with its last, which on a B2xx keeps at least 17 samples back.
_WARM_UP_S, _FLUSH = 1e-4, 128
_LATER = "Raise radios.lead_s, or lower radios.sample_rate_hz."


@dataclass(frozen=True)
class Chains:
    """One direction of a USRP.

    Attributes:
        rows: The streamer's channels that are in use. Any other is there only to please the radio.
        lo_errors_hz: How far the LO of each of those is above the carrier.
    """

    streamer: Any
    rows: list[int]
    lo_errors_hz: list[float]


class _Timed:
    def __init__(self, label: str, uhd: Any, usrp: Any, chains: Chains, rate_hz: float) -> None:
        self._label, self._types, self._usrp = label, uhd.types, usrp
        self._chains, self._streamer, self._rate_hz = chains, chains.streamer, rate_hz

    def _lo_phase(self, index: int) -> ComplexArray:
        """Return what each LO has gained on the carrier by that index, shape (rows, 1)."""
        seconds = int(index) / Fraction(self._rate_hz)  # Exact, as GPS time has ten digits.
        turns = [float(Fraction(hertz) * seconds % 1) for hertz in self._chains.lo_errors_hz]
        return np.asarray(np.exp(2j * np.pi * np.array(turns))[:, None], np.complex64)

    def _time(self, index: int) -> Any:
        return self._types.TimeSpec.from_ticks(int(index), self._rate_hz)

    def _timeout_s(self, index: int) -> float:
        return _PATIENCE_S + max(index - self.position(), 0) / self._rate_hz

    def position(self) -> int:
        with talking_to(self._label):
            return int(self._usrp.get_time_now().to_ticks(self._rate_hz))

    def earliest(self) -> int:
        return self.position() + 1

    def settle(self) -> None:
        """Nothing runs between bursts."""

    def check(self) -> None:
        """Each burst and capture has already reported its own faults."""


class TimedSender(_Timed):
    """Sends each burst from a thread, as a long one blocks while it goes out."""

    def __init__(self, label: str, uhd: Any, usrp: Any, chains: Chains, rate_hz: float) -> None:
        super().__init__(label, uhd, usrp, chains, rate_hz)
        self._head = math.ceil(_WARM_UP_S * rate_hz)
        self._worker = ThreadPoolExecutor(1)
        self._sending: Future[float] | None = None

    def earliest(self) -> int:
        return super().earliest() + self._head

    def forgive(self) -> None:
        with talking_to(self._label):
            while self._streamer.recv_async_msg(self._types.TXAsyncMetadata(), 0.0):
                pass

    def send(self, start: int, dac: ComplexArray) -> None:
        self._sending = self._worker.submit(self._send, start, dac)

    def _send(self, start: int, dac: ComplexArray) -> float:
        """Return how long the acknowledgement may take."""
        start, count = start - self._head, self._head + dac.shape[1] + _FLUSH
        samples = np.zeros((self._streamer.get_num_channels(), count), np.complex64)
        samples[self._chains.rows, self._head : -_FLUSH] = dac * self._lo_phase(start).conj()
        np.clip(parts := samples.view(np.float32), -1, 1, out=parts)
        timeout_s, sent = self._timeout_s(start + count), 0
        with talking_to(self._label):
            header = self._types.TXMetadata()
            header.start_of_burst = header.has_time_spec = True
            header.time_spec = self._time(start)
            while sent < count:
                chunk = np.ascontiguousarray(samples[:, sent : sent + _CHUNK])
                header.end_of_burst = sent + chunk.shape[1] == count
                if not (moved := self._streamer.send(chunk, header, timeout_s)):
                    raise StreamError(f"{self._label} takes no more samples.")
                sent += moved
                header.start_of_burst = header.has_time_spec = False
        return timeout_s

    def hand_over(self, due: int) -> None:
        while self._sending and wait([self._sending], 0.001).not_done and self.position() < due:
            pass

    def finish(self) -> None:
        sending, self._sending = self._sending, None
        if sending is None:
            return
        timeout_s = sending.result()
        with talking_to(self._label):
            event, waiting = self._types.TXAsyncMetadata(), self._streamer.get_num_channels()
            while waiting:
                if not self._streamer.recv_async_msg(event, timeout_s):
                    raise StreamError(f"{self._label} did not acknowledge a burst.")
                if event.event_code != self._types.TXMetadataEventCode.burst_ack:
                    raise StreamError(f"{self._label} reports {event.event_code.name}. {_LATER}")
                waiting -= 1

    def end(self) -> None:
        self._worker.shutdown()


class TimedListener(_Timed):
    """Captures a set number of samples from a set time. `stream_now` cannot align channels."""

    _window = (0, 0)
    _unread = False

    def forgive(self) -> None:
        """Nothing is received between captures."""

    def listen(self, start: int, count: int) -> None:
        self._window, self._unread = (start, count), True
        with talking_to(self._label):
            command = self._types.StreamCMD(self._types.StreamMode.num_done)
            command.num_samps, command.stream_now = int(count), False
            command.time_spec = self._time(start)
            self._streamer.issue_stream_cmd(command)

    def _chunk(self, count: int) -> ComplexArray:
        return np.empty((self._streamer.get_num_channels(), min(count, _CHUNK)), np.complex64)

    def collect(self) -> ComplexArray:
        (start, count), chunks, got = self._window, [], 0
        timeout_s = self._timeout_s(start + count)
        with talking_to(self._label):
            header = self._types.RXMetadata()
            while got < count:
                chunk = self._chunk(count - got)
                moved = self._streamer.recv(chunk, header, timeout_s)
                if header.error_code != self._types.RXMetadataErrorCode.none:
                    raise StreamError(f"{self._label} reports {header.error_code.name}. {_LATER}")
                # A late command may simply run at once, so the samples' own time decides.
                if not moved or abs(header.time_spec.to_ticks(self._rate_hz) - start - got) > _SLIP:
                    raise StreamError(f"{self._label} captured at the wrong time. {_LATER}")
                chunks.append(chunk[self._chains.rows, :moved])
                got += moved
        self._unread = False
        return np.hstack(chunks) * self._lo_phase(start)

    def end(self) -> None:
        """Stop and drain a capture that was left, or it would be read in place of the next."""
        if not self._unread:
            return
        with suppress(StreamError), talking_to(self._label):
            self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
            header = self._types.RXMetadata()
            for _ in range(self._window[1]):
                self._streamer.recv(self._chunk(_CHUNK), header, 0.1)
                if header.error_code == self._types.RXMetadataErrorCode.timeout:
                    break
