"""Finding a radio without searching the network."""

import re
from contextlib import suppress
from pathlib import Path

USB_DEVICES = Path("/sys/bus/usb/devices")

_USB_FAMILIES = ("b200", "b100", "usrp1")
_FOUND_BY = {"x300": "resource", "usrp2": "addr"}  # The other network families take mgmt_addr.


def usb_place(serial: str | None) -> tuple[int, int] | None:
    """Return the bus and number of the USB device with that serial, from the list Linux keeps."""
    for path in USB_DEVICES.glob("*/serial") if serial else ():
        with suppress(OSError, ValueError):
            if path.read_text().strip() == serial:
                bus, number = (int(path.with_name(n).read_text()) for n in ("busnum", "devnum"))
                return bus, number
    return None


def present_address(address: str, serial: str | None) -> str:
    """Return where the Pluto that had this address is now. Replugging changes a `usb:` one."""
    if address.startswith("usb:") and (place := usb_place(serial)):
        return re.sub(r"\d+\.\d+", "{}.{}".format(*place), address, count=1)
    return address


def _keys(address: str) -> dict[str, str]:
    """Return UHD's arguments, without their motherboards' numbers. `virtual` is not one."""
    pairs = (part.partition("=") for part in address.split(","))
    keys = {key.strip().rstrip("0123456789"): value.strip() for key, _, value in pairs}
    return {key: value for key, value in keys.items() if key != "virtual"}


def broadcasts(address: str) -> bool:
    """Tell whether UHD asks every network interface for this USRP.

    >>> [broadcasts(one) for one in ("serial=31C", "type=x300,serial=31C", "mgmt_addr=192.0.2.1")]
    [True, True, True]
    >>> [broadcasts(one) for one in ("type=b200, serial=31C", "addr0=192.0.2.1,addr1=192.0.2.2")]
    [False, False]
    """
    keys = _keys(address)
    if not keys or "addr" in keys or (family := keys.get("type")) in _USB_FAMILIES:
        return False
    return family is None or _FOUND_BY.get(family, "mgmt_addr") not in keys


def quiet_address(address: str) -> str | None:
    """Return the address with the `type` under which it needs no broadcast, if one may fit.

    >>> quiet_address("serial=31C"), quiet_address("resource=RIO0"), quiet_address("addr=192.0.2.1")
    ('serial=31C,type=b200', 'resource=RIO0,type=x300', None)
    """
    keys = _keys(address)
    if not broadcasts(address) or keys.keys() & {"type", "mgmt_addr"}:
        return None
    return f"{address},type={'x300' if 'resource' in keys else 'b200'}"
