"""The settings of the scene, its impairments and the radios. Imports nothing but pydantic."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .declaring import Table, none_of, one_of, setting

_Coordinate = Annotated[float, Field(ge=-1e5, le=1e5)]
_Point = tuple[_Coordinate, _Coordinate, _Coordinate]
_SOFTWARE_CARRIER_HZ = 2.4e9

SIMULATED = one_of("radios.front_end", "software")
WITH_RIS = (
    none_of("ris.elements", 0) | none_of("ris.panel_file", None) | none_of("ris.endpoint", None)
)
_HARDWARE = one_of("radios.front_end", "hardware")
_IMPAIRED = one_of("impairments.enabled", True)
DRIFTING = _IMPAIRED | _HARDWARE
_LOCKED = one_of("radios.mode", "shared-reference")
_OWN_CRYSTALS = none_of("radios.mode", "shared-reference")
_MODELLED = one_of("scene.channel_file", None)
_DRAWN = one_of("scene.direct_file", None)
_ROOM = one_of("scene.fading", "room")


class SettingsError(ValueError):
    """The settings do not describe a scene or a rig that can be used."""

    exit_status = 2


class Move(Table):
    """A device or the panel is put in another place."""

    round: int = setting(ge=1, description="The first round in the new place.")
    what: Annotated[int, Field(ge=0)] | Literal["panel"] = setting(
        description='A device\'s number, or "panel".'
    )
    to_m: _Point | None = setting(
        default=None, description="The new x, y, z. Unset: a device's place is drawn again."
    )

    @model_validator(mode="after")
    def _panel_has_a_place(self) -> Self:
        if self.what == "panel" and self.to_m is None:
            raise ValueError("a move of the panel needs to_m, its new place")
        return self


class Scene(Table):
    """Who is where, and how the signal fades between them. The defaults are the paper's."""

    devices: int = setting(default=3, ge=1, le=32, description="Number of devices, K.")
    rx_antennas: int = setting(
        default=16, ge=1, le=256, description="Antennas at the base station, N_r."
    )
    tx_antennas: int = setting(default=2, ge=1, le=16, description="Antennas at each device, N_t.")
    side_m: float = setting(
        SIMULATED,
        _MODELLED,
        one_of("scene.positions_m", None) | none_of("scene.moves", ()),
        default=100.0,
        gt=0,
        le=1e5,
        description="Side of the square of devices under the base station.",
    )
    base_station_m: _Point = setting(
        SIMULATED, _MODELLED, default=(0.0, 0.0, 25.0), description="The base station's x, y, z."
    )
    ris_m: _Point = setting(
        SIMULATED, _MODELLED, WITH_RIS, default=(20.0, 20.0, 20.0), description="The RIS's x, y, z."
    )
    positions_m: tuple[_Point, ...] | None = setting(
        SIMULATED,
        _MODELLED,
        default=None,
        description="Each device's x, y, z, in place of a draw from the seed.",
    )
    loss_at_1_m_db: float = setting(
        SIMULATED, _MODELLED, default=30.0, ge=0, le=150, description="Path loss at one metre."
    )
    direct_exponent: float = setting(
        SIMULATED,
        _MODELLED,
        default=3.2,
        ge=0,
        le=8,
        description="Path-loss exponent from a device to the base station.",
    )
    device_ris_exponent: float = setting(
        SIMULATED,
        _MODELLED,
        WITH_RIS,
        default=2.6,
        ge=0,
        le=8,
        description="Path-loss exponent from a device to the RIS.",
    )
    ris_base_exponent: float = setting(
        SIMULATED,
        _MODELLED,
        WITH_RIS,
        default=2.2,
        ge=0,
        le=8,
        description="Path-loss exponent from the RIS to the base station.",
    )
    direct_fading: Literal["rician", "rayleigh"] = setting(
        SIMULATED,
        _MODELLED,
        _DRAWN,
        default="rician",
        description="Fading of the direct path; rayleigh has no line of sight.",
    )
    direct_rician_factor: float = setting(
        SIMULATED,
        _MODELLED,
        _DRAWN,
        one_of("scene.direct_fading", "rician"),
        default=2.0,
        ge=0,
        le=1e9,
        description="Line-of-sight over scattered power on the direct path.",
    )
    device_ris_rician_factor: float = setting(
        SIMULATED,
        _MODELLED,
        WITH_RIS,
        default=10.0,
        ge=0,
        le=1e9,
        description="The same ratio from a device to the RIS.",
    )
    ris_base_rician_factor: float = setting(
        SIMULATED,
        _MODELLED,
        WITH_RIS,
        default=10.0,
        ge=0,
        le=1e9,
        description="The same ratio from the RIS to the base station.",
    )
    blockage_db: float = setting(
        SIMULATED,
        _MODELLED,
        default=0.0,
        ge=0,
        le=120,
        description="Extra loss on the direct path.",
    )
    power_dbm: float = setting(
        SIMULATED, default=30.0, ge=-60, le=80, description="Each device's power limit."
    )
    noise_dbm: float = setting(
        SIMULATED, default=-80.0, ge=-180, le=30, description="Noise at each receive antenna."
    )
    snr_db: float | None = setting(
        SIMULATED,
        _MODELLED,
        default=None,
        ge=-60,
        le=100,
        description="Sets each device's path loss to give its unblocked direct path this SNR.",
    )
    direct_file: Path | None = setting(
        SIMULATED,
        _MODELLED,
        resumable=True,
        default=None,
        description="Measured direct channels: .npy, or .npz with H(time, [tone,] rx, tx).",
    )
    channel_file: Path | None = setting(
        SIMULATED,
        resumable=True,
        default=None,
        description="Your own H_d, H_r and G, unscaled, in an .npz, HDF5 or MATLAB file.",
    )
    fading: Literal["block", "room"] = setting(
        SIMULATED,
        default="block",
        description="Draw the fading afresh in each round, or keep one room that moves and echoes.",
    )
    pause_s: float = setting(
        SIMULATED,
        _MODELLED,
        _ROOM,
        default=0.5,
        ge=0,
        le=86400,
        description="Time between two rounds, in which the devices train and the room moves on.",
    )
    panel_write_s: float = setting(
        SIMULATED,
        WITH_RIS,
        default=0.0004,
        ge=0,
        le=10,
        description="Time that a pattern takes on the line to the panel, before it settles.",
    )
    panel_latency_s: float = setting(
        SIMULATED,
        WITH_RIS,
        default=0.002,
        ge=0,
        le=10,
        description="A command to play a codebook arrives a tenth of this late, up to all of it.",
    )
    panel_jitter_s: float = setting(
        SIMULATED,
        WITH_RIS,
        default=2e-5,
        ge=0,
        le=1,
        description="Mean time by which the controller's timer is late for a switch.",
    )
    moves: tuple[Move, ...] = setting(
        SIMULATED,
        _MODELLED,
        _ROOM,
        default=(),
        max_length=1000,
        description="A device or the panel is put in another place before a round.",
    )

    @model_validator(mode="after")
    def _moved_devices_exist(self) -> Self:
        for move in self.moves:
            if move.what != "panel" and move.what >= self.devices:
                raise ValueError(
                    f"moves names device {move.what}, but the {self.devices} devices are "
                    f"numbered 0 to {self.devices - 1}"
                )
        return self

    @model_validator(mode="after")
    def _one_position_each(self) -> Self:
        if self.positions_m is not None and len(self.positions_m) != self.devices:
            raise ValueError(
                f"positions_m has {len(self.positions_m)} entries for {self.devices} devices"
            )
        return self


