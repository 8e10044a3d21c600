"""A round's design: in one go, or the phases first and the precoders after a probe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray, RealArray
from ....optimizer import Design, Infeasible, Problem, scoring
from ....optimizer.aggregation import wideband
from ....optimizer.problem import Subcarrier
from ...config import Config
from ...config.random_streams import RandomStream
from ...config.uplink import DesignSettings
from ...messages.findings import Code, Finding
from ...messages.records import Forecast, SentDesign, Uplink
from ...stages import Memories, Stage
from ..csi.estimator import Csi
from ..link.ris import Basis
from ..notes import Notes, SkippedError
from ..radio.interface import RisSetting
from .problem import as_designed_for, choose_design, problem_from, solvers

_NO_ELEMENTS = np.zeros(0, int)
_LEAST_POWER = 1e-6  # On a subcarrier. With none, its problem would have no channel.
_POLICIES = {
    "receiver": "aggregated without an audit",
    "aggregate": "aggregated without an audit",
    "skip": "skipped",
    "audit": "designed for aggregation alone",
}


class Precoding(NamedTuple):
    """The fields of `SentDesign` that the devices and the receiver use."""

    a: ComplexArray
    b: ComplexArray
    f: ComplexArray
    order: IntArray
    feasible: bool | None

    def under(self, ris: RisSetting) -> SentDesign:
        """Return the whole design, with the RIS's setting."""
        a, b, f, order, feasible = self
        return SentDesign(a, b, f, ris.phases, order, feasible, ris.reflection, ris.sequence)


class PhaseDesign(NamedTuple):
    """A setting of the RIS, with the precoders that go with it unless probes will choose them."""

    radians: RealArray
    codes: IntArray | None
    precoding: Precoding | None


class Designer(Protocol):
    """Chooses what is sent. Each method also returns the notes, with its own added."""

    def design_phases(
        self, csi: Csi, notes: Notes, index: int, probes_follow: bool
    ) -> tuple[PhaseDesign, Notes]:
        """Return the RIS's setting in a round."""

    def design_precoders(
        self, devices: Sequence[int], ahead: Forecast, notes: Notes, index: int, sic: bool = True
    ) -> tuple[Precoding, Notes]:
        """Return the precoders for a prediction. Without `sic`, no audit will use them."""


def designs_by_stage(config: Config) -> bool:
    """Return whether a round without the paper's one f is designed for a combiner at each stage."""
    return config.design.on_infeasible == "receiver" and config.receiver.sic == "mmse"


class _Solved(NamedTuple):
    """A design, why it falls short of the SIC constraints, and whether `fast` had to make it."""

    design: Design
    shortfall: Finding | None
    stood_in: bool


