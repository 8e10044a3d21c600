"""One round's link adaptation: to the band, to the amplifiers and to the SNR."""

from collections.abc import Sequence
from dataclasses import replace

from ....dsp.sync.detection import BusyBandError, FadingError, FrameError, NoFrameError
from ....hil.settings import Radios
from ...messages.findings import Code, Finding
from ...messages.link import Conditions, LinkState
from ...messages.records import Uplink
from ..sync.synchroniser import Synchroniser
from .back_off import choose_back_offs, with_snrs
from .pilot_length import PilotLength

_USELESS = 0.5  # An MSE of this share of the sum's power, amid interference, ends the attempt.


class LinkAdaptation:
    """Begins from the last round's state, and gives the next one's.

    Args:
        measures: The amplifiers are measured.
    """

    def __init__(
        self, sync: Synchroniser, radios: Radios, before: LinkState, tx: int, measures: bool
    ) -> None:
        self._sync, self._band, self._before, self._tx = sync, sync.air.band, before, tx
        self._most_back_off_db, self._measures = radios.max_back_off_db, measures
        self._amplifiers = before.amplifiers if measures else {}
        self._again, self._devices = False, list[int]()
        self._rate_hz = radios.sample_rate_hz
        most = radios.max_pilot_factor
        self.pilots = PilotLength(min(before.pilot_factor, most), most)

    @property
    def state(self) -> LinkState:
        """See `AirInterface.link`."""
        factor = self.pilots.next_factor or self.pilots.factor
        band = self._band.whitener, self._band.occupancy
        return LinkState(*band, factor, self._amplifiers, self._conditions())

    def _conditions(self) -> Conditions:
        sync, heard = self._sync, self._band.conditions()
        clocks = {k: sync.clocks.get(sync.transmitter_of(k)) for k in self._devices}
        offsets = {
            device: (float(clock.offset), float(clock.frequency * self._rate_hz))
            for device, clock in clocks.items()
            if clock
        }
        turns = len(self._devices) / max(len({*map(sync.transmitter_of, self._devices)}), 1)
        noise = heard.noise * turns  # The captures of devices that send in turn are added.
        return replace(heard, noise=noise, offsets=offsets, peak=float(sync.air.peak))

    def begin(self, again: bool) -> None:
        """Begin an attempt. What an earlier one saw of the packets still holds."""
        occupancy = max(self._before.occupancy, self._band.occupancy * again)
        self._band.begin(replace(self._before, occupancy=occupancy))
        self._again = again
        self.pilots.searched, self._sync.air.back_offs_db = False, {}

    def back_off(self, devices: Sequence[int], index: int) -> None:
        """Measure the amplifiers that are due, and set each device's power."""
        self._devices = list(devices)
        if self._measures:
            self._amplifiers = choose_back_offs(
                self._sync, self._amplifiers, devices, self._tx, index, self._most_back_off_db
            )

    def conclude(self, uplink: Uplink, mse: float | None) -> tuple[Finding, ...]:
        """See `AirInterface.conclude`."""
        share = (mse or 0) / len(uplink.declared.devices)
        if share > _USELESS and (evidence := self._band.always_busy()):
            raise _always_busy(evidence, f"What is left spoils {share:.0%} of the sum's power")
        found = []
        payloads = [part.payload for part in uplink.parts]
        if left := sum(len(one.undelivered()) for one in payloads):
            found.append(Code.SYMBOLS_STILL_DAMAGED(count=left))
        elif any(one.resent for one in payloads) and not self._band.has_packets:
            found.append(Code.SYMBOLS_DAMAGED())
        self._amplifiers = with_snrs(self._amplifiers, uplink, self._conditions().noise)
        return *found, *self.pilots.findings(self._before.pilot_factor)

    def explained(self, error: FrameError) -> FrameError:
        """Return an error with the cause that the band or the pilots show, if they show one."""
        if isinstance(error, BusyBandError | FadingError):
            return error
        evidence = self._band.always_busy()
        weak = isinstance(error, NoFrameError) or self.pilots.shortfall
        if evidence and (weak or self._band.is_crowded or (self._again and self._band.has_packets)):
            return _always_busy(evidence, "The devices cannot be heard through what is left")
        if self.pilots.shortfall:
            device, short_db = self.pilots.shortfall
            return FrameError(
                f"the signal is too weak: device {device}'s pilots are {short_db:.0f} dB short at "
                f"radios.max_pilot_factor = {self.pilots.most}. Raise that, or the power",
                error.streams,
            )
        if not (self._band.has_packets or self._band.has_tones):
            return error
        cause = "There is interference in the band, which can do the same"
        kind = NoFrameError if isinstance(error, NoFrameError) else FrameError
        return kind(f"{error}. {cause}", error.streams)


def _always_busy(evidence: str, effect: str) -> BusyBandError:
    return BusyBandError(
        f"the band is busy all the time with interference: {evidence}, and the antennas cannot "
        f"null enough of it. {effect}. Choose another frequency, or add antennas or power"
    )
