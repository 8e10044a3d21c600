"""The settings of attacks, and of the defence against them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ...hil.declaring import Table, none_of, one_of, setting
from .own import RECORDED, OwnStage, Replaceable

_Rules = Literal[
    "outlier",
    "recommended",
    "krum",
    "multi-krum",
    "median",
    "trimmed-mean",
    "geometric-median",
    "centred-clipping",
    "fltrust",
    "none",
]
_Attacks = Literal[
    "none",
    "sign-flip",
    "scale",
    "noise",
    "label-flip",
    "two-faced",
    "alie",
    "ipm",
    "min-max",
    "backdoor",
]

_FLAGGING = none_of("screening.rule", "none")
_BACKDOOR = one_of("attack.kind", "backdoor")
_ATTACKING = (
    none_of("attack.kind", "none")
    | none_of("attack.declared_scale", 1)
    | none_of("attack.excess_power_db", 0)
)


class ScreeningSettings(Table):
    """How poisoners are named and kept out."""

    rule: Annotated[_Rules | OwnStage, Replaceable] = setting(
        transmitted="at times",
        default="outlier",
        description="Combines the updates: outlier averages, none never flags; or module:name.",
    )
    attackers: int = setting(
        none_of("screening.rule", "outlier", "recommended", "median", "none"),
        none_of("screening.rule", "geometric-median", "centred-clipping", "fltrust"),
        transmitted="at times",
        default=1,
        ge=0,
        le=127,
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
        description="Unset: 10 for scale, 3 for noise, 1.5 for alie's z, 2 for ipm's t, else 1.",
    )
    noise: float = setting(
        none_of("attack.kind", "none"),
        default=0.0,
        ge=0,
        le=1e6,
        description="Each attacker adds Gaussian noise of its own, this times its update's RMS.",
    )
    target_class: int = setting(
        _BACKDOOR, default=0, ge=0, description="The class that the backdoor's trigger is to give."
    )
    stamped_share: float = setting(
        _BACKDOOR,
        default=0.5,
        gt=0,
        le=1,
        description="The share of an attacker's examples that bear the trigger.",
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
