"""OpenSourceRIS, and the Pico firmware that speaks its protocol, over a serial port."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from ..errors import PanelFaultError, RisInputError
from ..panel import Codes, Panel
from .base import closed_on_failure
from .bits import BitLayout

_BAUD = 115_200
_BYTE_S = 10 / _BAUD
_POLL_S = 0.02
_MAX_BYTES = 1024
_OK = re.compile(rb"#OK")
_PATTERN = re.compile(rb"#0[Xx]((?:[0-9A-Fa-f]{2})+)")
_RESTARTED = b"#READY!"


class _GarbledError(PanelFaultError):
    """The line lost or changed something, so a second try may work."""


class OpenSourceRisDriver:
    """Sends each pattern, waits for `#OK`, and reads the pattern back.

    The protocol has no checksum: a digit that noise changed is latched and confirmed like any
    other, and only the read-back shows it.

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
        self._wait_s = timeout_s + 2 * self._layout.size_bytes * _BYTE_S
        self._serial: serial.Serial | None = None
        self._heard = b""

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

    def close(self) -> None:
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
            self._port, _BAUD, timeout=_POLL_S, write_timeout=self._wait_s, exclusive=True
        )
        # An FTDI chip otherwise holds each short reply back for 16 ms. Not every port can do this.
        with suppress(AttributeError, NotImplementedError, ValueError):
            line.set_low_latency_mode(True)
        # Replies come in order, so once this one is here no earlier #OK is still on its way.
        self._pattern(line, discard=True, starting=True)
        return line

    def _latch(self, line: serial.Serial, data: bytes) -> None:
        self._ask(line, b"!0x" + data.hex().upper().encode() + b"\n", _OK)
        if self._pattern(line) != data:
            raise _GarbledError(f"The panel on {self._port} latched another pattern than was sent.")

    def _pattern(
        self, line: serial.Serial, *, discard: bool = False, starting: bool = False
    ) -> bytes:
        # A carriage return discards a half-sent command, which a newline might complete.
        reply = self._ask(line, b"\r" * discard + b"?Pattern\n", _PATTERN, starting)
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
