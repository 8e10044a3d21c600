"""The lab's own sample clock, and the streams that run on it.

The clock moves only as clients write and read, and waits for a slow stream instead of losing its
samples, so a result does not depend on the computer's speed. A stream that holds the others up for
too long is left behind, and underflows or overflows as a real one would.
A `WallBench` waits for none.

In a room, time also passes while the streams stand still: between rounds, and while the panel
switches. No radio is told of rounds, so one ends when a transmit gain is set after a burst, as
muting does, and the next begins when the receiver listens again.
"""

import heapq
import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from ...dsp.arrays import ComplexArray
from ...firmware_ris import Panel
from ..air import Air
from ..impairments import RadioModel
from ..links import Taps
from ..medium import Medium
from ..patterns import Patterns, Playlist
from ..settings import Scene
from ..true_panel import TruePanel

_IN_TUNE_HZ = 20.0

PATIENCE_S = 2.0
"""Wall-clock time for which the lab waits for a stream. libiio gives up after 5 s."""


@dataclass(eq=False)
class Site:
    """One virtual radio's place on the bench. Its server keeps these values up to date.

    Attributes:
        wiring: The radio's transmit channels for each transmitter that it is.
        antennas: Its receive channels that are the base station's antennas; none if it is not.
        nominal_db: The gain at which each transmit channel gives the scene's power.
        gain_db: Each transmit channel's gain.
        top_gain_db: The highest transmit gain, from which the attenuation counts.
        filter_gain: The gain of its digital transmit filter, which the LO leak does not pass.
        tuning: The carrier and the sample rate of "tx" and of "rx".
        rx_gain_db: The receive gain, over the one for which `full_scale_dbm` holds.
        lost: The faults, "underflow" and "overflow", that have happened and are not yet cleared.
        doomed: The faults that are to happen in the next buffer or burst.
    """

    model: RadioModel
    wiring: dict[int, tuple[int, ...]]
    antennas: tuple[int, ...]
    nominal_db: dict[int, float]
    gain_db: dict[int, float] = field(default_factory=dict)
    top_gain_db: float = 0.0
    filter_gain: float = 1.0
    tuning: dict[str, tuple[float, float]] = field(default_factory=dict)
    rx_gain_db: float = 0.0
    lost: set[str] = field(default_factory=set)
    doomed: set[str] = field(default_factory=set)

    @property
    def period(self) -> float:
        """The length of one of its samples on the lab's clock."""
        return 1 / (1 + self.model.crystal)

    def level(self, channel: int) -> float:
        """Return a transmit channel's amplitude gain over its nominal one."""
        return float(10 ** ((self.gain_db[channel] - self.nominal_db[channel]) / 20))


@dataclass(eq=False)
class Output:
    """A transmit stream without timestamps. `end` is when its queued samples run out."""

    site: Site
    depth: int
    cyclic: bool
    written: int = 0
    end: float | None = None
    last: ComplexArray | None = None
    left_behind: bool = False


@dataclass(eq=False)
class Input:
    """A receive stream, whose next buffer begins at `time`. A timed one makes one buffer only."""

    site: Site
    length: int
    depth: int
    time: float
    timed: bool
    buffers: deque[ComplexArray] = field(default_factory=deque)
    left_behind: bool = False

    @property
    def span(self) -> float:
        """The time that one buffer takes."""
        return self.length * self.site.period


