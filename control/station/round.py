"""The base station's round.

    train -> synchronise -> sound -> estimate -> design the phases -> configure
          -> probe -> design the beams -> transmit -> aggregate -> screen -> audit -> step

`Station.play` is the whole: `_attempt` up to the aggregate, and `decide` from there. Without
probes, the phases and the beams are designed together.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...dsp.arrays import IntArray
from ...dsp.detection import FrameError
from ...dsp.estimation import Estimate
from ..config import Config
from ..messages.commands import Devices, Ready, Train
from ..messages.records import (
    Beams,
    Carryover,
    Declarations,
    Forecast,
    Knowledge,
    Probes,
    Sounding,
    Uplink,
)
from ..messages.results import RoundResult
from ..screening.rules import RULES
from ..stages import Stage
from .attempts import Attempts
from .audit import Recovery, audit_reason
from .bursts import LiveFollowUp, send_payload
from .conclusion import conclude, idle_result
from .designing import Choice, Designer
from .estimating import ESTIMATORS, estimate_from, forecast_from, sounding_plan, with_estimates
from .link import Link
from .receiver import Reception, assign_amplitudes, receive
from .sounding import EchoesError, probe, sound
from .stepping import needs_repeat, take_step
from .surface import Surface, live_elements
from .turn import Turn
from .verdict import screen, screen_again


class FollowUp(Protocol):
    """What the base station can ask for after the payload: live, or as it was recorded."""

    def audit(self, heard: Reception, reason: str | None) -> Recovery | None:
        """Decode each device's update, if there is a reason to."""

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        """Receive the payload once more, from these rows' devices alone."""


@dataclass(frozen=True)
class Decision:
    """A finished round, as the base station knows it.

    Attributes:
        fault: What ended the last attempt of a round that failed.
    """

    after: Carryover
    result: RoundResult
    heard: Reception | None = None
    recovery: Recovery | None = None
    repeat: Reception | None = None
    fault: Exception | None = None


def decide(turn: Turn, heard: Reception, follow_up: FollowUp, rule: Stage) -> Decision:
    """Screen, audit and step. Live and replayed rounds both come through here."""
    config, index, before, base = turn.config, turn.index, turn.before, turn.base
    rules, repeat = config.screening, None
    with turn.timed("screen"):
        verdict = screen(heard, turn)
        reason = audit_reason(heard, verdict, before.standings, config, index)
    with turn.timed("audit" if reason else "screen"):
        if recovery := follow_up.audit(heard, reason):
            verdict = screen_again(verdict, heard, recovery.decoded, recovery.pilots, turn)
    turn.warnings.extend(verdict.warnings)
    if needs_repeat(verdict, heard):
        with turn.timed("repeat"):
            repeat = follow_up.repeat(heard, verdict.kept)
    with turn.timed("step"):
        step = take_step(before.model, base, heard, repeat, verdict, rule, turn.memories, rules)
        standings, result = conclude(index, before, heard, recovery, verdict, step, rules)
    after = Carryover(step.model, standings, turn.memories, turn.known)
    return Decision(after, result, heard, recovery, repeat)


def rule_stage(config: Config) -> Stage:
    """Return the aggregation rule that the settings choose."""
    return Stage.of(config, "screening.rule", RULES)


def estimator_stage(config: Config) -> Stage:
    """Return the channel estimator that the settings choose."""
    return Stage.of(config, "receiver.estimator", ESTIMATORS)


