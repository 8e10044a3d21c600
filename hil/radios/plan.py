"""From settings to a list of physical radios, checked before any of them is touched."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ..frontend import Rig
from ..settings import Radio, Radios, Scene, SettingsError
from .roster import Roster

KERNEL_BUFFERS = 4
"""How many buffers a Pluto queues in each direction."""

HOST_DELAY_S = 0.005
"""How well the time of a USRP is known when it is read over its cable."""

Part: TypeAlias = int | Literal["receiver"] | None
"""The radio that one computer drives: a device's, by number, or the receiver. None for all."""

_FILTER_DELAY = 256  # Samples that the transmit and receive filters may add between them.
_DRIFT_S = 50e-6 * 20  # Two crystals at opposite ends of 25 ppm, over a 20 s attempt.

# Each of these names one radio. With anything less, the library takes the first that it finds.
_ADDRESSES = {
    "pluto": (r"ip:[\w\[][^\s]*|usb:\d+\.\d+(\.\d+)?|serial:\S+|local:", "ip:192.168.2.1"),
    "usrp": (
        r"(.*,\s*)?(serial|addr\d*|mgmt_addr|name|resource|virtual)=[^\s,].*",
        "serial=31C9237",
    ),
}
_VIRTUAL = r"(ip:|virtual=)127\.0\.0\.1:\d+(,.*)?"


@dataclass(frozen=True)
class Port:
    """The channels of one radio that serve one device, or the base station.

    Attributes:
        name: Its place in the configuration, for messages.
        transmitter: Its number, or None for the receiver.
    """

    name: str
    radio: Radio
    channels: tuple[int, ...]
    transmitter: int | None


@dataclass(frozen=True)
class Unit:
    """One physical radio, and the ports that it serves.

    Attributes:
        reference: Where a USRP takes its clock and time from.
        roster: What is known of the whole rig, shared by its units.
    """

    kind: str
    address: str
    reference: str
    ports: tuple[Port, ...]
    roster: Roster = field(default_factory=Roster, compare=False, repr=False)

    @property
    def label(self) -> str:
        """How messages name this radio."""
        return f"{self.ports[0].name} ({self.address})"

    @property
    def senders(self) -> tuple[Port, ...]:
        """Its transmitting ports."""
        return tuple(port for port in self.ports if port.transmitter is not None)

    @property
    def listener(self) -> Port | None:
        """Its receiving port, if it is the base station's radio."""
        return next((port for port in self.ports if port.transmitter is None), None)

    @property
    def tx_channels(self) -> list[int]:
        """Its transmit channels in use, in rising order."""
        return sorted(channel for port in self.senders for channel in port.channels)

    @property
    def time_base(self) -> str | None:
        """A name that radios with one sample count share; None if it has no timestamps."""
        if self.kind == "pluto":
            return None
        return self.reference if self.pulsed else self.address

    @property
    def pulsed(self) -> bool:
        """Whether a USRP takes its time from PPS. Only once connected is one known not to."""
        return self.reference != "internal" and self.address not in self.roster.without_pps


def block_samples(radios: Radios) -> int:
    """Return the length of a Pluto's buffers."""
    return 64 * math.ceil(radios.buffer_s * radios.sample_rate_hz / 64)


def _own_entry(radios: Radios, number: int) -> int:
    """Return the place of a device's radio in its own file, which may list that one alone."""
    place = 0 if len(radios.devices) == 1 else number
    if place >= len(radios.devices):
        raise SettingsError(
            f"radios.devices lists {len(radios.devices)} radios, so none is device {number}'s. "
            "List its radio alone, or one for each device."
        )
    address = radios.devices[place].address
    if (
        address
        and [one and one.address for one in (*radios.devices, radios.receiver)].count(address) > 1
    ):
        raise SettingsError(
            f"radios.devices[{place}] shares {address}, but a device on its own computer needs a "
            "radio to itself."
        )
    return place


