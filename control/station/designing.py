"""A round's design: in one go, or the phases first and the beams after a probe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.estimation import Estimate
from ...firmware_ris import Panel
from ...optimizer import Design, Infeasible
from ...optimizer.tones import design_beams, design_phases
from ..config.chance import Chance
from ..config.model import DesignSettings
from ..messages.records import Forecast
from ..stages import Stage
from .estimating import basis_of
from .planning import as_designed_for, choose_design, problem_from, solvers
from .turn import Turn

_POLICIES = {
    "aggregate": "aggregated without an audit",
    "skip": "skipped",
    "audit": "designed for aggregation alone",
}


class Choice(NamedTuple):
    """The fields of `Beams` that the devices and the receiver use."""

    a: ComplexArray
    b: ComplexArray
    f: ComplexArray
    order: IntArray
    feasible: bool | None

    @classmethod
    def of(cls, design: Design) -> "Choice":
        return cls(design.a, design.b, design.f, design.order, design.feasible)


def _shortfall(device: int, sinr: float, settings: DesignSettings) -> str:
    sinr_db = 10 * np.log10(max(sinr, 1e-12))
    cause = (
        f"device {device} limits the SINR to {sinr_db:.1f} dB, and design.min_sinr_db is "
        f"{settings.min_sinr_db:g}"
        if sinr_db < settings.min_sinr_db
        else "no f gives each device more power than all that are decoded after it"
    )
    return f"No feasible design: {cause}. The round was {_POLICIES[settings.on_infeasible]}."


@dataclass
class Designer:
    """The design stage, for one attempt at a round.

    Attributes:
        shortfall: Why the design does not hold the SIC constraints, if it should and does not.
    """

    stage: Stage
    turn: Turn
    devices: Sequence[int]
    panel: Panel
    shortfall: str | None = None

    @property
    def _states(self) -> ComplexArray | None:
        states = self.panel.states
        return None if states is None else basis_of(self.turn.config, self.panel).values(states)

    def _solved(self, estimate: Estimate, groups: IntArray, sic: bool) -> tuple[Design, str | None]:
        """Return a design, without SIC if none has it; and then why, for a warning."""
        turn, stage, states = self.turn, self.stage, self._states if len(groups) else None
        settings = turn.config.design.model_copy(update={"sic": sic})
        problem = problem_from(estimate, settings)
        rng = Chance.PHASES.generator(turn.config.seed, turn.index)
        try:
            design = choose_design(stage, turn.memories, problem, settings, states, groups, rng)
        except Infeasible as error:
            why = _shortfall(self.devices[error.device], error.min_sinr, settings)
            if not (stage.takes("sic") and sic):
                why += f" {stage.name} raised Infeasible, so fast designed without SIC for it."
                stage = Stage(stage.key, "fast", solvers(settings)["fast"])
            alone = settings.model_copy(update={"sic": False})
            design = choose_design(stage, turn.memories, problem, alone, states, groups, rng)
            return replace(design, feasible=False), why
        if design.feasible or not sic:
            return design, None
        return design, _shortfall(
            self.devices[int(design.sinr.argmin())], design.sinr.min(), settings
        )

    def whole(self, estimate: Estimate, groups: IntArray) -> Design | None:
        """Return a flat channel's design, or None if `design.on_infeasible` skips the round."""
        settings = self.turn.config.design
        design, self.shortfall = self._solved(estimate, groups, settings.sic)
        return None if self.shortfall and settings.on_infeasible == "skip" else design

    def phases(
        self, estimates: Sequence[Estimate], groups: IntArray
    ) -> tuple[RealArray, IntArray | None]:
        """Return the panel's phases and codes. Whether SIC is feasible is left to the beams."""
        settings = self.turn.config.design
        if len(estimates) > 1:  # Loading compiled code after the probes would let them age.
            design_beams(np.ones((2, 1, 1, 1)), 0, 1)
        together = self.stage.name == "fast" and settings.phases == "optimised"
        if len(estimates) > 1 and together and (groups >= 0).any():
            problems = [as_designed_for(problem_from(one, settings), settings) for one in estimates]
            reflection, codes = design_phases(problems, self._states, groups)
            return np.angle(reflection) % (2 * np.pi), codes
        sic = settings.sic and len(estimates) == 1
        design, _ = self._solved(estimates[len(estimates) // 2], groups, sic)
        return design.phases, design.codes

    def beams(self, ahead: Forecast) -> Choice | None:
        """Return the beams for the forecast, or None if the round is skipped."""
        none, (tones, devices, rx, _) = np.zeros(0, int), ahead.H.shape
        if tones == 1:
            design = self.whole(ahead.estimate(0), none)
            return Choice.of(design) if design else None
        if self.stage.name == "fast":
            variance = ahead.variance * self.turn.config.design.robust
            a, b, _ = design_beams(ahead.H, variance, ahead.noise)
        else:
            each = [self._solved(ahead.estimate(tone), none, sic=False) for tone in range(tones)]
            a, b = (np.array([getattr(one, name) for one, _ in each]) for name in "ab")
            self.shortfall = next((why for _, why in each if why), None)
        return Choice(a.swapaxes(0, 1), b, np.zeros(rx, complex), np.arange(devices), None)
