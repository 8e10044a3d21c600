"""What one radio does to a signal: a function for each impairment, and a draw of their sizes."""

import math
from dataclasses import dataclass

import numpy as np

from .. import njit
from ..dsp.arrays import ComplexArray, RealArray
from .settings import Impairments, RadioImpairments, SettingsError

_WALK_SPAN_S, _DRIFT_SPAN_S = 0.017, 1.0
# Public captures of Plutos show the whole jitter at a lag of 0.1 ms, and two of them have spurs.
_JITTER_MEMORY_S = 3e-5
_SPURS_HZ, _SPURS_DBC = np.array([3500.0, 9800.0]), np.array([-41.0, -45.0])
_SPUR_SHARES = 2 * 10 ** (_SPURS_DBC / 10) / np.radians(1) ** 2  # Of a jitter of one degree.


def phasor(radians: RealArray) -> ComplexArray:
    """Return exp(j radians) as complex64, exact to 1e-7 however large the angle."""
    turns = radians / (2 * np.pi)
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


@njit(fastmath=True)
def _fill_normal(rng: np.random.Generator, out: RealArray, spread: float) -> None:
    for i in range(out.size):  # Three times as fast as NumPy's own loop.
        out[i] = spread * rng.standard_normal()


def thermal_noise(rng: np.random.Generator, shape: tuple[int, int], power: float) -> ComplexArray:
    """Return white circular Gaussian noise as complex64."""
    parts = np.empty(2 * shape[0] * shape[1], np.float32)
    _fill_normal(rng, parts, (power / 2) ** 0.5)
    return parts.view(np.complex64).reshape(shape)


def iq_imbalance(samples: ComplexArray, gain_db: float, phase_deg: float) -> ComplexArray:
    """Scale the Q branch by `gain_db` and skew it towards I by `phase_deg`."""
    gain, skew = 10 ** (gain_db / 20), np.radians(phase_deg)
    out = samples.astype(np.complex64, order="C")
    out.imag = float(gain * np.cos(skew)) * out.imag + float(gain * np.sin(skew)) * out.real
    return out


def convert(samples: ComplexArray, bits: int, clipping: bool) -> ComplexArray:
    """Pass I and Q through a converter whose range is -1 to 1. With 0 bits, nothing is rounded."""
    parts = samples.astype(np.complex64, order="C").view(np.float32)
    step = 2.0 ** (1 - bits) if bits else 0.0
    if bits:
        parts = np.rint(parts / step) * step
    if clipping:
        parts = np.clip(parts, -1, 1 - step)
    return parts.view(np.complex64)


@njit(fastmath=True, nogil=True)
def _wander(
    rng: np.random.Generator, out: RealArray, state: RealArray, rules: RealArray, spurs: RealArray
) -> None:
    """Fill `out` with a walk, a jitter and two spurs. Leave the first two's ends in `state`.

    Args:
        rules: The walk's step, how much of the jitter stays over a sample, and its step.
        spurs: The size of each, its turn in a sample, and its first phase.
    """
    (walk, jitter), (step, keep, kick) = state, rules
    one, other = spurs[:, 0] * np.exp(1j * spurs[:, 2])
    turn, other_turn = np.exp(1j * spurs[:, 1])
    for i in range(out.size):
        if i:
            walk += step * rng.standard_normal()
            jitter = keep * jitter + kick * rng.standard_normal()
        out[i] = walk + jitter + one.imag + other.imag
        one, other = one * turn, other * other_turn
    state[0], state[1] = walk, jitter


class PhaseNoise:
    """One oscillator's phase: a Wiener walk, a fast jitter and spurs.

    The sizes are those of a link between two such oscillators, so each has half the variance.

    Args:
        locked: It is on a shared reference, which slows the walk to a drift.
    """

    def __init__(
        self, limits: Impairments, locked: bool, sample_rate_hz: float, rng: np.random.Generator
    ) -> None:
        walk_deg = limits.phase_drift_deg if locked else limits.phase_walk_deg
        span = sample_rate_hz * (_DRIFT_SPAN_S if locked else _WALK_SPAN_S)
        jitter, shares = np.radians(limits.phase_jitter_deg), _SPUR_SHARES * limits.phase_spurs
        self._step = float(np.radians(walk_deg) / np.sqrt(2 * span))
        self._size = float(jitter * np.sqrt((1 - shares.sum()) / 2))
        self._memory, self._rng = sample_rate_hz * _JITTER_MEMORY_S, rng
        turns = 2 * np.pi * _SPURS_HZ / sample_rate_hz
        self._spurs = np.stack([jitter * shares**0.5, turns, rng.uniform(0, 2 * np.pi, 2)], axis=1)
        self._time, self._state = 0.0, np.array([0, self._size * rng.standard_normal()])

    def _fading(self, samples: float) -> tuple[float, float]:
        """Return how much of the jitter stays over that time, and the RMS of what is new."""
        keep = math.exp(-samples / self._memory)
        return keep, self._size * math.sqrt(1 - keep**2)

    def over(self, time: float, count: int) -> RealArray:
        """Return the phase at `count` samples from `time`. Calls must move forward in time."""
        gap, phase, spurs = max(time - self._time, 0), np.zeros(count), self._spurs.copy()
        if not (self._step or self._size):
            return phase
        keep, kick = self._fading(gap)
        news = np.array([self._step * math.sqrt(gap), kick]) * self._rng.standard_normal(2)
        self._time, self._state = time + count - 1, self._state * [1, keep] + news
        spurs[:, 2] += spurs[:, 1] * time
        _wander(self._rng, phase, self._state, np.array([self._step, *self._fading(1)]), spurs)
        return phase


