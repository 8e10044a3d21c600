"""Choosing the base station's trusted examples from the pool that the devices drew on."""

from collections.abc import Sequence

import numpy as np

from ...dsp.arrays import IntArray


def spare_examples(
    labels: IntArray, shares: Sequence[IntArray], count: int, rng: np.random.Generator
) -> IntArray:
    """Return `count` indices, even over the classes, and none of a device's while others are left.

    >>> labels, taken = np.array([0, 0, 0, 1, 1]), [np.array([0, 2, 3])]
    >>> sorted(spare_examples(labels, taken, 2, np.random.default_rng(0)).tolist())
    [1, 4]
    """
    order = rng.permutation(len(labels))
    order = order[np.argsort(np.isin(order, np.concatenate(shares)), kind="stable")]
    members = [order[labels[order] == label] for label in np.unique(labels)]
    rank = np.concatenate([np.arange(len(indices)) for indices in members])
    return np.asarray(np.concatenate(members)[np.argsort(rank, kind="stable")[:count]])
