"""The ADALM-Pluto, through pyadi-iio."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..frontend import RadioError, StreamError
from ..settings import Radios, SettingsError
from .driver import require_near, require_within, talking_to
from .finding import present_address
from .plan import KERNEL_BUFFERS, Unit
from .pumps import ListenPump, Pace, SendPump
from .roster import nominal_hz

_MUTED_DB = -89.75
_FIRST_RX_GAIN_DB = 30.0
_RATES_HZ = (521e3, 61.44e6)  # Below 2.083 MS/s only with the FIR, which pyadi-iio loads.
_STATUS, _UNDERFLOW, _OVERFLOW = 0x80000088, 1, 4
_TRACKING = ("quadrature_tracking_en", "bb_dc_offset_tracking_en", "rf_dc_offset_tracking_en")
_TRACKING_S = 0.05  # Given to those loops after tuning. The chip's manual names no time.
_FIRST_TO_FLAG = 34  # Firmware v0.34.
_LO_CLEARANCE_HZ = 20e6


def load_libiio() -> tuple[Any, Any]:
    """Import `iio` and `adi`, which fail in three different ways without the right libiio."""
    try:
        import adi
        import iio
    except (ImportError, OSError, AttributeError) as error:
        raise RadioError(
            f"libiio cannot be loaded ({error}). Install libiio 0.x (on Debian or Ubuntu: "
            "sudo apt install libiio0) and its bindings: pip install 'pylibiio<1' pyadi-iio"
        ) from None
    return iio, adi


def dac_words(dac: ComplexArray) -> ComplexArray:
    """Round and clip to the top 12 bits of an int16, since `tx()` would truncate and wrap.

    >>> dac_words(np.array([0.0004 + 1.5j, -2 - 0.5j])).tolist()
    [(16+32752j), (-32768-16384j)]
    """
    parts = np.ascontiguousarray(dac, np.complex64).view(np.float32)
    return np.asarray(16 * np.clip(np.rint(2048 * parts), -2048, 2047)).view(np.complex64)


def _span(channel: Any, name: str) -> tuple[float, float]:
    """Read a range, which IIO writes as `[low step high]`."""
    low, _, high = channel.attrs[f"{name}_available"].value.strip("[] \n").split()
    return float(low), float(high)


def _reach(iio: Any, unit: Unit) -> Any:
    """Open the radio's context. On USB, follow its serial number once that is known."""
    on_usb, serials = unit.address.startswith("usb:"), unit.roster.serials
    address = present_address(unit.address, serials.get(unit.address))
    try:
        context = iio.Context(address)
    except OSError as error:
        hint = "A usb: address changes on replugging; an ip: one does not. " * on_usb
        raise StreamError(
            f"{unit.label} cannot be reached: {error.strerror or error}. {hint}Check the cable and "
            f"the address with: iio_info -u {address}"
        ) from None
    serial = context.attrs.get("hw_serial")
    if serial and serials.setdefault(unit.address, serial) != serial and on_usb:
        raise StreamError(f"{unit.label} is now another radio, {serial}. Use ip: addresses.")
    return context


class _Dma:
    def __init__(self, label: str, core: Any, bit: int, destroy: Callable[[], None]) -> None:
        self._label, self._core, self._bit, self.close = label, core, bit, destroy
        core.set_kernel_buffers_count(KERNEL_BUFFERS)

    def lost(self) -> bool:
        with talking_to(self._label):
            status = self._core.reg_read(_STATUS)
            if status & self._bit:
                self._core.reg_write(_STATUS, status)
        return bool(status & self._bit)


