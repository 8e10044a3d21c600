"""A live round's time on the air: sound, design, configure, transmit, aggregate, audit."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.coding import Message
from ...dsp.detection import FrameError
from ...dsp.estimation import Estimate
from ...dsp.frame import OCCUPANCY, Frame
from ...dsp.sic import Canceller
from ...dsp.sounding import Plan, pilot_burst, plan_sounding
from ...firmware_ris import BusyError, Panel, RisError
from ...hil.frontend import FrontEnd, StreamError
from ...hil.software import SoftwareChannel
from ...optimizer import Design, Infeasible
from ..config import Config
from ..errors import InputError
from . import audit
from .conclusion import Hearing
from .devices import Answers, Chance, Device, codec_for
from .link import Link, payload_frame
from .planning import basis_of, choose_design, estimate_from, problem_from
from .receiver import assign_amplitudes, receive
from .records import Beams, Heard, Memory, Sounding, Uplink
from .surface import Surface, live_elements
from .verdict import Case

MAX_CAPTURE_BYTES = 2 << 30  # For each of sounding, payload and audit.
_POLICIES = {
    "aggregate": "aggregated without an audit.",
    "skip": "skipped.",
    "audit": "designed for aggregation alone.",
}
_PAUSE_S = 1.0  # Lets a panel or its controller that dropped out come back.


class Stopwatch:
    """Adds up the time spent in each stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - began


def sounding_plan(config: Config, panel: Panel, drifts: bool) -> tuple[Plan, Frame]:
    """Return the configurations to sound, and the frame that is sent under each."""
    settings, scene = config.sounding, config.scene
    plan = plan_sounding(
        live_elements(panel),
        settings.configurations,
        binary=panel.states is not None,
        reference_every=settings.reference_every if drifts else 0,
    )
    return plan, Frame.of_pilots(scene.devices * scene.tx_antennas, settings.pilot_sections)


