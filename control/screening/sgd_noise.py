"""What a device's local training explains of its update, by settings that the base station sets."""

from dataclasses import dataclass, replace

import numpy as np

from ...dsp.arrays import BoolArray, IntArray, RealArray
from ..config.learning import Learning
from . import thresholds


@dataclass(frozen=True)
class SgdNoise:
    """An honest update is a drift, which grows with its steps, plus SGD's random walk.

    Attributes:
        steps: Each device's steps of SGD in a round.
        walk: The length of its random walk if one example's gradient has a norm of 1, as a wrong
            guess's has at the last layer under cross-entropy. Large models walk a few times as
            far, while a small one's whole update may be no longer.
        is_relative: The optimiser and its rate are unknown, so the walks say only how the devices
            differ. Their scale must come from the updates.
    """

    steps: RealArray
    walk: RealArray
    is_relative: bool = False

    def beside(self, lengths: RealArray) -> "SgdNoise":
        """Return the noise of updates of these lengths. It takes a majority to move the scale."""
        if not self.is_relative:
            return self
        scale = thresholds.USUAL_WALK * float(np.median(lengths / self.walk))
        return replace(self, walk=self.walk * max(scale, 1e-60))

    def blur(self, lengths: RealArray, usual_distance: float) -> RealArray:
        """Return each update's walk over its length.

        Where that is unknown, it is taken from the usual distance between directions.
        """
        blur = self.walk / lengths
        return np.asarray(
            blur / np.median(blur) * usual_distance * thresholds.USUAL_BLUR
            if self.is_relative
            else blur
        )

    def has_direction(self, lengths: RealArray) -> BoolArray:
        """Return which updates are long enough to point somewhere, in spite of their noise."""
        walks = thresholds.LEAST_RELATIVE_WALKS if self.is_relative else thresholds.LEAST_WALKS
        return np.asarray(lengths > walks * self.beside(lengths).walk)

    def for_gradients(self, norm: float) -> "SgdNoise":
        """Return the noise of SGD if one example's gradient has this norm."""
        return SgdNoise(self.steps, self.walk * norm)

    @classmethod
    def of(
        cls, sizes: IntArray, learning: Learning, rate: float | None = None, weights: int = 1
    ) -> "SgdNoise":
        """Return the noise of devices that hold this many examples.

        Args:
            rate: The round's learning rate, if a schedule has moved it.
            weights: The model's size. Adam moves each by about the rate, whatever its gradient.

        >>> noise = SgdNoise.of(np.array([4, 64]), Learning(batch_size=16, learning_rate=0.1))
        >>> noise.steps.tolist(), noise.walk.tolist()
        ([1.0, 4.0], [0.05, 0.05])
        """
        full, rest = np.divmod(sizes, learning.batch_size)
        # A last batch of one joins its neighbour.
        partial = (rest > 1) | (full == 0)
        variance = full / learning.batch_size + partial / np.maximum(rest, 1)
        steps, rate = (full + partial) * float(learning.epochs), rate or learning.learning_rate
        if learning.optimizer != "sgd":
            return cls(steps, thresholds.ADAM_WALK * rate * np.sqrt(weights * steps))
        # Momentum applies a gradient in each later step too. This is the mean over the steps.
        m = learning.momentum
        carried = (1 - m * (1 - m**steps) / (steps * (1 - m))) / (1 - m)
        return cls(steps, carried * rate * np.sqrt(learning.epochs * variance))


@dataclass(frozen=True)
class LocalTraining:
    """What the devices were asked to do in one round.

    Attributes:
        rate: The learning rate that the schedule gives it.
        weights: The model's size.
        gradient_norm: Of one example, as far as the base station's test set tells. None if the
            devices train in their own way, of which only the batches are known.
    """

    settings: Learning
    rate: float
    weights: int
    gradient_norm: float | None = 1.0

    def noise(self, sizes: IntArray) -> SgdNoise:
        """Return what that training explains, for devices with so many examples."""
        if self.gradient_norm is None:
            batches = Learning(batch_size=self.settings.batch_size)
            return replace(SgdNoise.of(sizes, batches), is_relative=True)
        noise = SgdNoise.of(sizes, self.settings, self.rate, self.weights)
        return (
            noise.for_gradients(self.gradient_norm) if self.settings.optimizer == "sgd" else noise
        )
