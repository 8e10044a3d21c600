"""Channels across the band, as sums of paths: H(n) = sum_d h_d exp(-2 pi j n d / FFT_SIZE).

Delays are in samples from a frame's `start`, which lies amid the echoes. Those within REACH of it
stay inside the prefix, and span far fewer dimensions than there are subcarriers.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import ComplexArray, RealArray
from .frame import CARRIERS, FFT_SIZE, PREFIX, REACH, WIDTH

_LEAK = 1e-5  # The most of any path's power that the basis may miss.
_GRID = np.linspace(-REACH, REACH, 8 * PREFIX + 1)
_SHARES = (1, 0.25, 0.03, 1e-3)  # Of a profile's power, in its tail.
_AVERAGED = 16  # Only this many of the likeliest profiles carry weight.


def path(delay: ArrayLike) -> ComplexArray:
    """Return the subcarriers of a unit path at each delay, shape (..., WIDTH)."""
    return np.asarray(np.exp(-2j * np.pi / FFT_SIZE * np.multiply.outer(delay, CARRIERS)))


def _slepian_basis() -> RealArray:
    paths = path(_GRID)
    vectors = np.linalg.eigh((paths.T @ paths.conj()).real)[1][:, ::-1]
    missed = 1 - np.cumsum(np.abs(paths @ vectors) ** 2, axis=1) / WIDTH
    vectors = vectors[:, : int(np.argmax(missed.max(axis=0) < _LEAK)) + 1]
    # Only the span is well conditioned. Cosines fix the axes, on which stored coefficients rely.
    cosines = np.cos(np.pi / WIDTH * np.outer(np.arange(WIDTH) + 0.5, np.arange(vectors.shape[1])))
    left, _, right = np.linalg.svd(vectors.T @ cosines)
    return np.asarray(vectors @ left @ right).T


BASIS = _slepian_basis()
"""Real orthonormal rows, (TERMS, WIDTH): H = coefficients @ BASIS, for delays within REACH."""
TERMS = len(BASIS)


def by_delay(coefficients: ComplexArray) -> RealArray:
    """Return the energy of (..., TERMS) along each path within REACH, in steps of half a sample."""
    return np.asarray(np.abs(coefficients @ (BASIS @ path(-_GRID[::4]).T)) ** 2 / WIDTH)


@cache
def _profiles() -> tuple[ComplexArray, RealArray, RealArray]:
    """Return the delay profiles that `denoise` chooses from, each of unit power.

    At each onset there is a lone path, a path known to half a sample, and that path with an
    exponential tail, of several lengths and shares of the power. One more kind of tail is white in
    the basis, for echoes at the ends of the prefix, which the others would shrink away.

    Returns:
        The eigenvectors of each one's covariance, as rows, (profiles, TERMS, TERMS); the
        eigenvalues; and the logarithm of each one's prior probability.
    """
    paths = path(_GRID) @ BASIS.T / WIDTH**0.5

    def covariance(profile: RealArray) -> ComplexArray:
        return np.asarray((paths.T * profile) @ paths.conj() / profile.sum())

    found, prior = [], []
    for onset in _GRID[::4]:
        late = _GRID - onset
        head = covariance(1.0 * (np.abs(late) <= 0.25))
        tails = [covariance((late >= -0.25) * np.exp(-late / decay)) for decay in (0.3, 1, 2, 5)]
        tails.append(np.eye(TERMS, dtype=np.complex128) / np.complex128(TERMS))
        mixed = [(1 - share) * head + share * tail for tail in tails for share in _SHARES]
        found += [covariance(1.0 * (late == 0)), head, *mixed]
        prior += [len(mixed) * (1.0 if onset % 1 else 4.0), 2.0, *[1.0] * len(mixed)]
    values, vectors = np.linalg.eigh(np.array(found))
    rows = np.ascontiguousarray(vectors.swapaxes(1, 2), np.complex64)
    return rows, np.maximum(values, 0), np.log(np.array(prior) / sum(prior))


def _fewest_rows(rows: ComplexArray) -> ComplexArray:
    """Return rows with the same Gram matrix, and no more of them than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _wiener(seen: ComplexArray, doubt: float) -> tuple[ComplexArray, RealArray]:
    """Denoise rows (count, TERMS) that share a profile, in noise of unit variance."""
    vectors, shapes, prior = _profiles()
    count = len(seen)
    parts = _fewest_rows(seen).conj().astype(np.complex64) @ vectors.reshape(-1, TERMS).T
    energy = (parts.real**2 + parts.imag**2).sum(axis=0).reshape(shapes.shape) / count
    norm = (shapes**2).sum(axis=1)
    # A power that is lost in the noise is not known to be nil.
    level = np.maximum((shapes * (energy - 1)).sum(axis=1) / norm, 0.5 / np.sqrt(count * norm))
    total = 1 + level[:, None] * shapes
    belief = prior - count * (np.log(total) + energy / total).sum(axis=1)
    best = np.argpartition(belief, -_AVERAGED)[-_AVERAGED:]
    nothing = doubt - float(np.sum(np.abs(seen) ** 2))
    weights = np.exp(belief[best] - np.logaddexp.reduce([*belief[best], nothing]))

    gain, rows = 1 - 1 / total[best], vectors[best] @ BASIS
    each = (seen @ vectors[best].conj().swapaxes(1, 2) * gain[:, None]) @ rows
    mean = np.tensordot(weights, each, 1)
    within = np.einsum("pt,ptn->pn", gain, np.abs(rows) ** 2)
    between = np.mean(np.abs(each - mean) ** 2, axis=1)
    return mean, weights @ (within + between)


