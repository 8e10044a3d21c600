"""Finding a crowd's transmitters in a few exchanges, where a beacon from each would take long."""

from collections.abc import Sequence

from ...dsp.sync import multiuser
from ...dsp.sync import offsets as sync
from ...hil.settings import Radios
from .exchange import Exchanger
from .frames import FEW

_FEWEST = 3  # Beacons from fewer take no longer, and show each one's frequency too.


def call_roll(air: Exchanger, radios: Radios, devices: Sequence[int]) -> dict[int, sync.Clock]:
    """Return the clocks of the devices that are found at once. The rest need their beacons.

    Those that were found fall silent for the next call, so that weaker ones can be heard.
    """
    clocks: dict[int, sync.Clock] = {}
    if radios.mode != "shared-reference" or len(devices) <= FEW:
        return clocks
    carrier = radios.carrier_hz / radios.sample_rate_hz
    while len(missing := [device for device in devices if device not in clocks]) >= _FEWEST:
        iq, now, margin = air.signatures(missing, level=not clocks)
        if not (found := multiuser.find_signatures(iq, missing)):
            break
        clocks |= {k: sync.Clock(now + lag, lag - margin, 0.0, carrier) for k, lag in found.items()}
    return clocks
