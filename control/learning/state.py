"""A model as plain vectors, which traces and the receiver handle without torch."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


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
        content = self.weights.astype("<f4").tobytes() + self.buffers.astype("<f8").tobytes()
        return hashlib.sha256(content).hexdigest()
