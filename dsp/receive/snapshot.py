"""The devices' effective channels at one moment, in a form in which two moments can be compared."""

from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray, RealArray
from ..channel.pilot_aided import Tracked


def _rms(gains: ComplexArray, axes: tuple[int, ...]) -> ComplexArray:
    return np.asarray(np.sqrt(np.mean(np.abs(gains) ** 2, axis=axes)), complex)


class ChannelSnapshot(NamedTuple):
    """Some devices' channels through their precoders, at one time.

    Attributes:
        vectors: Shape (devices, rx). With multipath each subcarrier has its own phase, so these
            hold each antenna's RMS over the subcarriers.
        error_var: Variance of one entry of each.
    """

    vectors: ComplexArray
    error_var: RealArray

    @classmethod
    def of(cls, frame: Tracked, blocks: slice = slice(None)) -> "ChannelSnapshot":
        """Return what a frame's pilots show: the mean direction, at the RMS length."""
        gains = frame.gains[blocks]
        mean = _rms(gains, (0, 1)) if frame.frame.wideband else gains.mean(axis=(0, 1))
        vectors = mean.T * np.sqrt(frame.noise)
        power = frame.noise @ np.mean(np.abs(gains) ** 2, axis=(0, 1))
        stretch = np.sqrt(power) / (np.linalg.norm(vectors, axis=1) + 1e-60)
        return cls(vectors * stretch[:, None], frame.noise.mean() * frame.error_var)

    @classmethod
    def expected(cls, gains: ComplexArray, error_var: RealArray) -> "ChannelSnapshot":
        """Return what an estimate (subcarriers, devices, rx) predicts."""
        return cls(gains[0] if len(gains) == 1 else _rms(gains, (0,)), error_var)

    def of_rows(self, rows: list[int]) -> "ChannelSnapshot":
        """Return the snapshot of some of the devices."""
        return ChannelSnapshot(self.vectors[rows], self.error_var[rows])
