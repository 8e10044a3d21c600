"""Pilots on the air: under the RIS's configurations, stepped or timed, and under the chosen one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import BoolArray, ComplexArray, IntArray
from ...dsp.channel.flatness import echoes
from ...dsp.channel.switches import find_switches
from ...dsp.channel.timetable import MARKER_ROWS, Timetable, plan_timetable
from ...dsp.sync.detection import FrameError
from ...dsp.waveform.frame import Frame
from ..config import Config
from ..config.random_streams import RandomStream
from ..messages.commands import LoadPilots
from ..messages.records import Probes, Sounding
from .estimating import sounding_plan, tracks
from .frames import payload_frame, pilot_frame
from .link import Link
from .surface import Surface
from .turn import Turn

_FIRST_LOOK = 8  # Bursts after which a stepped sounding looks for echoes.
# The share of a channel's power that flat frames may miss. The payload's pilots follow mild echoes,
# and better with an antenna for each device; the designed combiner follows none.
_MILD_ECHOES = {"designed": 0.0005, "tracked": 0.01, "followed": 0.02}
_LOOK_EVERY = 10  # Rounds between looks with so many antennas, where a look takes milliseconds.
_PROBE_SECTIONS = 4
_QUICK_S = 0.75  # A timed sounding that is shorter than this is made whole in every round.
_MOST_TIMED_BYTES = 1 << 29
_HEADROOM_DB = 12.0  # One strong configuration that clips would cost the whole burst.
_COMMAND_S = 0.005  # What a command may take to reach the controller.


class EchoesError(Exception):
    """Flat pilots have shown echoes, so the sounding must begin again with wideband ones."""


class _Captured(NamedTuple):
    iq: ComplexArray
    times: IntArray
    reflections: ComplexArray
    each_seen: bool | None = None


def _look_for_echoes(turn: Turn, iq: ComplexArray, frame: Frame, devices: Sequence[int]) -> None:
    config, scene = turn.config, turn.config.scene
    combiner = config.receiver.combiner
    followed = scene.rx_antennas >= len(devices) and combiner == "tracked"
    rests = followed and turn.index % _LOOK_EVERY != 1
    if frame.wideband or config.sounding.echoes == "never" or frame.sections < 2 or rests:
        return
    found = echoes(iq, frame, devices, scene.tx_antennas)
    if not found.matter(_MILD_ECHOES["followed" if followed else combiner]):
        return
    seen = f"Echoes hold {found.over_channel:.2%} of the channel's power"
    if config.receiver.sic == "paper":
        turn.warnings.append(f'{seen}, but receiver.sic = "paper" treats it as flat.')
        return
    turn.warnings.append(
        f"{seen}, so from now on each tone has its own beams, without the SIC constraints."
    )
    raise EchoesError


def _stepped(
    link: Link,
    ris: Surface,
    turn: Turn,
    devices: Sequence[int],
    patterns: ComplexArray,
    frame: Frame,
) -> _Captured:
    """Make an exchange under each pattern."""
    ris.load(patterns)
    reflections, captures = [], []
    for index in range(len(patterns)):
        reflections.append(ris.step(index))
        captures.append(link.send(dict.fromkeys(devices, LoadPilots(frame))))
        if len(captures) == min(_FIRST_LOOK, len(patterns)):
            _look_for_echoes(turn, np.array([iq for iq, _ in captures]), frame, devices)
    ris.verify()
    iq, times = (np.array(column) for column in zip(*captures, strict=True))
    return _Captured(iq, times, np.array(reflections))


def _radio_delay_s(link: Link, config: Config) -> tuple[float, float]:
    """Return about how long after `now()` its index is on the air, and how far off that may be."""
    radios = config.radios
    if radios.front_end == "hardware":
        # `now()` allows for five buffers in a receiving Pluto's queue. Only in lockstep is it full.
        flows = radios.receiver and radios.receiver.kind == "pluto" and not radios.lockstep
        buffers = 5 if flows else 3
        return radios.lead_s + buffers * radios.buffer_s, radios.lead_s / 2 + 3 * radios.buffer_s
    apart_s = link.drifts * link.uncertainty / radios.sample_rate_hz
    return apart_s / 2, apart_s / 2


def _timetable(
    link: Link, ris: Surface, config: Config, patterns: ComplexArray, frame: Frame
) -> Timetable | str:
    """Return the plan of a timed sounding, or why there can be none."""
    dwell_s = ris.shortest_dwell_s(len(patterns) + MARKER_ROWS)
    if dwell_s is None:
        return "this controller, panel or front end cannot play so long a codebook"
    doubt_s = _COMMAND_S + _radio_delay_s(link, config)[1]
    rate_hz, settle_s = config.radios.sample_rate_hz, ris.panel.settle_s
    table = plan_timetable(patterns, frame, rate_hz, dwell_s, doubt_s, settle_s)
    streams = max(config.scene.rx_antennas, frame.streams)
    if 8 * streams * table.samples > _MOST_TIMED_BYTES:
        return f"its burst would pass the limit of {_MOST_TIMED_BYTES >> 20} MiB"
    return table


def _timed(
    link: Link, ris: Surface, turn: Turn, devices: Sequence[int], table: Timetable
) -> _Captured:
    """Have the panel play its codebook during one burst."""
    codebook, config = ris.load(table.codebook), turn.config

    def cue(left_s: float) -> None:
        delay_s = left_s + _radio_delay_s(link, config)[0] + table.lead_s
        ris.play(codebook, table.dwell_s, max(delay_s, 0))

    link.air.make_room(_HEADROOM_DB)
    iq, due = link.send(dict.fromkeys(devices, LoadPilots(table.frame, table.repeats)), cue=cue)
    reflections, times_s = ris.played()
    cuts = find_switches(iq, table, times_s, devices, config.scene.tx_antennas)
    _look_for_echoes(turn, cuts.iq[:_FIRST_LOOK], table.frame, devices)
    return _Captured(cuts.iq, due + cuts.times, reflections[table.configurations], cuts.each_seen)


def _tracked_rows(
    turn: Turn, count: int, revisits: int, own_clocks: bool
) -> tuple[IntArray, BoolArray]:
    """Return the configurations that have waited longest, in a new order, and any references."""
    config, visited = turn.config, turn.known.visited
    rng = RandomStream.REVISITS.generator(config.seed, turn.index)
    waited = rng.random(count) + (0 if visited is None else visited)
    rows = rng.permutation(np.argsort(waited)[:revisits])
    # On a shared reference the phases hold, and a reference would only follow the room.
    every = config.sounding.reference_every
    if not (own_clocks and every):
        return rows, np.zeros(len(rows), bool)
    rows = np.append(np.insert(rows, np.arange(1, len(rows), every)[1:], rows[0]), rows[0])
    return rows, rows == rows[0]


def sound(
    link: Link, ris: Surface, turn: Turn, devices: Sequence[int], whole: bool, attempt: int
) -> Sounding:
    """Capture the devices' pilots under the RIS's configurations.

    Args:
        whole: Sound them all, also if the tracker knows every device.
        attempt: Only the first is timed, as a long burst asks more of the radios.

    Raises:
        EchoesError: The frames are flat, and the channel is not.
    """
    config, settings = turn.config, turn.config.sounding
    plan, frame = (
        sounding_plan(config, ris.panel, link.drifts),
        pilot_frame(config, turn.wideband, 1, devices),
    )
    count, tracking = len(plan.patterns), tracks(config, ris.panel)
    whole = whole or not tracking or not turn.known.slow.keys() >= set(devices)

    def chosen(number: int) -> tuple[IntArray, BoolArray]:
        if tracking:
            return _tracked_rows(turn, count, number, link.own_clocks)
        return np.arange(count), plan.reference

    def record(found: _Captured) -> Sounding:
        return Sounding(
            frame, *found[:3], plan.groups, reference, rows if tracking else None, found.each_seen
        )

    rows, reference = chosen(count)
    if settings.timed and not attempt and count > 1 and config.radios.mode != "sequential":
        table = _timetable(link, ris, config, plan.patterns[rows], frame)
        if isinstance(table, str):
            first = turn.index == 1 or (whole and tracking)
            turn.warnings.extend([f"The sounding is stepped, not timed: {table}."] * first)
        elif whole or table.samples < _QUICK_S * config.radios.sample_rate_hz:
            try:
                return record(_timed(link, ris, turn, devices, table))
            except FrameError as error:
                turn.warnings.append(f"The sounding was made again, stepped, as {error}.")
    rows, reference = chosen(count if whole else settings.revisits)
    return record(_stepped(link, ris, turn, devices, plan.patterns[rows], frame))


def probe(link: Link, turn: Turn, devices: Sequence[int]) -> Probes:
    """Capture the devices' pilots a few times under the phases that the payload will have."""
    config = turn.config
    frame = pilot_frame(config, turn.wideband, _PROBE_SECTIONS, devices)
    bursts = dict.fromkeys(devices, LoadPilots(frame))
    first, due = link.send(bursts)
    link.retime(first, frame, devices, due)
    captures = [(first, due), *(link.send(bursts) for _ in range(turn.probes - 1))]
    iq, times = (np.array(column) for column in zip(*captures, strict=True))
    payload = payload_frame(config, turn.codec.part_symbols(), link.drifts, turn.wideband, devices)
    gap = float(np.diff(times).mean()) if len(times) > 1 else frame.samples
    middle = times[-1] + gap + (payload.samples - frame.samples) / 2
    return Probes(frame, iq, times, middle, link.start, link.offset)