def ports_of(scene: Scene, radios: Radios, part: Part = None) -> list[Port]:
    """Return each transmitter's port and, last, the receiver's; or only that of one part."""
    count = radios.transmitters(scene) if part is None else 0
    if radios.receiver is None and not isinstance(part, int):
        raise SettingsError("radios.receiver is missing. Give the base station's radio.")
    if len(radios.devices) < count:
        raise SettingsError(
            f"radios.devices lists {len(radios.devices)} radios, but {count} must transmit. "
            'Add radios, lower scene.devices, or give one and set radios.mode = "sequential".'
        )

    def port(name: str, radio: Radio, antennas: int, transmitter: int | None) -> Port:
        channels = tuple(range(radio.first_channel, radio.first_channel + antennas))
        if radio.kind == "pluto" and channels[-1] > 1:
            key = "rx_antennas" if transmitter is None else "tx_antennas"
            raise SettingsError(
                f"{name} needs channels up to {channels[-1]}, as scene.{key} is {antennas}, "
                "but a Pluto has at most channels 0 and 1."
            )
        if radio.kind == "pluto" and (radio.antenna or radio.subdevice or radio.reference):
            raise SettingsError(f"{name}: antenna, subdevice and reference are for USRPs only.")
        if radio.kind == "pluto" and radio.model:
            raise SettingsError(f"{name}: model is for USRPs only.")
        return Port(name, radio, channels, transmitter)

    if isinstance(part, int):
        k = _own_entry(radios, part)
        return [port(f"radios.devices[{k}]", radios.devices[k], scene.tx_antennas, part)]
    assert radios.receiver is not None
    ports = [
        *(
            port(f"radios.devices[{k}]", radios.devices[k], scene.tx_antennas, k)
            for k in range(count)
        ),
        port("radios.receiver", radios.receiver, scene.rx_antennas, None),
    ]
    first: dict[str, Port] = {}
    for one in ports:
        other = first.setdefault(one.radio.address or one.name, one)
        if other.radio.model != one.radio.model:
            raise SettingsError(f"{other.name} and {one.name} are one radio, but differ in model.")
    return ports


def _address(port: Port, lockstep: bool) -> str:
    pattern, example = _ADDRESSES[port.radio.kind]
    address = (port.radio.address or "").strip()
    if not address:
        raise SettingsError(
            f'{port.name}.address is missing. Give one such as "{example}", '
            "or try the rig without radios: airfl virtual-lab --write-config lab.toml"
        )
    if not re.fullmatch(pattern, address):
        raise SettingsError(
            f'{port.name}.address is "{address}", which does not name one radio. '
            f'Give one such as "{example}".'
        )
    if lockstep and not is_virtual(address):
        raise SettingsError(
            f"radios.lockstep is for the virtual lab, and {port.name} ({address}) cannot wait "
            "between exchanges. Remove that setting."
        )
    return address


def is_virtual(address: str) -> bool:
    """Tell whether the address has the form that the virtual lab hands out."""
    return re.fullmatch(_VIRTUAL, address) is not None


def _unit(address: str, ports: list[Port], radios: Radios, roster: Roster) -> Unit:
    default = "external" if radios.mode == "shared-reference" else "internal"
    references: set[str] = {port.radio.reference for port in ports if port.radio.reference}
    names = " and ".join(port.name for port in ports)
    if len(references) > 1:
        raise SettingsError(f"{names} are one radio, {address}, but differ in reference.")
    unit = Unit(ports[0].radio.kind, address, next(iter(references), default), tuple(ports), roster)
    if len(set(unit.tx_channels)) < len(unit.tx_channels):
        raise SettingsError(
            f"{names} transmit on the same channel of {address}. "
            "Give each device its own address or first_channel."
        )
    return unit


def plan_units(scene: Scene, radios: Radios, part: Part = None) -> list[Unit]:
    """Return the radios to open. Nothing may transmit without an address, frequency and gain."""
    grouped: dict[str, list[Port]] = {}
    for port in ports_of(scene, radios, part):
        grouped.setdefault(_address(port, radios.lockstep), []).append(port)
        if port.transmitter is not None and port.radio.gain_db is None:
            raise SettingsError(
                f"{port.name}.gain_db is missing. Nothing transmits without an explicit gain; "
                "start low, such as -40 on a Pluto or 10 on a USRP."
            )
    if radios.frequency_hz is None:
        raise SettingsError(
            "radios.frequency_hz is missing. Nothing transmits without an explicit frequency; "
            "choose one that you may use."
        )
    usrps = any(ports[0].radio.kind == "usrp" for ports in grouped.values())
    # Another computer's radio cannot be asked for its correction, so each takes the exact value.
    roster = Roster(radios.mode == "shared-reference", usrps or part is not None)
    return [_unit(address, ports, radios, roster) for address, ports in grouped.items()]


def rig_of(units: list[Unit], radios: Radios) -> Rig:
    """Bound how far apart the streams' counts can be once each has been set to 0.

    For one part of a rig, this is that part's share of the bound.
    """

    def doubt(unit: Unit) -> float:
        if unit.kind == "pluto":  # The queue and one buffer in transit, from the middle.
            return (KERNEL_BUFFERS + 1) * block_samples(radios) / 2
        return HOST_DELAY_S * radios.sample_rate_hz

    receiver = next((unit for unit in units if unit.listener), None)
    if receiver is None:
        return Rig(1, math.ceil(doubt(units[0])), aligned=False)
    gaps = (
        0
        if unit.time_base and unit.time_base == receiver.time_base
        else doubt(unit) + doubt(receiver)
        for unit in units
        if unit.senders
    )
    apart = max(gaps, default=doubt(receiver))
    if apart and radios.mode != "shared-reference":
        apart += _DRIFT_S * radios.sample_rate_hz
    transmitters = sum(len(unit.senders) for unit in units)
    return Rig(transmitters, _FILTER_DELAY + math.ceil(apart), aligned=False)
