"""Share a pool of labelled examples among devices, with no example used twice."""

from collections.abc import Sequence

import numpy as np

from ...dsp.arrays import IntArray
from ..config.learning import Learning
from ..errors import InputError

_PAPER_SIZE = 2000


def device_sizes(settings: Learning, devices: int, pool: int) -> list[int]:
    """Return how many of the `pool` training images each device holds."""
    asked = settings.images_per_device
    if asked is None:
        asked = max(1, min(_PAPER_SIZE, pool // devices))
    sizes = [asked] * devices if isinstance(asked, int) else list(asked)
    if len(sizes) != devices:
        raise InputError(
            f"learning.images_per_device lists {len(sizes)} sizes, but there are {devices} "
            "devices. Give one size for each device, or one number for all."
        )
    if sum(sizes) > pool:
        raise InputError(
            f"learning.images_per_device needs {sum(sizes):,} images for {devices} devices, but "
            f'"{settings.dataset}" has {pool:,}. Ask for fewer, or choose a larger '
            "learning.dataset."
        )
    return sizes


def balanced_split(
    labels: IntArray, sizes: Sequence[int], rng: np.random.Generator
) -> list[IntArray]:
    """Return each device's indices into `labels`, as even over the classes as the pool allows."""
    members = _shuffled_classes(labels, rng)
    by_class = np.concatenate(members)
    rank = np.concatenate([np.arange(len(indices)) for indices in members])
    chosen = by_class[np.sort(np.argsort(rank, kind="stable")[: sum(sizes)])]
    # Each device takes evenly spaced places in the list, which is sorted by class.
    places = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    owners = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(places, kind="stable")]
    return [chosen[owners == device] for device in range(len(sizes))]


def dirichlet_split(
    labels: IntArray, sizes: Sequence[int], alpha: float, rng: np.random.Generator
) -> list[IntArray]:
    """Return each device's indices, with its class shares drawn from Dirichlet(alpha, ..., alpha).

    Sizes are exact. When a class runs out, every device that wanted more of it draws from its
    other classes instead, so no device is left with only what the others did not want.
    """
    left = _shuffled_classes(labels, rng)
    shares = rng.dirichlet(np.full(len(left), alpha), len(sizes)) + 1e-12
    owners = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    chosen = np.full(len(owners), -1)
    while (waiting := np.flatnonzero(chosen < 0)).size:
        edges = np.cumsum(shares * [len(indices) > 0 for indices in left], axis=1)[owners[waiting]]
        wanted = (edges <= rng.random((len(waiting), 1)) * edges[:, -1:]).sum(axis=1)
        for label, indices in enumerate(left):
            served = waiting[wanted == label][: len(indices)]
            chosen[served], left[label] = indices[: len(served)], indices[len(served) :]
    return [chosen[owners == device] for device in range(len(sizes))]


def _shuffled_classes(labels: IntArray, rng: np.random.Generator) -> list[IntArray]:
    return [rng.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
