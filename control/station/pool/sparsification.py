"""Top-k sparsification. The air adds entry to entry, so all devices must send the same ones."""

from collections.abc import Iterable

import numpy as np

from ....dsp.arrays import Bits, IntArray


def elect(masks: Iterable[Bits], size: int, count: int, rng: np.random.Generator) -> IntArray:
    """Return the entries that most devices have nominated. Chance breaks the ties.

    A mask that does not name `count` of `size` entries has no vote.

    >>> masks = [np.packbits(one) for one in ([1, 0, 1, 0], [1, 1, 0, 0], [0, 0, 1, 1], [1] * 4)]
    >>> elect(masks, 4, 2, np.random.default_rng(0)).tolist()
    [0, 2]
    """
    votes = rng.random(size, np.float32) / 2
    for mask in masks:
        named = np.unpackbits(mask.ravel().astype(np.uint8), count=size)
        if named.sum() == count:
            votes += named
    return np.sort(np.argpartition(-votes, count - 1)[:count]).astype(np.int32)
