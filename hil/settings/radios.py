"""Which radios make the IQ, and how they are driven."""

from typing import Literal

from ..declaring import Table, none_of, setting
from .scene import Scene
from .switches import (
    DRIFTING,
    HARDWARE,
)

_SOFTWARE_CARRIER_HZ = 2.4e9


class Radio(Table):
    """One radio, or some channels of it. Entries with the same address share the radio."""

    kind: Literal["pluto", "usrp"] = setting(resumable=True, description="Which driver to use.")
    address: str | None = setting(
        resumable=True,
        default=None,
        description="Such as ip:192.168.2.1 (Pluto), or addr=… or type=b200,serial=… (USRP).",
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
    model: Literal["B210", "B200mini", "N210", "X310"] | None = setting(
        resumable=True,
        default=None,
        description="Which USRP the virtual lab plays. A real one says what it is.",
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
    sensing: bool | None = setting(
        resumable=True,
        default=None,
        description="Measure interference and amplifiers. Unset: if they may be there.",
    )
    max_back_off_db: float = setting(
        none_of("radios.sensing", False),
        resumable=True,
        default=20.0,
        ge=0,
        le=20,
        description="The most by which a device whose amplifier compresses is turned down.",
    )
    max_pilot_factor: int = setting(
        resumable=True,
        default=64,
        ge=1,
        le=256,
        description="On a weak link, pilots grow up to this many times their length.",
    )
    lead_s: float = setting(
        HARDWARE,
        resumable=True,
        default=0.02,
        gt=0,
        le=10,
        description="Time that this computer gets to hand a burst to a radio.",
    )
    buffer_s: float = setting(
        HARDWARE,
        resumable=True,
        default=0.004,
        ge=0.001,
        le=0.25,
        description="Length of a Pluto's buffers; raise it on underflows.",
    )
    lockstep: bool = setting(
        HARDWARE,
        resumable=True,
        default=False,
        description="Streams pause between exchanges. Only the virtual lab can wait so.",
    )
    receiver: Radio | None = setting(
        HARDWARE, resumable=True, default=None, description="The base station's radio."
    )
    devices: tuple[Radio, ...] = setting(
        HARDWARE,
        resumable=True,
        default=(),
        max_length=256,
        description="Each device's radio; sequential mode uses the first.",
    )

    @property
    def carrier_hz(self) -> float:
        """The carrier frequency in force."""
        return _SOFTWARE_CARRIER_HZ if self.frequency_hz is None else self.frequency_hz

    def transmitters(self, scene: Scene) -> int:
        """Return how many transmitters play the scene's devices."""
        return 1 if self.mode == "sequential" else scene.devices