class Airtime:
    """One round's use of the radios and the RIS, with a bounded number of attempts.

    Attributes:
        infeasible: No design held the SIC constraints.
        warnings: What went wrong on the way, for the trace and the user.
    """

    def __init__(
        self,
        config: Config,
        front_end: FrontEnd,
        surface: Surface,
        index: int,
        before: Memory,
        stage: Stopwatch,
    ) -> None:
        self._config, self._front_end, self._surface = config, front_end, surface
        self._index, self._before, self._stage = index, before, stage
        self._link = Link(front_end, config.radios, config.scene.tx_antennas)
        self._codec = codec_for(config, before.model, index)
        self._attempts = iter(range(config.radios.retries + 1))
        self.infeasible = False
        self.warnings: list[str] = []

    def describe(self) -> dict[str, Any]:
        """Return the radios' settings and each transmitter's measured offsets."""
        rate_hz = self._config.radios.sample_rate_hz
        clocks = {
            str(t): {"offset_samples": clock.offset, "offset_hz": clock.frequency * rate_hz}
            for t, clock in self._link.clocks.items()
        }
        return {**self._front_end.describe(), "clocks": clocks, "peak": self._link.peak}

    def play(self, devices: Mapping[int, Device]) -> Hearing | None:
        """Return what was heard; None if the round is skipped, or every attempt failed."""
        blamed: Counter[int] = Counter()
        try:
            for attempt in self._attempts:
                try:
                    hearing = self._attempt(attempt, devices, blamed)
                except BusyError:
                    raise
                except (FrameError, StreamError, RisError) as error:
                    self._failed(f"Attempt {attempt + 1}", error)
                    blamed.update(getattr(error, "streams", ()))
                else:
                    return hearing and self._audit(hearing, devices)
        finally:
            self._front_end.stop()
        return None

    def _failed(self, what: str, error: Exception) -> None:
        self._front_end.stop()
        self.warnings.append(f"{what} failed: {str(error).rstrip('.')}.")
        if isinstance(error, RisError):
            time.sleep(_PAUSE_S)

    def _attempt(
        self, attempt: int, devices: Mapping[int, Device], blamed: Counter[int]
    ) -> Hearing | None:
        config, surface, stage = self._config, self._surface, self._stage
        self.infeasible = False
        plan, frame = sounding_plan(config, surface.panel, self._link.drifts)
        with stage("synchronise"):
            surface.load(plan.patterns)
            surface.step(attempt % len(plan.patterns))
            numbers = self._link.open(self._index, attempt, [n for n in devices if blamed[n] < 2])
        if not numbers:
            raise FrameError(
                "found no frame from any device; check the cables, gains and frequency"
            )
        if config.sounding.source == "pilots":
            with stage("sound"):
                sounding = self._sound(numbers, plan, frame)
            with stage("estimate"):
                estimate = estimate_from(sounding, numbers, surface.panel, config)
            groups = plan.groups
        else:
            sounding, estimate = None, self._reported(numbers)
            groups = np.where(plan.groups < 0, -1, np.arange(len(plan.groups)))
        with stage("design"):
            design = self._design(estimate, groups, numbers)
        if design is None:
            return None
        with stage("configure"):
            beams = self._configure(design)
        with stage("transmit"):
            uplink = self._transmit([devices[n] for n in numbers], sounding, estimate, beams)
        with stage("aggregate"):
            reception = receive(uplink, self._codec, surface.panel, config)
        with stage("screen"):
            case = Case(reception, uplink.messages, self._codec, self._before.model, config)
        for number in devices.keys() - numbers:
            self.warnings.append(f"Device {number} could not be heard, and missed the round.")
        return Hearing(uplink, self._codec, reception, case)

    def _sound(self, numbers: list[int], plan: Plan, frame: Frame) -> Sounding:
        bursts = {n: pilot_burst(frame, n, self._config.scene.tx_antennas) for n in numbers}
        reflections, captures = [], []
        for index in range(len(plan.patterns)):
            reflections.append(self._surface.step(index))
            captures.append(self._link.send(bursts))
        self._surface.verify()
        iq, times = (np.array(column) for column in zip(*captures, strict=True))
        return Sounding(frame, iq, times, np.array(reflections), plan.groups, plan.reference)

    def _reported(self, numbers: list[int]) -> Estimate:
        """Return the paper's error model's estimate, which stands in for sounding."""
        if not isinstance(self._front_end, SoftwareChannel):
            raise InputError('sounding.source "error-model" needs the software channel.')
        told = self._front_end.report(self._config.sounding.nmse)
        H_d, H_r = told.H_d[numbers], told.H_r[numbers]
        var_d, var_r = told.var_d[numbers], told.var_r[numbers]
        return Estimate(H_d, H_r, told.G, var_d, var_r, told.var_g, told.noise * OCCUPANCY)

    def _design(self, estimate: Estimate, groups: IntArray, numbers: list[int]) -> Design | None:
        config, panel = self._config, self._surface.panel
        problem, settings = problem_from(estimate, config.design), config.design
        states = None if panel.states is None else basis_of(config, panel).values(panel.states)
        rng = Chance.PHASES.generator(config, self._index)
        try:
            return choose_design(problem, settings, states, groups, rng)
        except Infeasible as error:
            self.infeasible = True
            skip = settings.on_infeasible == "skip"
            self.warnings.append(
                f"No feasible design: device {numbers[error.device]} limits the SINR to "
                f"{10 * np.log10(max(error.min_sinr, 1e-12)):.1f} dB, and design.min_sinr_db is "
                f"{settings.min_sinr_db:g}. The round was " + _POLICIES[settings.on_infeasible]
            )
        alone = settings.model_copy(update={"sic": False})
        return None if skip else choose_design(problem, alone, states, groups, rng)

    def _configure(self, design: Design) -> Beams:
        states = self._surface.panel.states
        phases = design.phases
        if states is not None and design.codes is not None:
            phases = np.angle(states[design.codes]) % (2 * np.pi)
        reflection, sequence = self._surface.apply(phases, design.codes)
        feasible = bool(design.feasible) and not self.infeasible
        return Beams(
            design.a, design.b, design.f, phases, design.order, feasible, reflection, sequence
        )

    def _transmit(
        self, senders: list[Device], sounding: Sounding | None, estimate: Estimate, beams: Beams
    ) -> Uplink:
        numbers = [device.number for device in senders]
        messages = assign_amplitudes(
            numbers,
            np.array([device.size for device in senders]),
            np.array([device.scale for device in senders]),
            np.array([device.buffers for device in senders]),
            self._config.screening,
        )
        frame = payload_frame(self._config, self._codec.symbol_count, self._link.drifts)
        bursts = {
            device.number: device.payload(frame, beam, amplitude)
            for device, beam, amplitude in zip(senders, beams.a, messages.amplitudes, strict=True)
        }
        self._link.align(dict(zip(numbers, beams.a, strict=True)), beams.b)
        iq, _ = self._link.send(bursts, coherent=(frame, beams.b))
        self._surface.verify()
        return Uplink(messages, sounding, estimate, beams, Heard(frame, iq, messages.devices))

    def _audit_reason(self, hearing: Hearing) -> str | None:
        """Decide only now, so that no device knew of the audit when it sent its payload."""
        if self.infeasible and self._config.design.on_infeasible != "audit":
            return None
        settings, index = self._config.audit, self._index
        chance = Chance.AUDIT.generator(self._config, index).random()
        returning = any(one.returns_in == index for one in self._before.standings)
        reasons = {
            "scheduled": settings.every and index % settings.every == 0,
            "random": chance < settings.probability,
            "returning": settings.on_suspicion and returning,
            "suspicious": settings.on_suspicion and hearing.case.suspicious,
        }
        return next((why for why, due in reasons.items() if due), None)

    def _audit(self, hearing: Hearing, devices: Mapping[int, Device]) -> Hearing:
        reason = self._audit_reason(hearing)
        if reason is None:
            return hearing
        numbers = hearing.uplink.messages.devices.tolist()
        beams: dict[int, ComplexArray] = dict(zip(numbers, hearing.uplink.beams.a, strict=True))
        answers = Answers(devices, beams, self._codec)

        def request(messages: Mapping[int, Message], frame: Frame, sic: Canceller) -> Heard | None:
            bursts = {n: answers.burst(n, one, frame, sic.position) for n, one in messages.items()}
            return self._ask(bursts, frame, sic)

        reception = hearing.reception
        budget = round(self._config.audit.budget_payloads * self._codec.symbol_count)
        payload = hearing.uplink.payload
        budget = min(budget, MAX_CAPTURE_BYTES * payload.frame.capacity // payload.iq.nbytes)
        with self._stage("audit"):
            found = audit.conduct(
                reason, reception.frame, reception.fixed, self._codec, budget, request
            )
        with self._stage("screen"):
            return hearing.audited(*found)

    def _ask(self, bursts: dict[int, ComplexArray], frame: Frame, sic: Canceller) -> Heard | None:
        """Send one audit burst. After a fault the loop is closed again, and the payload stands."""
        attempt = None
        while True:
            try:
                if attempt is not None:
                    working = self._link.open(self._index, attempt, list(bursts))
                    bursts = {number: bursts[number] for number in working}
                if self._link.drifts and self._config.radios.mode != "sequential":
                    bursts = {n: x for n, x in bursts.items() if n in self._link.clocks}
                if not bursts:
                    return None
                heard = Heard(frame, self._link.send(bursts)[0], np.array(list(bursts)))
                audit.take(sic, heard)
            except (FrameError, StreamError) as error:
                self._failed("An audit burst", error)
                if (attempt := next(self._attempts, None)) is None:
                    return None
            else:
                return heard