class RadioImpairments(Table):
    """One radio's departures from the common impairments."""

    crystal_ppm: float | None = setting(
        _OWN_CRYSTALS,
        default=None,
        ge=-100,
        le=100,
        description="This crystal's exact, signed error.",
    )
    phase_walk_deg: float | None = setting(
        _OWN_CRYSTALS, default=None, ge=0, le=360, description="Its own phase walk."
    )
    phase_jitter_deg: float | None = setting(
        _LOCKED, default=None, ge=0, le=180, description="Its own jitter."
    )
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
        _MODELLED, default=None, ge=0, le=2e-6, description="This device's echoes."
    )
    doppler_hz: float | None = setting(
        _MODELLED, default=None, ge=0, le=100, description="This device's ageing."
    )
    lost_samples_per_s: float | None = setting(
        default=None, ge=0, le=1e4, description="Its own losses."
    )


class Impairments(Table):
    """What real radios do to the signal. Each impairment is switched off by 0 or false."""

    enabled: bool = setting(
        default=False,
        description="The master switch. A room echoes, moves and takes time without it.",
    )
    crystal_ppm: float = setting(
        _IMPAIRED,
        _OWN_CRYSTALS,
        default=25.0,
        ge=0,
        le=100,
        description="Crystal errors are drawn within this, either side of 0.",
    )
    phase_walk_deg: float = setting(
        _IMPAIRED,
        _OWN_CRYSTALS,
        default=2.5,
        ge=0,
        le=360,
        description="RMS change of a free-running link's phase in 17 ms.",
    )
    phase_jitter_deg: float = setting(
        _IMPAIRED,
        _LOCKED,
        default=1.0,
        ge=0,
        le=180,
        description="RMS of a link's phase on a shared reference.",
    )
    random_phase: bool = setting(
        _IMPAIRED, default=True, description="Each carrier starts at a random phase."
    )
    fractional_delay: bool = setting(
        _IMPAIRED, default=True, description="Streams start between whole samples."
    )
    late_start_s: float = setting(
        _IMPAIRED,
        default=0.01,
        ge=0,
        le=0.1,
        description="A stream starts late by a tenth of this, up to all of it.",
    )
    dc_offset: float = setting(
        _IMPAIRED,
        default=0.002,
        ge=0,
        le=0.5,
        description="DC offset and carrier leak, over the converter's range.",
    )
    iq_gain_db: float = setting(
        _IMPAIRED,
        default=0.1,
        ge=0,
        le=6,
        description="Gain of Q over I is drawn within this, either side of 0.",
    )
    iq_phase_deg: float = setting(
        _IMPAIRED,
        default=0.5,
        ge=0,
        le=45,
        description="Skew of Q is drawn within this, either side of 0.",
    )
    converter_bits: int = setting(
        _IMPAIRED, default=12, ge=0, le=24, description="Resolution of the DACs and ADCs."
    )
    clipping: bool = setting(
        _IMPAIRED, default=True, description="The converters clip at the ends of their range."
    )
    full_scale_dbm: float = setting(
        _IMPAIRED,
        default=-40.0,
        ge=-150,
        le=60,
        description="The tone that fills the ADC before its gain is set.",
    )
    delay_spread_s: float = setting(
        _IMPAIRED | _ROOM,
        _MODELLED,
        default=2e-8,
        ge=0,
        le=2e-6,
        description="RMS delay spread of the direct path; in a room, of what every link scatters.",
    )
    doppler_hz: float = setting(
        _IMPAIRED | _ROOM,
        _MODELLED,
        default=0.002,
        ge=0,
        le=100,
        description="Largest Doppler shift, which ages the channel.",
    )
    lost_samples_per_s: float = setting(
        _IMPAIRED,
        default=0.0,
        ge=0,
        le=1e4,
        description="Gaps in each radio's stream for each second of capture.",
    )
    turnaround_s: float = setting(
        _IMPAIRED | _ROOM,
        default=0.005,
        ge=0,
        le=10,
        description="Air time that passes between two exchanges.",
    )
    receiver: RadioImpairments = setting(
        _IMPAIRED, default=RadioImpairments(), description="Values that differ at the base station."
    )
    devices: tuple[RadioImpairments, ...] = setting(
        _IMPAIRED,
        default=(),
        max_length=32,
        description="Values that differ at each device, from device 0 on.",
    )


