"""A Pluto's IIO devices: their attributes, the rules for writing them, and their XML."""

import errno
import re
from collections import defaultdict
from typing import NoReturn, TypeAlias

from ...dsp.arrays import ComplexArray
from .bench import Site
from .receive_path import NOMINAL_GAIN_DB, ReceivePath

PHY, DAC, ADC, TDD = "iio:device0", "iio:device1", "iio:device2", "iio:device3"
MUTED_DB = -89.75
_FIR_GAIN, _FIR_UP_TO_HZ = 0.5, 20e6  # The filter that pyadi-iio loads for these sample rates.
REFERENCE_HZ = 40_000_000
BOOT_RX_HZ = 2_400_000_000
Key: TypeAlias = tuple[str, str, str, str]  # Device, INPUT, OUTPUT, DEBUG or "", channel, name.
XO_CORRECTION: Key = (PHY, "", "", "xo_correction")

_NAMES = {
    PHY: "ad9361-phy",
    DAC: "cf-ad9361-dds-core-lpc",
    ADC: "cf-ad9361-lpc",
    TDD: "iio-axi-tdd-0",
}
_SCAN_FORMATS = {DAC: "le:S16/16&gt;&gt;0", ADC: "le:S12/16&gt;&gt;0"}
_FAULT_BITS = {DAC: ("underflow", 1), ADC: ("overflow", 4)}
_STATUS = 0x80000088
_LOWEST_WITHOUT_FIR_HZ = 2_083_333
_RATE: Key = (PHY, "INPUT", "voltage0", "sampling_frequency")
_FIR: Key = (PHY, "INPUT", "out", "voltage_filter_fir_en")
_CALIBRATION: Key = (PHY, "", "", "calib_mode")
_GATED: Key = (TDD, "", "", "enable")
# The FPGA's own rates, which are the chip's, or an eighth of it with their filters on.
_CORE_RATES: dict[str, Key] = {
    "rx": (ADC, "INPUT", "voltage0", "sampling_frequency"),
    "tx": (DAC, "OUTPUT", "voltage0", "sampling_frequency"),
}

