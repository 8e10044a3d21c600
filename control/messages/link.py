"""How the link is adapted to the band, the amplifiers and the SNR, from round to round."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.channel.estimation import Estimate

TRACE_OF_PACKETS = 0.002
"""With packets for a smaller share of the time, the band counts as free of them."""


@dataclass(frozen=True)
class AmplifierState:
    """What is known of one device's amplifier.

    Attributes:
        distortion: Over the signal, at each of `compression.BACK_OFFS_DB`.
        measured_in: The round.
        snr: The device's at full power, after the combiner.
        back_off_db: How far below its power limit the device sends.
        best_back_off_db: What that would be without a limit, on a device that can back off.
    """

    distortion: RealArray
    measured_in: int
    snr: float
    back_off_db: float = 0.0
    best_back_off_db: float = 0.0


@dataclass(frozen=True)
class Conditions:
    """What the radio showed in one round. Levels are over the noise, and 0 stands for none.

    Attributes:
        noise: Of a data symbol in silence, after the whitening; 0 if the band is not sensed.
        tones: The frequency in Hz and the level of each, the strongest first.
        steady_level: Of an interferer that is always on.
        antenna_levels: Each antenna's own noise, over the quietest's.
        offsets: By device, its timing in samples and its CFO in Hz; none without a closed loop.
        peak: The highest sample, over the converter's range; 0 without one.
    """

    noise: float = 0.0
    tones: tuple[tuple[float, float], ...] = ()
    steady_level: float = 0.0
    antenna_levels: tuple[float, ...] = ()
    offsets: dict[int, tuple[float, float]] = field(default_factory=dict)
    peak: float = 0.0


@dataclass(frozen=True)
class LinkState:
    """The defaults are those of a quiet band, linear amplifiers and a strong link.

    Attributes:
        whitener: The matrix (rx, rx) that each capture has passed; None for the identity.
        occupancy: The share of the time that other users' packets fill.
        pilot_factor: How many times as long as usual the pilots are.
        amplifiers: By device, those that were measured.
    """

    whitener: ComplexArray | None = None
    occupancy: float = 0.0
    pilot_factor: int = 1
    amplifiers: dict[int, AmplifierState] = field(default_factory=dict)
    conditions: Conditions = field(default_factory=Conditions)

    def back_off_db(self, device: int) -> float:
        """Return how far below its power limit a device sends."""
        return self.amplifiers[device].back_off_db if device in self.amplifiers else 0.0

    def applied_to(self, estimate: Estimate, devices: Sequence[int]) -> Estimate:
        """Return some devices' channels at the antennas as the receiver sees them."""
        amplitudes = 10 ** (-np.array([self.back_off_db(device) for device in devices]) / 20)
        identity = np.eye(estimate.G.shape[1], dtype=complex)
        return estimate.behind(identity if self.whitener is None else self.whitener, amplitudes)

    def change_since(self, earlier: "LinkState", device: int, rx: int) -> ComplexArray | None:
        """Return the matrix that turns a device's channel from then to now; None for no change."""
        step_db = earlier.back_off_db(device) - self.back_off_db(device)
        now, then = (np.eye(rx) if x.whitener is None else x.whitener for x in (self, earlier))
        if not step_db and np.array_equal(now, then):
            return None
        return np.asarray(10 ** (step_db / 20) * now @ np.linalg.inv(then), complex)
