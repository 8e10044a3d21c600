"""Every setting, with its default, its bounds and its meaning."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ...hil.declaring import Table, none_of, one_of, setting
from ...hil.settings import DRIFTING, SIMULATED, WITH_RIS, Impairments, Radios, Scene
from ..learning.settings import Learning
from .own import RECORDED, OwnStage, Replaceable

MAX_ELEMENTS = 1024
_MAX_OFFSET = 0.125  # Of the sample rate: the room between the signal's edge and the band's.

_Rules = Literal["outlier", "krum", "multi-krum", "median", "trimmed-mean", "none"]
_Attacks = Literal["none", "sign-flip", "scale", "noise", "label-flip", "two-faced"]

_REMOTE = none_of("ris.endpoint", None)
_PILOTS = one_of("sounding.source", "pilots")
_SIC = one_of("design.sic", True)
_FLAGGING = none_of("screening.rule", "none")
_AUDITING = (
    none_of("audit.every", 0) | none_of("audit.probability", 0) | one_of("audit.on_suspicion", True)
)
_ATTACKING = (
    none_of("attack.kind", "none")
    | none_of("attack.declared_scale", 1)
    | none_of("attack.excess_power_db", 0)
)


class RisSettings(Table):
    """The panel, and how to reach its controller."""

    elements: int = setting(
        default=40, ge=0, le=MAX_ELEMENTS, description="Reflecting elements, M; 0 for no RIS."
    )
    bits: int = setting(
        WITH_RIS,
        default=0,
        ge=0,
        le=8,
        description="Bits of phase for each element; 0 for continuous.",
    )
    panel_file: Path | None = setting(
        resumable=True,
        default=None,
        description="A panel description to simulate, in place of an ideal panel.",
    )
    endpoint: str | None = setting(
        transmitted=False,
        resumable=True,
        default=None,
        description="A running controller. Unset: one is started on loopback.",
    )
    server_key: Path | None = setting(
        _REMOTE,
        transmitted=False,
        resumable=True,
        default=None,
        description="The controller's public key file.",
    )
    client_key: Path | None = setting(
        _REMOTE,
        transmitted=False,
        resumable=True,
        default=None,
        description="This client's secret key file.",
    )
    timeout_s: float = setting(
        WITH_RIS,
        transmitted=False,
        resumable=True,
        default=1.0,
        gt=0,
        le=600,
        description="The wait for each reply of the controller.",
    )


class SoundingSettings(Table):
    """How the base station learns the channel."""

    source: Literal["pilots", "error-model"] = setting(
        default="pilots",
        description="Estimate from IQ, or take the simulated channel with the paper's error.",
    )
    nmse: float = setting(
        one_of("sounding.source", "error-model"),
        default=0.1,
        ge=0,
        le=10,
        description="Error power over channel power, for error-model.",
    )
    configurations: int | None = setting(
        _PILOTS,
        default=None,
        ge=2,
        le=4096,
        description="L. Unset: the fewest that resolve every element. Fewer groups the elements.",
    )
    pilot_sections: int = setting(
        _PILOTS,
        default=2,
        ge=1,
        le=256,
        description="Length of each burst; doubling it gains 3 dB.",
    )
    reference_every: int = setting(
        _PILOTS,
        DRIFTING,
        default=4,
        ge=0,
        le=4096,
        description="With drifting radios, bursts between repeats of the first; 0 for none.",
    )
    tracking: bool = setting(
        _PILOTS,
        default=False,
        description="Learn what is slow over the rounds, and probe just before each payload.",
    )
    revisits: int = setting(
        _PILOTS,
        WITH_RIS,
        one_of("sounding.tracking", True),
        default=22,
        ge=8,
        le=4096,
        description="With tracking, the configurations that a round steps through again.",
    )
    probes: int | None = setting(
        _PILOTS,
        default=None,
        ge=1,
        le=16,
        description="Probes under the chosen phases. Unset: 4 with tracking, 1 with echoes, or 0.",
    )
    timed: bool = setting(
        _PILOTS,
        WITH_RIS,
        none_of("radios.mode", "sequential"),
        default=False,
        description="Have the controller play the configurations during one long burst.",
    )
    echoes: Literal["auto", "always", "never"] = setting(
        _PILOTS,
        default="auto",
        description="Estimate and send tone by tone: once the pilots show echoes, always or never.",
    )


class DesignSettings(Table):
    """How the beamformers and phases are chosen."""

    method: Annotated[Literal["fast", "paper"] | OwnStage, Replaceable] = setting(
        default="fast", description="The solver: fast, paper, or your own module:name."
    )
    min_sinr_db: float = setting(
        default=-3.83, ge=-40, le=60, description="The SINR that SIC must leave each device."
    )
    robust: bool = setting(
        default=True, description="Allow for estimation error (Algorithm 2), or not (1)."
    )
    sic: bool = setting(default=True, description="Hold the SIC constraints, or only aggregate.")
    order: Literal["search", "paper"] = setting(
        none_of("design.method", "paper"),
        default="search",
        description="Search decoding orders, or sort by channel norm.",
    )
    phases: Literal["optimised", "random"] = setting(
        WITH_RIS,
        default="optimised",
        description="Random phases are a baseline for what the RIS gains.",
    )
    time_budget_s: float | None = setting(
        one_of("design.method", "fast", "paper"),
        default=None,
        gt=0,
        le=86400,
        description="The solver's deadline. Runs then may not repeat.",
    )
    on_infeasible: Literal["aggregate", "skip", "audit"] = setting(
        _SIC,
        default="aggregate",
        description="With no feasible design: aggregate unaudited, skip, or audit all the same.",
    )


class PayloadSettings(Table):
    """What the devices send."""

    content: Literal["update", "model"] = setting(
        default="update", description="The change that training made, or the whole model."
    )
    bits: int = setting(
        default=5, ge=3, le=14, description="Bits for each value; whole models need 8 or more."
    )
    block_symbols: int | None = setting(
        default=None,
        ge=1,
        le=1024,
        description="OFDM symbols between pilots. Unset: 16, or 4 with radios that drift.",
    )


class ReceiverSettings(Table):
    """How the base station treats its captures. Replay may change all of these."""

    estimator: Annotated[Literal["mmse", "least-squares"] | OwnStage, Replaceable] = setting(
        _PILOTS,
        transmitted="at times",
        default="mmse",
        description="The channel estimator: mmse, least-squares, or your own module:name.",
    )
    combiner: Literal["tracked", "designed"] = setting(
        transmitted=False,
        default="tracked",
        description="Solve b again from the frame's pilots, or use the design's.",
    )
    sic: Literal["mmse", "paper"] = setting(
        transmitted="at times",
        default="mmse",
        description="A fresh MMSE combiner at each stage, or the design's one f.",
    )


class AuditSettings(Table):
    """When each device's update is decoded exactly."""

    every: int = setting(default=5, ge=0, description="Audit every this many rounds; 0 for never.")
    probability: float = setting(
        none_of("audit.every", 1),
        default=0.0,
        ge=0,
        le=1,
        description="The chance of an audit in any other round.",
    )
    on_suspicion: bool = setting(
        default=True, description="Also audit after a suspicious payload or a suspension."
    )
    budget_payloads: float = setting(
        _AUDITING,
        default=80.0,
        gt=0,
        le=1000,
        description="An audit's most symbols, in payload lengths.",
    )


