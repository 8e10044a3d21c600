"""All settings of a run, and the checks that span their tables."""

from typing import Self

from pydantic import model_validator

from ...hil.declaring import Table, setting
from ...hil.settings import Impairments, Radios, Scene
from ...hil.settings.switches import SIMULATED
from .learning import Learning
from .network import NetworkSettings
from .poisoning import AttackSettings, ScreeningSettings
from .uplink import (
    AIRCOMP,
    SCREENED,
    AuditSettings,
    DesignSettings,
    PayloadSettings,
    ReceiverSettings,
    RecordSettings,
    RisSettings,
    SelectionSettings,
    SoundingSettings,
)

_MAX_OFFSET = 0.125  # Of the sample rate: the room between the signal's edge and the band's.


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
    selection: SelectionSettings = setting(default=SelectionSettings())
    sounding: SoundingSettings = setting(default=SoundingSettings())
    design: DesignSettings = setting(default=DesignSettings())
    payload: PayloadSettings = setting(default=PayloadSettings())
    receiver: ReceiverSettings = setting(default=ReceiverSettings())
    audit: AuditSettings = setting(AIRCOMP, default=AuditSettings())
    screening: ScreeningSettings = setting(SCREENED, default=ScreeningSettings())
    attack: AttackSettings = setting(default=AttackSettings())
    learning: Learning = setting(default=Learning())
    network: NetworkSettings = setting(default=NetworkSettings())
    record: RecordSettings = setting(default=RecordSettings())

    @property
    def _senders(self) -> tuple[str, int]:
        """The setting that says how many devices send in a round, and its value."""
        chosen = self.selection.devices
        return ("selection.devices", chosen) if chosen else ("scene.devices", self.scene.devices)

    @model_validator(mode="after")
    def _devices_suffice(self) -> Self:
        count, rule, f = self.scene.devices, self.screening.rule, self.screening.attackers
        if max(self.attack.attackers, default=0) >= count:
            raise ValueError(
                f"attack.devices names device {max(self.attack.attackers)}, "
                f"but the {count} devices are numbered 0 to {count - 1}"
            )
        key, count = self._senders
        if count > self.scene.devices:
            raise ValueError(f"{key} is {count}, but scene.devices is only {self.scene.devices}")
        if rule in ("krum", "multi-krum") and count < 2 * f + 3:
            raise ValueError(
                f'screening.rule "{rule}" needs K >= 2f + 3 = {2 * f + 3} devices to outvote '
                f"screening.attackers = {f}, but {key} is {count}. "
                'The rules "outlier" and "median" work with 3'
            )
        if rule == "trimmed-mean" and count <= 2 * f:
            raise ValueError(
                f'screening.rule "trimmed-mean" drops 2f = {2 * f} values, which leaves none of '
                f"{key} = {count}. Lower screening.attackers"
            )
        return self

    @model_validator(mode="after")
    def _rig_fits(self) -> Self:
        radios = self.radios
        software = radios.front_end == "software"
        if radios.mode == "free-running" and self.receiver.combiner == "designed":
            raise ValueError('free-running radios drift, so receiver.combiner must be "tracked"')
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
    def _payload_is_an_update(self) -> Self:
        payload = self.payload
        if payload.content == "model" and (payload.keep < 1 or payload.scheme == "sign"):
            what = "payload.keep" if payload.keep < 1 else 'payload.scheme "sign"'
            raise ValueError(f'{what} works on updates, so payload.content must be "update"')
        return self

    @model_validator(mode="after")
    def _panel_is_named_once(self) -> Self:
        if self.ris.panel_file and self.ris.endpoint:
            raise ValueError(
                "ris.panel_file and ris.endpoint are both set. A running controller describes its "
                "own panel, so give the file to `airfl ris serve`"
            )
        return self
