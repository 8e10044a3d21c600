"""Ettus USRPs, through UHD's Python API."""

import io
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

from ..frontend import RadioError, StreamError
from ..settings import Radios, SettingsError
from .driver import require_near, require_within, talking_to
from .finding import broadcasts, quiet_address
from .plan import Port, Unit
from .timed import Chains, TimedListener, TimedSender

_LOCK_S = 3.0  # Longer than a reference takes to lock, and than two PPS periods.
_POLL_S = 0.01
_OPENING = (RuntimeError, LookupError, ValueError, OSError)


def load_uhd() -> Any:
    """Import `uhd`, and refuse a build for NumPy 1, which imports under NumPy 2 and then fails."""
    complaints = io.StringIO()
    try:
        with redirect_stderr(complaints):
            import uhd
    except (ImportError, OSError) as error:
        if "_ARRAY_API" not in complaints.getvalue():
            raise RadioError(
                f"UHD's Python module cannot be loaded ({error}). On Debian or Ubuntu: sudo apt "
                "install python3-uhd, and let this environment see it (docs/lab.md)."
            ) from None
    if "_ARRAY_API" in complaints.getvalue():
        raise RadioError("UHD's Python module was built for NumPy 1. Run: pip install 'numpy<2'")
    return uhd


def _until(happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _LOCK_S
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_S)
    return True


def _side(port: Port) -> str:
    return "rx" if port.transmitter is None else "tx"