class Pluto:
    """A `RadioDriver` for a Pluto with one channel each way, or two in 2r2t mode."""

    def __init__(self, unit: Unit, radios: Radios, pace: Pace) -> None:
        self._unit, self._radios, self._pace = unit, radios, pace
        self.rx_gain_db = 0.0
        iio, adi = load_libiio()
        context = _reach(iio, unit)
        with talking_to(unit.label):
            self._phy, self._adc, self._dac = cores = [
                context.find_device(name)
                for name in ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
            ]
            if any(core is None for core in cores):
                raise SettingsError(f"{unit.label} has no AD936x, so it is not a Pluto.")
            self._channels = 2 if self._adc.find_channel("voltage2") else 1
            self._sdr = (adi.ad9361 if self._channels == 2 else adi.Pluto)(context)
            self._facts = {
                "kind": "pluto",
                "address": unit.address,
                "model": context.attrs.get("hw_model"),
                "serial": context.attrs.get("hw_serial"),
                "firmware": context.attrs.get("fw_version"),
                "library": "libiio {}.{}".format(*iio.version[:2]),
            }
            self._check()
            self._tdd = context.find_device("iio-axi-tdd-0")
            if "xo_correction" in self._phy.attrs:
                found_hz = int(self._phy.attrs["xo_correction"].value)
                saved_hz = unit.roster.corrections.setdefault(unit.address, found_hz)
                self._facts["saved_xo_correction"] = saved_hz
            self.cautions = self._cautions()

    def _left_on(self) -> dict[str, tuple[Any, str]]:
        """Return what is on in the FPGA, each with its attribute and the value that ends it."""
        found = {}
        for name, core in (("decimator", self._adc), ("interpolator", self._dac)):
            attributes = core.find_channel("voltage0", core is self._dac).attrs
            if rates := attributes.get("sampling_frequency_available"):
                full = max(map(int, re.findall(r"\d+", rates.value)))
                if int(attributes["sampling_frequency"].value) < full / 2:
                    found[name] = attributes["sampling_frequency"], str(full)
        if self._tdd is not None and int(self._tdd.attrs["enable"].value):
            found["TDD engine"] = self._tdd.attrs["enable"], "0"
        return found

    def _cautions(self) -> dict[str, str]:
        unit, firmware, found = self._unit, str(self._facts["firmware"]), {}
        version = re.match(r"v?0\.(\d\d)\b", firmware)
        if unit.senders and version and int(version[1]) < _FIRST_TO_FLAG:
            found["firmware"] = (
                f"{unit.label} has firmware {firmware}, which never flags an underflow, so a gap "
                f"in its stream may go unnoticed. Update it to v0.{_FIRST_TO_FLAG} or later."
            )
        if left_on := " and ".join(self._left_on()):
            found["FPGA"] = (
                f"Another program left the {left_on} on in the FPGA of {unit.label}. "
                "A run switches that off."
            )
        return found

    def _check(self) -> None:
        radios, label = self._radios, self._unit.label
        fix = "Choose a rate in that range."
        require_within("radios.sample_rate_hz", radios.sample_rate_hz, *_RATES_HZ, label, fix)
        for port in self._unit.ports:
            sending = port.transmitter is not None
            if port.channels[-1] >= self._channels:
                raise SettingsError(
                    f"{port.name} needs a second channel, but {self._unit.address} has one. Use "
                    "one antenna, or set a Rev C or D board to 2r2t mode (docs/lab.md)."
                )
            oscillator = self._phy.find_channel(f"altvoltage{int(sending)}", True)
            if "frequency_available" in oscillator.attrs:
                low, high = _span(oscillator, "frequency")
                fix = "Choose another frequency, or set the radio up as an AD9364 (docs/lab.md)."
                require_within("radios.frequency_hz", radios.carrier_hz, low, high, label, fix)
            if sending and port.radio.gain_db is not None:
                fix = "Its transmit gain is an attenuation; start at -40."
                key = f"{port.name}.gain_db"
                require_within(key, port.radio.gain_db, _MUTED_DB, 0, "a Pluto", fix)

    def _power(self, side: str, on: bool) -> None:
        oscillator = self._phy.find_channel(f"altvoltage{int(side == 'tx')}", True)
        if "powerdown" in oscillator.attrs:
            oscillator.attrs["powerdown"].value = str(int(not on))

    def _agree_on_reference(self) -> None:
        """A saved correction is that of the radio's own crystal, but holds on any reference."""
        roster = self._unit.roster
        if (saved_hz := roster.corrections.get(self._unit.address)) and (why := roster.discord()):
            roster.say(why)
            self._phy.attrs["xo_correction"].value = str(nominal_hz(saved_hz))
            self._facts["xo_correction"] = int(self._phy.attrs["xo_correction"].value)

    def _quieten_own_lo(self) -> None:
        """An idle transmit LO leaks into the receiver, however low its gain."""
        apart_hz = abs(self._sdr.tx_lo - self._radios.carrier_hz)
        if apart_hz < max(_LO_CLEARANCE_HZ, self._radios.sample_rate_hz):
            self._power("tx", False)
            self._unit.roster.say(
                f"{self._unit.label} would hear its own transmit LO, so that is powered down "
                "until the radio restarts."
            )

    def _calibrate_receiver(self) -> None:
        """Tuning calibrates nothing. Cancel the DC, and let the loops settle before they stop."""
        loops = [self._phy.find_channel("voltage0", False).attrs[name] for name in _TRACKING]
        for loop in loops:
            loop.value = "1"
        if "calib_mode" in self._phy.attrs:
            self._phy.attrs["calib_mode"].value = "rf_dc_offs"
        try:
            for _ in range(math.ceil(_TRACKING_S * self._radios.sample_rate_hz / self._pace.block)):
                self._sdr.rx()
        finally:
            self._sdr.rx_destroy_buffer()
        for loop in loops:  # They would change the channel within a capture.
            loop.value = "0"

    def _tune(self, side: str) -> None:
        """Tune once, and only if needed: a retune moves the phase and may send a calibration."""
        sdr, wanted = self._sdr, round(self._radios.carrier_hz)
        self._power(side, True)
        if abs(getattr(sdr, f"{side}_lo") - wanted) > 10:
            setattr(sdr, f"{side}_lo", wanted)
        found = self._facts["frequency_hz"] = getattr(sdr, f"{side}_lo")
        require_near("radios.frequency_hz", wanted, found, 10, self._unit.label)
        bandwidth = min(round(self._radios.sample_rate_hz), 20_000_000)
        if getattr(sdr, f"{side}_rf_bandwidth") != bandwidth:
            setattr(sdr, f"{side}_rf_bandwidth", bandwidth)

    def configure(self) -> None:
        unit, sdr, rate = self._unit, self._sdr, round(self._radios.sample_rate_hz)
        self.mute()
        with talking_to(unit.label):
            # The DDS gets the DAC back whenever the buffer goes, even if this process is killed.
            sdr.dds_scales = [0] * (4 * self._channels)
            for caution in self.cautions.values():
                unit.roster.say(caution)
            for attribute, off in self._left_on().values():
                attribute.value = off
            self._agree_on_reference()
            sdr.sample_rate = rate
            found = self._facts["sample_rate_hz"] = sdr.sample_rate
            require_near("radios.sample_rate_hz", rate, found, 2 + 1e-6 * rate, unit.label)
            if unit.senders:
                self._tune("tx")
                # Chosen once, before any buffer: narrowing it later leaves scan channels on.
                sdr.tx_enabled_channels = unit.tx_channels
                sdr.tx_cyclic_buffer = False
            if port := unit.listener:
                self._tune("rx")
                sdr.rx_enabled_channels = list(port.channels)
                sdr.rx_buffer_size = self._pace.block
                for channel in port.channels:  # In any other mode a gain is silently ignored.
                    setattr(sdr, f"gain_control_mode_chan{channel}", "manual")
                first = self._phy.find_channel("voltage0", False)
                self._rx_gains_db = _span(first, "hardwaregain")  # It depends on the band.
                gain_db = _FIRST_RX_GAIN_DB if port.radio.gain_db is None else port.radio.gain_db
                fix = "Choose a gain in that range."
                require_within(f"{port.name}.gain_db", gain_db, *self._rx_gains_db, unit.label, fix)
                self.set_rx_gain(gain_db)
                if not unit.senders:
                    self._quieten_own_lo()
                self._calibrate_receiver()

    def _set_gain(self, side: str, channel: int, gain_db: float) -> float:
        name = f"{side}_hardwaregain_chan{channel}"
        with talking_to(self._unit.label):
            setattr(self._sdr, name, float(gain_db))
            found = float(getattr(self._sdr, name))
        if abs(found - gain_db) > 0.26:
            raise StreamError(f"{self._unit.label} set a gain of {found:g} dB for {gain_db:g} dB.")
        return found

    def set_rx_gain(self, gain_db: float) -> None:
        assert self._unit.listener is not None
        wanted = np.clip(round(gain_db), *self._rx_gains_db)
        for channel in self._unit.listener.channels:
            self.rx_gain_db = self._set_gain("rx", channel, wanted)

    def mute(self) -> None:
        for channel in range(self._channels):
            self._set_gain("tx", channel, _MUTED_DB)

    def open_sender(self) -> SendPump:
        unit, sdr = self._unit, self._sdr
        with talking_to(unit.label):
            dma = _Dma(unit.label, self._dac, _UNDERFLOW, sdr.tx_destroy_buffer)
        self._facts["tx_gain_db"] = [
            self._set_gain("tx", channel, port.radio.gain_db)
            for port in unit.senders
            for channel in port.channels
            if port.radio.gain_db is not None
        ]

        def write(dac: ComplexArray) -> None:
            words = dac_words(dac)
            sdr.tx(words[0] if len(words) == 1 else list(words))

        return SendPump(unit.label, dma, self._pace, write, len(unit.tx_channels))

    def open_listener(self) -> ListenPump:
        unit, sdr = self._unit, self._sdr
        assert unit.listener is not None
        with talking_to(unit.label):
            dma = _Dma(unit.label, self._adc, _OVERFLOW, sdr.rx_destroy_buffer)

        def read() -> ComplexArray:
            return np.atleast_2d(np.asarray(sdr.rx(), np.complex64)) * (1 / 2048)

        return ListenPump(unit.label, dma, self._pace, read, len(unit.listener.channels))

    def describe(self) -> dict[str, Any]:
        return dict(self._facts)
