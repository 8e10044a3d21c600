"""Checks of the radio libraries and of each configured radio. None of them transmits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from .frontend import RadioError
from .radios.plan import Unit, block_samples, plan_units
from .radios.pluto import load_libiio
from .radios.pumps import Pace
from .radios.rig import connect
from .radios.usrp import Usrp, load_uhd
from .settings import Radios, Scene, SettingsError


@dataclass(frozen=True)
class Check:
    """One check. The `detail` of a failure says how to fix it.

    Attributes:
        status: "absent" is for a library that is missing but that these settings do not need.
    """

    name: str
    status: Literal["ok", "absent", "failed"]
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


def _radio(unit: Unit, radios: Radios) -> str:
    driver = connect(unit, radios, Pace(block_samples(radios), radios.lockstep))
    facts = driver.describe()
    found = [f"{facts['model']} at {unit.address}"]
    if facts.get("firmware"):
        found.append(f"firmware {facts['firmware']}")
    if isinstance(driver, Usrp) and unit.reference != "internal":
        driver.wait_for_pulse()
        found.append(f"locked to the {unit.reference} 10 MHz and PPS")
    return ", ".join(found)


def diagnose(scene: Scene, radios: Radios) -> Iterator[Check]:
    """Check libiio and UHD, and then each radio at its configured address."""
    hardware = radios.front_end == "hardware"
    used = [*radios.devices[: radios.transmitters(scene)], radios.receiver] if hardware else []
    real = {r.kind for r in used if r and not (r.address or "").startswith("virtual=")}
    yield _try("libiio", _libiio, needed="pluto" in real)
    yield _try("UHD", _uhd, needed="usrp" in real)
    if not hardware:
        return
    try:
        units = plan_units(scene, radios)
    except SettingsError as error:
        yield Check("radios", "failed", str(error))
        return
    for unit in units:
        yield _try(", ".join(port.name for port in unit.ports), partial(_radio, unit, radios))
