"""Robust ways to combine updates, each given as a row."""

import numpy as np

from ...dsp.arrays import RealArray


def krum_scores(updates: RealArray, attackers: int) -> RealArray:
    """Return each update's summed squared distance to its K - f - 2 nearest others."""
    gram = updates @ updates.T
    squared = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    return np.asarray(np.sort(squared, axis=1)[:, 1 : len(updates) - attackers - 1].sum(axis=1))


def combine(
    rule: str, updates: RealArray, sizes: RealArray, attackers: int
) -> tuple[RealArray, list[int]]:
    """Return the aggregate and the rows that went into it.

    When too few devices remain for Krum or the trimmed mean, the median stands in.

    >>> combine("median", np.array([[1.0], [2.0], [90.0]]), np.ones(3), 1)
    (array([2.]), [0, 1, 2])
    """
    count = len(updates)
    rows = list(range(count))
    if rule in ("krum", "multi-krum") and count >= 2 * attackers + 3:
        ranked = np.argsort(krum_scores(updates, attackers), kind="stable")
        rows = sorted(ranked[: 1 if rule == "krum" else count - attackers].tolist())
    elif rule == "trimmed-mean" and count > 2 * attackers:
        return np.sort(updates, axis=0)[attackers : count - attackers].mean(axis=0), rows
    elif rule not in ("outlier", "none"):
        return np.median(updates, axis=0), rows
    return np.average(updates[rows], axis=0, weights=sizes[rows]), rows
