"""A round's design: in one go, or the phases first and the beams after a probe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.channel.estimation import Estimate
from ...firmware_ris import Panel
from ...optimizer import Design, Infeasible, Problem, scoring
from ...optimizer.aggregation import wideband
from ..config import Config
from ..config.random_streams import RandomStream
from ..messages.records import Forecast, Sounding
from ..stages import Stage
from .estimating import basis_of
from .planning import as_designed_for, choose_design, problem_from, solvers
from .turn import Turn

_NO_ELEMENTS = np.zeros(0, int)
_STOOD_IN = "raised Infeasible, so fast designed"
_POLICIES = {
    "receiver": "aggregated without an audit",
    "aggregate": "aggregated without an audit",
    "skip": "skipped",
    "audit": "designed for aggregation alone",
}


class SkippedError(Exception):
    """A policy leaves the round without a payload, as `design.on_infeasible` may."""


@dataclass(frozen=True)
class Sounded:
    """What is known of some devices' channels before the design.

    Attributes:
        sounding: None under the paper's error model.
        estimates: One, or with echoes one for each of some tones.
        groups: Elements with one label must switch together; -1 marks a dead one.
    """

    devices: list[int]
    sounding: Sounding | None
    estimates: list[Estimate]
    groups: IntArray

    def only(self, row: int) -> "Sounded":
        """Return what is known of one of the devices."""
        estimates = [one.only([row]) for one in self.estimates]
        return replace(self, devices=[self.devices[row]], estimates=estimates)


class Choice(NamedTuple):
    """The fields of `SentDesign` that the devices and the receiver use."""

    a: ComplexArray
    b: ComplexArray
    f: ComplexArray
    order: IntArray
    feasible: bool | None


@dataclass(frozen=True)
class Phases:
    """A setting of the panel, with the beams that go with it unless probes will choose them."""

    radians: RealArray
    codes: IntArray | None
    choice: Choice | None = None


def designs_by_stage(config: Config) -> bool:
    """Return whether a round without the paper's one f is designed for a combiner at each stage."""
    return config.design.on_infeasible == "receiver" and config.receiver.sic == "mmse"


def audits_infeasible(config: Config) -> bool:
    """Return whether a round can be audited although it has no feasible design."""
    return config.design.on_infeasible == "audit" or designs_by_stage(config)


def _shortfall(device: int, sinr: float, config: Config) -> str:
    settings, sinr_db = config.design, 10 * np.log10(max(sinr, 1e-12))
    cause = (
        f"device {device} limits the SINR to {sinr_db:.1f} dB, and design.min_sinr_db is "
        f"{settings.min_sinr_db:g}"
        if sinr_db < settings.min_sinr_db
        else "no f gives each device more power than all that are decoded after it"
    )
    policy = "audit" if audits_infeasible(config) else settings.on_infeasible
    return f"No feasible design: {cause}. The round was {_POLICIES[policy]}."


def _for_stages(
    turn: Turn, devices: Sequence[int], problem: Problem, design: Design
) -> tuple[Design, str | None]:
    """Return the design with the order of SIC by a combiner at each stage, and any warning.

    An audit can ask fewer devices at a time, so only one that is weak on its own falls short.
    """
    a, reflection = design.a, design.reflection
    gains = scoring.channels(problem, a, reflection)
    whitened = np.linalg.solve(scoring.floor(problem, a, reflection), gains.T).T
    alone, why = np.sum(gains.conj() * whitened, axis=1).real, None
    if alone.min() < problem.sinr_min:
        why = _shortfall(devices[alone.argmin()], alone.min(), turn.config)
    return replace(design, order=scoring.mmse_sic_sinrs(problem, a, reflection)[0]), why


