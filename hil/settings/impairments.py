"""What simulated radios do to the signal."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ..declaring import Table, setting
from .interference import Interference
from .switches import (
    IMPAIRED,
    LEAKING,
    LOCKED,
    MEASURED,
    MODELLED,
    OWN_CRYSTALS,
    RAPP,
    ROOM,
    UNMEASURED,
)

_AntennaDb = Annotated[float, Field(ge=-100, le=100)]
_OF_TRANSMITTERS = (
    "saturation_db",
    "amplifier_smoothness",
    "am_pm_deg",
    "amplifier_file",
    "amplifier_name",
    "leak_dbc",
    "leak_growth",
    "attenuation_db",
)


class RadioImpairments(Table):
    """One radio's departures from the common impairments."""

    crystal_ppm: float | None = setting(
        OWN_CRYSTALS,
        default=None,
        ge=-100,
        le=100,
        description="This crystal's exact, signed error.",
    )
    phase_walk_deg: float | None = setting(
        OWN_CRYSTALS, default=None, ge=0, le=360, description="Its own phase walk."
    )
    phase_drift_deg: float | None = setting(
        LOCKED, default=None, ge=0, le=360, description="Its own drift."
    )
    phase_jitter_deg: float | None = setting(
        default=None, ge=0, le=180, description="Its own jitter."
    )
    phase_spurs: bool | None = setting(default=None, description="Whether its jitter has spurs.")
    random_phase: bool | None = setting(
        default=None, description="Whether its carrier phase is random."
    )
    fractional_delay: bool | None = setting(
        default=None, description="Whether it starts between samples."
    )
    late_start_s: float | None = setting(
        default=None, ge=0, le=0.1, description="Its latest start."
    )
    dc_offset: float | None = setting(default=None, ge=0, le=0.5, description="Its own DC offset.")
    iq_gain_db: float | None = setting(
        default=None, ge=0, le=6, description="Its own gain imbalance."
    )
    iq_phase_deg: float | None = setting(
        default=None, ge=0, le=45, description="Its own phase imbalance."
    )
    converter_bits: int | None = setting(
        default=None, ge=0, le=24, description="Its own resolution."
    )
    clipping: bool | None = setting(default=None, description="Whether its converter clips.")
    delay_spread_s: float | None = setting(
        MODELLED, default=None, ge=0, le=2e-6, description="This device's echoes."
    )
    doppler_hz: float | None = setting(
        MODELLED, default=None, ge=0, le=100, description="This device's ageing."
    )
    lost_samples_per_s: float | None = setting(
        default=None, ge=0, le=1e4, description="Its own losses."
    )
    saturation_db: float | None = setting(
        default=None, ge=-20, le=60, description="Where this device's amplifier saturates."
    )
    amplifier_smoothness: float | None = setting(
        *RAPP, default=None, ge=0.5, le=20, description="Its own Rapp p."
    )
    am_pm_deg: float | None = setting(
        *RAPP, default=None, ge=-90, le=90, description="Its own AM/PM."
    )
    amplifier_file: Path | None = setting(default=None, description="Its own measured amplifier.")
    amplifier_name: str | None = setting(
        MEASURED, default=None, description="Its amplifier's name in the file."
    )
    leak_dbc: float | None = setting(
        default=None, ge=-150, le=-10, description="This device's LO leak."
    )
    leak_growth: float | None = setting(
        LEAKING, default=None, ge=0, le=1, description="Its own leak's growth."
    )
    attenuation_db: float | None = setting(
        LEAKING, default=None, ge=0, le=90, description="Its own attenuation."
    )


