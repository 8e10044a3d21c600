"""From the CSI to a set RIS, and from fresh probes to the precoders."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ....dsp.arrays import ComplexArray
from ....optimizer.scoring import channel_matrices
from ...config.uplink import DesignSettings
from ...messages.findings import Code
from ...messages.records import Forecast, Probes, SentDesign
from ..context import RoundContext
from ..csi.estimator import Csi
from ..csi.prediction import Predictor
from ..design.designer import Designer
from ..design.problem import problem_from
from ..link.ris import Basis
from ..notes import Notes
from ..radio.interface import AirInterface, Phases, RisSetting


class Configured(NamedTuple):
    """The RIS's setting, and the design to send with unless probes give a fresher one."""

    ris: RisSetting
    design: SentDesign | None


class Aimed(NamedTuple):
    """The design for one part of a payload, with the probes and the prediction behind it."""

    design: SentDesign
    probes: Probes | None = None
    forecast: Forecast | None = None

    @property
    def phases(self) -> Phases:
        """What the devices' phases need."""
        return Phases.ALIGN if self.probes is None else Phases.PRECODED


@dataclass(frozen=True)
class Precoder:
    """Puts the designer's answers on the air. Each method also returns the notes, with its own.

    Attributes:
        flat_only: Names the settings that the user has changed, and that multipath switches off.
    """

    designer: Designer
    predictor: Predictor
    basis: Basis
    settings: DesignSettings
    flat_only: str = ""

    def probes(self, radio: AirInterface) -> bool:
        """Return whether probes come before the next payload."""
        return self.predictor.count(radio) > 0

    def configure(
        self, radio: AirInterface, csi: Csi, notes: Notes, context: RoundContext
    ) -> tuple[Configured, Notes]:
        """Design the phases, and set the RIS."""
        just_found = notes.history.echoes and not context.state.known.echoes
        if self.flat_only and radio.wideband and (just_found or context.index == 1):
            notes = notes.with_findings(Code.FLAT_ONLY(settings=self.flat_only))
        with context.log.timed("design"):
            phases, notes = self.designer.design_phases(
                csi, notes, context.index, self.probes(radio)
            )
        with context.log.timed("configure"):
            ris = radio.configure(phases.radians, phases.codes)
        return Configured(ris, phases.precoding.under(ris) if phases.precoding else None), notes

    def aim(
        self,
        radio: AirInterface,
        devices: list[int],
        configured: Configured,
        part: int,
        notes: Notes,
        context: RoundContext,
        sic: bool = True,
    ) -> tuple[Aimed, Notes]:
        """Probe, if the round has probes, and design the precoders for what they predict."""
        prediction = self.predictor.predict(radio, devices, notes.history, part, context.log)
        if prediction is None:
            assert configured.design is not None
            return Aimed(configured.design), notes
        probes, ahead, history = prediction
        with context.log.timed("beams"):
            precoding, notes = self.designer.design_precoders(
                devices, ahead, replace(notes, history=history), context.index, sic
            )
        return Aimed(precoding.under(configured.ris), probes, ahead), notes

    def channels(self, csi: Csi, aimed: Aimed) -> tuple[ComplexArray, float]:
        """Return the channels as last estimated, (subcarriers, devices, rx, tx), and the noise."""
        if aimed.forecast is not None:
            return aimed.forecast.H, aimed.forecast.noise
        estimate, values = csi.estimates[0], self.basis.values(aimed.design.reflection)
        H = channel_matrices(problem_from(estimate, self.settings), values.astype(complex))
        return H[None], estimate.noise
