"""The test that flags a device. It needs an honest majority, so it works from three devices up."""

import numpy as np

from ...dsp.arrays import RealArray

MIN_DEVICES = 3
# Directions within this distance (a cosine of 0.68) agree, however close the others are.
_AGREEMENT = 0.8


def norm_ratios(norms: RealArray, sizes: RealArray) -> RealArray:
    """Return each norm over the median one, less what the size of its data set explains.

    More data means more steps, so a norm may grow with the size, at most in proportion.

    >>> norm_ratios(np.array([1.0, 1.0, 8.0]), np.array([100, 100, 200])).tolist()
    [1.0, 1.0, 4.0]
    """
    if len(norms) < MIN_DEVICES:
        return np.ones(len(norms))
    ratio = norms / max(float(np.median(norms)), 1e-30)
    share = sizes / np.median(sizes)
    return np.asarray(ratio / np.clip(ratio, np.minimum(share, 1), np.maximum(share, 1)))


def distance_ratios(updates: RealArray, noise: RealArray) -> tuple[RealArray, RealArray]:
    """Return how far each update's direction is from a majority, and that over the usual distance.

    An update's distance is the radius around it that holds more than half of all updates. A
    colluding minority cannot shrink it, and the median of those radii is an honest device's.

    Args:
        updates: Shape (devices, size).
        noise: The expected energy of each row's estimation error.
    """
    gram = updates @ updates.T
    energy = np.diag(gram)
    lengths = np.sqrt(np.maximum(energy - noise, energy / 4) + 1e-60)
    apart = np.sqrt(2 - 2 * np.clip(gram / np.outer(lengths, lengths), -1, 1))
    np.fill_diagonal(apart, 0)
    radius = np.sort(apart, axis=1)[:, len(updates) // 2]
    usual = np.sort(radius)[len(updates) // 2]
    return radius, np.where(radius > _AGREEMENT, radius / max(usual, 1e-6), 1.0)
