"""Impaired radios joined by a channel: what the software front end and the virtual lab share.

Time is counted in periods of a perfect sample clock. A radio whose crystal is off by d makes
1 + d samples in each period, and its carrier is 1 + d times the nominal one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from ..dsp.waveform.resample import resample
from .amplifier import Amplifier
from .antennas import ReceiveArray
from .draws import gaussian
from .filters import FILTER_REACH, radio_filter
from .impairments import PhaseNoise, RadioModel, convert, iq_imbalance, phasor, thermal_noise
from .levels import BACK_OFF
from .links import Channels, Taps
from .medium import Medium
from .patterns import Piece
from .settings import Impairments, Radios

_REACH = 10  # Samples by which the interpolator spreads a burst.
_BLOCK = 2**22  # Samples that are worked on at once, so that a long capture is never copied whole.


def _row_blocks(signal: ComplexArray) -> list[slice]:
    step = max(1, _BLOCK // max(signal.shape[1], 1))
    return [slice(first, first + step) for first in range(0, len(signal), step)]


@dataclass(frozen=True)
class _Emission:
    """Samples at the receiver's carrier, the first of which leaves the antenna at `time`."""

    time: float
    samples: ComplexArray


class _Ageing:
    """Turns each entry towards an independent one at its own Doppler shift.

    The entries keep their power, and their correlation over time is Clarke's J0(2 pi f t).
    """

    def __init__(self, power: RealArray, shape: tuple[int, ...], rng: np.random.Generator):
        self._other = np.sqrt(power)[:, None, None] * gaussian(rng, shape)
        self._rate = np.cos(rng.uniform(0, 2 * np.pi, shape))

    def apply(self, link: ComplexArray, radians: RealArray) -> ComplexArray:
        angle = self._rate * radians[:, None, None]
        return np.asarray(link * np.cos(angle) + self._other * np.sin(angle))


class _Block:
    """Block fading between impaired radios: the links age, and each direct path has one echo.

    The echo is less its value at the carrier, so the link stays H there, and tilts with frequency
    as one with that delay spread does.
    """

    def __init__(
        self, channels: Channels, models: list[RadioModel], rng: np.random.Generator
    ) -> None:
        self.channels = channels
        self.echo = np.sqrt(channels.power_d)[:, None, None] * gaussian(rng, channels.H_d.shape)
        self._ageing_d = _Ageing(channels.power_d, channels.H_d.shape, rng)
        self._ageing_r = _Ageing(channels.power_r, channels.H_r.shape, rng)
        self._doppler_hz = np.array([model.limits.doppler_hz for model in models])
        self._delays_s = np.array([[0, model.limits.delay_spread_s] for model in models])

    def aged(self, time: float, rate_hz: float) -> Channels:
        """Return the links at the carrier. Neither end of G moves, so it does not age."""
        radians = 2 * np.pi * self._doppler_hz * time / rate_hz
        return replace(
            self.channels,
            H_d=self._ageing_d.apply(self.channels.H_d, radians),
            H_r=self._ageing_r.apply(self.channels.H_r, radians),
        )

    def taps(self, time: float, rate_hz: float) -> Taps:
        links = self.aged(time, rate_hz)
        H_d = np.stack([links.H_d - self.echo, self.echo], axis=1)
        return replace(Taps.flat(links), H_d=H_d, delays_d=self._delays_s)


