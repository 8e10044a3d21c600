"""What a device's local training explains of its update, by settings that the base station sets."""

from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import IntArray, RealArray
from ..learning.settings import Learning


@dataclass(frozen=True)
class Effort:
    """An honest update is a drift, which grows with its steps, plus SGD's random walk.

    Attributes:
        steps: Each device's steps of SGD in a round.
        walk: The length of its random walk if one example's gradient has a norm of 1, as a wrong
            guess's has at the last layer under cross-entropy. Large models walk a few times as
            far, while a small one's whole update may be no longer.
    """

    steps: RealArray
    walk: RealArray

    @classmethod
    def of(cls, sizes: IntArray, learning: Learning) -> "Effort":
        """Return the effort of devices that hold this many examples.

        >>> effort = Effort.of(np.array([4, 64]), Learning(batch_size=16, learning_rate=0.1))
        >>> effort.steps.tolist(), effort.walk.tolist()
        ([1.0, 4.0], [0.05, 0.05])
        """
        full, rest = np.divmod(sizes, learning.batch_size)
        # A last batch of one joins its neighbour.
        partial = (rest > 1) | (full == 0)
        variance = full / learning.batch_size + partial / np.maximum(rest, 1)
        walk = learning.learning_rate * np.sqrt(learning.epochs * variance)
        return cls((full + partial) * float(learning.epochs), walk)