@dataclass(frozen=True)
class RadioModel:
    """One radio as drawn.

    Attributes:
        limits: The common impairments with this radio's own values put in.
        crystal: Fractional error of its carrier and of its sample clock.
        dc: Offset for each antenna as a fraction of the converter's range, shape (antennas, 1).
        leak_phasors: The phase of each antenna's LO leak. It is in quadrature with `dc`, so that
            their powers add.
    """

    limits: Impairments
    crystal: float
    phase_rad: float
    phase_noise: PhaseNoise
    dc: ComplexArray
    leak_phasors: ComplexArray
    iq_gain_db: float
    iq_phase_deg: float

    def leak(self, attenuation_db: float) -> ComplexArray | None:
        """Return each antenna's LO leak as a fraction of the DAC's range, or None without one."""
        if self.limits.leak_dbc is None:
            return None
        leak_dbc = self.limits.leak_dbc + self.limits.leak_growth * attenuation_db
        return np.asarray(10 ** (leak_dbc / 20) * self.leak_phasors, np.complex64)

    def late_start(self, sample_rate_hz: float, rng: np.random.Generator) -> float:
        """Draw the number of samples by which a stream starts late."""
        late, fraction = rng.uniform(0.1, 1), rng.uniform()
        whole = round(late * self.limits.late_start_s * sample_rate_hz)
        return whole + fraction * self.limits.fractional_delay

    def gap(self, seconds: float, rng: np.random.Generator) -> int:
        """Draw how many samples a stream loses in `seconds` of capture; mostly none."""
        rate = self.limits.lost_samples_per_s
        return int(rng.integers(16, 2048, rng.poisson(rate * seconds)).sum()) if rate else 0


def limits_of(impairments: Impairments, transmitters: int) -> list[Impairments]:
    """Return the values in force at each transmitter, and last at the receiver."""
    return [
        impairments.model_copy(update=own.model_dump(exclude_none=True))
        for own in _own_values(impairments, transmitters)
    ]


def _own_values(impairments: Impairments, transmitters: int) -> list[RadioImpairments]:
    padded = [*impairments.devices, *[RadioImpairments()] * transmitters]
    return [*padded[:transmitters], impairments.receiver]


def check_impairments(impairments: Impairments, devices: int) -> None:
    """Refuse values for devices that the scene does not have."""
    if len(impairments.devices) > devices:
        raise SettingsError(
            f"impairments.devices has {len(impairments.devices)} entries, "
            f"but scene.devices is {devices}."
        )


def draw_radios(
    impairments: Impairments,
    antennas: list[int],
    locked: bool,
    sample_rate_hz: float,
    rng: np.random.Generator,
) -> list[RadioModel]:
    """Draw each transmitter and, last, the receiver. `locked` means a shared reference.

    Every value is drawn even when it is switched off, so one switch changes nothing else.
    """
    models = []
    transmitters = len(antennas) - 1
    for own, limits, size, child in zip(
        _own_values(impairments, transmitters),
        limits_of(impairments, transmitters),
        antennas,
        rng.spawn(len(antennas)),
        strict=True,
    ):
        crystal, phase, gain, skew = child.uniform(-1, 1, 4).tolist()
        ppm = crystal * limits.crystal_ppm if own.crystal_ppm is None else own.crystal_ppm
        dc_phasors = phasor(child.uniform(0, 2 * np.pi, (size, 1)))
        models.append(
            RadioModel(
                limits=limits,
                crystal=0.0 if locked else 1e-6 * ppm,
                phase_rad=np.pi * phase * limits.random_phase,
                dc=limits.dc_offset * dc_phasors,
                leak_phasors=1j * dc_phasors,
                phase_noise=PhaseNoise(limits, locked, sample_rate_hz, child),
                iq_gain_db=gain * limits.iq_gain_db,
                iq_phase_deg=skew * limits.iq_phase_deg,
            )
        )
    return models
