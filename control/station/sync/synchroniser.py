"""The synchroniser's interface, as it is for radios that need no correction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.sync.detection import find_frame
from ....dsp.sync.offsets import PROBE_SECTIONS, Clock, Offsets, measure
from ....dsp.waveform.frame import Frame, demodulate
from ....hil.settings import Radios
from ...messages.commands import LoadFrame, LoadPayload, LoadProbe
from ...messages.findings import Finding
from ...messages.records import FrameCapture
from ..link.exchange import Cue, Exchanger, Heard
from ..link.frames import probe_frame
from .segments import Segmenting


class Synchroniser:
    """Has devices send so that their bursts arrive together, and captures the bursts.

    This one serves a rig whose transmitters share one time, frequency and phase base. The others
    extend it with a closed loop, in which each device pre-compensates what the receiver measured.

    Attributes:
        drifts: The transmitters' phases can move during a round.
        start: The sample of a capture at which the loop makes a burst arrive; None without a loop.
        clocks: Each transmitter's offsets.
        wideband: The loop aims at the middle of each transmitter's multipath, and not at its
            strongest path.
        unexpected_cfo: Some carrier is off in spite of a shared reference.
        beacon_factor: The weakest transmitter took a beacon of so many times the usual length,
            and the closed loop's pilots are as much longer.
    """

    drifts = False
    start: int | None = None

    def __init__(self, air: Exchanger, radios: Radios, tx: int, segmenting: Segmenting) -> None:
        self.air, self._radios, self._tx, self._segmenting = air, radios, tx, segmenting
        self.clocks: dict[int, Clock] = {}
        self.wideband = self.unexpected_cfo = False
        self.beacon_factor = 1
        self._players: dict[int, int] = {}  # The device that sends each transmitter's own pilots.

    @property
    def tracks_cfo(self) -> bool:
        """Whether the transmitters' carrier frequency offsets (CFO) must be followed."""
        return False

    @property
    def steers(self) -> bool:
        """Whether devices send at once on such oscillators, so that their phases are steered."""
        return self.tracks_cfo

    def transmitter_of(self, device: int) -> int:
        """Return the transmitter through which a device sends."""
        return device

    def reaches(self, device: int) -> bool:
        """Return whether a device's bursts can be aimed."""
        return True

    def acquire(self, round_index: int, attempt: int, devices: Sequence[int]) -> list[int]:
        """Start the streams, lock to each transmitter, and return the devices that can send."""
        self.clocks, self.unexpected_cfo, self._players = {}, False, {}
        self.beacon_factor = 1
        for device in devices:
            self._players.setdefault(self.transmitter_of(device), device)
        self.air.begin()
        working = self.air.receiver.start(round_index, attempt)
        found = self._find([one for one in self._players if one in working])
        self.lock()
        return [device for device in devices if self.transmitter_of(device) in found]

    def findings(self) -> list[Finding]:
        """Return what the user should know of the last acquisition."""
        return []

    def lock(self) -> None:
        """Measure every transmitter that was found, and correct its clock."""

    def align(self, precoders: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        """Measure each device through its precoder, and turn it to phase 0 after `combiner`."""

    def retime(self, iq: ComplexArray, frame: Frame, devices: Sequence[int], due: int) -> None:
        """Correct the transmitters' timing, but not their phases, by a capture of pilots."""

    def retune(self, frequencies: Mapping[int, float], since: float, at: float) -> None:
        """Take out the CFO that was seen between two times, from the second on."""

    def send(
        self,
        bursts: Mapping[int, LoadFrame],
        combiner: ComplexArray | None = None,
        cue: Cue | None = None,
    ) -> Heard:
        """Have these devices send at once.

        Args:
            combiner: Given if the bursts' phases must agree after it.
            cue: See `Exchanger.aimed`.
        """
        return self._exchange(bursts, cue=cue)

    def send_payload(
        self, bursts: Mapping[int, LoadPayload], combiner: ComplexArray | None
    ) -> FrameCapture:
        """Do the same for a payload, which may be too long to stay in phase by itself."""
        frame = next(iter(bursts.values())).frame
        return self.record(frame, self.send(bursts, combiner), list(bursts))

    def record(self, frame: Frame, heard: Heard, senders: Sequence[int]) -> FrameCapture:
        """Return the record of a data frame, with its noise and the symbols that packets hit."""
        erased, noise = frame.data_symbols(heard.hit), self.air.band.spectrum
        if noise is not None:  # The captures of transmitters that play in turn are added.
            noise = noise * (len(senders) / len({*map(self.transmitter_of, senders)}))
        capture = FrameCapture(frame, heard.iq, np.array(senders), noise=noise)
        return replace(capture, erased=erased) if erased.size else capture

    def probe(
        self, precoders: Mapping[int, ComplexArray], sections: int = PROBE_SECTIONS
    ) -> tuple[dict[int, Offsets], float]:
        """Send pilots from some transmitters. Return what is left of their offsets, and when."""
        count = self.air.receiver.rig.transmitters
        frame = probe_frame(count, list(precoders), sections, self.wideband)
        frame = frame.lengthened(self.beacon_factor)
        bursts = {self._players[t]: LoadProbe(frame, t, one) for t, one in precoders.items()}
        iq, due, _ = self._exchange(bursts, level=True)
        return self._measure(iq, frame, list(precoders)), due + frame.samples / 2

    def stop(self) -> None:
        """Mute every transmitter and end the streams."""
        self.air.receiver.stop()

    def describe(self) -> dict[str, Any]:
        """Return the radios' settings and each transmitter's measured offsets."""
        rate_hz = self._radios.sample_rate_hz
        clocks = {
            str(t): {"offset_samples": clock.offset, "offset_hz": clock.frequency * rate_hz}
            for t, clock in self.clocks.items()
        }
        measured = {"clocks": clocks, "peak": self.air.peak, "late": self.air.late}
        if (silence_db := self.air.band.silence_db) is not None:
            measured["silence_db"] = silence_db.round(1).tolist()
        return {**self.air.receiver.describe(), **measured}

    def _find(self, transmitters: list[int]) -> list[int]:
        """Return those of the working transmitters that can be heard, and give each a clock."""
        return transmitters

    def _frame_start(self, iq: ComplexArray, frame: Frame, streams: list[int]) -> int:
        return find_frame(iq, frame, streams)

    def _measure(self, iq: ComplexArray, frame: Frame, streams: list[int]) -> dict[int, Offsets]:
        raw = demodulate(iq, frame, self._frame_start(iq, frame, streams))[0]
        return {stream: measure(raw, frame, stream) for stream in streams}

    def _exchange(
        self,
        bursts: Mapping[int, LoadFrame],
        level: bool = False,
        cue: Cue | None = None,
        part: tuple[int, int] | None = None,
    ) -> Heard:
        clocks = {k: self.clocks[self.transmitter_of(k)] for k in bursts if self.drifts}
        return self.air.aimed(bursts, clocks, level, cue, part)
