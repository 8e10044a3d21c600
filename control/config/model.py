"""Every setting, with its default, its bounds and its meaning."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...hil.settings import Impairments, Radios, Scene
from ..learning.settings import Learning

MAX_ELEMENTS = 1024
_MAX_OFFSET = 0.125  # Of the sample rate: the room between the signal's edge and the band's.


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Ris(_Section):
    """The panel, and how to reach its controller."""

    elements: int = Field(
        default=40, ge=0, le=MAX_ELEMENTS, description="Reflecting elements, M; 0 for no RIS."
    )
    bits: int = Field(
        default=0, ge=0, le=8, description="Bits of phase for each element; 0 for continuous."
    )
    panel_file: Path | None = Field(
        default=None, description="A panel description to simulate, in place of an ideal panel."
    )
    endpoint: str | None = Field(
        default=None, description="A running controller. Unset: one is started on loopback."
    )
    server_key: Path | None = Field(default=None, description="The controller's public key file.")
    client_key: Path | None = Field(default=None, description="This client's secret key file.")
    timeout_s: float = Field(
        default=1.0, gt=0, le=600, description="The wait for each reply of the controller."
    )


class Sounding(_Section):
    """How the base station learns the channel."""

    source: Literal["pilots", "error-model"] = Field(
        default="pilots",
        description="Estimate from IQ, or take the simulated channel with the paper's error.",
    )
    nmse: float = Field(
        default=0.1, ge=0, le=10, description="Error power over channel power, for error-model."
    )
    configurations: int | None = Field(
        default=None,
        ge=2,
        le=4096,
        description="L. Unset: the fewest that resolve every element. Fewer groups the elements.",
    )
    pilot_sections: int = Field(
        default=2, ge=1, le=256, description="Length of each burst; doubling it gains 3 dB."
    )
    reference_every: int = Field(
        default=4,
        ge=0,
        le=4096,
        description="With drifting radios, bursts between repeats of the first; 0 for none.",
    )


class Design(_Section):
    """How the beamformers and phases are chosen."""

    method: Literal["fast", "paper"] = Field(default="fast", description="Which solver.")
    min_sinr_db: float = Field(
        default=-3.83, ge=-40, le=60, description="The SINR that SIC must leave each device."
    )
    robust: bool = Field(
        default=True, description="Allow for estimation error (Algorithm 2), or not (1)."
    )
    sic: bool = Field(default=True, description="Hold the SIC constraints, or only aggregate.")
    order: Literal["search", "paper"] = Field(
        default="search", description="Search decoding orders, or sort by channel norm."
    )
    phases: Literal["optimised", "random"] = Field(
        default="optimised", description="Random phases are a baseline for what the RIS gains."
    )
    time_budget_s: float | None = Field(
        default=None, gt=0, le=86400, description="The solver's deadline. Runs then may not repeat."
    )
    on_infeasible: Literal["aggregate", "skip", "audit"] = Field(
        default="aggregate",
        description="With no feasible design: aggregate unaudited, skip, or audit all the same.",
    )


class Payload(_Section):
    """What the devices send."""

    content: Literal["update", "model"] = Field(
        default="update", description="The change that training made, or the whole model."
    )
    bits: int = Field(
        default=5, ge=3, le=14, description="Bits for each value; whole models need 8 or more."
    )
    block_symbols: int | None = Field(
        default=None,
        ge=1,
        le=1024,
        description="OFDM symbols between pilots. Unset: 16, or 4 with radios that drift.",
    )


class Receiver(_Section):
    """How the base station treats its captures. Replay may change all of these."""

    estimator: Literal["mmse", "least-squares"] = Field(
        default="mmse", description="The channel estimator for sounding."
    )
    combiner: Literal["tracked", "designed"] = Field(
        default="tracked", description="Solve b again from the frame's pilots, or use the design's."
    )
    sic: Literal["mmse", "paper"] = Field(
        default="mmse", description="A fresh MMSE combiner at each stage, or the design's one f."
    )


class Audit(_Section):
    """When each device's update is decoded exactly."""

    every: int = Field(default=5, ge=0, description="Audit every this many rounds; 0 for never.")
    probability: float = Field(
        default=0.0, ge=0, le=1, description="The chance of an audit in any other round."
    )
    on_suspicion: bool = Field(
        default=True, description="Also audit after a suspicious payload or a suspension."
    )
    budget_payloads: float = Field(
        default=80.0, gt=0, le=1000, description="An audit's most symbols, in payload lengths."
    )


class Screening(_Section):
    """How poisoners are named and kept out."""

    rule: Literal["outlier", "krum", "multi-krum", "median", "trimmed-mean", "none"] = Field(
        default="outlier",
        description="How unflagged updates are combined; outlier averages, none also never flags.",
    )
    attackers: int = Field(
        default=1, ge=0, le=15, description="The f of Krum, Multi-Krum and the trimmed mean."
    )
    distance_ratio: float = Field(
        default=1.5, gt=1, le=100, description="Flag a direction this much further out than usual."
    )
    norm_ratio: float = Field(
        default=3.0, gt=1, le=1e6, description="Flag a norm this far above or below the median."
    )
    suspend_after: int = Field(
        default=2, ge=0, description="Flags that lead to a suspension; 0 for never."
    )
    suspend_rounds: int = Field(
        default=4, ge=1, le=10**6, description="The first suspension's length; each next doubles."
    )


class Attack(_Section):
    """Misbehaviour to simulate. The base station never reads this."""

    kind: Literal["none", "sign-flip", "scale", "noise", "label-flip", "two-faced"] = Field(
        default="none", description="What the attackers do to their updates."
    )
    devices: tuple[Annotated[int, Field(ge=0)], ...] = Field(
        default=(0,), description="The attackers, counted from 0."
    )
    strength: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="Size over the honest update's. Unset: 10 for scale, 3 for noise, else 1.",
    )
    declared_scale: float = Field(
        default=1.0, ge=1e-6, le=1e6, description="Attackers declare this times their true scale."
    )
    excess_power_db: float = Field(
        default=0.0, ge=0, le=60, description="Attackers send their payload this much too strong."
    )
    first_round: int = Field(default=1, ge=1, description="The attackers are honest before it.")
    last_round: int | None = Field(default=None, ge=1, description="They are honest after it.")

    @field_validator("devices", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if type(value) is int else value

    @property
    def attackers(self) -> frozenset[int]:
        """The devices that misbehave in some round."""
        harmless = self.kind == "none" and self.declared_scale == 1 and not self.excess_power_db
        return frozenset(() if harmless else self.devices)

    def of(self, device: int, round_index: int) -> "Attack":
        """Return what one device does in one round: this attack, or a harmless one."""
        in_time = self.first_round <= round_index <= (self.last_round or round_index)
        return self if in_time and device in self.attackers else Attack()


class Config(_Section):
    """All settings of one run."""

    rounds: int = Field(default=20, ge=1, le=1_000_000, description="Rounds of learning.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seeds everything that is random.")
    scene: Scene = Scene.model_validate({})
    ris: Ris = Ris()
    radios: Radios = Radios.model_validate({})
    impairments: Impairments = Impairments.model_validate({})
    sounding: Sounding = Sounding()
    design: Design = Design()
    payload: Payload = Payload()
    receiver: Receiver = Receiver()
    audit: Audit = Audit()
    screening: Screening = Screening()
    attack: Attack = Attack()
    learning: Learning = Learning()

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
