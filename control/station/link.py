"""The closed loop: bursts from many devices, arriving together and in phase."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.channel.pilot_aided import track
from ...dsp.sync import offsets as sync
from ...dsp.sync.detection import FrameError, find_frame
from ...dsp.sync.phase_tracking import have_turned, last_gains
from ...dsp.waveform.frame import Frame, antenna_streams, demodulate
from ...dsp.waveform.multipath import best_delay, path
from ...hil.frontend import RadioError
from ...hil.settings import Radios
from ..messages.commands import Devices, LoadFrame, LoadPayload, LoadPilots, LoadProbe
from .exchange import MARGIN, Cue, Exchanger, Receiver
from .frames import probe_frame
from .rollcall import call_roll

_LOCKED_HZ = 200.0  # A carrier that is further off shares no reference.
_JITTER_HZ = 5.0  # What phase noise can look like within one burst.
_SURE_TURNS = 0.12  # With this deviation, the count of whole turns is wrong once in 30,000 times.
_ALIGNING_SECTIONS, _MOST_SECTIONS = 4, 128
_STEADY_S = 0.5  # A crystal's frequency is not trusted to hold for longer.
_CLEAR = 30.0  # The energy over the noise from which pilots are worth correcting by.


class Link:
    """Has devices send, each corrected by what the receiver measured, and captures their bursts.

    Attributes:
        clocks: Each transmitter's offsets. Empty on a rig that declares itself aligned.
        offset: Some carrier is off in spite of a shared reference, so all are followed.
        wideband: The loop aims the middle of each transmitter's echoes, and not its strongest one.
    """

    def __init__(self, receiver: Receiver, devices: Devices, radios: Radios, tx: int) -> None:
        self._receiver, self._radios, self._tx = receiver, radios, tx
        self.air = Exchanger(receiver, devices, radios, tx)
        self._first = 0  # In sequential mode, the device that plays the one transmitter's pilots.
        self.clocks: dict[int, sync.Clock] = {}
        self.wideband = self.offset = False
        self._since = 0.0  # From when the frequencies have been measured without a break.

    @property
    def drifts(self) -> bool:
        """Whether the transmitters' phases can move during a round."""
        return not self._receiver.rig.aligned

    @property
    def own_clocks(self) -> bool:
        """Whether the transmitters' frequencies must be followed too."""
        return self.drifts and (self._radios.mode != "shared-reference" or self.offset)

    @property
    def steered(self) -> bool:
        """Whether devices send at once on such clocks."""
        return self.own_clocks and not self._sequential

    @property
    def uncertainty(self) -> int:
        """How many samples apart the streams' counts may be."""
        return self._receiver.rig.uncertainty

    @property
    def start(self) -> int | None:
        """The sample of a capture at which the loop makes a burst arrive; None without a loop."""
        return MARGIN if self.drifts else None

    @property
    def _sequential(self) -> bool:
        return self._radios.mode == "sequential"

    def _player(self, transmitter: int) -> int:
        return self._first if self._sequential else transmitter

    def _transmitter(self, device: int) -> int:
        return 0 if self._sequential else device

    def reaches(self, device: int) -> bool:
        """Return whether a device's bursts can be aimed."""
        return not self.drifts or self._transmitter(device) in self.clocks

    def stop(self) -> None:
        """Mute every transmitter and end the streams."""
        self._receiver.stop()

    def describe(self) -> dict[str, Any]:
        """Return the radios' settings and each transmitter's measured offsets."""
        rate_hz = self._radios.sample_rate_hz
        clocks = {
            str(t): {"offset_samples": clock.offset, "offset_hz": clock.frequency * rate_hz}
            for t, clock in self.clocks.items()
        }
        return {
            **self._receiver.describe(),
            "clocks": clocks,
            "peak": self.air.peak,
            "late": self.air.late,
        }

    def open(self, round_index: int, attempt: int, devices: Sequence[int]) -> list[int]:
        """Start the streams, lock to each transmitter, and return the devices that can send."""
        self.clocks, self.offset, self._first = {}, False, min(devices, default=0)
        self.air.begin()
        working = self._receiver.start(round_index, attempt)
        found = [t for t in ([0] if self._sequential else devices) if t in working]
        if self.drifts:
            self.clocks = call_roll(self.air, self._radios, found)
            found = [t for t in found if t in self.clocks or self._acquire(t)]
            self.lock()
        return list(devices) if self._sequential and found else found

    def lock(self) -> None:
        """Measure every transmitter that was found, and correct its clock."""
        beams = {t: np.eye(self._tx)[0] for t in self.clocks}
        if not beams:
            return
        if not self.own_clocks:
            self.offset = self.air.at_one_gain(lambda: self._is_off(beams))
        if self.own_clocks:
            self.air.at_one_gain(lambda: self._lock(beams, None))

    def align(self, beams: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        """Measure each device through its beamformer, and turn it to phase 0 after `combiner`."""
        if self.drifts and not self.wideband:
            aimed = {0: np.eye(self._tx)[0]} if self._sequential else beams
            self.air.together(lambda: self._lock(aimed, combiner))
        elif self.drifts and combiner is not None and not self._sequential:
            count = self._receiver.rig.transmitters
            frame = probe_frame(count, list(beams), _ALIGNING_SECTIONS, True, self._tx)
            for look in range(1 + self.own_clocks):
                iq, due = self._exchange(dict.fromkeys(beams, LoadPilots(frame)))
                self.steer(iq, frame, frame.sections, due, beams, combiner, retune=bool(look))

    def retune(self, frequencies: Mapping[int, float], since: float, at: float) -> None:
        """Take out the carrier offsets that were seen between two times, from the second on."""
        self._since = since
        self.clocks |= {t: self.clocks[t].moved(at, 0, one) for t, one in frequencies.items()}

    def steer(
        self,
        iq: ComplexArray,
        frame: Frame,
        sections: int,
        due: int,
        beams: Mapping[int, ComplexArray],
        combiner: ComplexArray,
        retune: bool = True,
    ) -> None:
        """Turn each device to phase 0 after `combiner`, by the last of a frame's first `sections`.

        Args:
            due: When the frame's first sample would have been due.
            retune: The phases were 0 at the last look, so they show frequency errors too.
        """
        rows = np.array(list(beams.values()))
        gains, at = last_gains(iq, frame, MARGIN, sections, list(beams), rows, combiner)
        at += due
        self._since = self._since if retune else at
        baseline = min(at - self._since, _STEADY_S * self._radios.sample_rate_hz)
        for t, tones in zip(beams, gains, strict=True):
            delay = best_delay(tones[None]) if frame.wideband else 0.0
            phase = float(np.angle(np.sum(tones * path(-delay) if frame.wideband else tones)))
            frequency = phase / (2 * np.pi * baseline) if retune else 0.0
            self.clocks[t] = self.clocks[t].moved(at, delay, frequency, phase)

    def retime(self, iq: ComplexArray, frame: Frame, devices: Sequence[int], due: int) -> None:
        """Correct the transmitters' timing, but not their phases, by a capture of flat pilots.

        Faint echoes move a channel's delay, and differently under each RIS configuration.
        """
        if not self.drifts or frame.wideband:
            return
        raw, seen = demodulate(iq, frame, MARGIN)[0], dict[int, list[sync.Offsets]]()
        for stream in antenna_streams(devices, self._tx):
            if (one := sync.measure(raw, frame, stream)).snr > _CLEAR:
                seen.setdefault(self._transmitter(stream // self._tx), []).append(one)
        for t, found in seen.items():
            delay = np.average([one.delay for one in found], weights=[one.snr for one in found])
            self.clocks[t] = self.clocks[t].moved(due, float(delay))

    def send(
        self,
        bursts: Mapping[int, LoadFrame],
        combiner: ComplexArray | None = None,
        cue: Cue | None = None,
        part: tuple[int, int] | None = None,
    ) -> tuple[ComplexArray, int]:
        """Have these devices send at once. Return the capture, and when the bursts were due.

        Args:
            combiner: Given if the bursts' phases must agree after it. In sequential mode each
                turn's capture is then turned by its own pilots before they are added.
            cue, part: See `Exchanger.aimed`.
        """
        if not self._sequential:
            return self._exchange(bursts, cue=cue, part=part)
        turns = self.air.together(lambda: [self._exchange({k: one}) for k, one in bursts.items()])
        total = np.zeros_like(turns[0][0])
        for (device, burst), (iq, _) in zip(bursts.items(), turns, strict=True):
            if combiner is not None and self.drifts:
                turn = np.angle(np.vdot(combiner, self._arrived(iq, device, burst)))
                iq = iq * np.complex64(np.exp(-1j * turn))
            total += iq
        return total, turns[0][1]

    def _arrived(self, iq: ComplexArray, device: int, burst: LoadFrame) -> ComplexArray:
        """Return a device's channel through its beam: (rx,), or (tones, rx) with echoes."""
        if not (burst.frame.wideband and isinstance(burst, LoadPayload)):
            return self._measure(iq, burst.frame, [device])[device].channel
        seen = track(iq, burst.frame, [device], burst.beam[None])
        gains = seen.gains[..., 0].mean(axis=0) * np.sqrt(seen.noise) * seen.turn.mean()
        return np.asarray(gains * path(seen.start - MARGIN)[:, None])

    def probe(
        self, beams: Mapping[int, ComplexArray], sections: int = sync.PROBE_SECTIONS
    ) -> tuple[dict[int, sync.Offsets], float]:
        """Send pilots from some transmitters. Return what is left of their offsets, and when."""
        frame = probe_frame(self._receiver.rig.transmitters, list(beams), sections, self.wideband)
        bursts = {self._player(t): LoadProbe(frame, t, beam) for t, beam in beams.items()}
        iq, due = self._exchange(bursts, level=True)
        return self._measure(iq, frame, list(beams)), due + frame.samples / 2

    def _measure(
        self, iq: ComplexArray, frame: Frame, streams: list[int]
    ) -> dict[int, sync.Offsets]:
        if self.drifts:
            sync.check_arrival(iq, frame, streams, MARGIN)
        raw = demodulate(iq, frame, MARGIN if self.drifts else find_frame(iq, frame, streams))[0]
        return {stream: sync.measure(raw, frame, stream) for stream in streams}

    def _exchange(
        self,
        bursts: Mapping[int, LoadFrame],
        level: bool = False,
        cue: Cue | None = None,
        part: tuple[int, int] | None = None,
    ) -> tuple[ComplexArray, int]:
        clocks = {k: self.clocks[self._transmitter(k)] for k in bursts if self.drifts}
        return self.air.aimed(bursts, clocks, level, cue, part)

    def _acquire(self, transmitter: int) -> bool:
        """Find a transmitter of unknown time and frequency, trying two of its antennas."""
        device, rate_hz = self._player(transmitter), self._radios.sample_rate_hz
        for antenna in (0, self._tx - 1):
            iq, now, margin = self.air.beacon(device, antenna, level=not self.clocks)
            try:
                middle, arrival, seen = sync.find_beacon(iq)
            except FrameError:
                continue
            frequency = seen.frequency
            if self._radios.mode == "shared-reference":
                if abs(frequency) > _LOCKED_HZ / rate_hz + 6 * seen.frequency_std:
                    again = sync.find_beacon(self.air.beacon(device, antenna, level=False)[0])[2]
                    if abs(again.frequency - frequency) > abs(frequency) / 2:
                        raise FrameError("two beacons differ in frequency, so samples were lost")
                    raise RadioError(
                        f"Transmitter {transmitter} is {frequency * rate_hz:+,.0f} Hz off the "
                        "receiver, so they share no reference. Check the clock cables, or set "
                        'radios.mode to "free-running".'
                    )
                self.offset |= abs(frequency) > 6 * seen.frequency_std + _JITTER_HZ / rate_hz
                frequency = 0.0
            carrier = self._radios.carrier_hz / rate_hz
            self.clocks[transmitter] = sync.Clock(
                now + middle, arrival - margin, frequency, carrier
            )
            return True
        return False

    def _aim(
        self, beams: Mapping[int, ComplexArray], combiner: ComplexArray | None, sections: int
    ) -> tuple[dict[int, sync.Offsets], dict[int, ComplexArray], float]:
        """Probe, and fold what is clearly seen into the clocks. Return that, the aims and when."""
        found, at = self.probe(beams, sections)
        clear, aims = {t: seen for t, seen in found.items() if seen.snr > _CLEAR}, {}
        for t, seen in clear.items():
            aims[t] = seen.channel if combiner is None or self._sequential else combiner
            phase = float(np.angle(np.vdot(aims[t], seen.channel)))
            frequency = seen.frequency if self.own_clocks else 0.0
            self.clocks[t] = self.clocks[t].moved(at, seen.delay, frequency, phase)
        return clear, aims, at

    def _is_off(self, beams: Mapping[int, ComplexArray]) -> bool:
        """Lock on a shared reference, and return whether a second probe finds a carrier off."""
        first = self._aim(beams, None, sync.PROBE_SECTIONS)[0]
        second = self.probe(beams)[0]
        return bool(first) and have_turned(list(first.values()), [second[t] for t in first])

    def _lock(self, beams: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        """Probe, and correct the clocks.

        Own clocks get a second probe. The phase that it shows gives the frequency over a baseline
        many times longer than one burst, if the probes are long enough to count the whole turns.
        """
        sections = sync.PROBE_SECTIONS
        while True:
            _, aims, self._since = self._aim(beams, combiner, sections)
            if not (self.own_clocks and aims):
                return
            second, at = self.probe(beams, sections)
            elapsed = at - self._since
            for t, aim in aims.items():
                seen = second[t]
                phase = float(np.angle(np.vdot(aim, seen.channel)))
                cycles = phase / (2 * np.pi)
                cycles += round(seen.frequency * elapsed - cycles)
                self.clocks[t] = self.clocks[t].moved(at, seen.delay / 2, cycles / elapsed, phase)
            doubt = max(second[t].frequency_std for t in aims) * elapsed / _SURE_TURNS
            if doubt <= 1 or sections >= _MOST_SECTIONS:
                return
            sections = min(
                2 ** math.ceil(math.log2(1.2 * sections * doubt ** (2 / 3))), _MOST_SECTIONS
            )