class Bench:
    """Joins the sites through the air. Hold `lock` for every call.

    Attributes:
        clock: The streams' time, in periods of a perfect sample clock.
        round: The round in play, as far as the lab can tell: a retry counts as one.
    """

    def __init__(
        self,
        air: Air,
        sites: list[Site],
        full_scale: float,
        scene: Scene,
        panel: Panel,
        rng: np.random.Generator,
    ) -> None:
        self.air, self._sites, self._full_scale, self._rng = air, sites, full_scale, rng
        self.lock = threading.Condition()
        self.clock = 0.0
        self.patience_s = PATIENCE_S
        self.round = 1
        self._scene, self._panel = scene, panel
        self._medium = air.fading if isinstance(air.fading, Medium) else None
        self._sent = self._round_ended = False
        self._on_air = TruePanel(scene, panel)
        self._patterns = Patterns(self._on_air(panel.reflection(np.zeros(panel.elements, int))))
        self._outputs: list[Output] = []
        self._inputs: list[Input] = []
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    @property
    def idle(self) -> bool:
        """Whether no stream is open."""
        return not (self._outputs or self._inputs)

    @property
    def seconds(self) -> float:
        """The lab's time since it opened, with what passed while the streams stood still."""
        return self.clock / self.air.rate_hz + (self._medium.epoch_s if self._medium else 0.0)

    def links(self) -> Taps:
        """For scoring only: the links at this instant, at each transmitter's nominal gain."""
        return self.air.antennas.behind(self.air.taps_at(self.clock))

    def set_reflection(self, reflection: ComplexArray) -> None:
        """Change the RIS from this instant, which may be in the middle of a buffer."""
        self._patterns.switch(self.clock, self._on_air(reflection))
        if self._medium and self._scene.fading == "room":
            self._medium.epoch_s += self._scene.panel_write_s + self._panel.settle_s

    def play(
        self,
        reflections: ComplexArray,
        dwell_s: float,
        delay_s: float = 0.0,
        *,
        dropped: Collection[int] = (),
    ) -> list[float]:
        """Play (L, M) patterns as `SoftwareChannel.play` does, from a command sent at this instant.

        It takes the lock itself, for a driver to call. Returns when each is due, on `clock`.
        """
        playlist = Playlist(np.array(reflections, complex), dwell_s, delay_s, dropped)
        playlist.check(self._panel.elements)
        playlist = Playlist(self._on_air(playlist.reflections), dwell_s, delay_s, dropped)
        with self.lock:
            timing = self.air.rate_hz, self._scene, self._panel.settle_s
            return self._patterns.play(playlist, self.clock, *timing, self._rng)

    def end_round(self) -> None:
        """Note that a transmit gain was set."""
        self._round_ended, self._sent = self._round_ended or self._sent, False

    def follow(self, site: Site) -> None:
        """Take the carrier and the sample rate from a site that was just set, if it receives."""
        if site.antennas:
            self.air.carrier_hz, self.air.rate_hz = site.tuning["rx"]

    def at(self, seconds: float, action: Callable[[], object]) -> None:
        """Call `action` once the clock has reached that time."""
        heapq.heappush(self._events, (seconds * self.air.rate_hz, next(self._order), action))

    def gap(self, site: Site, fault: str, length: int) -> int:
        """Draw how many samples a site loses next to these, and flag the loss."""
        lost = site.model.gap(length / self.air.rate_hz, self._rng) + 1000 * (fault in site.doomed)
        site.doomed.discard(fault)
        if lost:
            site.lost.add(fault)
        return lost

    def emit(self, site: Site, start: float, dac: ComplexArray) -> None:
        """Put a site's samples on the air; `dac` has a row for each of its channels."""
        for transmitter, channels in site.wiring.items():
            if (own := dac[list(channels)]).any():
                self._sent = True
                self.air.emit(transmitter, start, own, site.level(channels[0]))

    def _hear(self, site: Site, start: float, count: int) -> ComplexArray:
        """Return what a site's ADCs give, with a row for each of the base station's antennas."""
        air = self.air
        if not site.antennas:
            return np.zeros((0, count), np.complex64)
        for other in self._sites:
            heard = math.dist(other.tuning["tx"], site.tuning["rx"]) <= _IN_TUNE_HZ
            for transmitter, (channel, *_) in other.wiring.items():
                air.levels[transmitter] = heard * other.level(channel)
                model = air.transmitters[transmitter]
                leak = model.leak(other.top_gain_db - other.gain_db[channel])
                air.leaks[transmitter] = None if leak is None else leak / other.filter_gain
        signal = air.receive(start, self._patterns.pieces(start, count, site.period))
        return air.digitise(signal, self._full_scale * 10 ** (-site.rx_gain_db / 20))

    def _late_start(self, site: Site) -> float:
        return self.clock + site.model.late_start(self.air.rate_hz, self._rng)

    def open_output(self, site: Site, depth: int, cyclic: bool) -> Output:
        """Add a transmit stream. It starts a little after its first buffer is written."""
        self._outputs.append(Output(site, depth, cyclic))
        return self._outputs[-1]

    def open_input(self, site: Site, length: int, depth: int, start: float | None = None) -> Input:
        """Add a receive stream that starts a little from now, or one timed capture at `start`."""
        if self._round_ended:
            self.round, self._round_ended = self.round + 1, False
            if self._medium:
                self._medium.begin(self.round)
        first = self._late_start(site) if start is None else start
        self._inputs.append(Input(site, length, depth, first, timed=start is not None))
        return self._inputs[-1]

    def close(self, stream: Output | Input) -> None:
        """Take a stream off the bench, so that nothing waits for it."""
        self._outputs = [other for other in self._outputs if other is not stream]
        self._inputs = [other for other in self._inputs if other is not stream]
        self.lock.notify_all()

    def write(self, output: Output, dac: ComplexArray) -> None:
        """Queue a buffer, and wait for a free one: iiod keeps that to fill, so it is not queued."""
        site, span = output.site, dac.shape[1] * output.site.period
        if output.end is None:
            output.end = self._late_start(site)
        output.left_behind = False
        output.written += 1
        self._play(output)
        output.end = max(output.end, self.clock) + self.gap(site, "underflow", dac.shape[1])
        self.emit(site, output.end, dac)
        output.end, output.last = output.end + span, dac
        if output.written >= output.depth:
            self.lock.notify_all()
            self._reach(output.end - (output.depth - 1) * span)
        self._run_ahead()

    def read(self, stream: Input) -> ComplexArray:
        """Return the oldest buffer, however stale, or wait for the next."""
        stream.left_behind = False
        self._fill(stream)
        while not stream.buffers:
            if stream not in self._inputs:
                raise ConnectionError("the stream was closed")
            self._reach(stream.time + stream.span)
        buffer = stream.buffers.popleft()
        self._run_ahead()
        return buffer

    def _limits(self) -> list[tuple[float, Output | Input]]:
        """Return the time at which each stream that is keeping up would lose samples."""
        limits: list[tuple[float, Output | Input]] = [
            (output.end, output)
            for output in self._outputs
            if output.end is not None and not output.cyclic
        ]
        limits += [
            (stream.time + (stream.depth - len(stream.buffers)) * stream.span, stream)
            for stream in self._inputs
            if not stream.timed
        ]
        return [(limit, stream) for limit, stream in limits if not stream.left_behind]

    def _run_ahead(self) -> None:
        """Fill the receiver's queue as far as is safe, which is what makes its buffers stale."""
        limits = self._limits()
        if any(isinstance(stream, Input) for _, stream in limits):
            self.advance(min(limit for limit, _ in limits))
        self.lock.notify_all()

    def _reach(self, target: float) -> None:
        """Bring the clock to `target`, waiting for the streams that would lose samples by it."""
        seen, deadline = None, 0.0
        while slow := [(limit, s) for limit, s in self._limits() if limit < target - 1e-6]:
            soonest, stream = min(slow, key=lambda pair: pair[0])
            if soonest > self.clock:
                self.advance(soonest)
                self.lock.notify_all()
            elif self.clock != seen:
                seen, deadline = self.clock, time.monotonic() + self.patience_s
            elif time.monotonic() < deadline:
                self.lock.wait(deadline - time.monotonic())
            else:
                stream.left_behind = True
        self.advance(target)

    def advance(self, target: float) -> None:
        """Move the clock on, whatever the streams lose by it."""
        self.clock = max(self.clock, target)
        for output in self._outputs:
            self._play(output)
        for stream in list(self._inputs):
            self._fill(stream)
        needed = min([self.clock, *(stream.time for stream in self._inputs)])
        self.air.forget(needed)
        self._patterns.forget(needed)
        while self._events and self._events[0][0] <= self.clock:
            heapq.heappop(self._events)[2]()

    def _play(self, output: Output) -> None:
        """Repeat a cyclic buffer up to now. Any other has run dry if now is past its end."""
        while output.cyclic and output.last is not None and output.end is not None:
            if output.end > self.clock:
                break
            self.emit(output.site, output.end, output.last)
            output.end += output.last.shape[1] * output.site.period
        if output.end is not None and output.end < self.clock - 1e-3:
            output.site.lost.add("underflow")

    def _fill(self, stream: Input) -> None:
        if stream not in self._inputs:
            return
        while len(stream.buffers) < stream.depth and stream.time + stream.span <= self.clock + 1e-3:
            stream.buffers.append(self._hear(stream.site, stream.time, stream.length))
            stream.time += stream.span + self.gap(stream.site, "overflow", stream.length)
            if stream.timed:
                self._inputs.remove(stream)
                return
        if len(stream.buffers) == stream.depth and stream.time < self.clock - 1e-3:
            stream.site.lost.add("overflow")
            stream.time = self.clock


