"""Which constellation to use at an SINR, and how many symbols a message then needs."""

import math

import numpy as np

from .qam import BITS_PER_SYMBOL, axis_levels
from .transport import Message

_NODES, _WEIGHTS = np.polynomial.hermite.hermgauss(32)


def mutual_information(bits_per_symbol: int, sinr: float) -> float:
    """Return the bits that one symbol carries in Gaussian noise, when demodulated bit by bit."""
    if not sinr > 0:
        raise ValueError(f"sinr must be a positive ratio, not {sinr}")
    levels, labels = axis_levels(bits_per_symbol)
    sinr = min(float(sinr), 1e9)
    # Indexed by the level sent, the noise and the level supposed.
    distance = math.sqrt(sinr) * (levels[:, None, None] - levels) + _NODES[:, None]
    likelihood = np.exp(-(distance**2))
    agrees = labels[:, :, None] == labels[:, None, :]
    belief = np.einsum("snl,bsl->bsn", likelihood, agrees) / likelihood.sum(axis=-1)
    return float(2 * (np.log2(2 * belief) @ _WEIGHTS).mean(axis=1).sum() / math.sqrt(math.pi))


def symbols_needed(bit_count: int, bits_per_symbol: int, sinr: float) -> int:
    """Return the length of stream at which a message usually decodes, at a linear SINR."""
    message = Message(bit_count, bits_per_symbol, 0)
    carried = 0.79 * mutual_information(bits_per_symbol, sinr)
    return message.blocks * math.ceil(message.block_bits / carried)


def choose_bits_per_symbol(sinr: float) -> int:
    """Return the constellation that needs the fewest symbols at a linear SINR."""
    return next((m for m in BITS_PER_SYMBOL if 0.7 * m > math.log2(1 + sinr)), 8)
