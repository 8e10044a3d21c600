"""The closed loop for radios on one reference clock, whose carriers should agree."""

from ....dsp.sync.detection import LostSamplesError
from ....dsp.sync.multiuser import find_signatures
from ....dsp.sync.offsets import PROBE_SECTIONS, Clock, Offsets, find_beacon
from ....dsp.sync.phase_tracking import have_turned
from ....hil.frontend import RadioError
from ...messages.findings import Code, Finding
from ..link.frames import FEW
from .free_running import FreeRunning

_LOCKED_HZ = 200.0  # A carrier that is further off shares no reference.
_JITTER_HZ = 5.0  # What phase noise can look like within one burst.
_FEWEST_AT_ONCE = 3  # Beacons from fewer take no longer, and show each one's frequency too.


class SharedReference(FreeRunning):
    """Corrects timing and phase. If it finds a small CFO after all, it follows that too."""

    @property
    def tracks_cfo(self) -> bool:
        return self.unexpected_cfo

    def findings(self) -> list[Finding]:
        if not self.unexpected_cfo:
            return []
        largest = max(abs(clock.frequency) for clock in self.clocks.values())
        return [Code.UNEXPECTED_CFO(hertz=largest * self._radios.sample_rate_hz)]

    def lock(self) -> None:
        if self.clocks and not self.unexpected_cfo:
            self.unexpected_cfo = self.air.at_one_gain(self._shows_cfo)
        if self.unexpected_cfo:
            super().lock()

    def _shows_cfo(self) -> bool:
        """Lock on the shared reference, and return whether a second probe finds a carrier off."""
        precoders = self._first_antennas()
        first = self._aim(precoders, None, PROBE_SECTIONS)[0]
        second = self.probe(precoders)[0]
        return bool(first) and have_turned(list(first.values()), [second[t] for t in first])

    def _find(self, transmitters: list[int]) -> list[int]:
        if len(transmitters) > FEW:
            self._find_at_once(transmitters)
        return super()._find(transmitters)

    def _find_at_once(self, transmitters: list[int]) -> None:
        """Multi-user acquisition, where a beacon from each would take long.

        Those that were found fall silent for the next exchange, so that weaker ones can be heard.
        """
        carrier = self._radios.carrier_hz / self._radios.sample_rate_hz
        while len(missing := [t for t in transmitters if t not in self.clocks]) >= _FEWEST_AT_ONCE:
            iq, now, margin = self.air.signatures(missing, level=not self.clocks)
            if not (found := find_signatures(iq, missing)):
                return
            for t, lag in found.items():
                self.clocks[t] = Clock(now + lag, lag - margin, 0.0, carrier)

    def _cfo_to_cancel(self, beacon: Offsets, transmitter: int, antenna: int) -> float:
        rate_hz, cfo = self._radios.sample_rate_hz, beacon.frequency
        if abs(cfo) > _LOCKED_HZ / rate_hz + 6 * beacon.frequency_std:
            factor = self.beacon_factor if self.air.knows_extensions(transmitter) else 1
            again = find_beacon(self.air.beacon(transmitter, antenna, False, factor)[0], factor)[2]
            if abs(again.frequency - cfo) > abs(cfo) / 2:
                raise LostSamplesError("two beacons differ in frequency, so samples were lost")
            raise RadioError(
                f"Transmitter {transmitter} is {cfo * rate_hz:+,.0f} Hz off the receiver, so they "
                'share no reference. Check the clock cables, or set radios.mode to "free-running".'
            )
        self.unexpected_cfo |= abs(cfo) > 6 * beacon.frequency_std + _JITTER_HZ / rate_hz
        return 0.0
