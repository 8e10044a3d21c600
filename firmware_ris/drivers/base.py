"""The interface between the controller and a panel."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from ..errors import PanelFaultError
from ..panel import Panel, Pattern


class Driver(Protocol):
    """Moves patterns to one panel. Every call ends in bounded time.

    A pattern is in element order: uint8 codes, or float64 radians if `panel.states` is None.
    A driver raises `PanelFaultError` when the panel fails, and reconnects on its next call.
    """

    @property
    def panel(self) -> Panel:
        """The description of the panel."""

    def write(self, pattern: Pattern) -> None:
        """Apply the pattern, and return only once the panel has confirmed it."""

    def read(self) -> Pattern | None:
        """Return the pattern that the panel reports, or None if it has no way to report one."""

    def close(self) -> None:
        """Let go of the port, and leave the pattern as it is."""


@contextmanager
def closed_on_failure(driver: Driver, failure: str, advice: str) -> Iterator[None]:
    """Close the driver if its port fails, so that no late reply can confirm a later pattern."""
    try:
        yield
    except (OSError, PanelFaultError) as error:
        driver.close()
        if isinstance(error, OSError):
            raise PanelFaultError(f"{failure}: {error.strerror or error}. {advice}") from None
        raise
