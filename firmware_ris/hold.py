"""Who may change the panel.

A hold lasts as long as its owner's connection. ZeroMQ's own thread keeps that alive however long
the owner computes, and the kernel closes it when the owner dies, so there is no lease to renew.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .panel import Pattern
from .protocol import random_id

# How long a holder may be disconnected, as it is while it reconnects, and keep the panel.
GRACE_S = 1.0


@dataclass
class Hold:
    """One client's turn at the panel.

    Attributes:
        ticket: Drawn afresh for each turn, so no request of an earlier turn or run can apply.
        peer: The connection that the holder used last.
        request: The holder's highest request number. Lower ones are late duplicates.
        reply: The answer to that request, sent again if the request is.
        sequence: The panel's sequence number when that answer was made.
        played: The sequence number and the switch times of the last play that came to its end.
    """

    client: int
    label: str
    peer: bytes
    request: int
    ticket: int = field(default_factory=random_id)
    since: float = field(default_factory=time.time)
    reply: bytes | None = None
    sequence: int = 0
    codebook: Pattern | None = None
    played: tuple[int, bytes] | None = None
    _missed_at: float | None = None

    def heard(self, peer: bytes) -> None:
        """Note that the holder has just spoken on this connection."""
        self.peer = peer
        self._missed_at = None

    def absent_s(self, connected: Callable[[bytes], bool]) -> float | None:
        """Return how long the holder is known to have been gone, or None if it is connected."""
        if connected(self.peer):
            self._missed_at = None
            return None
        if self._missed_at is None:
            self._missed_at = time.monotonic()
        return time.monotonic() - self._missed_at