def _solved(
    stage: Stage,
    turn: Turn,
    devices: Sequence[int],
    estimate: Estimate,
    sic: bool,
    states: ComplexArray | None = None,
    groups: IntArray = _NO_ELEMENTS,
) -> tuple[Design, str | None]:
    """Return a design, without SIC if none has it; and then why, for a warning."""
    settings = turn.config.design.model_copy(update={"sic": sic})
    problem = problem_from(estimate, settings)
    rng = RandomStream.PHASES.generator(turn.config.seed, turn.index)
    stood_in = ""
    try:
        design = choose_design(stage, turn.memories, problem, settings, states, groups, rng)
        if design.feasible or not sic:
            return design, None
        weakest, sinr = int(design.sinr.argmin()), design.sinr.min()
    except Infeasible as error:
        weakest, sinr = error.device, error.min_sinr
        if not (stage.takes("sic") and sic):
            stood_in = f" {stage.name} {_STOOD_IN} without SIC for it."
            stage = Stage(stage.key, "fast", solvers(settings)["fast"])
        alone = settings.model_copy(update={"sic": False})
        design = choose_design(stage, turn.memories, problem, alone, states, groups, rng)
        design = replace(design, feasible=False)
    if not (sic and designs_by_stage(turn.config)):
        return design, _shortfall(devices[weakest], sinr, turn.config) + stood_in
    design, why = _for_stages(turn, devices, as_designed_for(problem, settings), design)
    return design, ((why or "") + stood_in).strip() or None


def _by_policy(turn: Turn, design: Design, shortfall: str | None) -> Choice:
    """Return a design's beams, or follow `design.on_infeasible`."""
    turn.if_it_stands.extend(filter(None, [shortfall]))
    if shortfall and turn.config.design.on_infeasible == "skip":
        raise SkippedError
    return Choice(design.a, design.b, design.f, design.order, design.feasible)


def design_phases(stage: Stage, turn: Turn, channel: Sounded, panel: Panel) -> Phases:
    """Return the panel's setting. If probes follow, their beams say whether SIC is feasible."""
    settings, estimates, groups = turn.config.design, channel.estimates, channel.groups
    states = None if panel.states is None else basis_of(turn.config, panel).values(panel.states)
    echoes, choice = len(estimates) > 1, None
    if echoes and stage.name == "fast" and settings.phases == "optimised" and (groups >= 0).any():
        problems = [as_designed_for(problem_from(one, settings), settings) for one in estimates]
        reflection, codes = wideband.design_phases(problems, states, groups)
        radians = np.angle(reflection) % (2 * np.pi)
    else:
        middle, sic = estimates[len(estimates) // 2], settings.sic and not echoes
        design, shortfall = _solved(stage, turn, channel.devices, middle, sic, states, groups)
        radians, codes = design.phases, design.codes
        if not turn.probes:
            choice = _by_policy(turn, design, shortfall)
        elif shortfall and _STOOD_IN in shortfall:
            turn.if_it_stands.append(f"{stage.name} {_STOOD_IN} the phases.")
    if panel.states is not None and codes is not None:
        radians = np.angle(panel.states[codes]) % (2 * np.pi)
    return Phases(radians, codes, choice)


def design_beams(stage: Stage, turn: Turn, devices: Sequence[int], ahead: Forecast) -> Choice:
    """Return the beams for a forecast: flat, or tone by tone."""
    settings, (count, _, rx, _) = turn.config.design, ahead.H.shape
    if count == 1:
        return _by_policy(turn, *_solved(stage, turn, devices, ahead.estimate(0), settings.sic))
    if stage.name == "fast":
        a, b, _ = wideband.design_beams(ahead.H, ahead.variance * settings.robust, ahead.noise)
    else:
        each = [_solved(stage, turn, devices, ahead.estimate(n), sic=False) for n in range(count)]
        a, b = (np.array([getattr(one, name) for one, _ in each]) for name in "ab")
        if any(why for _, why in each):
            turn.if_it_stands.append(f"{stage.name} {_STOOD_IN} some tones.")
    return Choice(a.swapaxes(0, 1), b, np.zeros(rx, complex), np.arange(len(devices)), None)
