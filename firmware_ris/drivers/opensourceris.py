"""OpenSourceRIS, and the Pico firmware that speaks its protocol, over a serial port."""

import re
import statistics
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from ..errors import PanelFaultError, RisInputError
from ..panel import Codes, Panel
from .base import closed_on_failure
from .bits import BitLayout
from .timing import BAUD, BYTE_S, Ability, Schedule, serial_switch_s

_POLL_S = 0.02
_MAX_BYTES = 1024
_OK = re.compile(rb"#OK")
_PATTERN = re.compile(rb"#0[Xx]((?:[0-9A-Fa-f]{2})+)")
_ROW = re.compile(rb"#ROW (\d+) ([0-9A-F]+)")
_TIME = re.compile(rb"#TIME (\d+) (\d+)")
_PLAYS_OR_PATTERN = re.compile(rb"#PLAY (\d+) (\d+)|" + _PATTERN.pattern)
_RESTARTED = b"#READY!"


class _GarbledError(PanelFaultError):
    """The line lost or changed something, so a second try may work."""


def _hex(data: bytes) -> bytes:
    return data.hex().upper().encode()


class OpenSourceRisDriver:
    """Sends each pattern, waits for `#OK`, and reads the pattern back.

    The protocol has no checksum: a digit that noise changed is latched and confirmed like any
    other, and only the read-back shows it. There is no time for that between the rows of a play, so
    each then has its `#OK`, and the last is read back. A Pico plays from its own memory instead,
    whose rows were each read back.

    Args:
        port: The serial device, such as `/dev/ttyUSB0` or `COM3`.
        timeout_s: The wait for each reply, on top of its time on the line.
    """

    name = "opensourceris"

    def __init__(self, panel: Panel, port: str, timeout_s: float = 0.4) -> None:
        self.panel = panel
        self._layout = BitLayout(panel)
        if self._layout.size_bytes > _MAX_BYTES:
            raise RisInputError(f"The serial driver handles up to {8 * _MAX_BYTES} bits.")
        self._port = port
        self._wait_s = timeout_s + 2 * self._layout.size_bytes * BYTE_S
        self._serial: serial.Serial | None = None
        self._heard = b""
        self._asked = False  # Whether it is known if this panel has a memory.
        self._memory: Ability | None = None
        self._stored: bytes | None = None
        self._lags_s = deque[float](maxlen=9)  # How much longer replies took than their bytes.

    def write(self, pattern: Codes) -> None:
        data = self._layout.pack(pattern)
        with self._line() as line:
            try:
                self._latch(line, data)
            except _GarbledError:
                self._pattern(line, discard=True)
                self._latch(line, data)

    def read(self) -> Codes:
        with self._line() as line:
            try:
                data = self._pattern(line)
            except _GarbledError:
                data = self._pattern(line, discard=True)
        return self._layout.unpack(data)

    def ability(self) -> Ability:
        if not self._asked:
            with self._line() as line:
                self._memory, self._asked = self._ask_for_memory(line), True
        lag_s = max(statistics.median_low(self._lags_s), 0)
        return self._memory or Ability(serial_switch_s(self._layout.size_bytes) + lag_s)

    def has_stored(self, codebook: Codes) -> bool:
        return self._stored == codebook.tobytes()

    def store(self, codebook: Codes, stop: threading.Event) -> None:
        self._stored = None
        self.ability()
        with self._line() as line:
            for index, codes in enumerate(codebook):
                if stop.is_set():
                    return
                row = b"%d" % index, _hex(self._layout.pack(codes))
                if self._ask(line, b"!Row %b %b\n" % row, _ROW).groups() != row:
                    raise PanelFaultError(
                        f"The panel on {self._port} stored another pattern than was sent."
                    )
        self._stored = codebook.tobytes()

    def play(self, codebook: Codes, schedule: Schedule) -> Iterator[float]:
        rows = [self._layout.pack(codes) for codes in codebook]
        with self._line() as line:
            if self.has_stored(codebook):
                yield from self._play_stored(line, len(rows), schedule)
            else:
                yield from schedule.paced(lambda data: self._send(line, data), rows)
            # After a stop, this is also the byte that ends a Pico's play.
            if self._pattern(line) != rows[-1] and not schedule.stop.is_set():
                raise PanelFaultError(
                    f"The panel on {self._port} ended on another pattern than was played."
                )

    def close(self) -> None:
        self._asked, self._stored = False, None
        line, self._serial = self._serial, None
        if line is not None:
            with suppress(Exception):  # Closing waits for unsent bytes, so drop them if possible.
                line.reset_output_buffer()
            with suppress(OSError):
                line.close()

    @contextmanager
    def _line(self) -> Iterator[serial.Serial]:
        advice = "Check its cable, and that you may use the port and no other program does."
        with closed_on_failure(self, f"The panel on {self._port} cannot be reached", advice):
            yield self._serial or self._open()

    def _open(self) -> serial.Serial:
        self._heard = b""
        line = self._serial = serial.Serial(
            self._port, BAUD, timeout=_POLL_S, write_timeout=self._wait_s, exclusive=True
        )
        # An FTDI chip otherwise holds each short reply back for 16 ms. Not every port can do this.
        with suppress(AttributeError, NotImplementedError, ValueError):
            line.set_low_latency_mode(True)
        # Replies come in order, so once this one is here no earlier #OK is still on its way.
        self._pattern(line, discard=True, starting=True)
        return line

    def _ask_for_memory(self, line: serial.Serial) -> Ability | None:
        """Other firmware ignores the question, so a second one follows that all of them answer."""
        try:
            reply = self._ask(line, b"?Play\n?Pattern\n", _PLAYS_OR_PATTERN)
        except _GarbledError:
            self._pattern(line, discard=True)
            return None
        if reply[1] is None:
            return None
        self._ask(line, b"", _PATTERN)
        return Ability(int(reply[2]) / 1e6, int(reply[1]))

    def _play_stored(self, line: serial.Serial, rows: int, schedule: Schedule) -> Iterator[float]:
        sent_s = time.perf_counter() - schedule.began
        delay_s, dwell_us = max(schedule.delay_s - sent_s, 0), round(1e6 * schedule.dwell_s)
        line.write(b"!Play %d %d %d\n" % (rows, dwell_us, round(1e6 * delay_s)))
        if schedule.stop.wait(delay_s + (rows - 1) * schedule.dwell_s):
            return
        for row in range(rows):
            reply = self._ask(line, b"", _TIME)
            if int(reply[1]) != row:
                raise PanelFaultError(f"The panel on {self._port} did not confirm row {row}.")
            yield sent_s + int(reply[2]) / 1e6

    def _send(self, line: serial.Serial, data: bytes) -> None:
        self._ask(line, b"!0x" + _hex(data) + b"\n", _OK)

    def _latch(self, line: serial.Serial, data: bytes) -> None:
        self._send(line, data)
        if self._pattern(line) != data:
            raise _GarbledError(f"The panel on {self._port} latched another pattern than was sent.")

    def _pattern(
        self, line: serial.Serial, *, discard: bool = False, starting: bool = False
    ) -> bytes:
        # A carriage return discards a half-sent command, which a newline might complete.
        command, began = b"\r" * discard + b"?Pattern\n", time.perf_counter()
        reply = self._ask(line, command, _PATTERN, starting)
        self._lags_s.append(time.perf_counter() - began - len(command + reply[0] + b"\n") * BYTE_S)
        data = bytes.fromhex(reply[1].decode())
        if len(data) != self._layout.size_bytes:
            raise _GarbledError(
                f"The panel on {self._port} holds {8 * len(data)} bits, but its description "
                f"needs {8 * self._layout.size_bytes}."
            )
        return data

    def _ask(
        self, line: serial.Serial, command: bytes, wanted: re.Pattern[bytes], starting: bool = False
    ) -> re.Match[bytes]:
        line.write(command)
        deadline = time.monotonic() + self._wait_s
        while True:
            while b"\n" in self._heard:
                reply, _, self._heard = self._heard.partition(b"\n")
                if found := wanted.fullmatch(reply.strip()):
                    return found
                if _RESTARTED in reply and not starting:
                    raise PanelFaultError(
                        f"The panel on {self._port} restarted and lost its pattern."
                    )
                if reply.startswith(b"#ERROR"):
                    raise PanelFaultError(
                        f"The panel on {self._port} reports that its shift registers do not "
                        "return what was sent. Check their supply and wires."
                    )
            if time.monotonic() > deadline:
                raise _GarbledError(
                    f"The panel on {self._port} did not answer in {self._wait_s:.2g} s."
                )
            self._heard = self._heard[-4 * _MAX_BYTES :] + line.read(line.in_waiting or 1)
