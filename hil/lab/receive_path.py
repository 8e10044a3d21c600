"""What a Pluto's own receive path adds to the samples of the bench.

The causes are those of the AD9361's manual and driver, and the gain stages' phases are of the size
that has been measured on Plutos. The other sizes, and where the stages lie, are guesses.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...dsp.arrays import ComplexArray
from ..impairments import phasor

NOMINAL_GAIN_DB = 30.0

_STAGES_DB = np.arange(-4, 74, 5)  # The gains at which another stage takes over.
_AMPLIFIER_DB, _AMPLIFIER_DEG = 26, 15.0
_FAR_HZ = 100e6
_STALE_DC, _STALE_IMAGE = 0.05, 0.05
_TRACKING_S = 0.005
_OWN_LO = 0.02  # Of the converter's range, at the nominal gain.


class ReceivePath:
    """The phase of each gain stage, what a retune leaves uncorrected, and its own transmit LO."""

    def __init__(self, channels: int, carrier_hz: float, rng: np.random.Generator) -> None:
        self._steps_deg = rng.uniform(3, 4, (channels, len(_STAGES_DB)))
        self._steps_deg[:, _STAGES_DB == _AMPLIFIER_DB] = _AMPLIFIER_DEG
        self._calibrated_hz = self._tracked_hz = self._carrier_hz = carrier_hz
        self._image = 0.0
        self._count = 0

    def tune(self, carrier_hz: float) -> None:
        """Move the LO, which calibrates nothing."""
        self._carrier_hz = carrier_hz
        if abs(carrier_hz - self._tracked_hz) > _FAR_HZ:
            self._tracked_hz, self._image = carrier_hz, _STALE_IMAGE

    def calibrate_dc(self) -> None:
        """Run the RF DC calibration at this LO."""
        self._calibrated_hz = self._carrier_hz

    def track(self, seconds: float) -> None:
        """Let quadrature tracking wear the image down."""
        self._image *= math.exp(-seconds / _TRACKING_S)

    def _phase_rad(self, channel: int, gain_db: float) -> float:
        crossed = (gain_db >= _STAGES_DB).astype(int) - (_STAGES_DB <= NOMINAL_GAIN_DB)
        return math.radians(self._steps_deg[channel] @ crossed)

    def apply(
        self, heard: ComplexArray, channels: Sequence[int], gain_db: Sequence[float], own_lo: float
    ) -> ComplexArray:
        """Return what the ADCs give for `heard`, which has a row for each of `channels`.

        Args:
            gain_db: The gain of each of `channels`.
            own_lo: Where the transmit LO falls, in cycles a sample. Outside the band it is unheard.
        """
        turns = [self._phase_rad(*stage) for stage in zip(channels, gain_db, strict=True)]
        out = heard * phasor(np.array(turns))[:, None]
        if abs(own_lo) < 0.5:
            level = _OWN_LO * 10 ** ((np.array(gain_db) - NOMINAL_GAIN_DB) / 20)
            times = self._count + np.arange(out.shape[1])
            out += level[:, None] * phasor(2 * np.pi * own_lo * times)
        self._count += out.shape[1]
        out += self._image * out.conj()
        out += _STALE_DC * (abs(self._carrier_hz - self._calibrated_hz) > _FAR_HZ)
        return out
