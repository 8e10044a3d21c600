"""Pilots on the air under the RIS's configurations: stepped through, or played on a timer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.flatness import measure_multipath
from ....dsp.channel.link_snr import PilotSnrs, pilot_snrs
from ....dsp.channel.switches import find_switches
from ....dsp.channel.timetable import MARKER_ROWS, Timetable, plan_timetable
from ....dsp.sync.detection import FrameError
from ....dsp.waveform.frame import Frame
from ....hil.settings import Radios
from ...messages.commands import LoadPilots
from ...messages.findings import Code, RoundLog
from ...messages.records import Sounding
from ..link.ris import Surface
from ..sync.synchroniser import Synchroniser
from .interface import SoundingSchedule
from .pilot_length import PilotLength

_FIRST_LOOK = 8  # Bursts after which a stepped sounding looks for multipath.
_ROWS_FOR_SNR = 8  # Antennas times bursts.
_SEARCHED = 4  # Bursts at each length of the pilots.
_DWELL_AMID_PACKETS_S = 0.005
# The share of a channel's power that flat frames may miss. A combiner that follows the payload's
# pilots bears mild multipath, and more with an antenna for each device.
_MILD_IF_FIXED, _MILD_IF_FOLLOWING, _MILD_IF_SEPARATING = 0.0005, 0.01, 0.02
_LOOK_EVERY = 10  # Rounds between looks with so many antennas, where a look takes milliseconds.
_QUICK_S = 0.75  # A timed sounding that is shorter than this is made whole in every round.
_MOST_TIMED_BYTES = 1 << 29
_HEADROOM_DB = 12.0  # One strong configuration that clips would cost the whole burst.
_COMMAND_S = 0.005  # What a command may take to reach the controller.


class MultipathError(Exception):
    """Flat pilots have shown multipath, so the sounding must begin again with wideband ones."""


@dataclass(frozen=True)
class FlatnessCheck:
    """Judges whether flat frames will do.

    Attributes:
        follows_pilots: The combiner is solved again from the payload's pilots.
        may_switch: The receiver can work with wideband frames.
    """

    rx: int
    tx: int
    follows_pilots: bool
    may_switch: bool

    def __call__(
        self, iq: ComplexArray, frame: Frame, devices: Sequence[int], index: int, log: RoundLog
    ) -> None:
        """Raise `MultipathError` if some captures of flat pilots in a round call for a change."""
        separating = self.follows_pilots and self.rx >= len(devices)
        if frame.wideband or frame.sections < 2 or (separating and index % _LOOK_EVERY != 1):
            return
        mild = _MILD_IF_FOLLOWING if self.follows_pilots else _MILD_IF_FIXED
        found = measure_multipath(iq, frame, devices, self.tx)
        if not found.matter(_MILD_IF_SEPARATING if separating else mild):
            return
        if not self.may_switch:
            log.note(Code.MULTIPATH_IGNORED(share=found.over_channel))
            return
        log.note(Code.MULTIPATH(share=found.over_channel))
        raise MultipathError


@dataclass(frozen=True)
class Sounder:
    """Captures soundings.

    Attributes:
        timed: The RIS controller is to play the configurations during one burst, where it can.
        check_flatness: None if the frames are to stay as they are.
    """

    sync: Synchroniser
    ris: Surface
    radios: Radios
    rx: int
    tx: int
    timed: bool
    check_flatness: FlatnessCheck | None

    def sound(
        self,
        frame: Frame,
        devices: Sequence[int],
        needed: SoundingSchedule,
        whole: SoundingSchedule,
        place: tuple[int, int],
        log: RoundLog,
        pilots: PilotLength,
    ) -> Sounding:
        """See `AirInterface.sound`.

        Args:
            place: The round and the attempt. Only a first attempt is timed, as a long burst asks
                more of the radios.

        Raises:
            MultipathError: The frames are flat, and the channel is not.
            WeakPilotsError: The pilots are too short.
        """
        index, attempt = place

        def first_look(iq: ComplexArray, sent: Frame) -> None:
            seen = pilot_snrs(iq[: -(-_ROWS_FOR_SNR // self.rx)], sent, devices, self.tx)
            pilots.check(seen, devices)
            if self.check_flatness:
                self.check_flatness(iq, sent, devices, index, log)

        band = self.sync.air.band
        while self.timed and not attempt and len(whole.patterns) > 1:
            table, amid_packets = self._timetable(whole.patterns, frame), band.has_packets
            if isinstance(table, str):
                if index == 1 or (needed is whole and whole.rows is not None):
                    log.note(Code.NOT_TIMED(why=table))
                break
            if needed is not whole and table.samples >= _QUICK_S * self.radios.sample_rate_hz:
                break
            try:
                return self._timed(table, devices, whole, first_look)
            except FrameError as error:
                if amid_packets or not band.has_packets:  # Otherwise a longer dwell comes next.
                    log.note(Code.TIMED_SOUNDING_FAILED(why=error))
                    break
        return self._stepped(band.outlasting(frame), devices, needed, first_look)

    def pilot_snrs(self, frame: Frame, devices: Sequence[int], patterns: ComplexArray) -> PilotSnrs:
        """Send pilots under a few patterns, and return how clearly each device is heard."""
        self.ris.load(patterns[:_SEARCHED])
        captures = []
        for row in range(_SEARCHED):
            self.ris.step(row % len(patterns))
            captures.append(self.sync.send(dict.fromkeys(devices, LoadPilots(frame))).iq)
        return pilot_snrs(np.array(captures), frame, devices, self.tx)

    def _stepped(
        self,
        frame: Frame,
        devices: Sequence[int],
        schedule: SoundingSchedule,
        first_look: Callable[[ComplexArray, Frame], None],
    ) -> Sounding:
        """Make an exchange under each pattern."""
        count, reflections, captures = len(schedule.patterns), [], []
        self.ris.load(schedule.patterns)
        for row in range(count):
            reflections.append(self.ris.step(row))
            captures.append(self.sync.send(dict.fromkeys(devices, LoadPilots(frame))))
            if len(captures) == min(_FIRST_LOOK, count):
                first_look(np.array([one.iq for one in captures]), frame)
        self.ris.verify()
        iq, times = np.array([one.iq for one in captures]), np.array([one.due for one in captures])
        return Sounding(frame, iq, times, np.array(reflections), *schedule[1:])

    def _timed(
        self,
        table: Timetable,
        devices: Sequence[int],
        whole: SoundingSchedule,
        first_look: Callable[[ComplexArray, Frame], None],
    ) -> Sounding:
        """Have the panel play its codebook during one burst."""
        codebook, frame = self.ris.load(table.codebook), table.frame

        def cue(left_s: float) -> None:
            delay_s = left_s + self._radio_delay_s()[0] + table.lead_s
            self.ris.play(codebook, table.dwell_s, max(delay_s, 0))

        self.sync.air.make_room(_HEADROOM_DB)
        bursts = dict.fromkeys(devices, LoadPilots(frame, table.repeats))
        iq, due, hit = self.sync.send(bursts, cue=cue)
        reflections, times_s = self.ris.played()
        cuts = find_switches(iq, table, times_s, devices, self.tx, hit)
        first_look(cuts.iq[:_FIRST_LOOK], frame)
        captured = cuts.iq, due + cuts.times, reflections[table.configurations]
        return Sounding(frame, *captured, *whole[1:], cuts.each_seen)

    def _timetable(self, patterns: ComplexArray, frame: Frame) -> Timetable | str:
        """Return the plan of a timed sounding, or why there can be none."""
        dwell_s = self.ris.shortest_dwell_s(len(patterns) + MARKER_ROWS)
        if dwell_s is None:
            return "this controller, panel or front end cannot play so long a codebook"
        if self.sync.air.band.has_packets:
            dwell_s = max(dwell_s, _DWELL_AMID_PACKETS_S + self.ris.panel.settle_s)
        doubt_s = _COMMAND_S + self._radio_delay_s()[1]
        rate_hz, settle_s = self.radios.sample_rate_hz, self.ris.panel.settle_s
        table = plan_timetable(patterns, frame, rate_hz, dwell_s, doubt_s, settle_s)
        if 8 * max(self.rx, frame.streams) * table.samples > _MOST_TIMED_BYTES:
            return f"its burst would pass the limit of {_MOST_TIMED_BYTES >> 20} MiB"
        return table

    def _radio_delay_s(self) -> tuple[float, float]:
        """Return about how long after `now()` its index is on the air, and how far off that is."""
        radios = self.radios
        if radios.front_end == "hardware":
            # `now()` allows for a receiving Pluto's five buffers, which only lockstep keeps full.
            flows = radios.receiver and radios.receiver.kind == "pluto" and not radios.lockstep
            delay_s = radios.lead_s + (5 if flows else 3) * radios.buffer_s
            return delay_s, radios.lead_s / 2 + 3 * radios.buffer_s
        uncertainty = self.sync.air.receiver.rig.uncertainty
        apart_s = self.sync.drifts * uncertainty / radios.sample_rate_hz
        return apart_s / 2, apart_s / 2
