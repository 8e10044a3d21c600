"""A virtual Pluto, which speaks the network protocol of iiod 0.x to the real libiio."""

import errno
import itertools
import socket
from dataclasses import dataclass, replace
from io import BufferedIOBase

import numpy as np

from .ad9361 import ADC, BOOT_RX_HZ, DAC, MUTED_DB, REFERENCE_HZ, XO_CORRECTION, Ad9361, Key
from .bench import Bench, Input, Output, Site
from .receive_path import ReceivePath
from .server import VirtualRadio
from .wire import LARGEST_BUFFER, read_exactly

_LONGEST_VALUE = 2**16
_SAVED_WITHIN_HZ = 400  # Saved corrections are drawn within 10 ppm.
_USB_NUMBERS = itertools.cycle(range(2, 128))


@dataclass
class _Buffer:
    """A client's open buffer. Each has a connection of its own."""

    device: str
    mask: int
    channels: list[int]
    stream: Input | Output


def _with_length(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)


def _key(words: list[str]) -> Key:
    match words:
        case [device, "INPUT" | "OUTPUT" as kind, channel, name]:
            return device, kind, channel, name
        case [device, "DEBUG", name]:
            return device, "DEBUG", "", name
        case [device, name]:
            return device, "", "", name
    raise ValueError(words)


