"""Streams for radios with timestamps: each burst and each capture is given its time.

UHD's `send` and `recv` may move fewer samples than asked, check no dtype, and fill a copy of an
array that is not contiguous. So both loop, over contiguous complex64.
"""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..frontend import StreamError
from .driver import talking_to

_PATIENCE_S = 2.0
_CHUNK = 2**15
_SLIP = 128  # Some models stamp a capture later than its command, by the delay of their filters.
_LATER = "Raise radios.lead_s, or lower radios.sample_rate_hz."


class _Timed:
    def __init__(self, label: str, uhd: Any, usrp: Any, streamer: Any, rate_hz: float) -> None:
        self._label, self._types, self._usrp = label, uhd.types, usrp
        self._streamer, self._rate_hz = streamer, rate_hz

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

    def __init__(self, label: str, uhd: Any, usrp: Any, streamer: Any, rate_hz: float) -> None:
        super().__init__(label, uhd, usrp, streamer, rate_hz)
        self._worker = ThreadPoolExecutor(1)
        self._sending: Future[float] | None = None

    def forgive(self) -> None:
        with talking_to(self._label):
            while self._streamer.recv_async_msg(self._types.TXAsyncMetadata(), 0.0):
                pass

    def send(self, start: int, dac: ComplexArray) -> None:
        self._sending = self._worker.submit(self._send, start, dac)

    def _send(self, start: int, dac: ComplexArray) -> float:
        """Return how long the acknowledgement may take."""
        parts = np.clip(np.ascontiguousarray(dac, np.complex64).view(np.float32), -1, 1)
        samples, count = parts.view(np.complex64), dac.shape[1]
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
                chunks.append(chunk[:, :moved])
                got += moved
        self._unread = False
        return np.hstack(chunks)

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
