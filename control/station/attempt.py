"""The steps of one attempt at a payload. `round.hear` puts them in order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.channel.estimation import Estimate
from ...dsp.sync.detection import FrameError
from ...optimizer.scoring import channel_matrices
from ..config.uplink import INVERTING
from ..messages.commands import Ready
from ..messages.records import ChannelHistory, Declarations, Forecast, Probes, SentDesign, Uplink
from ..stages import Stage
from .bursts import send_payload
from .designing import Phases, Sounded, design_beams, design_phases
from .estimating import basis_of, estimate_from, forecast_from, sounding_plan, with_estimates
from .inversion import invert
from .link import Link
from .planning import problem_from
from .receiver import Arrival, assign_amplitudes, receive
from .sounding import EchoesError, probe, sound
from .surface import Surface, live_elements
from .turn import Turn

_HOLD_UP_S = 0.1

# Under the paper's error model, gives some devices' estimate in place of sounding.
ErrorModel = Callable[[Sequence[int]], Estimate]


@dataclass(frozen=True)
class Configured:
    """The designed phases, and what the RIS controller acknowledged under its number `sequence`."""

    phases: Phases
    reflection: ComplexArray
    sequence: int


@dataclass(frozen=True)
class Probed:
    """The probes of some devices, and what they foretell."""

    devices: list[int]
    probes: Probes
    forecast: Forecast


@dataclass(frozen=True)
class Attempt:
    """One attempt's use of the radios, the RIS and the stages.

    Attributes:
        number: Counted from 0 in each round.
        barred: The devices that have spoilt too many earlier attempts.
    """

    turn: Turn
    number: int
    barred: set[int]
    link: Link
    ris: Surface
    estimator: Stage
    designer: Stage
    told: ErrorModel | None

    def synchronise(self, ready: Mapping[int, Ready]) -> list[int]:
        """Start the streams, and return the devices that can be heard."""
        turn, link, ris = self.turn, self.link, self.ris
        with turn.timed("synchronise"):
            if ris.revive():
                turn.warnings.append(
                    "The run's own RIS controller had died, and was started again."
                )
            patterns = sounding_plan(turn.config, ris.panel, link.drifts).patterns
            ris.load(patterns[[self.number % len(patterns)]])
            ris.step(0)
            link.wideband = turn.wideband
            senders = link.open(turn.index, self.number, [k for k in ready if k not in self.barred])
        if not senders:
            raise FrameError(
                "found no frame from any device; check the cables, gains and frequency"
            )
        if link.offset:
            hertz = (
                abs(one.frequency) * turn.config.radios.sample_rate_hz
                for one in link.clocks.values()
            )
            turn.if_it_stands.append(
                f"The carriers are up to {max(hertz):.1f} Hz off in spite of the shared reference, "
                "so they were followed as free-running ones are. See `airfl doctor`."
            )
        missed = (k for k in ready if k not in senders)
        turn.if_it_stands.extend(
            f"Device {k} could not be heard, and missed the round." for k in missed
        )
        return senders

    def sound(self, senders: list[int]) -> Sounded:
        """Sound and estimate; again if that finds echoes, or that the tracker needs more."""
        turn, panel = self.turn, self.ris.panel
        if self.told is not None:
            singly = np.where(live_elements(panel), np.arange(panel.elements), -1)
            return Sounded(senders, None, [self.told(senders)], singly)
        whole = False
        while True:
            try:
                with turn.timed("sound"):
                    sounding = self.link.air.at_one_gain(
                        partial(sound, self.link, self.ris, turn, senders, whole, self.number)
                    )
            except EchoesError:
                turn.known, self.link.wideband = ChannelHistory(echoes=True), True
                self.link.lock()
                continue
            with turn.timed("estimate"):
                if estimates := estimate_from(turn, sounding, senders, panel, self.estimator):
                    return Sounded(senders, sounding, estimates, sounding.groups)
            whole = True

    def design_phases(self, channel: Sounded) -> Phases:
        """Choose the panel's setting, and without probes the beams too."""
        with self.turn.timed("design"):
            return design_phases(self.designer, self.turn, channel, self.ris.panel)

    def configure(self, phases: Phases) -> Configured:
        """Set the panel."""
        with self.turn.timed("configure"):
            return Configured(phases, *self.ris.apply(phases.radians, phases.codes))

    def promptly(self, deliver: Callable[[], Uplink]) -> Uplink:
        """Deliver a payload. Begin again if the receive gain moves, and once after a hold-up."""
        turn, air = self.turn, self.link.air
        memories, known, notes = turn.memories, turn.known, turn.if_it_stands

        def afresh() -> Uplink:
            turn.memories, turn.known, turn.if_it_stands = dict(memories), known, list(notes)
            air.time_waits()
            return deliver()

        for outcome in ("so it was sent again", "so its error may be above the prediction"):
            uplink = air.at_one_gain(afresh)
            lost_s = float(np.ptp(air.waits_s or [0]))
            if lost_s < _HOLD_UP_S or not (turn.probes or self.link.steered):
                break
            turn.warnings.append(f"This computer held the payload up by {lost_s:.2f} s, {outcome}.")
        if air.doublings:
            turn.if_it_stands.append(
                f"Bursts came too late, so they now get {2**air.doublings} times radios.lead_s."
            )
        return uplink

    def probe(self, senders: list[int]) -> Probed | None:
        """Look at the channel under that setting, if the round has probes."""
        if not self.turn.probes:
            return None
        with self.turn.timed("probe"):
            probes = probe(self.link, self.turn, senders)
        with self.turn.timed("beams"):
            ahead, times = forecast_from(self.turn, probes, senders), probes.times
        if ahead.frequency is not None:
            offsets, half = (
                dict(zip(senders, ahead.frequency, strict=True)),
                probes.frame.samples / 2,
            )
            self.link.retune(offsets, times[0] + half, times[-1] + half)
        return Probed(senders, probes, ahead)

    def design_beams(self, setting: Configured, probed: Probed | None) -> SentDesign:
        """Return the whole design, with beams for the forecast if there is one."""
        choice = setting.phases.choice
        if probed is not None:
            with self.turn.timed("beams"):
                choice = design_beams(self.designer, self.turn, probed.devices, probed.forecast)
        assert choice is not None
        a, b, f, order, feasible = choice
        radians = setting.phases.radians
        return SentDesign(a, b, f, radians, order, feasible, setting.reflection, setting.sequence)

    def declare(self, ready: Mapping[int, Ready], senders: list[int]) -> Declarations:
        """Gather what the devices have declared, and give each its amplitude."""
        sizes, scales, buffers = (
            np.array([getattr(ready[device], name) for device in senders])
            for name in ("size", "scale", "buffers")
        )
        return assign_amplitudes(senders, sizes, scales, buffers, self.turn)

    def channels(
        self, channel: Sounded, probed: Probed | None, beams: SentDesign
    ) -> tuple[ComplexArray, float]:
        """Return the whole channels as last estimated, (tones, devices, rx, tx), and the noise."""
        if probed is not None:
            return probed.forecast.H, probed.forecast.noise
        config, estimate = self.turn.config, channel.estimates[0]
        values = basis_of(config, self.ris.panel).values(beams.reflection).astype(complex)
        return channel_matrices(problem_from(estimate, config.design), values)[None], estimate.noise

    def transmit(
        self,
        ready: Mapping[int, Ready],
        channel: Sounded,
        probed: Probed | None,
        beams: SentDesign,
        earlier: Sequence[Uplink] = (),
    ) -> Uplink:
        """Capture the payload, or the part of it that follows those sent `earlier`."""
        turn, senders = self.turn, channel.devices
        with turn.timed("transmit"):
            declared = earlier[0].declared if earlier else self.declare(ready, senders)
            if turn.config.payload.scheme in INVERTING:
                H, _ = self.channels(channel, probed, beams)
                declared, beams = invert(turn, declared, beams, H, first=not earlier)
            if probed is None:  # Beams from a forecast have each device's phase in them.
                self.link.align(dict(zip(senders, beams.a, strict=True)), beams.b)
            payload = send_payload(
                self.link, self.ris, turn, declared, beams.a, beams.b, len(earlier)
            )
        looks = (probed.probes, probed.forecast) if probed else (None, None)
        uplink = Uplink(declared, channel.sounding, channel.estimates[0], beams, payload, *looks)
        return with_estimates(uplink, channel.estimates)

    def receive(self, uplink: Uplink) -> Arrival:
        """Find the payload's frames, and estimate the sum and each update."""
        with self.turn.timed("aggregate"):
            return receive(uplink, self.turn.codec, self.ris.panel, self.turn.config)