class WallBench(Bench):
    """A bench whose time is the wall clock's, so that its radios wait for nobody.

    Simulating a burst can take as long as the burst lasts, which real air does for nothing. No
    client is served meanwhile, so the clock stands for that work, and for no other.
    """

    _last: float | None = None
    _clock = 0.0

    @property
    def clock(self) -> float:
        """The streams' time. The sample rate may change between two readings."""
        now = time.monotonic()
        self._clock += (now - (self._last or now)) * self.air.rate_hz
        self._last = now
        return self._clock

    @clock.setter
    def clock(self, _time: float) -> None:
        """Nothing can move it."""

    def _hear(self, site: Site, start: float, count: int) -> ComplexArray:
        began, heard = self.clock, super()._hear(site, start, count)
        self._clock, self._last = began, time.monotonic()
        return heard

    def _run_ahead(self) -> None:
        """Time passes by itself."""

    def _reach(self, target: float) -> None:
        while (left := target - self.clock) > 0:
            self.lock.wait(left / self.air.rate_hz)

    def read(self, stream: Input) -> ComplexArray:
        """See `Bench.read`. Only the receiver's thread does the work of simulating the air."""
        if not stream.buffers:
            self._reach(stream.time + stream.span)
        self.advance(0)
        return super().read(stream)

    def advance(self, target: float) -> None:
        """Wait for that time."""
        self._reach(target)
        super().advance(target)