# libiio validates a context against the declaration that comes with it.
_ELEMENTS = {
    "context": ("(context-attribute | device)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute)*", "id name"),
    "channel": ("(scan-element?, attribute*)", "id type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


def _refuse() -> NoReturn:
    raise OSError(errno.EINVAL, "the value is not allowed")


def _within(text: str, available: str) -> float:
    low, step, high = map(float, available.strip("[]").split())
    if not low <= (value := float(text)) <= high:
        _refuse()
    return round(value / step) * step


class Ad9361:
    """The state of one radio, as it is after power-up: unmuted, with its DDS tones on.

    Attributes:
        firmware: Its version. Before v0.34 an underflow is never flagged.
    """

    def __init__(
        self, site: Site, channels: int, wide: bool, saved_hz: int, path: ReceivePath | None
    ) -> None:
        """`saved_hz` is the `xo_correction` that it boots with. Without a `path` it hears truly."""
        self._site, self.channels, self._path = site, channels, path
        self.firmware, self.serial = "v0.39", ""
        self._dividers = dict.fromkeys(_CORE_RATES.values(), 1)
        slack_hz = saved_hz // 5000
        self._model = "AD9364" if wide else "AD9363A"
        tunes = "[70000000 1 6000000000]" if wide else "[325000000 1 3800000000]"
        self._register = dict.fromkeys(_FAULT_BITS, 0)
        self.values: dict[Key, str] = {
            _RATE: "30720000",
            _FIR: "0",
            _GATED: "0",
            _CALIBRATION: "auto",
            XO_CORRECTION: str(saved_hz),
            (PHY, "", "", "xo_correction_available"): (
                f"[{saved_hz - slack_hz} 1 {saved_hz + slack_hz}]"
            ),
            (PHY, "", "", "filter_fir_config"): "FIR Rx: 0,0 Tx: 0,0",
            (PHY, "", "", "tx_path_rates"): "",
            (DAC, "DEBUG", "", "direct_reg_access"): "",
            (ADC, "DEBUG", "", "direct_reg_access"): "",
        }

        def add(device: str, kind: str, channel: str, **values: str) -> None:
            self.values |= {(device, kind, channel, name): text for name, text in values.items()}

        for number, hertz in enumerate((str(BOOT_RX_HZ), "2450000000")):
            name = f"altvoltage{number}"
            add(PHY, "OUTPUT", name, frequency=hertz, frequency_available=tunes, powerdown="0")
        for name in (f"voltage{number}" for number in range(channels)):
            add(
                PHY,
                "OUTPUT",
                name,
                hardwaregain="-10.000000 dB",
                hardwaregain_available="[-89.750000 0.250000 0.000000]",
                rf_bandwidth="18000000",
            )
            add(
                PHY,
                "INPUT",
                name,
                hardwaregain="71.000000 dB",
                hardwaregain_available="",
                gain_control_mode="slow_attack",
                rf_bandwidth="18000000",
                quadrature_tracking_en="1",
                bb_dc_offset_tracking_en="1",
                rf_dc_offset_tracking_en="1",
            )
        for number in range(4 * channels):
            add(DAC, "OUTPUT", f"altvoltage{number}", raw="1", scale="0.250000")
        self._publish()

    def xml(self) -> bytes:
        """Return the context's description, as iiod prints it."""
        parts = ['<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [']
        for element, (content, names) in _ELEMENTS.items():
            attributes = " ".join(f"{name} CDATA #IMPLIED" for name in names.split())
            parts.append(f"<!ELEMENT {element} {content}><!ATTLIST {element} {attributes}>")
        parts.append(
            ']><context name="network" description="airfl virtual lab">'
            f'<context-attribute name="hw_model" value="Virtual PlutoSDR ({self._model})"/>'
            f'<context-attribute name="hw_serial" value="{self.serial}"/>'
            f'<context-attribute name="fw_version" value="{self.firmware}"/>'
        )
        for device, device_name in _NAMES.items():
            groups: dict[tuple[str, str], str] = defaultdict(str)
            for index in range(2 * self.channels if device in _SCAN_FORMATS else 0):
                scan = f'<scan-element index="{index}" format="{_SCAN_FORMATS[device]}"/>'
                groups["OUTPUT" if device == DAC else "INPUT", f"voltage{index}"] = scan
            for owner, kind, channel, name in self.values:
                if owner == device:
                    groups[kind, channel] += (
                        f'<{"debug-" * (kind == "DEBUG")}attribute name="{name}"/>'
                    )
            parts.append(f'<device id="{device}" name="{device_name}">')
            parts += [
                f'<channel id="{channel}" type="{kind.lower()}">{body}</channel>'
                if channel
                else body
                for (kind, channel), body in groups.items()
            ]
            parts.append("</device>")
        return "".join([*parts, "</context>"]).encode()

    def _number(self, kind: str, channel: str, name: str) -> float:
        return float(self.values[PHY, kind, channel, name].split()[0])

    def _publish(self) -> None:
        """Bring the site, and the attributes that follow from others, up to date."""
        site, rate = self._site, int(self.values[_RATE])
        for side, name in (("rx", "altvoltage0"), ("tx", "altvoltage1")):
            powered = not self._number("OUTPUT", name, "powerdown")
            core = _CORE_RATES[side]
            own = rate // self._dividers[core]
            self.values[core] = str(own)
            self.values[*core[:3], "sampling_frequency_available"] = f"{rate} {rate // 8} "
            site.tuning[side] = (powered * self._number("OUTPUT", name, "frequency"), own)
        site.filter_gain = _FIR_GAIN if rate <= _FIR_UP_TO_HZ else 1.0
        if self._path:
            self._path.tune(self._number("OUTPUT", "altvoltage0", "frequency"))
        carrier = site.tuning["rx"][0]
        gains = "[-1 1 73]" if carrier < 1.3e9 else "[-3 1 71]" if carrier < 4e9 else "[-10 1 62]"
        for number in range(self.channels):
            site.gain_db[number] = self._number("OUTPUT", f"voltage{number}", "hardwaregain")
            self.values[PHY, "INPUT", f"voltage{number}", "hardwaregain_available"] = gains
        first = f"voltage{min(site.antennas, default=0)}"
        site.rx_gain_db = self._number("INPUT", first, "hardwaregain") - NOMINAL_GAIN_DB
        self.values[PHY, "", "", "tx_path_rates"] = (
            f"BBPLL:{32 * rate} DAC:{8 * rate} T2:{4 * rate} T1:{2 * rate} TF:{rate} TXSAMP:{rate}"
        )

    @property
    def tone(self) -> bool:
        """Whether the DDS makes a tone whenever no buffer has the DAC."""
        return any(float(text) for key, text in self.values.items() if key[3] == "scale")

    @property
    def gated(self) -> bool:
        """Whether the TDD engine holds the buffers back for a trigger, which never comes."""
        return self.values[_GATED] != "0"

    def run_for(self, seconds: float) -> None:
        """Let time pass, in which quadrature tracking works if it is on."""
        if self._path and self._number("INPUT", "voltage0", "quadrature_tracking_en"):
            self._path.track(seconds)

    def receive(self, heard: ComplexArray) -> ComplexArray:
        """Pass the bench's samples, a row for each antenna, through the receive path."""
        site = self._site
        if not (self._path and site.antennas):
            return heard
        gains_db = [self._number("INPUT", f"voltage{c}", "hardwaregain") for c in site.antennas]
        (sending_hz, _), (carrier_hz, rate_hz) = site.tuning["tx"], site.tuning["rx"]
        # A radio that transmits has its leak from the air, through the channel.
        own_lo = 1.0 if site.wiring else (sending_hz - carrier_hz) / rate_hz
        return self._path.apply(heard, site.antennas, gains_db, own_lo)

    def read(self, key: Key) -> str:
        """Return an attribute's value."""
        if key in self.values and key[1] == "DEBUG":
            fault, bit = _FAULT_BITS[key[0]]
            if fault == "underflow" and re.match(r"v0\.([0-2]\d|3[0-3])\b", self.firmware):
                bit = 0
            return hex(bit * (self._register[key[0]] == _STATUS and fault in self._site.lost))
        return self.values[key]

    def write(self, key: Key, text: str) -> None:
        """Set an attribute, or raise KeyError (there is none), OSError or ValueError (refused)."""
        self.values[key] = self._accepted(key, self.values[key], text)
        self._publish()

    def _accepted(self, key: Key, old: str, text: str) -> str:
        device, kind, channel, name = key
        if kind == "DEBUG":  # An address selects a register; with a value it clears those bits.
            self._register[device], *value = (int(word, 0) for word in text.split())
            fault, bit = _FAULT_BITS[device]
            if self._register[device] == _STATUS and value and value[0] & bit:
                self._site.lost.discard(fault)
            return old
        if name.endswith(("_available", "_rates")):
            raise OSError(errno.EACCES, "the attribute is read-only")
        if key in self._dividers:
            rate = int(self.values[_RATE])
            self._dividers[key] = {rate: 1, rate // 8: 8}.get(int(text)) or _refuse()
            return text
        if key == _CALIBRATION:  # The last three run once, and leave the mode as it is.
            if text not in ("auto", "manual", "tx_quad", "rf_dc_offs", "rssi_gain_step"):
                _refuse()
            if text == "rf_dc_offs" and self._path:
                self._path.calibrate_dc()
            return text if text in ("auto", "manual") else old
        if name in ("frequency", "hardwaregain", "xo_correction"):
            if (
                kind == "INPUT"
                and self.values[device, kind, channel, "gain_control_mode"] != "manual"
            ):
                return old
            number = _within(text, self.values[device, kind, channel, f"{name}_available"])
            return f"{number:f} dB" if name == "hardwaregain" else f"{number:.0f}"
        if key in (_RATE, _FIR):
            rate, fir = (int(text if key == k else self.values[k]) for k in (_RATE, _FIR))
            if not _LOWEST_WITHOUT_FIR_HZ // (4 if fir else 1) <= rate <= 61_440_000:
                _refuse()
        if name == "gain_control_mode":
            if text not in ("manual", "slow_attack", "fast_attack", "hybrid"):
                _refuse()
            return text
        if name == "filter_fir_config":
            return "FIR Rx: 128,4 Tx: 128,4"
        return f"{float(text):f}" if name == "scale" else str(int(text))