@contextmanager
def _refusing(label: str, what: str) -> Iterator[None]:
    """Tell a value that UHD rejects from a radio that is gone. Both come as RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("ValueError"):
            raise
        raise SettingsError(f"{label} refuses {what} ({error}).") from None


class Usrp:
    """A `RadioDriver` for one USRP, or for several that UHD opens under one address."""

    def __init__(self, unit: Unit, radios: Radios) -> None:
        self._unit, self._radios = unit, radios
        self.rx_gain_db = 0.0
        if unit.address.startswith("virtual="):
            from ..lab import uhd_standin

            self._uhd: Any = uhd_standin
        else:
            self._uhd = load_uhd()
        self.cautions: dict[str, str] = {}
        try:
            self._usrp = self._open()
        except _OPENING as error:
            raise StreamError(
                f"{unit.label} cannot be opened: {' '.join(str(error).split())}. "
                + "".join(f"{caution} " for caution in self.cautions.values())
                + f"Check the cable and the address with: uhd_usrp_probe --args {unit.address}"
            ) from None
        with talking_to(unit.label):
            self._facts = {
                "kind": "usrp",
                "address": unit.address,
                "model": self._usrp.get_mboard_name(),
                "reference": unit.reference,
                "library": f"UHD {getattr(self._uhd, '__version__', '')}".strip(),
            }
            named, model = unit.ports[0].radio.model, self._facts["model"]
            if named and named not in model:
                self.cautions["model"] = (
                    f"{unit.ports[0].name}.model is {named}, but the radio says {model}, "
                    "and is driven as that."
                )
            for port in unit.ports:
                self._check(port)
            self._streamed = self._channels_to_stream()
            with _refusing(unit.label, f"the {unit.reference} reference"):
                self._lock_to_reference()

    def _open(self) -> Any:
        """Open the radio without a broadcast if that can be done, and own up to one if not."""
        address, known = self._unit.address, self._unit.roster.found_quietly
        if quiet := quiet_address(address):
            try:
                usrp = self._uhd.usrp.MultiUSRP(quiet)
            except _OPENING as error:
                if address in known or "No devices found" not in str(error):
                    raise
            else:
                known.add(address)
                return usrp
        if broadcasts(address):
            self.cautions["address"] = (
                f"UHD asks every network interface for {self._unit.label}. To prevent that, give "
                "addr=, or add type=b200 for a radio on USB."
            )
        return self._uhd.usrp.MultiUSRP(address)

    def _channels_to_stream(self) -> dict[str, list[int]]:
        """A B210 refuses two channels one way with one the other, so it streams an idle one too."""
        unit = self._unit
        used = {"tx": unit.tx_channels, "rx": list(unit.listener.channels) if unit.listener else []}
        if self._facts["model"] != "B210" or sorted(map(len, used.values())) != [1, 2]:
            return used
        if min(self._usrp.get_tx_num_channels(), self._usrp.get_rx_num_channels()) < 2:
            raise SettingsError(
                f"{unit.label} is a B210, which needs both its channels each way for this. "
                "Remove its subdevice."
            )
        return {side: [0, 1] for side in used}

    def _call(self, port: Port, method: str, *arguments: Any) -> Any:
        """Call `method` with the port's direction put in for its `{}`."""
        return getattr(self._usrp, method.format(_side(port)))(*arguments)

    def _check(self, port: Port) -> None:
        radio, label = port.radio, self._unit.label
        if radio.subdevice:
            try:
                self._call(port, "set_{}_subdev_spec", self._uhd.usrp.SubdevSpec(radio.subdevice))
            except (RuntimeError, LookupError, ValueError) as error:
                raise SettingsError(f"{port.name}.subdevice is refused: {error}") from None
        if port.channels[-1] >= (count := self._call(port, "get_{}_num_channels")):
            raise SettingsError(
                f"{port.name} needs channels up to {port.channels[-1]}, but {self._unit.address} "
                f"has {count}, counted from 0. Use fewer antennas, or set its subdevice."
            )
        for channel in port.channels:
            span = self._call(port, "get_{}_freq_range", channel)
            fix = "Choose a value in that range."
            carrier_hz = self._radios.carrier_hz
            require_within("radios.frequency_hz", carrier_hz, span.start(), span.stop(), label, fix)
            if radio.gain_db is not None:
                span, key = self._call(port, "get_{}_gain_range", channel), f"{port.name}.gain_db"
                require_within(key, radio.gain_db, span.start(), span.stop(), label, fix)
            antennas = self._call(port, "get_{}_antennas", channel)
            if radio.antenna and radio.antenna not in antennas:
                raise SettingsError(
                    f"{port.name}.antenna is {radio.antenna}; {label} has {', '.join(antennas)}."
                )

    def _lock_to_reference(self) -> None:
        usrp, unit = self._usrp, self._unit
        if unit.reference == "internal":
            usrp.set_clock_source("internal")
            return
        usrp.set_clock_source(unit.reference)
        if self._facts["model"].endswith("mini"):  # A B20xmini has one connector for the two.
            unit.roster.without_pps.add(unit.address)
        else:
            usrp.set_time_source(unit.reference)
        boards = range(usrp.get_num_mboards())
        if not _until(
            lambda: all(usrp.get_mboard_sensor("ref_locked", b).to_bool() for b in boards)
        ):
            raise StreamError(
                f"{unit.label} does not lock to its {unit.reference} 10 MHz reference. Check that "
                'cable, or set radios.mode = "free-running".'
            )

    def configure(self) -> None:
        unit, usrp = self._unit, self._usrp
        self.mute()
        for caution in self.cautions.values():
            unit.roster.say(caution)
        rate = f"radios.sample_rate_hz = {self._radios.sample_rate_hz:g}"
        with talking_to(unit.label):
            with _refusing(unit.label, rate):
                errors_hz = {side: self._tune(side) for side in self._streamed}
                # Streamers come before any timed command, since making one can shift the clock.
                self._chains = {
                    side: self._chain(side, errors) for side, errors in errors_hz.items() if errors
                }
            for port in unit.ports:
                for channel in port.channels:
                    self._read_back(port, channel)
            if listener := unit.listener:
                span = usrp.get_rx_gain_range(listener.channels[0])
                self._rx_gains_db = span.start(), span.stop()
                gain_db = listener.radio.gain_db
                self.set_rx_gain(sum(self._rx_gains_db) / 2 if gain_db is None else gain_db)

    def _tune(self, side: str) -> dict[int, float]:
        """Return the LO's error on each channel in use. A B210's phase is random after a retune."""
        usrp, radios, errors_hz = self._usrp, self._radios, {}
        ports = {c: port for port in self._unit.ports if _side(port) == side for c in port.channels}
        for channel in self._streamed[side]:
            getattr(usrp, f"set_{side}_rate")(radios.sample_rate_hz, channel)
            if (port := ports.get(channel)) and port.radio.antenna:
                self._call(port, "set_{}_antenna", port.radio.antenna, channel)
            request = self._uhd.types.TuneRequest(radios.carrier_hz)
            result = getattr(usrp, f"set_{side}_freq")(request, channel)
            if port:
                errors_hz[channel] = result.actual_rf_freq - radios.carrier_hz
        return errors_hz

    def _chain(self, side: str, errors_hz: dict[int, float]) -> Chains:
        arguments = self._uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = streamed = self._streamed[side]
        streamer = getattr(self._usrp, f"get_{side}_stream")(arguments)
        errors = self._facts[f"{side}_lo_error_hz"] = list(errors_hz.values())
        return Chains(streamer, [streamed.index(channel) for channel in errors_hz], errors)

    def _read_back(self, port: Port, channel: int) -> None:
        radios, label = self._radios, self._unit.label
        rate_hz = self._facts["sample_rate_hz"] = self._call(port, "get_{}_rate", channel)
        require_near("radios.sample_rate_hz", radios.sample_rate_hz, rate_hz, 1e-6 * rate_hz, label)
        carrier_hz = self._facts["frequency_hz"] = self._call(port, "get_{}_freq", channel)
        require_near("radios.frequency_hz", radios.carrier_hz, carrier_hz, 10, label)

    def _last_pulse(self) -> float:
        with talking_to(self._unit.label):
            return float(self._usrp.get_time_last_pps().get_real_secs())

    def wait_for_pulse(self) -> None:
        """Return just after a PPS edge."""
        before = self._last_pulse()
        if not _until(lambda: self._last_pulse() != before):
            raise StreamError(
                f"{self._unit.label} sees no PPS pulse. Check that cable, "
                'or set radios.mode = "free-running".'
            )

    @staticmethod
    def share_time(usrps: Sequence["Usrp"]) -> None:
        """Give every radio with PPS the same time at one edge, and check that each took it."""
        if not (usrps := [usrp for usrp in usrps if usrp._unit.pulsed]):
            return
        # No radio would reach this time by itself, so reading it back proves the edge.
        epoch = float(round(max(usrp._last_pulse() for usrp in usrps)) + 100)
        usrps[0].wait_for_pulse()
        for usrp in usrps:
            with talking_to(usrp._unit.label):
                usrp._usrp.set_time_next_pps(usrp._uhd.types.TimeSpec(epoch))
        for _ in range(2):  # An N2x0 stamps the edge that sets its time with the old time.
            usrps[0].wait_for_pulse()
        # A busy computer may read them some edges later.
        seconds = [usrp._last_pulse() - epoch for usrp in usrps]
        for usrp, own in zip(usrps, seconds, strict=True):
            if abs(own - max(1, round(max(seconds)))) > 1e-3:
                raise StreamError(f"{usrp._unit.label} missed the PPS edge. Check that cable.")

    def set_rx_gain(self, gain_db: float) -> None:
        assert self._unit.listener is not None
        low, high = self._rx_gains_db
        with talking_to(self._unit.label):
            for channel in self._unit.listener.channels:
                with suppress(RuntimeError):  # Only some models have an AGC.
                    self._usrp.set_rx_agc(False, channel)
                self._usrp.set_rx_gain(float(min(max(gain_db, low), high)), channel)
                self.rx_gain_db = self._usrp.get_rx_gain(channel)

    def mute(self) -> None:
        with talking_to(self._unit.label):
            for channel in range(self._usrp.get_tx_num_channels()):
                self._usrp.set_tx_gain(self._usrp.get_tx_gain_range(channel).start(), channel)

    def open_sender(self) -> TimedSender:
        unit, gains_db = self._unit, []
        with talking_to(unit.label):
            for port in unit.senders:
                for channel in port.channels:
                    self._usrp.set_tx_gain(port.radio.gain_db, channel)
                    gains_db.append(self._usrp.get_tx_gain(channel))
        self._facts["tx_gain_db"] = gains_db
        rate_hz = self._radios.sample_rate_hz
        return TimedSender(unit.label, self._uhd, self._usrp, self._chains["tx"], rate_hz)

    def open_listener(self) -> TimedListener:
        rate_hz = self._radios.sample_rate_hz
        return TimedListener(self._unit.label, self._uhd, self._usrp, self._chains["rx"], rate_hz)

    def describe(self) -> dict[str, Any]:
        return dict(self._facts)
