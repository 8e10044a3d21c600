"""Playing a codebook on a timer: what a driver needs for it, and how fast each line is."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

from ..panel import Pattern

SPI_HZ = 1_000_000
BAUD = 115_200
BYTE_S = 10 / BAUD

_SPI_CALL_S = 150e-6  # An allowance for Python and the kernel, in each transfer.
_CATCH_UP = 0.1  # After a late switch, each dwell gives up at most this share.
_WAKE_S = 0.005

_Row = TypeVar("_Row")


def spi_switch_s(size_bytes: int) -> float:
    """Return the time to shift a pattern and a two-byte marker into a chain."""
    return 8 * (size_bytes + 2) / SPI_HZ + _SPI_CALL_S


def serial_switch_s(size_bytes: int) -> float:
    """Return the time on the line of `!0x`, a pattern in hex and `#OK`, with their newlines."""
    return (2 * size_bytes + 8) * BYTE_S


@dataclass(frozen=True)
class Schedule:
    """Row l is due `delay_s + l * dwell_s` after this was made, unless `stop` is set first."""

    dwell_s: float
    delay_s: float
    stop: threading.Event = field(default_factory=threading.Event)
    began: float = field(default_factory=time.perf_counter)

    def paced(self, write: Callable[[_Row], object], rows: Iterable[_Row]) -> Iterator[float]:
        """Write each row on this computer's timer, and yield when each write ended.

        A late switch delays those after it, so that no pattern is shown too briefly to measure.
        """
        first = self.began + self.delay_s
        due, quickest = first, float("inf")
        for count, row in enumerate(rows, start=1):
            # An event's time-out is coarser than a sleep on some systems.
            self.stop.wait(max(due - time.perf_counter() - _WAKE_S, 0))
            if self.stop.is_set():
                return
            time.sleep(max(due - time.perf_counter(), 0))
            started = time.perf_counter()
            write(row)
            ended = time.perf_counter()
            yield ended - self.began
            quickest = min(quickest, ended - started)
            due = max(
                first + count * self.dwell_s, ended - quickest + (1 - _CATCH_UP) * self.dwell_s
            )


@dataclass(frozen=True)
class Ability:
    """How a driver can play.

    Attributes:
        switch_s: The least time from one switch to the next, without the panel's settling.
        rows: The longest codebook that the panel's own memory holds. None if it is not used.
    """

    switch_s: float
    rows: int | None = None


@runtime_checkable
class Player(Protocol):
    """What a `Driver` adds in order to play a codebook, of shape (L, M)."""

    def ability(self) -> Ability | None:
        """Return how fast it plays, or None if it cannot."""

    def play(self, codebook: Pattern, schedule: Schedule) -> Iterable[float]:
        """Start, and return at once.

        Another thread then runs through the result, and nothing else calls the driver meanwhile.
        It yields each switch's time, in seconds from the schedule's making, once the panel has
        confirmed that pattern. It ends early, and soon, if the schedule is stopped.
        """


@runtime_checkable
class Storing(Protocol):
    """What a `Player` adds if its `Ability` has `rows`."""

    def has_stored(self, codebook: Pattern) -> bool:
        """Tell, without asking the panel, whether its memory has this codebook."""

    def store(self, codebook: Pattern, stop: threading.Event) -> None:
        """Send the codebook to the panel's memory, unless stopped. The pattern does not change."""
