"""Who else is on the air."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..declaring import Table, setting
from .switches import NEIGHBOUR, PACKETS, RECORDING, TONE

_Duration = Annotated[float, Field(ge=2e-5, le=0.02)]


class Interference(Table):
    """Other users of the band. Levels are in dB above one antenna's thermal noise, at each."""

    packet_duty: float = setting(
        default=0.0,
        ge=0,
        le=10,
        description="Mean number of packets on the air; well above 1, the band is always busy.",
    )
    packet_db: float = setting(
        PACKETS, default=35.0, ge=-30, le=120, description="A packet's level over the noise."
    )
    packet_s: tuple[_Duration, _Duration] = setting(
        PACKETS, default=(1e-4, 9e-4), description="The shortest packet and the longest."
    )
    packet_kind: Literal["wideband", "narrowband", "constant-envelope", "mixed"] = setting(
        PACKETS,
        default="wideband",
        description="Gaussian over the band or a tenth of it, GFSK, or any of the three.",
    )
    tone_db: float | None = setting(
        default=None, ge=-30, le=120, description="A tone's level over the noise."
    )
    tone_hz: float | None = setting(
        TONE,
        default=None,
        ge=-3.1e7,
        le=3.1e7,
        description="Its offset from the receiver's carrier. Unset: drawn inside the band.",
    )
    tone_wander_hz: float = setting(
        TONE, default=0.0, ge=0, le=1e5, description="RMS of its frequency's slow wander."
    )
    neighbour_db: float | None = setting(
        default=None,
        ge=-30,
        le=120,
        description="A steady Gaussian emitter's level over the noise.",
    )
    neighbour_bandwidth: float = setting(
        NEIGHBOUR, default=1.0, ge=0.001, le=1, description="Its share of the sample rate."
    )
    file: Path | None = setting(
        resumable=True,
        default=None,
        description="A SigMF recording that is played in a loop, from one direction.",
    )
    file_db: float = setting(
        RECORDING,
        default=20.0,
        ge=-30,
        le=120,
        description="The recording's mean level over the noise, silences included.",
    )

    @model_validator(mode="after")
    def _shortest_packet_first(self) -> Self:
        if self.packet_s[0] > self.packet_s[1]:
            raise ValueError(f"packet_s is {list(self.packet_s)}, but the shortest must come first")
        return self

    @property
    def present(self) -> bool:
        """Whether any interferer is on."""
        steady = (self.tone_db, self.neighbour_db, self.file)
        return self.packet_duty > 0 or any(one is not None for one in steady)
