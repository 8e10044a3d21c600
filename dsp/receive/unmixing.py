"""What a payload shows of each stream when there are more streams than antennas.

The streams cannot be told apart, but their parts along one known vector e nearly can. Those are K
real numbers x_k = <s_k, e>, and each antenna gives two equations for them: sums over all devices,
weighted at random by the fading. A stream that departs from the rest stands out in what is left.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ..arrays import BoolArray, ComplexArray, RealArray
from ..channel.pilot_aided import Tracked
from .combining import mixing

_FAINTEST = 0.1  # An equation that is weaker than this share of the strongest is mostly noise.
_BLOCKS = 4
_CONFIDENCE = 1 - 1e-4
_UNSEEN = 1e-3


@dataclass(frozen=True)
class Unmixing:
    """The equations that one payload gives.

    Attributes:
        soft: The streams' MMSE estimates, shape (K, n).
        inverse: From the real and imaginary parts of <soft, e> to `equations @ x`; (rank, 2K).
        equations: Orthonormal rows, shape (rank, K).
    """

    soft: ComplexArray
    inverse: RealArray
    equations: RealArray

    @classmethod
    def of(cls, frame: Tracked, amplitudes: RealArray, soft: ComplexArray) -> "Unmixing":
        blocks = slice(None, None, -(-len(frame.gains) // _BLOCKS))
        subcarriers = slice(None) if frame.frame.wideband else slice(2, None, 4)
        shares = mixing(frame.gains[blocks, subcarriers] * amplitudes.astype(np.float32)).mean(
            axis=1
        )
        turn = frame.turn[blocks, 0]
        mean = np.mean(shares * (turn.conj() @ turn.swapaxes(1, 2)), axis=0) / turn.shape[-1]
        left, values, right = np.linalg.svd(np.vstack([mean.real, mean.imag]), full_matrices=False)
        kept = values > _FAINTEST * values[0]
        return cls(soft, left[:, kept].T / values[kept, None], right[kept])

    def sums(self, vectors: ComplexArray) -> RealArray:
        """Return `equations @ x` for each row e of `vectors`, shape (rank, rows)."""
        parts = self.soft @ vectors.conj().T.astype(np.complex64)
        return np.asarray(self.inverse @ np.vstack([parts.real, parts.imag]))

    def _without(self, common: BoolArray) -> RealArray:
        """Return the projector that removes whatever these streams have in common."""
        shared = self.equations @ common
        return np.asarray(np.eye(len(shared)) - np.outer(shared, shared) / (shared @ shared + 1e-9))

    def departures(self, vector: ComplexArray) -> tuple[RealArray, RealArray]:
        """Return each stream's part along a vector: its best estimate, and a score of its own.

        The estimate is drawn to the streams' mean as far as the equations leave it open. The score
        is its distance from that mean, in standard deviations among the streams.
        """
        count, sums = self.equations.shape[1], self.sums(vector[None])[:, 0]
        shared = self.equations.sum(axis=1)
        seen = self._without(np.ones(count, bool)) @ self.equations
        apart = sums @ seen
        scores = apart / np.sqrt(np.sum(seen**2, axis=0) + _UNSEEN)
        mean = shared @ sums / (shared @ shared + 1e-9)
        return mean + apart, scores / (scores.std() + 1e-30)

    def shortfalls(self, rows: list[int], duals: ComplexArray, claimed: RealArray) -> RealArray:
        """Return bounds on how far each of some streams is from what it claims to be; (2, rows).

        Args:
            duals: A vector e for each of `rows`, along which the other streams have little.
            claimed: Each of those streams' part along each e, shape (streams, e); 1 along its own.
        """
        others = ~np.isin(np.arange(self.equations.shape[1]), rows)
        rest, freedom = self._without(others), len(self.equations) - 2
        if freedom < 1:
            return np.array([np.zeros(len(rows)), np.full(len(rows), np.inf)])
        own = self.equations[:, rows]
        left, own = rest @ (self.sums(duals) - own @ claimed), rest @ own
        seen = np.sum(own**2, axis=0) + _UNSEEN
        change = np.sum(own * left, axis=0) / seen
        spread = np.sum((left - own * change) ** 2, axis=0) / freedom
        doubt = stdtrit(freedom, _CONFIDENCE) * np.sqrt(spread / seen)
        return np.array([np.maximum(np.abs(change) - doubt, 0), np.abs(change) + doubt])