@dataclass(frozen=True)
class Station:
    """The base station: its radio, its RIS, its line to the devices, and its stages.

    Attributes:
        told: Under the paper's error model, gives some devices' estimate in place of sounding.
    """

    devices: Devices
    link: Link
    ris: Surface
    estimator: Stage
    designer: Stage
    rule: Stage
    told: Callable[[Sequence[int]], Estimate] | None = None

    def train(self, turn: Turn) -> dict[int, Ready]:
        """Begin a round. Training comes first, so the channel estimate is fresh when it is used."""
        command, standings = Train(turn.index, turn.before.model), turn.before.standings
        selected = [k for k, one in enumerate(standings) if not one.suspended(turn.index)]
        with turn.timed("train"):
            answers = self.devices.ask(dict.fromkeys(selected, command))
        ready = {k: one for k, one in answers.items() if isinstance(one, Ready)}
        turn.warnings.extend(
            f"Training diverged on device {k}." for k in selected if k not in ready
        )
        return ready

    def play(self, turn: Turn, ready: Mapping[int, Ready]) -> Decision:
        """Finish a round, and leave every transmitter muted."""
        attempts = Attempts(self.link, self.ris, turn.config.radios.retries, turn.warnings)
        try:
            if ready and (
                heard := attempts.until_done(lambda _: self._attempt(turn, ready, attempts))
            ):
                follow_up = LiveFollowUp(self.link, self.ris, attempts, turn)
                return decide(turn, heard, follow_up, self.rule)
        finally:
            self.link.stop()
        return _idle(turn, bool(ready), attempts.fault)

    def _attempt(
        self, turn: Turn, ready: Mapping[int, Ready], attempts: Attempts
    ) -> Reception | None:
        """Return the payload as it was received, or None if the design skips the round."""
        config, link, ris = turn.config, self.link, self.ris
        turn.rewind()
        senders = self._synchronise(turn, attempts.trusted(list(ready)), attempts.number)
        sounding, estimates, groups = self._learn(turn, senders, attempts.number)
        designer = Designer(self.designer, turn, senders, ris.panel)
        beams, probes, ahead = self._design(designer, estimates, groups)
        heard = None
        if beams is not None:
            with turn.timed("transmit"):
                declared = _declared(senders, ready, turn)
                if probes is None:  # Beams from a forecast have each device's phase in them.
                    link.align(dict(zip(senders, beams.a, strict=True)), beams.b)
                payload = send_payload(link, ris, turn, declared, beams.a, beams.b)
            with turn.timed("aggregate"):
                uplink = Uplink(declared, sounding, estimates[0], beams, payload, probes, ahead)
                heard = receive(with_estimates(uplink, estimates), turn.codec, ris.panel, config)
        turn.warnings.extend(filter(None, [designer.shortfall]))
        turn.warnings.extend(
            f"Device {k} could not be heard, and missed the round."
            for k in ready
            if k not in senders
        )
        return heard

    def _synchronise(self, turn: Turn, devices: list[int], attempt: int) -> list[int]:
        """Start the streams, and return the devices that can be heard."""
        with turn.timed("synchronise"):
            if self.ris.revive():
                turn.warnings.append(
                    "The run's own RIS controller had died, and was started again."
                )
            patterns = sounding_plan(turn.config, self.ris.panel, self.link.drifts).patterns
            self.ris.load(patterns[[attempt % len(patterns)]])
            self.ris.step(0)
            self.link.wideband = turn.wideband
            if senders := self.link.open(turn.index, attempt, devices):
                return senders
        raise FrameError("found no frame from any device; check the cables, gains and frequency")

    def _learn(
        self, turn: Turn, senders: list[int], attempt: int
    ) -> tuple[Sounding | None, list[Estimate], IntArray]:
        """Sound and estimate. Also return which elements must switch together."""
        if self.told is not None:
            live = live_elements(self.ris.panel)
            return None, [self.told(senders)], np.where(live, np.arange(len(live)), -1)
        estimates, whole = list[Estimate](), False
        while not estimates:
            try:
                with turn.timed("sound"):
                    sounding = sound(self.link, self.ris, turn, senders, whole, attempt)
            except EchoesError:
                turn.known, self.link.wideband = Knowledge(echoes=True), True
                self.link.lock()
                continue
            with turn.timed("estimate"):
                estimates = estimate_from(turn, sounding, senders, self.ris.panel, self.estimator)
            whole = True
        return sounding, estimates, sounding.groups

    def _design(
        self, designer: Designer, estimates: list[Estimate], groups: IntArray
    ) -> tuple[Beams | None, Probes | None, Forecast | None]:
        """Set the panel, and choose the beams. There are none if the round is skipped."""
        turn, probes, ahead = designer.turn, None, None
        with turn.timed("design"):
            if turn.probes:
                setting = designer.phases(estimates, groups)
            elif design := designer.whole(estimates[0], groups):
                setting, choice = (design.phases, design.codes), Choice.of(design)
            else:
                return None, None, None
        with turn.timed("configure"):
            phases, reflection, sequence = self.ris.configure(*setting)
        if turn.probes:
            with turn.timed("probe"):
                probes = probe(self.link, turn, designer.devices)
            with turn.timed("beams"):
                ahead = forecast_from(turn, probes, designer.devices)
                if (fresh := designer.beams(ahead)) is None:
                    return None, None, None
                choice = fresh
        a, b, f, order, feasible = choice
        return Beams(a, b, f, phases, order, feasible, reflection, sequence), probes, ahead


def _declared(senders: list[int], ready: Mapping[int, Ready], turn: Turn) -> Declarations:
    sizes, scales, buffers = (
        np.array([getattr(ready[device], name) for device in senders])
        for name in ("size", "scale", "buffers")
    )
    return assign_amplitudes(senders, sizes, scales, buffers, turn)


def _idle(turn: Turn, trained: bool, fault: Exception | None) -> Decision:
    """Return the end of a round without a payload. Only a policy skips one; all else is failure."""
    before = turn.before
    if trained and fault is None:
        result = idle_result(turn.index, before, "skipped").model_copy(update={"feasible": False})
        return Decision(
            Carryover(before.model, before.standings, turn.memories, turn.known), result
        )
    suspended = all(one.suspended(turn.index) for one in before.standings)
    turn.warnings.extend(["Every device is suspended."] * suspended)
    result = idle_result(turn.index, before, "skipped" if suspended else "failed")
    return Decision(before, result, fault=fault)