class VirtualPluto(VirtualRadio):
    """One or two channels each way; `wide` gives it an AD9364's tuning range.

    Attributes:
        usb_number: The number that its USB bus gave it, which is new each time it is plugged in.
    """

    scheme = "ip:"

    def __init__(
        self,
        bench: Bench,
        site: Site,
        channels: int,
        wide: bool,
        locked: bool,
        quirks: np.random.Generator | None,
    ) -> None:
        """`locked` gives it the shared reference. `quirks` draws what is its own, if anything."""
        super().__init__(bench, site)
        saved_hz, path = REFERENCE_HZ, None
        if quirks:
            saved_hz += int(quirks.integers(-_SAVED_WITHIN_HZ, _SAVED_WITHIN_HZ + 1))
            path = ReceivePath(channels, BOOT_RX_HZ, quirks)
        self.chip = Ad9361(site, channels, wide, saved_hz, path)
        self.usb_number = next(_USB_NUMBERS)
        self.chip.serial = f"virtual{min(site.wiring, default='')}"
        # The error drawn for a crystal is what its saved correction leaves.
        self._crystal = site.model.crystal
        self._reference_hz = REFERENCE_HZ if locked else saved_hz
        self._correct_clock()
        self._clock = bench.clock
        self._depths = {DAC: 4, ADC: 4}
        self._buffers: dict[socket.socket, _Buffer] = {}

    @property
    def muted(self) -> bool:
        return set(self.site.gain_db.values()) == {MUTED_DB} and not self.chip.tone

    def plug(self) -> None:
        self.usb_number = next(_USB_NUMBERS)
        super().plug()

    def _correct_clock(self) -> None:
        """The chip divides as if its reference were `xo_correction`, for LO and samples alike."""
        site, air = self.site, self.bench.air
        believed_hz = int(self.chip.values[XO_CORRECTION])
        error = (self._reference_hz - believed_hz) / believed_hz
        crystal = self._crystal + error + self._crystal * error
        site.model = replace(site.model, crystal=crystal)
        for transmitter in site.wiring:
            air.transmitters[transmitter] = replace(air.transmitters[transmitter], crystal=crystal)
        if site.antennas:
            air.receiver = replace(air.receiver, crystal=crystal)

    def _keep_time(self) -> None:
        before, self._clock = self._clock, self.bench.clock
        self.chip.run_for((self._clock - before) / self.bench.air.rate_hz)

    def converse(self, source: BufferedIOBase, sink: socket.socket) -> None:
        try:
            while line := source.readline(1024):
                words = line.decode(errors="replace").split()
                if words == ["EXIT"]:
                    return
                try:
                    reply = self._answer(words, source, sink)
                except ConnectionError:
                    raise
                except (OSError, KeyError, ValueError) as error:
                    missing = errno.ENOENT if isinstance(error, KeyError) else errno.EINVAL
                    reply = b"-%d\n" % (getattr(error, "errno", None) or missing)
                sink.sendall(reply)
        finally:
            self._close(sink)

    def _answer(self, words: list[str], source: BufferedIOBase, sink: socket.socket) -> bytes:
        match words:
            case []:
                return b""
            case ["WRITEBUF" | "READBUF", *_] if self.chip.gated:
                raise OSError(errno.ETIMEDOUT, "the buffer waits for a trigger")
            case ["WRITEBUF", _, size]:
                return self._take(self._buffers[sink], int(size), source, sink)
            case ["READBUF", _, size]:
                return self._give(self._buffers[sink], int(size))
            case ["READ", *path]:
                with self.bench.lock:
                    return _with_length(self.chip.read(_key(path)).encode() + b"\0")
            case ["WRITE", *path, size]:
                text = read_exactly(source, int(size), _LONGEST_VALUE).decode().strip("\0\n ")
                with self.bench.lock:
                    self._keep_time()
                    self.chip.write(_key(path), text)
                    if _key(path) == XO_CORRECTION:
                        self._correct_clock()
                    self.bench.follow(self.site)
                    if "OUTPUT" in path and "hardwaregain" in path:
                        self.bench.end_round()
                return b"%d\n" % int(size)
            case ["VERSION"]:
                return b"0.24.virtual\n"
            case ["PRINT"]:
                return _with_length(self.chip.xml())
            case ["SET", device, "BUFFERS_COUNT", count] if 1 <= int(count) <= 64:
                self._depths[device] = int(count)
            case ["OPEN", device, samples, mask, *cyclic] if 1 <= int(samples) <= LARGEST_BUFFER:
                self._open(sink, device, int(samples), int(mask, 16), bool(cyclic))
            case ["CLOSE", _]:
                self._close(sink)
            case ["TIMEOUT", _]:
                pass
            case _:
                raise ValueError(words)
        return b"0\n"

    def _open(self, sink: socket.socket, device: str, length: int, mask: int, cyclic: bool) -> None:
        channels = [c for c in range(self.chip.channels) if mask >> 2 * c & 3 == 3]
        if device not in (DAC, ADC) or not channels or mask != sum(3 << 2 * c for c in channels):
            raise ValueError(mask)
        bench, depth = self.bench, self._depths[device]
        with bench.lock:
            if sink in self._buffers or any(b.device == device for b in self._buffers.values()):
                raise OSError(errno.EBUSY, "the device already has a buffer")
            stream = (
                bench.open_output(self.site, depth, cyclic)
                if device == DAC
                else bench.open_input(self.site, length, depth)
            )
            self._buffers[sink] = _Buffer(device, mask, channels, stream)

    def _close(self, sink: socket.socket) -> None:
        with self.bench.lock:
            if buffer := self._buffers.pop(sink, None):
                self.bench.close(buffer.stream)

    def _take(
        self, buffer: _Buffer, size: int, source: BufferedIOBase, sink: socket.socket
    ) -> bytes:
        width = len(buffer.channels)
        if not isinstance(buffer.stream, Output) or size <= 0 or size % (4 * width):
            raise ValueError(size)
        sink.sendall(b"0\n")
        words = np.frombuffer(read_exactly(source, size, 8 * LARGEST_BUFFER), "<i2")
        dac = np.zeros((self.chip.channels, size // (4 * width)), np.complex64)
        if words.any():  # The DAC takes the top 12 bits.
            parts = (words >> 4).astype(np.float32) / 2048
            dac[buffer.channels] = parts.view(np.complex64).reshape(-1, width).T
        with self.bench.lock:
            self.bench.write(buffer.stream, dac)
        return b"%d\n" % size

    def _give(self, buffer: _Buffer, size: int) -> bytes:
        stream, width = buffer.stream, len(buffer.channels)
        if not isinstance(stream, Input) or size != 4 * width * stream.length:
            raise ValueError(size)
        with self.bench.lock:
            heard = self.bench.read(stream)
            self._keep_time()
            heard = self.chip.receive(heard)
        samples = np.zeros((stream.length, width), np.complex64)
        for channel, row in zip(self.site.antennas, heard, strict=True):
            if channel in buffer.channels:
                samples[:, buffer.channels.index(channel)] = row
        words = np.clip(np.rint(2048 * samples.view(np.float32)), -2048, 2047).astype("<i2")
        return b"%d\n%08x\n%s" % (size, buffer.mask, words.tobytes())
