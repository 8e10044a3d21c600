"""Linear receivers for the payload: the sum of the devices' symbols, and each device's own."""

from dataclasses import dataclass

import numpy as np

from ... import njit
from ..arrays import BoolArray, ComplexArray, RealArray
from ..channel.pilot_aided import Tracked
from ..waveform.frame import serialise

_MOST_STREAMS = 16
_PRECISION = 1e-6  # Of a difference of single-precision numbers near 1.


@dataclass(frozen=True)
class Soft:
    """Linear MMSE estimates of independent unit-power symbols.

    Attributes:
        symbols: Shape (K, capacity). Each row is shrunk by 1 - error_var.
        error_var: Mean square error of each row, between 0 and 1.
        ceiling: The highest power that each row can have, however alike the devices' symbols
            are, unless some device sends more than unit power.
    """

    symbols: ComplexArray
    error_var: RealArray
    ceiling: RealArray


def hermitian(matrices: ComplexArray) -> ComplexArray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


@njit(fastmath=True, nogil=True)
def _equalise(
    gains: ComplexArray, prior: float, weights: ComplexArray, covariance: ComplexArray
) -> None:
    """A frame has thousands of tiny matrices, for which LAPACK's overhead is most of the time."""
    subcarriers, rx, count = gains.shape
    for n in range(subcarriers):
        for i in range(count):
            for j in range(i + 1):
                total = complex(prior * (i == j))
                for r in range(rx):
                    total += np.complex128(gains[n, r, i]).conjugate() * gains[n, r, j]
                covariance[n, i, j], covariance[n, j, i] = total, total.conjugate()
        for pivot in range(count):  # Gauss-Jordan in place; the matrix is positive definite.
            inverse = 1 / max(covariance[n, pivot, pivot].real, prior)
            covariance[n, pivot, pivot] = 1
            for j in range(count):
                covariance[n, pivot, j] *= inverse
            for i in range(count):
                if i != pivot:
                    factor, covariance[n, i, pivot] = covariance[n, i, pivot], 0
                    for j in range(count):
                        covariance[n, i, j] -= factor * covariance[n, pivot, j]
        for i in range(count):
            for r in range(rx):
                total = 0j
                for j in range(count):
                    total += covariance[n, i, j] * gains[n, r, j].conjugate()
                weights[n, i, r] = total


def equaliser(gains: ComplexArray, prior: float = 1.0) -> tuple[ComplexArray, ComplexArray]:
    """Return W = C H^H and its error covariance C = (H^H H + prior I)^-1, for y = H s + n.

    The noise is white with unit power. A prior of 1 is MMSE, and one near 0 is zero forcing.

    Args:
        gains: H, shape (..., rx, K).
    """
    *stack, rx, count = gains.shape
    flat = np.ascontiguousarray(gains, np.complex64).reshape(-1, rx, count)
    weights = np.empty((len(flat), count, rx), np.complex64)
    covariance = np.empty((len(flat), count, count), np.complex128)
    _equalise(flat, float(prior), weights, covariance)
    return weights.reshape(*stack, count, rx), covariance.reshape(*stack, count, count)