class Impairments(Table):
    """What real radios do to the signal. Each impairment is switched off by 0 or false."""

    enabled: bool = setting(
        default=False,
        description="The master switch. A room, interference and unequal antennas hold without it.",
    )
    crystal_ppm: float = setting(
        IMPAIRED,
        OWN_CRYSTALS,
        default=25.0,
        ge=0,
        le=100,
        description="Crystal errors are drawn within this, either side of 0.",
    )
    phase_walk_deg: float = setting(
        IMPAIRED,
        OWN_CRYSTALS,
        default=2.5,
        ge=0,
        le=360,
        description="RMS change of a free-running link's phase in 17 ms.",
    )
    phase_drift_deg: float = setting(
        IMPAIRED,
        LOCKED,
        default=1.0,
        ge=0,
        le=360,
        description="RMS change of a link's phase in 1 s, on a shared reference.",
    )
    phase_jitter_deg: float = setting(
        IMPAIRED,
        default=1.0,
        ge=0,
        le=180,
        description="RMS of the fast part of a link's phase, spurs included.",
    )
    phase_spurs: bool = setting(
        IMPAIRED, default=True, description="Most of the jitter is in spurs at 3.5 and 9.8 kHz."
    )
    random_phase: bool = setting(
        IMPAIRED, default=True, description="Each carrier starts at a random phase."
    )
    fractional_delay: bool = setting(
        IMPAIRED, default=True, description="Streams start between whole samples."
    )
    late_start_s: float = setting(
        IMPAIRED,
        default=0.01,
        ge=0,
        le=0.1,
        description="A stream starts late by a tenth of this, up to all of it.",
    )
    dc_offset: float = setting(
        IMPAIRED,
        default=0.002,
        ge=0,
        le=0.5,
        description="DC offset and carrier leak, over the converter's range.",
    )
    iq_gain_db: float = setting(
        IMPAIRED,
        default=0.1,
        ge=0,
        le=6,
        description="Gain of Q over I is drawn within this, either side of 0.",
    )
    iq_phase_deg: float = setting(
        IMPAIRED,
        default=0.5,
        ge=0,
        le=45,
        description="Skew of Q is drawn within this, either side of 0.",
    )
    converter_bits: int = setting(
        IMPAIRED, default=12, ge=0, le=24, description="Resolution of the DACs and ADCs."
    )
    clipping: bool = setting(
        IMPAIRED, default=True, description="The converters clip at the ends of their range."
    )
    full_scale_dbm: float = setting(
        IMPAIRED,
        default=-40.0,
        ge=-150,
        le=60,
        description="The tone that fills the ADC before its gain is set.",
    )
    delay_spread_s: float = setting(
        IMPAIRED | ROOM,
        MODELLED,
        default=2e-8,
        ge=0,
        le=2e-6,
        description="RMS delay spread of the direct path; in a room, of what every link scatters.",
    )
    doppler_hz: float = setting(
        IMPAIRED | ROOM,
        MODELLED,
        default=0.002,
        ge=0,
        le=100,
        description="Largest Doppler shift, which ages the channel.",
    )
    lost_samples_per_s: float = setting(
        IMPAIRED,
        default=0.0,
        ge=0,
        le=1e4,
        description="Gaps in each radio's stream for each second of capture.",
    )
    turnaround_s: float = setting(
        IMPAIRED | ROOM,
        default=0.005,
        ge=0,
        le=10,
        description="Air time that passes between two exchanges.",
    )
    saturation_db: float | None = setting(
        IMPAIRED,
        UNMEASURED,
        default=None,
        ge=-20,
        le=60,
        description="The amplifier saturates this far above the power limit. Unset: it is linear.",
    )
    amplifier_smoothness: float = setting(
        IMPAIRED,
        *RAPP,
        default=2.0,
        ge=0.5,
        le=20,
        description="The p of its Rapp curve; a larger one has a sharper knee.",
    )
    am_pm_deg: float = setting(
        IMPAIRED,
        *RAPP,
        default=0.0,
        ge=-90,
        le=90,
        description="Its phase turn for an input at the saturation level.",
    )
    amplifier_file: Path | None = setting(
        IMPAIRED,
        resumable=True,
        default=None,
        description="An amplifier's measured input and output, in an .npz, HDF5 or MATLAB file.",
    )
    amplifier_name: str | None = setting(
        IMPAIRED,
        MEASURED,
        default=None,
        description="The arrays are NAME_in and NAME_out. Unset: input and output.",
    )
    filter_droop_db: float = setting(
        IMPAIRED,
        default=0.0,
        ge=0,
        le=12,
        description="Loss of a link's filters at the band's edge, 0.375 of the sample rate.",
    )
    filter_phase_deg: float = setting(
        IMPAIRED,
        default=0.0,
        ge=-45,
        le=45,
        description="Their phase lag at the upper edge, beyond that of a pure delay.",
    )
    leak_dbc: float | None = setting(
        IMPAIRED,
        default=None,
        ge=-150,
        le=-10,
        description="A transmitter's LO leak without attenuation, over a full-scale tone.",
    )
    leak_growth: float = setting(
        IMPAIRED,
        LEAKING,
        default=0.45,
        ge=0,
        le=1,
        description="Decibels that the leak gains on the signal for each one of attenuation.",
    )
    attenuation_db: float = setting(
        IMPAIRED,
        LEAKING,
        default=0.0,
        ge=0,
        le=90,
        description="The attenuation that sets the leak. The virtual lab takes each radio's own.",
    )
    antenna_noise_db: tuple[_AntennaDb, ...] = setting(
        default=(),
        max_length=256,
        description="Each receive antenna's noise over scene.noise_dbm, from antenna 0 on.",
    )
    antenna_gain_db: tuple[_AntennaDb, ...] = setting(
        default=(),
        max_length=256,
        description="Each receive antenna's gain, ahead of its noise, from antenna 0 on.",
    )
    interference: Interference = setting(
        default=Interference(), description="What others send in the band."
    )
    receiver: RadioImpairments = setting(
        IMPAIRED, default=RadioImpairments(), description="Values that differ at the base station."
    )
    devices: tuple[RadioImpairments, ...] = setting(
        IMPAIRED,
        default=(),
        max_length=256,
        description="Values that differ at each device, from device 0 on.",
    )

    @property
    def needs_sensing(self) -> bool:
        """Whether there is interference, unequal noise, an amplifier or an LO leak to deal with."""
        radios: list[Impairments | RadioImpairments] = [self, *self.devices] * self.enabled
        own = (x for one in radios for x in (one.saturation_db, one.amplifier_file, one.leak_dbc))
        troubled = any(value is not None for value in own)
        return troubled or self.interference.present or any(self.antenna_noise_db)

    @model_validator(mode="after")
    def _receiver_does_not_transmit(self) -> Self:
        for name in _OF_TRANSMITTERS:
            if getattr(self.receiver, name) is not None:
                raise ValueError(f"receiver.{name} is set, but only the devices transmit")
        return self
