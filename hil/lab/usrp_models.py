"""The rules of each USRP that the lab can be, as UHD's source and the FPGAs' have them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

Span: TypeAlias = tuple[float, float, float]  # Lowest, highest, step.

_CODEC_CLOCK_HZ = 61.44e6


def ad9361_lo(hertz: float) -> float:
    """Return the nearest LO of a 6 to 12 GHz synthesiser with an 80 MHz reference, divided down.

    >>> [round(abs(ad9361_lo(hertz) - hertz), 2) for hertz in (2.4e9, 2.45e9, 3.5e9)]
    [0.0, 1.19, 2.38]
    """
    divider = 2.0 ** max(1, math.ceil(math.log2(6e9 / hertz)))
    return _fractional(hertz * divider, 80e6, 8_388_593) / divider


def _fractional(hertz: float, reference_hz: float, modulus: int = 4095) -> float:
    whole, part = divmod(hertz / reference_hz, 1)
    return reference_hz * (whole + round(part * modulus) / modulus)


@dataclass(frozen=True)
class UsrpModel:
    """One motherboard with its usual front ends.

    Attributes:
        name: What `get_mboard_name` says.
        family: UHD's `type=`. All but b200 are on the network, and can share an address.
        clock_hz: The master clock, which is divided down to a rate; None if it follows the rate.
        lo: The LO that is made when a frequency is asked for. The DSP makes up the difference.
        nominal_db: The gains at which it sends the scene's power, and hears its full scale.
        tail: Samples that stay in the transmit filters when a burst ends.
        warm_up_s: The time that the amplifier takes to come on. UHD gives none, so it is a guess.
        stale_latch: The PPS edge that sets the time is itself stamped with the old time.
        one_connector: It takes 10 MHz or PPS, but not both.
        even_chains: It refuses two channels one way with one the other.
    """

    name: str
    family: str
    channels: int
    clock_hz: float | None
    carriers_hz: tuple[float, float]
    lo: Callable[[float], float]
    tx_gains_db: Span
    rx_gains_db: Span
    nominal_db: tuple[float, float]
    tail: int = 0
    warm_up_s: float = 2e-5
    stale_latch: bool = False
    one_connector: bool = False
    even_chains: bool = False

    def master_clock_hz(self, rate_hz: float, channels: int = 1) -> float:
        """Return the clock that the DSP runs on at that sample rate."""
        if self.clock_hz:
            return self.clock_hz
        fastest_hz = _CODEC_CLOCK_HZ / min(channels, 2)
        if rate_hz > fastest_hz:
            raise ValueError(f"the master clock cannot pass {fastest_hz / 1e6:g} MHz")
        return rate_hz * 2.0 ** int(math.log2(fastest_hz / rate_hz))

    def rate_hz(self, asked_hz: float) -> float:
        """Return the nearest sample rate. Above 128 a divider is even, and above 256 twice so."""
        clock_hz = self.master_clock_hz(asked_hz)
        divider = clock_hz / asked_hz
        step = 1 if divider <= 128 else 2 if divider <= 256 else 4
        most = 1024 if self.family == "x300" else 512
        return clock_hz / min(max(step * round(divider / step), 1), most)

    def without_quirks(self) -> "UsrpModel":
        """Return a radio with these ranges that does exactly as it is told."""
        rules = {"stale_latch": False, "one_connector": False, "even_chains": False}
        return replace(self, lo=float, tail=0, warm_up_s=0.0, **rules)  # type: ignore[arg-type]


_B210 = UsrpModel(
    name="B210",
    family="b200",
    channels=2,
    clock_hz=None,
    carriers_hz=(7e7, 6e9),
    lo=ad9361_lo,
    tx_gains_db=(0.0, 89.75, 0.25),
    rx_gains_db=(0.0, 76.0, 1.0),
    nominal_db=(60.0, 38.0),
    tail=17,
    even_chains=True,
)
_X310 = UsrpModel(  # With two UBX boards.
    name="X310",
    family="x300",
    channels=2,
    clock_hz=200e6,
    carriers_hz=(1e7, 6e9),
    lo=lambda hertz: _fractional(hertz, 50e6),
    tx_gains_db=(0.0, 31.5, 0.5),
    rx_gains_db=(0.0, 31.5, 0.5),
    nominal_db=(20.0, 16.0),
)
_MODELS = {
    "B210": _B210,
    "B200mini": replace(_B210, name="B200mini", channels=1, one_connector=True),
    "X310": _X310,
    "N210": replace(  # With an SBX board.
        _X310,
        name="N210r4",
        family="usrp2",
        channels=1,
        clock_hz=100e6,
        carriers_hz=(4e8, 4.4e9),
        lo=lambda hertz: _fractional(hertz, 25e6),
        stale_latch=True,
    ),
}


def usrp_model(name: str | None, channels: int = 1) -> UsrpModel:
    """Return that model. Without a name it is a B210, with more channels if more are needed."""
    if name is None and channels > _B210.channels:
        return replace(_B210, name="Virtual USRP", channels=channels, even_chains=False)
    return _MODELS[name or "B210"]
