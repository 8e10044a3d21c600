"""The built-in ways to combine updates, each given as a row. They have the signature of a user's.

A rule that picks some rows returns them beside the step.
"""

from collections.abc import Callable

import numpy as np

from ...dsp.arrays import RealArray

AVERAGING = ("outlier", "none")  # The air's own sum is these rules' answer.


def mean(updates: RealArray, weights: RealArray) -> RealArray:
    """Return the weighted mean."""
    return np.asarray(np.average(updates, axis=0, weights=weights))


def median(updates: RealArray, weights: RealArray) -> RealArray:
    """Return each coordinate's median.

    >>> median(np.array([[1.0], [2.0], [90.0]]), np.ones(3) / 3)
    array([2.])
    """
    return np.asarray(np.median(updates, axis=0))


def trimmed_mean(updates: RealArray, weights: RealArray, attackers: int) -> RealArray:
    """Return each coordinate's mean without its `attackers` highest and lowest values."""
    return np.asarray(np.sort(updates, axis=0)[attackers : len(updates) - attackers].mean(axis=0))


def krum_scores(updates: RealArray, attackers: int) -> RealArray:
    """Return each update's summed squared distance to its K - f - 2 nearest others."""
    gram = updates @ updates.T
    squared = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    return np.asarray(np.sort(squared, axis=1)[:, 1 : len(updates) - attackers - 1].sum(axis=1))


def krum(updates: RealArray, weights: RealArray, attackers: int) -> tuple[RealArray, list[int]]:
    """Return the most central update, and its row."""
    row = int(krum_scores(updates, attackers).argmin())
    return updates[row], [row]


def multi_krum(
    updates: RealArray, weights: RealArray, attackers: int
) -> tuple[RealArray, list[int]]:
    """Return the weighted mean of the K - f most central updates, and their rows."""
    ranked = np.argsort(krum_scores(updates, attackers), kind="stable")
    rows = sorted(ranked[: len(updates) - attackers].tolist())
    return mean(updates[rows], weights[rows]), rows


def fewest_updates(rule: str, attackers: int) -> int:
    """Return how many updates a rule needs to withstand this many attackers."""
    needs = {"krum": 2 * attackers + 3, "multi-krum": 2 * attackers + 3}
    return (needs | {"trimmed-mean": 2 * attackers + 1}).get(rule, 1)


RULES: dict[str, Callable[..., object]] = {
    "outlier": mean,
    "none": mean,
    "median": median,
    "trimmed-mean": trimmed_mean,
    "krum": krum,
    "multi-krum": multi_krum,
}