class Radio(Table):
    """One radio, or some channels of it. Entries with the same address share the radio."""

    kind: Literal["pluto", "usrp"] = setting(resumable=True, description="Which driver to use.")
    address: str | None = setting(
        resumable=True,
        default=None,
        description="Such as ip:192.168.2.1 or usb:1.4.5 (Pluto), or serial=31C9237 (USRP).",
    )
    gain_db: float | None = setting(
        resumable=True,
        default=None,
        ge=-90,
        le=100,
        description="The radio's gain setting; a transmitter must have one.",
    )
    first_channel: int = setting(
        resumable=True,
        default=0,
        ge=0,
        le=255,
        description="The radio's channel for antenna 0; the others follow it.",
    )
    antenna: str | None = setting(
        resumable=True, default=None, description="A USRP's port, such as TX/RX or RX2."
    )
    subdevice: str | None = setting(
        resumable=True, default=None, description="A USRP's subdevice list, such as A:A A:B."
    )
    reference: Literal["internal", "external", "gpsdo"] | None = setting(
        resumable=True,
        default=None,
        description="A USRP's 10 MHz and PPS; external by default on a shared reference.",
    )


class Radios(Table):
    """What makes the IQ, and how its clocks are related."""

    front_end: Literal["software", "hardware"] = setting(
        default="software", description="The software channel, or the radios listed here."
    )
    mode: Literal["shared-reference", "free-running", "sequential"] = setting(
        default="shared-reference",
        description="One clock for all, a crystal each, or one transmitter playing every device.",
    )
    sample_rate_hz: float = setting(
        default=1e6, ge=1e5, le=6.2e7, description="Complex samples a second."
    )
    frequency_hz: float | None = setting(
        DRIFTING,
        default=None,
        ge=1e6,
        le=1e11,
        description="The carrier: 2.4e9 in software; radios need it given.",
    )
    retries: int = setting(
        resumable=True,
        default=3,
        ge=0,
        le=100,
        description="Further attempts at a round that fails.",
    )
    lead_s: float = setting(
        _HARDWARE,
        resumable=True,
        default=0.02,
        gt=0,
        le=10,
        description="Time that this computer gets to hand a burst to a radio.",
    )
    buffer_s: float = setting(
        _HARDWARE,
        resumable=True,
        default=0.004,
        ge=0.001,
        le=0.25,
        description="Length of a Pluto's buffers; raise it on underflows.",
    )
    lockstep: bool = setting(
        _HARDWARE,
        resumable=True,
        default=False,
        description="Streams pause between exchanges. Only the virtual lab can wait so.",
    )
    receiver: Radio | None = setting(
        _HARDWARE, resumable=True, default=None, description="The base station's radio."
    )
    devices: tuple[Radio, ...] = setting(
        _HARDWARE,
        resumable=True,
        default=(),
        max_length=32,
        description="Each device's radio; sequential mode uses the first.",
    )

    @property
    def carrier_hz(self) -> float:
        """The carrier frequency in force."""
        return _SOFTWARE_CARRIER_HZ if self.frequency_hz is None else self.frequency_hz

    def transmitters(self, scene: Scene) -> int:
        """Return how many transmitters play the scene's devices."""
        return 1 if self.mode == "sequential" else scene.devices
