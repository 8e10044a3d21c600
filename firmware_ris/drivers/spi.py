"""A chain of shift registers, such as 74HC595s, on a Raspberry Pi's SPI port."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import PanelFaultError, RisInputError
from ..panel import Codes, Panel
from .base import closed_on_failure
from .bits import BitLayout
from .timing import SPI_HZ, Ability, Schedule, spi_switch_s

# Goes through the chain ahead of the pattern, so that a stuck wire cannot pass for a plain one.
_MARKER = b"\xc5\x3a"
_MAX_TRANSFER_BYTES = 4096  # The kernel's default for spidev.


class SpiDriver:
    """Shifts on MOSI and SCLK, latches as chip select rises, and checks the chain's end on MISO.

    Args:
        device: Such as `/dev/spidev0.0`.
        confirmed: False for a chain whose end is not wired to MISO. Nothing is checked then.
    """

    def __init__(self, panel: Panel, device: str, *, confirmed: bool = True) -> None:
        found = re.fullmatch(r"(?:/dev/spidev)?(\d{1,5})\.(\d{1,3})", device)
        if found is None:
            raise RisInputError(f"{device!r} is not an SPI device such as /dev/spidev0.0.")
        try:
            import spidev
        except ImportError:
            raise RisInputError("The SPI driver needs spidev: pip install spidev") from None
        self.panel = panel
        self.name = "spi" if confirmed else "spi, unconfirmed"
        self._layout = BitLayout(panel)
        most = (_MAX_TRANSFER_BYTES - len(_MARKER)) // 2
        if self._layout.size_bytes > most:
            raise RisInputError(f"The SPI driver handles a chain of up to {8 * most} bits.")
        self._spi: Any = spidev.SpiDev()
        self._device = device
        self._numbers = (int(found[1]), int(found[2]))
        self._confirmed = confirmed
        self._is_open = False
        self._latched: bytes | None = None

    def write(self, pattern: Codes) -> None:
        self._transfer(self._layout.pack(pattern))

    def read(self) -> Codes | None:
        """Shift the same pattern in again, which brings out what the registers held."""
        latched = self._latched if self._confirmed else None
        self._transfer(latched)
        return None if latched is None else self._layout.unpack(latched)

    def ability(self) -> Ability:
        return Ability(spi_switch_s(self._layout.size_bytes))

    def play(self, codebook: Codes, schedule: Schedule) -> Iterator[float]:
        """Send each pattern once, in half the time: the next transfer brings it out again."""
        rows = [self._layout.pack(codes) for codes in codebook]
        yield from schedule.paced(lambda data: self._transfer(data, twice=False), rows)
        self.read()

    def close(self) -> None:
        self._spi.close()
        self._is_open = False

    def _transfer(self, data: bytes | None, *, twice: bool = True) -> None:
        before, self._latched = self._latched, None
        advice = "Check that SPI is enabled, and that you are in the spi group."
        with closed_on_failure(self, f"{self._device} cannot be used", advice):
            if not self._is_open:
                self._spi.open(*self._numbers)
                self._spi.mode = 0
                self._spi.max_speed_hz = SPI_HZ
                self._is_open = True
            if data is None:
                return
            ahead = _MARKER + data * twice
            sent = ahead + data if self._confirmed else data
            returned = bytes(self._spi.xfer2(list(sent)))
        if self._confirmed and returned[len(data) :] != ahead:
            raise PanelFaultError(
                f"The chain on {self._device} does not return what was sent. Check its supply, "
                f"that it has {len(data)} registers of 8 bits, and the wire from its end to MISO."
            )
        if self._confirmed and before not in (None, returned[: len(data)]):
            raise PanelFaultError(f"The chain on {self._device} had lost its last pattern.")
        self._latched = data
