"""How the link is adapted to the band, the amplifiers and the SNR, from round to round."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.channel.estimation import Estimate


@dataclass(frozen=True)
class AmplifierState:
    """What is known of one device's amplifier.

    Attributes:
        distortion: Over the signal, at each of `compression.BACK_OFFS_DB`.
        measured_in: The round.
        snr: The device's at full power, after the combiner.
        back_off_db: How far below its power limit the device sends.
    """

    distortion: RealArray
    measured_in: int
    snr: float
    back_off_db: float = 0.0


@dataclass(frozen=True)
class LinkState:
    """The defaults are those of a quiet band, linear amplifiers and a strong link.

    Attributes:
        whitener: The matrix (rx, rx) that each capture has passed; None for the identity.
        occupancy: The share of the time that other users' packets fill.
        pilot_factor: How many times as long as usual the pilots are.
        amplifiers: By device, those that were measured.
        reported: The names of the findings on the band that the user has had.
    """

    whitener: ComplexArray | None = None
    occupancy: float = 0.0
    pilot_factor: int = 1
    amplifiers: dict[int, AmplifierState] = field(default_factory=dict)
    reported: tuple[str, ...] = ()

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
