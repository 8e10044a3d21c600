"""What a rig has learnt about its radios, which outlives each connection to one of them."""

import logging
from dataclasses import dataclass, field

_log = logging.getLogger(__name__)


def nominal_hz(correction_hz: int) -> int:
    """Return the reference that a Pluto's `xo_correction` is a correction of.

    >>> nominal_hz(40_000_159), nominal_hz(19_199_980)
    (40000000, 19200000)
    """
    return round(correction_hz, -4)


@dataclass
class Roster:
    """Each driver writes here when it connects. The keys are the configured addresses.

    Attributes:
        shared: The radios are said to have one reference.
        usrps: The rig has a USRP, which takes its reference to be exact.
        serials: Each Pluto's serial number.
        corrections: Each Pluto's `xo_correction`, as it was first found.
        found_quietly: The USRPs that were found by adding a `type`, and so without a broadcast.
        without_pps: The USRPs that cannot take PPS beside their 10 MHz.
    """

    shared: bool = False
    usrps: bool = False
    serials: dict[str, str] = field(default_factory=dict)
    corrections: dict[str, int] = field(default_factory=dict)
    found_quietly: set[str] = field(default_factory=set)
    without_pps: set[str] = field(default_factory=set)
    _said: set[str] = field(default_factory=set)

    def say(self, message: str) -> None:
        """Warn, unless this rig has done so already."""
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s", message)

    def discord(self) -> str | None:
        """Describe the corrections if they pull radios on one reference apart."""
        ratios = {hertz / nominal_hz(hertz) for hertz in self.corrections.values()}
        if not self.shared or len(ratios | ({1.0} if self.usrps else set())) < 2:
            return None
        found = ", ".join(f"{hertz} at {address}" for address, hertz in self.corrections.items())
        nominal = nominal_hz(next(iter(self.corrections.values())))
        return (
            f"The Plutos' xo_correction ({found}) puts the carriers apart on a shared reference. "
            f"A run sets each to its reference's round value, such as {nominal}, until the radio "
            f"restarts. To keep that, run on each: fw_setenv xo_correction {nominal}"
        )