@dataclass(frozen=True)
class LiveDesigner:
    """Designs by a stage, and follows `design.on_infeasible`. See `Designer`.

    Attributes:
        states: The panel's, or None for continuous phases.
        by_stage: See `designs_by_stage`.
    """

    stage: Stage
    settings: DesignSettings
    states: ComplexArray | None
    basis: Basis
    by_stage: bool
    seed: int

    def design_phases(
        self, csi: Csi, notes: Notes, index: int, probes_follow: bool
    ) -> tuple[PhaseDesign, Notes]:
        band = [problem_from(estimate, self.settings) for estimate in csi.estimates]
        flat, memories = len(band) == 1, dict(notes.memories)
        problem = band[0] if flat else Subcarrier.of(band[len(band) // 2], band)
        values = None if self.states is None else self.basis.values(self.states)
        sic = self.settings.sic and flat
        solved = self._solve(problem, csi.devices, sic, memories, index, values, csi.groups)
        notes, precoding = replace(notes, memories=memories), None
        if not probes_follow:  # Otherwise it is their precoders that say whether SIC is feasible.
            precoding, notes = self._by_policy(solved, notes)
        elif solved.stood_in:
            notes = notes.with_findings(
                Code.FAST_STOOD_IN(stage=self.stage.name, what="the phases")
            )
        radians, codes = solved.design.phases, solved.design.codes
        if self.states is not None and codes is not None:
            radians = np.asarray(np.angle(self.states[codes]) % (2 * np.pi), float)
        return PhaseDesign(radians, codes, precoding), notes

    def design_precoders(
        self, devices: Sequence[int], ahead: Forecast, notes: Notes, index: int, sic: bool = True
    ) -> tuple[Precoding, Notes]:
        if len(ahead.H) > 1:
            return self._by_subcarrier(devices, ahead, notes, index)
        problem, memories = problem_from(ahead.estimate(0), self.settings), dict(notes.memories)
        solved = self._solve(problem, devices, sic and self.settings.sic, memories, index)
        return self._by_policy(solved, replace(notes, memories=memories), may_skip=sic)

    def _by_subcarrier(
        self, devices: Sequence[int], ahead: Forecast, notes: Notes, index: int
    ) -> tuple[Precoding, Notes]:
        """Allocate each device's power over the band, and have the stage design within that."""
        error_var = ahead.variance * self.settings.robust
        a, b, _ = wideband.design_precoders(ahead.H, error_var, ahead.noise)
        if self.stage.name != "fast":  # Whose answers would be the ones that the allocation found.
            needed = np.sum(np.abs(a) ** 2, axis=2)
            powers = np.maximum(needed + 1 - needed.mean(axis=0), _LEAST_POWER)
            memories, stood_in = dict(notes.memories), False
            for n, power in enumerate(powers):
                estimate, amplitude = ahead.estimate(n), np.sqrt(power)[:, None]
                H_d, var_d = estimate.H_d * amplitude[..., None], estimate.var_d * power
                problem = problem_from(replace(estimate, H_d=H_d, var_d=var_d), self.settings)
                solved = self._solve(Subcarrier.of(problem), devices, False, memories, index)
                a[n], b[n] = solved.design.a * amplitude, solved.design.b
                stood_in |= solved.stood_in
            notes = replace(notes, memories=memories)
            if stood_in:
                finding = Code.FAST_STOOD_IN(stage=self.stage.name, what="some tones")
                notes = notes.with_findings(finding)
        no_f = np.zeros(b.shape[1], complex)
        return Precoding(a.swapaxes(0, 1), b, no_f, np.arange(len(devices)), None), notes

    def _solve(
        self,
        problem: Problem,
        devices: Sequence[int],
        sic: bool,
        memories: Memories,
        index: int,
        states: ComplexArray | None = None,
        groups: IntArray = _NO_ELEMENTS,
    ) -> _Solved:
        """Return a design, without SIC if none has it."""
        rng, stood_in = RandomStream.PHASES.generator(self.seed, index), False

        def design_by(stage: Stage, with_sic: bool) -> Design:
            settings = self.settings.model_copy(update={"sic": with_sic})
            return choose_design(stage, memories, problem, settings, states, groups, rng)

        try:
            design = design_by(self.stage, sic)
            if design.feasible or not sic:
                return _Solved(design, None, stood_in)
            weakest, sinr = int(design.sinr.argmin()), design.sinr.min()
        except Infeasible as error:
            weakest, sinr = error.device, error.min_sinr
            stood_in = not (sic and self.stage.takes("sic"))
            fast = Stage(self.stage.key, "fast", solvers(self.settings)["fast"])
            design = replace(design_by(fast if stood_in else self.stage, False), feasible=False)
        if not (sic and self.by_stage):
            return _Solved(design, self._shortfall(devices[weakest], sinr), stood_in)
        return _Solved(*self._for_stages(problem, devices, design), stood_in)

    def _for_stages(
        self, problem: Problem, devices: Sequence[int], design: Design
    ) -> tuple[Design, Finding | None]:
        """Return the design with the order of SIC by a combiner at each stage, and any shortfall.

        An audit can ask fewer devices at a time, so only one that is weak on its own falls short.
        """
        problem, a, reflection = (
            as_designed_for(problem, self.settings),
            design.a,
            design.reflection,
        )
        gains = scoring.channels(problem, a, reflection)
        whitened = np.linalg.solve(scoring.floor(problem, a, reflection), gains.T).T
        alone, shortfall = np.sum(gains.conj() * whitened, axis=1).real, None
        if alone.min() < problem.sinr_min:
            shortfall = self._shortfall(devices[alone.argmin()], alone.min())
        return replace(design, order=scoring.mmse_sic_sinrs(problem, a, reflection)[0]), shortfall

    def _shortfall(self, device: int, sinr: float) -> Finding:
        policy = _POLICIES["audit" if self.by_stage else self.settings.on_infeasible]
        sinr_db, wanted_db = 10 * np.log10(max(sinr, 1e-12)), self.settings.min_sinr_db
        if sinr_db < wanted_db:
            return Code.SINR_TOO_LOW(device, sinr_db=sinr_db, wanted_db=wanted_db, policy=policy)
        return Code.NO_POWER_GAPS(policy=policy)

    def _by_policy(
        self, solved: _Solved, notes: Notes, may_skip: bool = True
    ) -> tuple[Precoding, Notes]:
        """Return a design's precoders, or follow `design.on_infeasible`."""
        design, shortfall = solved.design, solved.shortfall if may_skip else None
        if shortfall:
            notes = notes.with_findings(shortfall)
        if solved.stood_in:
            finding = Code.FAST_STOOD_IN(stage=self.stage.name, what="without SIC for it")
            notes = notes.with_findings(finding)
        if shortfall and self.settings.on_infeasible == "skip":
            raise SkippedError(notes)
        return Precoding(design.a, design.b, design.f, design.order, design.feasible), notes


@dataclass(frozen=True)
class RecordedDesigner:
    """Answers with a recorded round's design, which the captures depend on. See `Designer`."""

    uplink: Uplink

    def design_phases(
        self, csi: Csi, notes: Notes, index: int, probes_follow: bool
    ) -> tuple[PhaseDesign, Notes]:
        return PhaseDesign(self.uplink.design.phases, None, self._of(csi.devices)), notes

    def design_precoders(
        self, devices: Sequence[int], ahead: Forecast, notes: Notes, index: int, sic: bool = True
    ) -> tuple[Precoding, Notes]:
        return self._of(devices), notes

    def _of(self, devices: Sequence[int]) -> Precoding:
        sent = self.uplink.design.only(
            np.flatnonzero(np.isin(self.uplink.declared.devices, devices))
        )
        return Precoding(sent.a, sent.b, sent.f, sent.order, sent.feasible)
