"""The software front end: the paper's channel on time-domain samples, ideal or impaired."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import ComplexArray, RealArray
from .air import Air
from .frontend import Burst, Capture, Rig, StreamError
from .impairments import check_impairments, draw_radios, limits_of, thermal_noise
from .levels import BACK_OFF, peak_of
from .scene import Draw, draw_channels, generator, watts
from .settings import Impairments, Radios, Scene
from .sizes import check_exchange, check_search

_ARRIVAL = 32  # The common arrival time is within this many samples.
_LONGEST_ATTEMPT_S = 10.0  # The uncertainty covers the clocks' drift for this long.
_GAIN_RANGE_DB = 60.0


@dataclass(frozen=True)
class ChannelReport:
    """Estimates in the paper's error model, in capture units for a unit-power burst.

    Each true link is its estimate plus an independent Gaussian error, whose entries have the
    variance given here. The shapes are those of a design problem, with a row for each transmitter.
    """

    H_d: ComplexArray
    H_r: ComplexArray
    G: ComplexArray
    var_d: RealArray
    var_r: RealArray
    var_g: float
    noise: float


def _uncertainty(impairments: Impairments, radios: Radios, transmitters: int) -> int:
    *senders, receiver = limits_of(impairments, transmitters)
    seconds = max(
        max(own.late_start_s, receiver.late_start_s)
        - 0.1 * min(own.late_start_s, receiver.late_start_s)
        for own in senders
    )
    if radios.mode != "shared-reference":
        ppm = max(abs(own.crystal_ppm) for own in senders) + abs(receiver.crystal_ppm)
        seconds += 1e-6 * ppm * _LONGEST_ATTEMPT_S
    return _ARRIVAL + 2 + math.ceil(seconds * radios.sample_rate_hz)


class SoftwareChannel:
    """A `FrontEnd` with no radio behind it. Captures are in sqrt(W) at the antenna.

    Fading depends on (seed, round) and all else on (seed, round, attempt), so no round depends
    on an earlier one. The receive gain returns to its first value in each new round.

    Args:
        reflection: Returns the `elements` complex values that the RIS last acknowledged.
    """

    def __init__(
        self,
        scene: Scene,
        impairments: Impairments,
        radios: Radios,
        elements: int,
        reflection: Callable[[], ComplexArray],
        seed: int,
    ) -> None:
        check_impairments(impairments, scene.devices)
        self._scene, self._impairments, self._radios = scene, impairments, radios
        self._elements, self._reflection, self._seed = elements, reflection, seed
        self._noise = watts(scene.noise_dbm)
        count = radios.transmitters(scene)
        self.rig = (
            Rig(count, _uncertainty(impairments, radios, count), aligned=False)
            if impairments.enabled
            else Rig(count, _ARRIVAL, aligned=True)
        )
        drift = "" if radios.mode == "shared-reference" else ", impairments.crystal_ppm"
        check_search(self.rig, scene, radios, f"impairments.late_start_s{drift}")
        self._key = (seed, 0, 0)
        self._gain_db = 0.0
        self.start(1, 0)  # Finds a bad file of measurements before anything else starts.
        self._running = False

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """Draw the round's fading, and each stream's offsets afresh."""
        scene, count, rate_hz = self._scene, self.rig.transmitters, self._radios.sample_rate_hz
        if round_index != self._key[1]:
            self._gain_db = 0.0
            drawn = draw_channels(scene, self._elements, self._seed, round_index)
            self._drawn = drawn.driven(count, watts(scene.power_dbm))
        self._key = (self._seed, round_index, attempt)
        self._channels = self._drawn
        self._rng = generator(Draw.STREAMS, *self._key)
        # For each transmitter and, last, the receiver: when its sample 0 falls, and its speed.
        self._origins, self._speeds = np.zeros(count + 1), np.ones(count + 1)
        self._origins[:-1] = self._rng.integers(-_ARRIVAL, _ARRIVAL + 1)
        self._air = None
        if self._impairments.enabled:
            rng = generator(Draw.AIR, *self._key)
            antennas = [scene.tx_antennas] * count + [scene.rx_antennas]
            locked = self._radios.mode == "shared-reference"
            models = draw_radios(self._impairments, antennas, locked, rate_hz, rng)
            self._air = Air(self._channels, self._noise, models, self._radios, rng)
            self._origins += [model.late_start(rate_hz, self._rng) for model in models]
            self._speeds += [model.crystal for model in models]
        self._time = self._heard = float(self._origins.max())
        self._running = True
        return frozenset(range(count))

    def now(self) -> int:
        """Return the next index of the stream that is furthest on."""
        return math.ceil(float(((self._time - self._origins) * self._speeds).max()))

    def _when(self, stream: int, index: float) -> float:
        return float(self._origins[stream] + index / self._speeds[stream])

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """Send `bursts` and capture. Lost samples are not reported: the receiver must notice."""
        if not self._running:
            raise StreamError("The streams are not running.")
        spans = [(k, burst.start, burst.samples.shape[1]) for k, burst in bursts.items()]
        for k in bursts:
            if not 0 <= k < self.rig.transmitters:
                raise ValueError(f"There is no transmitter {k} among {self.rig.transmitters}.")
        spans.append((-1, start, count))
        if min(self._when(stream, first) for stream, first, _ in spans) < self._time - 1e-6:
            raise StreamError(f"A burst or capture was late: the streams are at {self.now()}.")
        check_exchange(self._scene, max(length for *_, length in spans))
        reflection = self._reflection() if self._elements else np.zeros(0, complex)
        if self._air is None:
            capture, pause_s = self._ideal(bursts, start, count, reflection), 0.0
        else:
            capture = self._impaired(self._air, bursts, start, count, reflection)
            pause_s = self._impairments.turnaround_s
        self._heard = self._when(-1, start + count / 2)
        end = max(self._when(stream, first + length) for stream, first, length in spans)
        self._time = end + pause_s * self._radios.sample_rate_hz
        return capture

    def _ideal(
        self, bursts: Mapping[int, Burst], start: int, count: int, reflection: ComplexArray
    ) -> Capture:
        links = self._channels.through(reflection)
        transmitters, rx, tx = links.shape
        sent = np.zeros((transmitters, tx, count), np.complex64)
        for k, burst in bursts.items():
            first = burst.start + int(self._origins[k]) - start
            low, high = max(first, 0), min(first + burst.samples.shape[1], count)
            if low < high:
                sent[k, :, low:high] = burst.samples[:, low - first : high - first]
        iq = thermal_noise(self._rng, (rx, count), self._noise)
        mixing = links.transpose(1, 0, 2).reshape(rx, -1).astype(np.complex64)
        iq += mixing @ sent.reshape(transmitters * tx, count)
        return Capture(iq)

    def _impaired(
        self,
        air: Air,
        bursts: Mapping[int, Burst],
        start: int,
        count: int,
        reflection: ComplexArray,
    ) -> Capture:
        seconds = count / self._radios.sample_rate_hz
        for k, model in enumerate(air.transmitters):
            gap = model.gap(seconds, self._rng)
            if k in bursts:
                dac = BACK_OFF * bursts[k].samples
                if gap:  # An underflow: the rest of the stream comes late.
                    check_exchange(self._scene, dac.shape[1], gap)
                    cut = self._rng.integers(dac.shape[1] + 1)
                    dac = np.hstack([dac[:, :cut], np.zeros((len(dac), gap)), dac[:, cut:]])
                air.emit(k, self._when(k, bursts[k].start), dac)
            self._origins[k] += gap / self._speeds[k]
        gap = air.receiver.gap(seconds, self._rng)
        check_exchange(self._scene, count, gap)
        signal = air.receive(self._when(-1, start), count + gap, reflection)
        if gap:  # An overflow: the rest of the stream closes up.
            cut = self._rng.integers(count + 1)
            signal = np.hstack([signal[:, :cut], signal[:, cut + gap :]])
            self._origins[-1] += gap / self._speeds[-1]
        full_scale = math.sqrt(watts(self._impairments.full_scale_dbm - self._gain_db))
        adc = air.digitise(signal, full_scale)
        peak = peak_of(adc) if self._has_converter() else 0.0
        adc *= full_scale
        return Capture(adc, peak)

    def _has_converter(self) -> bool:
        if self._air is None:
            return False
        limits = self._air.receiver.limits
        return bool(limits.converter_bits or limits.clipping)

    def change_gain(self, step_db: float) -> float:
        """Move the gain in whole decibels. Without a converter there is no gain to move."""
        if not self._has_converter():
            return 0.0
        before = self._gain_db
        self._gain_db = float(np.clip(np.rint(before + step_db), -_GAIN_RANGE_DB, _GAIN_RANGE_DB))
        return self._gain_db - before

    def stop(self) -> None:
        """End the streams. The round's truth stays readable."""
        self._running = False

    def describe(self) -> dict[str, Any]:
        """Return the settings in force."""
        return {
            "front_end": "software",
            "mode": self._radios.mode,
            "sample_rate_hz": self._radios.sample_rate_hz,
            "frequency_hz": self._radios.carrier_hz,
            "impaired": self._impairments.enabled,
            "rx_gain_db": self._gain_db,
        }

    def report(self, nmse: float) -> ChannelReport:
        """Hand out the drawn links as estimates, and add their errors on the air from now on."""
        drawn = self._drawn
        self._channels = drawn.with_error(nmse, generator(Draw.ERROR, *self._key))
        if self._air is not None:
            self._air.channels = self._channels
        variances = nmse * drawn.power_d, nmse * drawn.power_r, nmse * drawn.power_g
        return ChannelReport(drawn.H_d, drawn.H_r, drawn.G, *variances, self._noise)

    def arrival(self, transmitter: int, index: float) -> float:
        """For scoring only: the receiver's index at which a transmitter's sample arrives."""
        return float((self._when(transmitter, index) - self._origins[-1]) * self._speeds[-1])

    def truth(self) -> dict[str, NDArray[Any]]:
        """For scoring only: the links during the last capture, and each transmitter's offsets.

        `offset_samples` is the arrival of its sample 0. `clock_error` is the fraction by which its
        clock outruns the receiver's. `phase_rad` is its carrier's phase over the receiver's when
        the streams were started, which the links do not include.
        """
        air, senders = self._air, range(self.rig.transmitters)
        links = air.channels_at(self._heard) if air else self._channels
        return {
            "H_d": links.H_d,
            "H_r": links.H_r,
            "G": links.G,
            "noise": np.array(self._noise),
            "offset_samples": np.array([self.arrival(k, 0) for k in senders]),
            "clock_error": self._speeds[:-1] / self._speeds[-1] - 1,
            "carrier_offset_hz": np.array(
                [air.carrier_offset_hz(k) if air else 0.0 for k in senders]
            ),
            "phase_rad": np.array(
                [
                    air.transmitters[k].phase_rad - air.receiver.phase_rad if air else 0.0
                    for k in senders
                ]
            ),
        }
