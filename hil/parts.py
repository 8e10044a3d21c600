"""One computer's share of a rig that is spread over several."""

from collections.abc import Mapping
from typing import Protocol

from .frontend import Burst, Capture, FrontEnd


class RigPart(FrontEnd, Protocol):
    """A `FrontEnd` with one radio, and with `start` and `exchange` in halves.

    The computers take each half together, since a stream cannot go on without the others.
    """

    def unmute(self) -> frozenset[int]:
        """Start the stream afresh, and return the transmitters that work."""

    def mark(self) -> None:
        """Let the stream settle, and count it from 0."""

    def claim(self, bursts: Mapping[int, Burst], start: int, count: int) -> None:
        """Hand the radio its burst or its capture, or raise `LateError`."""

    def complete(self) -> Capture:
        """Wait for what was claimed. A transmitter's capture is empty."""