def denoise(
    coefficients: ComplexArray, variance: ArrayLike, apart: int = 1, doubt: float = -np.inf
) -> tuple[ComplexArray, RealArray]:
    """Return the subcarriers (..., WIDTH) behind noisy coefficients (..., TERMS), and their error.

    This is the mean of the Wiener filters of many delay profiles, each weighted by how well it
    explains the coefficients. A lone path keeps the noise of about one coefficient.

    Args:
        variance: Of the white noise in one coefficient; it broadcasts over the axes kept apart.
        apart: How many leading axes have a profile and a power for each index. The rest share
            them, so (K, rx, tx, TERMS) with 1 gives each device its own.
        doubt: The log odds, beforehand, that the coefficients hold nothing but noise.

    Returns:
        The subcarriers, and the error variance of one entry on each subcarrier, shape (*apart axes,
        WIDTH).
    """
    lead = coefficients.shape[: min(apart, coefficients.ndim - 1)]
    groups = coefficients.reshape(int(np.prod(lead)), -1, TERMS).astype(np.complex128)
    floor = 1e-11 * np.mean(np.abs(groups) ** 2, axis=(1, 2)) + 1e-200  # For single precision.
    scale = np.sqrt(np.maximum(np.broadcast_to(np.asarray(variance), lead).ravel(), floor))
    found = [_wiener(group / unit, doubt) for group, unit in zip(groups, scale, strict=True)]
    subcarriers, error = (np.array(column) for column in zip(*found, strict=True))
    return (
        (subcarriers * scale[:, None, None]).reshape(*coefficients.shape[:-1], WIDTH),
        (error * scale[:, None] ** 2).reshape(*lead, WIDTH),
    )


def best_delay(rows: ComplexArray) -> float:
    """Return the delay d of the one path that best fits all `rows`, shape (count, WIDTH).

    It maximises sum |<path(d), row>|^2, so each row may have its own phase.
    """
    found = 0.0
    for span in (FFT_SIZE / 2, 0.25, 0.25 / 64):
        tried = found + span * np.linspace(-1, 1, 257 if span > 1 else 129)
        found = float(tried[(np.abs(rows @ path(-tried).T) ** 2).sum(axis=0).argmax()])
    return found


def middle(rows: ComplexArray, variance: float) -> float:
    """Return the delay midway between the first and last echo of `rows`, shape (count, WIDTH).

    It is the mean of the shifts under which the basis holds the channel, so it moves smoothly as
    the echoes do. An echo that is 30 dB down, or under noise of this `variance`, hardly counts.
    """
    count, rows = len(rows), _fewest_rows(rows)
    shifts = round(best_delay(rows)) + np.arange(-PREFIX, PREFIX + 0.1, 0.25)
    held = (np.abs((rows * path(-shifts)[:, None]) @ BASIS.T) ** 2).sum(axis=(1, 2))
    allowed = 1e-3 * held.max() + 3 * variance * np.sqrt(count * TERMS) + 1e-200
    return float(np.average(shifts, weights=np.exp(-(((held.max() - held) / allowed) ** 2))))
