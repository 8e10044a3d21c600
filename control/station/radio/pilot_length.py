"""Lengthening the pilots of a weak link, and saying by how much it falls short."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....dsp.channel.link_snr import PilotSnrs
from ....dsp.sync.detection import NoFrameError
from ...messages.findings import Code, Finding

_WANTED_SNR = 4.0  # Of the weakest device, in one entry of one burst's channel estimate.
_SEARCH_STEP = 8


class WeakPilotsError(Exception):
    """A sounding's first pilots call for longer ones."""


@dataclass
class PilotLength:
    """The pilots' length in one round.

    Attributes:
        factor: Over the usual length. It is a power of 2, or the limit.
        most: That limit.
        searched: This attempt has looked for the right length, so it is not changed again.
        next_factor: The length for the next round to begin with.
        shortfall: The weakest device, and by how many dB it misses the SNR at the longest pilots.
    """

    factor: int
    most: int
    searched: bool = False
    next_factor: int = 0
    shortfall: tuple[int, float] | None = None

    def _needed(self, snr: float) -> int:
        return 1 << max(math.ceil(math.log2(self.factor * _WANTED_SNR / snr)), 0)

    def check(self, seen: PilotSnrs, devices: Sequence[int]) -> None:
        """Raise `WeakPilotsError` if longer pilots should be tried."""
        if self.searched:
            return
        needed = self._needed(float(seen.snrs.min())) if seen.heard.all() else math.inf
        if needed > self.factor:
            if self.factor < self.most or not seen.heard.any():
                raise WeakPilotsError
            self._note_shortfall(seen, devices)
        self.next_factor = int(min(2 * needed if needed > 1 else 1, self.factor))

    def search(self, look: Callable[[], PilotSnrs], devices: Sequence[int], most: int) -> None:
        """Find the length that the weakest device needs. One that is never heard does not count.

        Args:
            look: Sends a few bursts at the length in force.
            most: The limit that the memory sets.

        Raises:
            NoFrameError: No device is heard.
        """
        self.searched, before, most = True, self.factor, min(most, self.most)
        while not (seen := look()).heard.all() and self.factor < most:
            self.factor = min(_SEARCH_STEP * self.factor, most)
        if not seen.heard.any():
            short_db = 10 * math.log10(_WANTED_SNR / seen.snrs.max())
            longest, self.factor = self.factor, before
            bound = f"at least {short_db:.0f} dB" if short_db >= 1 else "too far"
            length = f" even at {longest} times their length" * (longest > 1)
            raise NoFrameError(
                "sounding found no frame in the capture; the pilots are missing or too weak. If "
                f"they are on the air, they are {bound} short{length}"
            )
        needed = self._needed(float(seen.snrs[seen.heard].min()))
        self._note_shortfall(seen, devices, most)
        self.factor = self.next_factor = min(needed, most)

    def _note_shortfall(self, seen: PilotSnrs, devices: Sequence[int], most: int = 0) -> None:
        snrs = np.where(seen.heard, seen.snrs, np.inf) * (most or self.most) / self.factor
        short_db = 10 * math.log10(_WANTED_SNR / snrs.min())
        self.shortfall = (devices[int(snrs.argmin())], short_db) if short_db >= 1 else None

    def findings(self, before: int) -> Iterator[Finding]:
        """Yield what the user should know, given the last round's factor."""
        if self.factor > before:
            yield Code.LONGER_PILOTS(factor=self.factor)
        if self.shortfall:
            device, short_db = self.shortfall
            yield Code.PILOTS_TOO_WEAK(device, short_db=short_db, factor=self.most)