def diagonal(matrices: ComplexArray) -> RealArray:
    """Return the real diagonal of each matrix in a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1).real


def is_crowded(gains: ComplexArray) -> bool:
    """Return whether (..., rx, K) has so many streams that K x K matrices are to be avoided."""
    return bool(gains.shape[-1] > max(gains.shape[-2], _MOST_STREAMS))


def combiners(gains: ComplexArray, prior: float = 1.0) -> tuple[ComplexArray, RealArray]:
    """Return the W of `equaliser` and the diagonal of its C, at a cost that is linear in K."""
    if not is_crowded(gains):
        weights, covariance = equaliser(gains, prior)
        return weights, diagonal(covariance)
    # W = H^H (H H^H + prior I)^-1 is the Hermitian of the W for H^H, and prior C = I - W H.
    weights = hermitian(equaliser(hermitian(gains), prior)[0])
    kept = np.einsum("...kr,...rk->...k", weights, gains).real.astype(np.float64)
    return weights, np.maximum(1 - kept, _PRECISION) / prior


def mixing(gains: ComplexArray) -> ComplexArray:
    """Return W H: how much of each stream (column) is in each MMSE estimate (row)."""
    if is_crowded(gains):
        return combiners(gains)[0] @ gains
    return np.eye(gains.shape[-1]) - equaliser(gains)[1]


def soft_estimates(frame: Tracked, amplitudes: RealArray) -> Soft:
    """Estimate each stream's symbols, given that stream k sent amplitudes[k] times them.

    The MMSE estimate of a sum is the sum of these estimates, so `amplitudes @ symbols` is the
    tracked combiner: the paper's closed-form b, solved from this frame's pilots.
    """
    gains = frame.whitened(frame.gains * amplitudes.astype(np.float32))
    identity = np.eye(len(amplitudes))
    covariance: ComplexArray
    if is_crowded(gains):
        weights, error = combiners(gains)
        covariance = identity - mixing(gains[:: -(-len(gains) // 2), 2::4])
    else:
        weights, covariance = equaliser(gains)
        error = diagonal(covariance)
    most = np.abs(identity - covariance).sum(axis=-1)
    ceiling = most**2 + diagonal(covariance) - (np.abs(covariance) ** 2).sum(axis=-1)
    return Soft(
        symbols=serialise((frame.unwhitened(weights) @ frame.data) * frame.turn.conj()),
        error_var=error.mean(axis=(0, 1)),
        ceiling=ceiling.mean(axis=(0, 1)),
    )


def zero_forced(frame: Tracked, amplitudes: RealArray) -> tuple[ComplexArray, RealArray]:
    """Return each stream's symbols with none of the others' in them, and their error variance.

    They are noisier than `soft_estimates`, and take an antenna for each stream.
    """
    weights, covariance = equaliser(frame.gains * amplitudes.astype(np.float32), 1e-6)
    symbols = serialise((weights @ frame.data) * frame.turn.conj())
    return symbols, diagonal(covariance).mean(axis=(0, 1))


def designed_sum(frame: Tracked, b: ComplexArray) -> ComplexArray:
    """Return b^H y for each data symbol, as the paper does; b is (rx,) or (WIDTH, rx)."""
    return np.asarray(serialise(frame.weights(b) @ frame.data)[0])


def tracked_gain(frame: Tracked, amplitudes: RealArray) -> float:
    """Return the mean gain of the devices' symbols in the sum of their `soft_estimates`.

    It is below 1, as an MMSE estimate is drawn towards 0.
    """
    blocks = slice(None, None, -(-len(frame.gains) // 2))
    gains = frame.whitened(frame.gains[blocks] * amplitudes.astype(np.float32))
    turned = amplitudes[:, None] * frame.turn[blocks]
    through = (hermitian(turned) @ combiners(gains)[0]) * (gains @ turned).swapaxes(2, 3)
    return float(through.real.sum(axis=3).mean() / (amplitudes @ amplitudes))


def fixed_gain(frame: Tracked, b: ComplexArray, amplitudes: RealArray, sends: BoolArray) -> float:
    """Return the same for a combiner that was not solved from this frame's pilots.

    Args:
        b: Shape (rx,), (WIDTH, rx) or (blocks, WIDTH, rx).
        sends: Where each device sent data; shape (K, WIDTH), or (K, 1) for all alike.
    """
    through = (frame.weights(b) @ frame.gains)[:, :, 0] * frame.turn.mean(axis=-1)
    # The gains are Wiener estimates, which are drawn towards 0 too.
    power = np.mean(np.abs(frame.gains) ** 2, axis=(0, 1, 2))
    each = through.real.mean(axis=(0, 1)) * (1 + frame.error_var / (power + 1e-30))
    return float(amplitudes**2 @ each / (amplitudes**2 @ sends.mean(axis=1)))
