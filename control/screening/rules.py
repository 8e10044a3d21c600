"""The built-in ways to combine updates, each given as a row. They have the signature of a user's.

A rule that picks some rows returns them beside the step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...dsp.arrays import RealArray
from ..errors import InputError
from ..learning.trusted import Trusted

AVERAGING = ("outlier", "none")  # The air's own sum is these rules' answer.
_ITERATIONS = 1000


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


def geometric_median(updates: RealArray, weights: RealArray) -> RealArray:
    """Return the point with the least weighted sum of distances to the updates.

    Weiszfeld's iteration moves among their weighted means, so it needs only inner products.
    """
    centred = updates - np.median(updates, axis=0)  # One huge update must not blur the others.
    gram, shares = centred @ centred.T, weights / weights.sum()
    floor = 1e-14 * np.median(np.diag(gram)) + 1e-200
    for _ in range(_ITERATIONS):
        pull = gram @ shares
        nearness = weights / np.sqrt(np.maximum(np.diag(gram) - 2 * pull + shares @ pull, floor))
        before, shares = shares, nearness / nearness.sum()
        if np.allclose(shares, before, rtol=1e-9, atol=0):
            break
    return np.asarray(shares @ updates)


def centred_clipping(
    updates: RealArray,
    weights: RealArray,
    memory: dict[str, Any],
    radius: float | None = None,
    iterations: int = 3,
) -> RealArray:
    """Move from the last step by the mean of the clipped differences (Karimireddy et al., 2021).

    Args:
        radius: The longest difference. None takes their median, whatever the model's scale.
    """
    centre = memory.get("step", np.zeros(updates.shape[1]))
    for _ in range(iterations):
        differences = updates - centre
        lengths = np.linalg.norm(differences, axis=1) + 1e-200
        longest = np.median(lengths) if radius is None else radius
        centre = centre + (weights * np.minimum(1, longest / lengths)) @ differences
    memory["step"] = centre
    return np.asarray(centre)


def fltrust(
    updates: RealArray, weights: RealArray, trusted: Trusted | None
) -> tuple[RealArray, list[int]]:
    """Return FLTrust's step (Cao et al., 2021), and the rows that it trusts at all.

    Each update is scaled to the length of the trusted examples' own, and weighted by its cosine
    to that. Sizes do not count. If none is trusted, there is no step.
    """
    if trusted is None:
        raise InputError("It needs trusted examples; pass a task that has some.")
    own, lengths = trusted.update(), np.linalg.norm(updates, axis=1) + 1e-200
    trust = np.maximum(updates @ own / lengths, 0)
    step = np.linalg.norm(own) * (trust / lengths) @ updates / (trust.sum() or 1.0)
    return step, np.flatnonzero(trust).tolist()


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
    "geometric-median": geometric_median,
    "centred-clipping": centred_clipping,
    "fltrust": fltrust,
}
