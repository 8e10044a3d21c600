"""The closed loop for radios that each run on their own crystal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.sync.detection import FrameError
from ....dsp.sync.offsets import (
    LONGEST_BEACON,
    PROBE_SECTIONS,
    Clock,
    Offsets,
    check_arrival,
    find_beacon,
    measure,
)
from ....dsp.sync.phase_tracking import last_gains
from ....dsp.waveform.frame import SYMBOL, Frame, antenna_streams, demodulate
from ....dsp.waveform.multipath import best_delay, path
from ...messages.commands import LoadPayload, LoadPilots
from ...messages.records import FrameCapture
from ..link.exchange import MARGIN, Heard
from ..link.frames import probe_frame
from .synchroniser import Synchroniser

_SURE_TURNS = 0.12  # With this deviation, the count of whole turns is wrong once in 30,000 times.
_ALIGNING_SECTIONS, _MOST_SECTIONS = 4, 128
_STEADY_S = 0.5  # A crystal's frequency is not trusted to hold for longer.
_CLEAR = 30.0  # The energy over the noise from which pilots are worth correcting by.


class FreeRunning(Synchroniser):
    """Finds each transmitter by its beacon, and follows its timing, CFO and phase by pilots.

    `Synchroniser` describes the public methods.
    """

    drifts = True
    start = MARGIN
    _since = 0.0  # From when the frequencies have been measured without a break.

    @property
    def tracks_cfo(self) -> bool:
        return True

    def reaches(self, device: int) -> bool:
        return self.transmitter_of(device) in self.clocks

    def lock(self) -> None:
        if self.clocks:
            self.air.at_one_gain(lambda: self._lock(self._first_antennas(), None))

    def align(self, precoders: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        if not self.wideband:
            self.air.together(lambda: self._lock(precoders, combiner))
        elif combiner is not None:
            count = self.air.receiver.rig.transmitters
            frame = probe_frame(count, list(precoders), _ALIGNING_SECTIONS, True, self._tx)
            frame = frame.lengthened(self.beacon_factor)
            for look in range(1 + self.tracks_cfo):
                iq, due, _ = self._exchange(dict.fromkeys(precoders, LoadPilots(frame)))
                self._steer(iq, frame, frame.sections, due, precoders, combiner, retune=bool(look))

    def retime(self, iq: ComplexArray, frame: Frame, devices: Sequence[int], due: int) -> None:
        # Faint multipath moves a flat channel's delay, and differently under each RIS setting.
        if frame.wideband:
            return
        raw, seen = demodulate(iq, frame, MARGIN)[0], dict[int, list[Offsets]]()
        for stream in antenna_streams(devices, self._tx):
            if (one := measure(raw, frame, stream)).snr > _CLEAR:
                seen.setdefault(self.transmitter_of(stream // self._tx), []).append(one)
        for t, found in seen.items():
            delay = np.average([one.delay for one in found], weights=[one.snr for one in found])
            self.clocks[t] = self.clocks[t].moved(due, float(delay))

    def retune(self, frequencies: Mapping[int, float], since: float, at: float) -> None:
        self._since = since
        self.clocks |= {t: self.clocks[t].moved(at, 0, one) for t, one in frequencies.items()}

    def send_payload(
        self, bursts: Mapping[int, LoadPayload], combiner: ComplexArray | None
    ) -> FrameCapture:
        if combiner is None or not self.steers:
            return super().send_payload(bursts, combiner)
        return self.air.together(lambda: self._in_segments(bursts, combiner))

    def _in_segments(
        self, bursts: Mapping[int, LoadPayload], combiner: ComplexArray
    ) -> FrameCapture:
        """Send one frame in segments, and join the captures. They overlap by a symbol each way."""
        frame, times = next(iter(bursts.values())).frame, []
        precoders = {device: burst.beam for device, burst in bursts.items()}
        whole = np.zeros((combiner.shape[-1], frame.samples + 2 * MARGIN), np.complex64)
        hit = np.zeros(frame.samples // SYMBOL, bool)
        for first, end, sections in self._segmenting.of(frame, len(bursts)):
            part = max(first - SYMBOL, 0), min(end + SYMBOL, frame.samples)
            iq, due, own_hit = self._exchange(bursts, part=part)
            kept, frame_due = first + MARGIN if first else 0, due - part[0]
            whole[:, kept : part[1] + 2 * MARGIN] = iq[:, kept - part[0] :]
            hit[first // SYMBOL : part[1] // SYMBOL] = own_hit[(first - part[0]) // SYMBOL :]
            times.append((frame_due + first, frame_due + end))
            if end < frame.samples or hit.any():  # More follows.
                self._steer(whole, frame, sections, frame_due, precoders, combiner)
        capture = self.record(frame, Heard(whole, times[0][0], hit), list(bursts))
        return replace(capture, pieces=np.array(times))

    def _first_antennas(self) -> dict[int, ComplexArray]:
        return {transmitter: np.eye(self._tx)[0] for transmitter in self.clocks}

    def _frame_start(self, iq: ComplexArray, frame: Frame, streams: list[int]) -> int:
        check_arrival(iq, frame, streams, MARGIN)
        return MARGIN

    def _find(self, transmitters: list[int]) -> list[int]:
        return [t for t in transmitters if t in self.clocks or self._find_beacon(t)]

    def _find_beacon(self, transmitter: int) -> bool:
        """Find a transmitter of unknown time and frequency, trying two of its antennas."""
        carrier = self._radios.carrier_hz / self._radios.sample_rate_hz
        device = self._players[transmitter]
        for antenna, factor in self._beacons(device):
            iq, now, margin = self.air.beacon(device, antenna, not self.clocks, factor)
            try:
                middle, arrival, seen = find_beacon(iq, factor)
            except FrameError:
                continue
            self.beacon_factor = max(self.beacon_factor, factor)
            cfo = self._cfo_to_cancel(seen, transmitter, antenna)
            self.clocks[transmitter] = Clock(now + middle, arrival - margin, cfo, carrier)
            return True
        return False

    def _beacons(self, device: int) -> Iterator[tuple[int, int]]:
        """Yield the antenna and the length of each beacon to try. Packets may hide a few."""
        most = self._radios.max_pilot_factor if self.air.knows_extensions(device) else 1
        factor, antennas = min(self.beacon_factor, most), (0, self._tx - 1)
        while factor <= min(most, LONGEST_BEACON):
            yield from ((antenna, factor) for antenna in antennas)
            if self.air.band.has_packets:
                yield from ((antenna, factor) for antenna in antennas)
            factor *= 4

    def _cfo_to_cancel(self, beacon: Offsets, transmitter: int, antenna: int) -> float:
        return beacon.frequency

    def _steer(
        self,
        iq: ComplexArray,
        frame: Frame,
        sections: int,
        due: int,
        precoders: Mapping[int, ComplexArray],
        combiner: ComplexArray,
        retune: bool = True,
    ) -> None:
        """Turn each device to phase 0 after `combiner`, by the last of a frame's first `sections`.

        Args:
            due: When the frame's first sample would have been due.
            retune: The phases were 0 at the last look, so they show frequency errors too.
        """
        rows = np.array(list(precoders.values()))
        gains, at = last_gains(iq, frame, MARGIN, sections, list(precoders), rows, combiner)
        at += due
        self._since = self._since if retune else at
        baseline = min(at - self._since, _STEADY_S * self._radios.sample_rate_hz)
        for t, response in zip(precoders, gains, strict=True):
            delay = best_delay(response[None]) if frame.wideband else 0.0
            phase = float(np.angle(np.sum(response * path(-delay) if frame.wideband else response)))
            frequency = phase / (2 * np.pi * baseline) if retune else 0.0
            self.clocks[t] = self.clocks[t].moved(at, delay, frequency, phase)

    def _aim(
        self, precoders: Mapping[int, ComplexArray], combiner: ComplexArray | None, sections: int
    ) -> tuple[dict[int, Offsets], dict[int, ComplexArray], float]:
        """Probe, and fold what is clearly seen into the clocks. Return that, the aims and when."""
        found, at = self.probe(precoders, sections)
        clear, aims = {t: seen for t, seen in found.items() if seen.snr > _CLEAR}, {}
        for t, seen in clear.items():
            aims[t] = seen.channel if combiner is None else combiner
            phase = float(np.angle(np.vdot(aims[t], seen.channel)))
            frequency = seen.frequency if self.tracks_cfo else 0.0
            self.clocks[t] = self.clocks[t].moved(at, seen.delay, frequency, phase)
        return clear, aims, at

    def _lock(self, precoders: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        """Probe, and correct the clocks.

        A CFO takes a second probe. The phase that it shows gives the frequency over a baseline
        many times longer than one burst, if the probes are long enough to count the whole turns.
        """
        sections = PROBE_SECTIONS
        while True:
            _, aims, self._since = self._aim(precoders, combiner, sections)
            if not (self.tracks_cfo and aims):
                return
            second, at = self.probe(precoders, sections)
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
