"""Checks of the radio libraries and of each configured radio. None of them transmits."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from .frontend import RadioError
from .radios.finding import usb_place
from .radios.plan import Part, Unit, block_samples, plan_units
from .radios.pluto import load_libiio
from .radios.pumps import Pace
from .radios.rig import connect
from .radios.usrp import Usrp, load_uhd
from .settings import Radios, Scene, SettingsError

_USB_BYTES_PER_S = 17e6  # The least that one Pluto is reported to reach, alone on a USB 2 bus.


@dataclass(frozen=True)
class Check:
    """One check. The `detail` of a failure says how to fix it.

    Attributes:
        status: "absent" is for a library that is missing but that these settings do not need.
            "warning" is for what may cost a run something, or what a run changes on a radio.
    """

    name: str
    status: Literal["ok", "absent", "warning", "failed"]
    detail: str


def _try(name: str, check: Callable[[], str], needed: bool = True) -> Check:
    try:
        return Check(name, "ok", check())
    except (RadioError, SettingsError) as error:
        return Check(name, "failed" if needed else "absent", str(error))


def _libiio() -> str:
    iio, adi = load_libiio()
    return f"{iio.version[0]}.{iio.version[1]}, with pyadi-iio {adi.__version__}"


def _uhd() -> str:
    return str(getattr(load_uhd(), "__version__", "installed"))


def _radio(unit: Unit, radios: Radios) -> Iterator[Check]:
    name, cautions = ", ".join(port.name for port in unit.ports), dict[str, str]()

    def examine() -> str:
        driver = connect(unit, radios, Pace(block_samples(radios), radios.lockstep))
        cautions.update(driver.cautions)
        facts = driver.describe()
        found = [f"{facts['model']} at {unit.address}"]
        if facts.get("firmware"):
            found.append(f"firmware {facts['firmware']}")
        if isinstance(driver, Usrp) and unit.reference != "internal":
            if unit.pulsed:
                driver.wait_for_pulse()
            found.append(f"locked to the {unit.reference} 10 MHz" + " and PPS" * unit.pulsed)
        return ", ".join(found)

    yield _try(name, examine)
    if unit.address.startswith("usb:"):
        cautions["address"] = (
            f"{unit.address} changes whenever the radio is replugged or restarts. Give it a subnet "
            "of its own and an ip: address (docs/lab.md)."
        )
    for topic, caution in cautions.items():
        yield Check(f"{name} {topic}", "warning", caution)


def _usb_load(units: list[Unit], radios: Radios) -> Iterator[Check]:
    """A Pluto streams all through a round. Those whose bus is unknown are taken to share one."""
    channels = Counter[int | None]()
    for unit in units:
        if unit.kind == "pluto":
            place = usb_place(unit.roster.serials.get(unit.address))
            channels[place[0] if place else None] += sum(len(port.channels) for port in unit.ports)
    for bus, count in channels.most_common(1):
        if (load := 4 * count * radios.sample_rate_hz) > _USB_BYTES_PER_S:
            where = "one USB bus, if they share it" if bus is None else f"USB bus {bus}"
            yield Check(
                "USB load",
                "warning",
                f"The Plutos put {load / 1e6:.3g} MB/s on {where}, where one alone reaches 17 to "
                "25. If samples are lost, spread them over the computer's USB controllers, or "
                "lower radios.sample_rate_hz.",
            )


def diagnose(scene: Scene, radios: Radios, part: Part = None) -> Iterator[Check]:
    """Check libiio and UHD, and then each radio at its configured address."""
    hardware = radios.front_end == "hardware"
    used = [*radios.devices[: radios.transmitters(scene)], radios.receiver] if hardware else []
    if part is not None:
        used = used[-1:] if part == "receiver" else used[:-1][part : part + 1] or used[:1]
    real = {r.kind for r in used if r and not (r.address or "").startswith("virtual=")}
    yield _try("libiio", _libiio, needed="pluto" in real)
    yield _try("UHD", _uhd, needed="usrp" in real)
    if not hardware:
        return
    try:
        units = plan_units(scene, radios, part)
    except SettingsError as error:
        yield Check("radios", "failed", str(error))
        return
    for unit in units:
        yield from _radio(unit, radios)
    if discord := units[0].roster.discord():
        yield Check("xo_correction", "warning", discord)
    yield from _usb_load(units, radios)