class Air:
    """Takes DAC samples from the transmitters and gives ADC samples to the receiver.

    Attributes:
        fading: What joins them, for a unit-power burst at a level of 1.
        levels: Each transmitter's amplitude gain; 0 when it is muted.
        leaks: Each transmitter's LO leak at its present attenuation, as `RadioModel.leak` gives it.
    """

    def __init__(
        self,
        links: Channels | Medium,
        antennas: ReceiveArray,
        models: list[RadioModel],
        amplifiers: Sequence[Amplifier | None],
        radios: Radios,
        rng: np.random.Generator,
    ) -> None:
        self.antennas, self._amplifiers, self._rng = antennas, amplifiers, rng
        *self.transmitters, self.receiver = models
        self.levels = np.ones(len(self.transmitters))
        self.leaks = [model.leak(model.limits.attenuation_db) for model in self.transmitters]
        self.rate_hz, self.carrier_hz = radios.sample_rate_hz, radios.carrier_hz
        self._pending: list[list[_Emission]] = [[] for _ in self.transmitters]
        self.fading = links if isinstance(links, Medium) else _Block(links, self.transmitters, rng)

    @staticmethod
    def warm_up() -> None:
        """Compile the hot loops now, for a server whose clients would time out meanwhile."""
        rng = np.random.default_rng(0)
        resample(thermal_noise(rng, (1, 1), 1.0), 0.0, 1.0, 1)
        PhaseNoise(Impairments(), True, 1.0, rng).over(0.0, 1)

    def carrier_offset_hz(self, transmitter: int) -> float:
        """Return where that transmitter's carrier falls in the receiver's baseband."""
        return (self.transmitters[transmitter].crystal - self.receiver.crystal) * self.carrier_hz

    def channels_at(self, time: float) -> Channels:
        """Return the links at the carrier."""
        if isinstance(self.fading, Medium):
            return self.taps_at(time).at_carrier()
        return self.fading.aged(time, self.rate_hz)

    def taps_at(self, time: float) -> Taps:
        """Return the links with their echoes."""
        if isinstance(self.fading, Medium):
            return self.fading.taps(time / self.rate_hz)
        return self.fading.taps(time, self.rate_hz)

    def _carrier(self, transmitter: int, time: float, step: float, count: int) -> ComplexArray:
        """Return the transmitter's carrier over the receiver's, at `count` times."""
        phase = self.transmitters[transmitter].phase_rad - self.receiver.phase_rad
        slope = 2 * np.pi * self.carrier_offset_hz(transmitter) / self.rate_hz
        return phasor(phase + slope * (time + step * np.arange(count if slope else 1)))

    def emit(self, transmitter: int, time: float, dac: ComplexArray, level: float = 1.0) -> None:
        """Put `dac`, shape (tx, n) with a range of -1 to 1, on the air from `time`.

        The filters follow the amplifier, so that a stream's buffers can be treated one by one.
        One half of them lies at the transmitter's carrier, and the other at the receiver's.

        Args:
            level: The transmitter's amplitude gain, which drives its amplifier.
        """
        model = self.transmitters[transmitter]
        step = 1 / (1 + model.crystal)
        shape = model.limits.filter_droop_db, model.limits.filter_phase_deg
        signal = convert(dac, model.limits.converter_bits, model.limits.clipping)
        signal = iq_imbalance(signal, model.iq_gain_db, model.iq_phase_deg)
        if amplifier := self._amplifiers[transmitter]:
            signal = amplifier(signal * (level / BACK_OFF)) * (BACK_OFF / level)
        if any(shape):
            signal, time = radio_filter(signal, *shape), time - FILTER_REACH * step
        # Rotating first brings a burst that was shifted in advance into the interpolator's band.
        signal *= self._carrier(transmitter, time, step, signal.shape[1])
        if any(shape):
            signal, time = radio_filter(signal, *shape), time - FILTER_REACH * step
        self._pending[transmitter].append(_Emission(time, signal))

    def forget(self, time: float) -> None:
        """Drop the emissions that ended before `time`."""
        for model, pending in zip(self.transmitters, self._pending, strict=True):
            slack = _REACH + model.limits.delay_spread_s * self.rate_hz
            if pending and isinstance(self.fading, Medium):
                slack = _REACH + self.fading.padding(self.rate_hz)[0]
            pending[:] = [
                emission
                for emission in pending
                if emission.time + emission.samples.shape[1] / (1 + model.crystal) + slack > time
            ]

    def _arriving(self, transmitter: int, time: float, count: int) -> ComplexArray | None:
        """Return the transmitter's signal at the receiver's sampling times, or None if silent."""
        speed = 1 + self.transmitters[transmitter].crystal
        step = speed / (1 + self.receiver.crystal)
        total = None
        if (leak := self.leaks[transmitter]) is not None:
            carrier = self._carrier(transmitter, time, 1 / (1 + self.receiver.crystal), count)
            total = leak * np.broadcast_to(carrier, count)
        for emission in self._pending[transmitter]:
            first = (time - emission.time) * speed
            low = max(0, int((-_REACH - first) / step))
            high = min(count, int((emission.samples.shape[1] + _REACH - first) / step))
            if low >= high:
                continue
            if total is None:
                total = np.zeros((len(emission.samples), count), np.complex64)
            skip = max(0, int(first) - _REACH)
            near = emission.samples[:, skip : int(first + high * step) + _REACH]
            total[:, low:high] += resample(near, first + low * step - skip, step, high - low)
        return total

    def receive(self, time: float, pieces: Sequence[Piece]) -> ComplexArray:
        """Return the samples at the antennas from `time`, in sqrt(W). Time only moves on.

        Args:
            pieces: The panel's reflection over all the samples that are wanted.
        """
        period = 1 / (1 + self.receiver.crystal)
        if isinstance(self.fading, Medium):
            signal = self._through_medium(self.fading, time, pieces)
        else:
            parts = [
                self._through_block(self.fading, time + first * period, last - first, reflection)
                for first, last, reflection in pieces
            ]
            signal = parts[0] if len(parts) == 1 else np.hstack(parts)
        return self.antennas.collect(signal, round(time / period))

    def _leak(self, transmitter: int, link: ComplexArray, time: float, out: ComplexArray) -> None:
        """Add the carrier that a transmitter's DC offset leaks, between its bursts too."""
        model, step = self.transmitters[transmitter], 1 / (1 + self.receiver.crystal)
        if self.levels[transmitter] and model.limits.dc_offset:
            leak, carrier = link @ model.dc, self._carrier(transmitter, time, step, out.shape[1])
            for rows in _row_blocks(out):
                out[rows] += leak[rows] * carrier

    def _through_medium(self, medium: Medium, time: float, pieces: Sequence[Piece]) -> ComplexArray:
        self.forget(time)
        count, step = pieces[-1].last, 1 / (1 + self.receiver.crystal)
        gains = self.levels / BACK_OFF
        out = self.antennas.noise(self._rng, count)
        links = self.channels_at(time + count / 2)
        for first, last, reflection in pieces:
            for k, link in enumerate(gains[:, None, None] * links.through(reflection)):
                self._leak(k, link.astype(np.complex64), time + first * step, out[:, first:last])
        before, after = medium.padding(self.rate_hz)
        sent, own_phase = {}, None
        for k, model in enumerate(self.transmitters):
            signal = self._arriving(k, time - before * step, before + count + after)
            if signal is None or not gains[k]:
                continue
            if own_phase is None:
                own_phase = self.receiver.phase_noise.over(time, count)
            turn = float(gains[k]) * phasor(model.phase_noise.over(time, count) - own_phase)
            signal[:, :before] *= turn[0]
            signal[:, before:-after] *= turn
            signal[:, -after:] *= turn[-1]
            sent[k] = signal
        medium.carry(sent, time / self.rate_hz, self.rate_hz, pieces, out)
        return out

    def _through_block(
        self, block: _Block, time: float, count: int, reflection: ComplexArray
    ) -> ComplexArray:
        self.forget(time)
        links = block.aged(time + count / 2, self.rate_hz).through(reflection)
        out = self.antennas.noise(self._rng, count)
        own_phase = None
        for k, model in enumerate(self.transmitters):
            gain = self.levels[k] / BACK_OFF
            link = (gain * links[k]).astype(np.complex64)
            self._leak(k, link, time, out)
            signal = self._arriving(k, time, count) if gain else None
            if signal is None:
                continue
            if delay := model.limits.delay_spread_s * self.rate_hz:
                late = self._arriving(k, time - delay, count)
                signal = np.concatenate([signal, -signal if late is None else late - signal])
                link = np.hstack([link, (gain * block.echo[k]).astype(np.complex64)])
            if own_phase is None:
                own_phase = self.receiver.phase_noise.over(time, count)
            signal *= phasor(model.phase_noise.over(time, count) - own_phase)
            for rows in _row_blocks(out):
                out[rows] += link[rows] @ signal
        return out

    def digitise(self, signal: ComplexArray, full_scale: float) -> ComplexArray:
        """Overwrite `signal` with the ADC's output, over its range of `full_scale` in sqrt(W)."""
        model, limits = self.receiver, self.receiver.limits
        for rows in _row_blocks(signal):
            scaled = signal[rows] * (1 / full_scale)
            mixed = iq_imbalance(scaled, model.iq_gain_db, model.iq_phase_deg) + model.dc[rows]
            signal[rows] = convert(mixed, limits.converter_bits, limits.clipping)
        return signal
