"""A model as plain vectors, which traces and the receiver handle without torch."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Scores(NamedTuple):
    """How well a model does on the test set. What is unknown or not finite is None."""

    accuracy: float | None = None
    metric: float | None = None


@dataclass(frozen=True, eq=False)
class ModelState:
    """All of a model that training changes, as two vectors.

    Attributes:
        weights: The trainable parameters in the model's own order, tied ones once.
        buffers: The rest, such as batch norm's statistics, as `buffers.Buffers` lays it out.
    """

    weights: NDArray[np.float32]
    buffers: NDArray[np.float64]

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", np.asarray(self.weights, np.float32))
        object.__setattr__(self, "buffers", np.asarray(self.buffers, np.float64))

    @property
    def finite(self) -> bool:
        """Whether it holds no NaN and no infinity, as it does after training that diverged."""
        return bool(np.isfinite(self.weights).all() and np.isfinite(self.buffers).all())

    def change_from(self, earlier: "ModelState") -> NDArray[np.float64]:
        """Return its weights minus an earlier state's."""
        return self.weights.astype(np.float64) - earlier.weights

    def sha256(self) -> str:
        """Return the digest of the weights and then the buffers, as little-endian bytes."""
        digest = hashlib.sha256(np.ascontiguousarray(self.weights, "<f4").data)
        digest.update(self.buffers.astype("<f8").tobytes())
        return digest.hexdigest()