class ScreeningSettings(Table):
    """How poisoners are named and kept out."""

    rule: Annotated[_Rules | OwnStage, Replaceable] = setting(
        transmitted="at times",
        default="outlier",
        description="Combines the updates: outlier averages, none never flags; or module:name.",
    )
    attackers: int = setting(
        none_of("screening.rule", "outlier", "median", "none"),
        transmitted="at times",
        default=1,
        ge=0,
        le=15,
        description="The f of Krum, Multi-Krum and the trimmed mean.",
    )
    distance_ratio: float = setting(
        _FLAGGING,
        transmitted="at times",
        default=1.5,
        gt=1,
        le=100,
        description="Flag a direction this much further out than usual.",
    )
    norm_ratio: float = setting(
        _FLAGGING,
        transmitted="at times",
        default=3.0,
        gt=1,
        le=1e6,
        description="Flag a norm this far above or below the median.",
    )
    suspend_after: int = setting(
        _FLAGGING, default=2, ge=0, description="Flags that lead to a suspension; 0 for never."
    )
    suspend_rounds: int = setting(
        _FLAGGING,
        none_of("screening.suspend_after", 0),
        default=4,
        ge=1,
        le=10**6,
        description="The first suspension's length; each next doubles.",
    )


class AttackSettings(Table):
    """Misbehaviour to simulate. The base station never reads this."""

    kind: Annotated[_Attacks | OwnStage, Replaceable] = setting(
        default="none",
        description="What the attackers do to their updates; it may be your own module:name.",
    )
    devices: tuple[Annotated[int, Field(ge=0)], ...] = setting(
        _ATTACKING, default=(0,), description="The attackers, counted from 0."
    )
    strength: float | None = setting(
        none_of("attack.kind", "none"),
        default=None,
        gt=0,
        le=1e6,
        description="Size over the honest update's. Unset: 10 for scale, 3 for noise, else 1.",
    )
    declared_scale: float = setting(
        default=1.0, ge=1e-6, le=1e6, description="Attackers declare this times their true scale."
    )
    excess_power_db: float = setting(
        default=0.0, ge=0, le=60, description="Attackers send their payload this much too strong."
    )
    first_round: int = setting(
        _ATTACKING, default=1, ge=1, description="The attackers are honest before it."
    )
    last_round: int | None = setting(
        _ATTACKING, default=None, ge=1, description="They are honest after it."
    )

    @field_validator("devices", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if type(value) is int else value

    @model_validator(mode="after")
    def _rounds_are_in_order(self, info: ValidationInfo) -> Self:
        backwards = self.last_round is not None and self.last_round < self.first_round
        if backwards and info.context != RECORDED:  # Stored runs may hold such an attack.
            raise ValueError(
                f"last_round is {self.last_round}, which is before first_round = "
                f"{self.first_round}, so there would be no attack"
            )
        return self

    @property
    def attackers(self) -> frozenset[int]:
        """The devices that misbehave in some round."""
        harmless = self.kind == "none" and self.declared_scale == 1 and not self.excess_power_db
        return frozenset(() if harmless else self.devices)

    def of(self, device: int, round_index: int) -> "AttackSettings":
        """Return what one device does in one round: this attack, or a harmless one."""
        in_time = self.first_round <= round_index <= (self.last_round or round_index)
        return self if in_time and device in self.attackers else AttackSettings()


class Config(Table):
    """All settings of one run."""

    rounds: int = setting(
        resumable=True, default=20, ge=1, le=1_000_000, description="Rounds of learning."
    )
    seed: int = setting(default=0, ge=0, lt=2**63, description="Seeds everything that is random.")
    scene: Scene = setting(default=Scene())
    ris: RisSettings = setting(default=RisSettings())
    radios: Radios = setting(default=Radios())
    impairments: Impairments = setting(SIMULATED, default=Impairments())
    sounding: SoundingSettings = setting(default=SoundingSettings())
    design: DesignSettings = setting(default=DesignSettings())
    payload: PayloadSettings = setting(default=PayloadSettings())
    receiver: ReceiverSettings = setting(default=ReceiverSettings())
    audit: AuditSettings = setting(default=AuditSettings())
    screening: ScreeningSettings = setting(default=ScreeningSettings())
    attack: AttackSettings = setting(default=AttackSettings())
    learning: Learning = setting(default=Learning())

    @model_validator(mode="after")
    def _devices_suffice(self) -> Self:
        count, rule, f = self.scene.devices, self.screening.rule, self.screening.attackers
        if max(self.attack.attackers, default=0) >= count:
            raise ValueError(
                f"attack.devices names device {max(self.attack.attackers)}, "
                f"but the {count} devices are numbered 0 to {count - 1}"
            )
        if rule in ("krum", "multi-krum") and count < 2 * f + 3:
            raise ValueError(
                f'screening.rule "{rule}" needs K >= 2f + 3 = {2 * f + 3} devices to outvote '
                f"screening.attackers = {f}, but scene.devices is {count}. "
                'The rules "outlier" and "median" work with 3'
            )
        if rule == "trimmed-mean" and count <= 2 * f:
            raise ValueError(
                f'screening.rule "trimmed-mean" drops 2f = {2 * f} values, which leaves none of '
                f"scene.devices = {count}. Lower screening.attackers"
            )
        return self

    @model_validator(mode="after")
    def _rig_fits(self) -> Self:
        scene, radios = self.scene, self.radios
        software = radios.front_end == "software"
        if radios.mode == "free-running" and self.receiver.combiner != "tracked":
            raise ValueError('free-running radios drift, so receiver.combiner must be "tracked"')
        if radios.mode == "free-running" and scene.rx_antennas < scene.devices:
            raise ValueError(
                f"free-running radios need an antenna for each device, but scene.rx_antennas is "
                f"{scene.rx_antennas} and scene.devices is {scene.devices}. "
                'Set radios.mode to "shared-reference" or "sequential"'
            )
        if self.sounding.echoes == "always" and self.receiver.sic == "paper":
            raise ValueError(
                'receiver.sic "paper" has one f for the whole band, so sounding.echoes cannot be '
                '"always"'
            )
        ideal = software and not self.impairments.enabled and radios.mode != "sequential"
        if self.sounding.source == "error-model" and not ideal:
            raise ValueError(
                'sounding.source "error-model" needs the software channel without impairments '
                'or sequential mode. Set it to "pilots"'
            )
        offset_hz = 2e-6 * self.impairments.crystal_ppm * radios.carrier_hz
        drifting = software and self.impairments.enabled and radios.mode != "shared-reference"
        if drifting and offset_hz > _MAX_OFFSET * radios.sample_rate_hz:
            raise ValueError(
                f"impairments.crystal_ppm allows carriers {offset_hz / 1e3:.0f} kHz apart, so "
                f"radios.sample_rate_hz must be at least {offset_hz / _MAX_OFFSET:.3g}"
            )
        return self

    @model_validator(mode="after")
    def _panel_is_named_once(self) -> Self:
        if self.ris.panel_file and self.ris.endpoint:
            raise ValueError(
                "ris.panel_file and ris.endpoint are both set. A running controller describes its "
                "own panel, so give the file to `airfl ris serve`"
            )
        return self
