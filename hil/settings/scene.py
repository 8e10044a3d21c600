"""Who is where, and how the signal fades between them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..declaring import Table, none_of, one_of, setting
from .switches import (
    DRAWN,
    MODELLED,
    ROOM,
    SIMULATED,
    WITH_RIS,
)

_Coordinate = Annotated[float, Field(ge=-1e5, le=1e5)]
_Point = tuple[_Coordinate, _Coordinate, _Coordinate]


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

    devices: int = setting(default=3, ge=1, le=256, description="Number of devices, K.")
    rx_antennas: int = setting(
        default=16, ge=1, le=256, description="Antennas at the base station, N_r."
    )
    tx_antennas: int = setting(default=2, ge=1, le=16, description="Antennas at each device, N_t.")
    side_m: float = setting(
        SIMULATED,
        MODELLED,
        one_of("scene.positions_m", None) | none_of("scene.moves", ()),
        default=100.0,
        gt=0,
        le=1e5,
        description="Side of the square of devices under the base station.",
    )
    base_station_m: _Point = setting(
        SIMULATED, MODELLED, default=(0.0, 0.0, 25.0), description="The base station's x, y, z."
    )
    ris_m: _Point = setting(
        SIMULATED, MODELLED, WITH_RIS, default=(20.0, 20.0, 20.0), description="The RIS's x, y, z."
    )
    positions_m: tuple[_Point, ...] | None = setting(
        SIMULATED,
        MODELLED,
        default=None,
        description="Each device's x, y, z, in place of a draw from the seed.",
    )
    loss_at_1_m_db: float = setting(
        SIMULATED, MODELLED, default=30.0, ge=0, le=150, description="Path loss at one metre."
    )
    direct_exponent: float = setting(
        SIMULATED,
        MODELLED,
        default=3.2,
        ge=0,
        le=8,
        description="Path-loss exponent from a device to the base station.",
    )
    device_ris_exponent: float = setting(
        SIMULATED,
        MODELLED,
        WITH_RIS,
        default=2.6,
        ge=0,
        le=8,
        description="Path-loss exponent from a device to the RIS.",
    )
    ris_base_exponent: float = setting(
        SIMULATED,
        MODELLED,
        WITH_RIS,
        default=2.2,
        ge=0,
        le=8,
        description="Path-loss exponent from the RIS to the base station.",
    )
    direct_fading: Literal["rician", "rayleigh"] = setting(
        SIMULATED,
        MODELLED,
        DRAWN,
        default="rician",
        description="Fading of the direct path; rayleigh has no line of sight.",
    )
    direct_rician_factor: float = setting(
        SIMULATED,
        MODELLED,
        DRAWN,
        one_of("scene.direct_fading", "rician"),
        default=2.0,
        ge=0,
        le=1e9,
        description="Line-of-sight over scattered power on the direct path.",
    )
    device_ris_rician_factor: float = setting(
        SIMULATED,
        MODELLED,
        WITH_RIS,
        default=10.0,
        ge=0,
        le=1e9,
        description="The same ratio from a device to the RIS.",
    )
    ris_base_rician_factor: float = setting(
        SIMULATED,
        MODELLED,
        WITH_RIS,
        default=10.0,
        ge=0,
        le=1e9,
        description="The same ratio from the RIS to the base station.",
    )
    blockage_db: float = setting(
        SIMULATED,
        MODELLED,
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
        MODELLED,
        default=None,
        ge=-60,
        le=100,
        description="Sets each device's path loss to give its unblocked direct path this SNR.",
    )
    direct_file: Path | None = setting(
        SIMULATED,
        MODELLED,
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
        MODELLED,
        ROOM,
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
    true_panel_file: Path | None = setting(
        SIMULATED,
        WITH_RIS,
        resumable=True,
        default=None,
        description="A panel file with the states and dead elements that are really on the air.",
    )
    moves: tuple[Move, ...] = setting(
        SIMULATED,
        MODELLED,
        ROOM,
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
