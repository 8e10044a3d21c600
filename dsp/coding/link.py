"""Which constellation to use at an SINR, and how many symbols a message then needs."""

import math
from statistics import NormalDist

import numpy as np

from .qam import BITS_PER_SYMBOL, axis_levels
from .transport import Message

_NODES, _WEIGHTS = np.polynomial.hermite.hermgauss(32)
# Below this SINR the information is proportional to it, and above the other it is full.
_LINEAR_SINR, _CLEAN_SINR = 1e-4, 1e9

# Measured in Gaussian noise: the mutual information that a full block has received when it first
# decodes, over its own size, against the information that each coded bit carries.
_PER_CODED_BIT = (0, 0.06, 0.14, 0.22, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 1)
_OVERHEAD = {
    2: (1.27, 1.215, 1.155, 1.085, 1.07, 1.06, 1.048, 1.035, 1.03, 1.024, 1.05),
    4: (1.27, 1.17, 1.115, 1.082, 1.07, 1.064, 1.05, 1.035, 1.03, 1.024, 1.05),
    6: (1.27, 1.15, 1.095, 1.095, 1.085, 1.066, 1.05, 1.035, 1.03, 1.024, 1.05),
    8: (1.27, 1.15, 1.085, 1.087, 1.125, 1.077, 1.05, 1.035, 1.03, 1.024, 1.05),
}
# Its standard deviation among blocks of k bits is this times sqrt((1 - information) / k).
_SPREAD = 2.1
_SUCCESS = 0.95


def mutual_information(bits_per_symbol: int, sinr: float) -> float:
    """Return the bits that one symbol carries in Gaussian noise, when demodulated bit by bit."""
    if not sinr > 0:
        raise ValueError(f"sinr must be a positive ratio, not {sinr}")
    if sinr < _LINEAR_SINR:
        return float(sinr) / _LINEAR_SINR * mutual_information(bits_per_symbol, _LINEAR_SINR)
    levels, labels = axis_levels(bits_per_symbol)
    # Indexed by the level sent, the noise and the level supposed.
    steps = levels[:, None, None] - levels
    likelihood = np.exp(-((math.sqrt(min(sinr, _CLEAN_SINR)) * steps + _NODES[:, None]) ** 2))
    agrees = labels[:, :, None] == labels[:, None, :]
    belief = np.einsum("snl,bsl->bsn", likelihood, agrees) / likelihood.sum(axis=-1)
    return float(2 * (np.log2(2 * belief) @ _WEIGHTS).mean(axis=1).sum() / math.sqrt(math.pi))


def symbols_needed(bit_count: int, bits_per_symbol: int, sinr: float) -> int:
    """Return the length at which a whole message decodes about nine times in ten.

    `sinr` is a positive ratio, and the interference counts as Gaussian noise.
    """
    message = Message(bit_count, bits_per_symbol, key=0)
    information = mutual_information(bits_per_symbol, sinr)
    spread = _SPREAD * math.sqrt(max(0, 1 - information / bits_per_symbol) / message.block_bits)
    # The slowest block decides.
    margin = spread * NormalDist().inv_cdf(_SUCCESS ** (1 / message.blocks))
    overhead = _overhead(bits_per_symbol, information) + margin
    return message.blocks * math.ceil(message.block_bits * overhead / information)


def choose_bits_per_symbol(sinr: float) -> int:
    """Return the constellation that needs the fewest symbols at a linear SINR."""

    def symbols_per_bit(bits_per_symbol: int) -> float:
        information = mutual_information(bits_per_symbol, max(sinr, _LINEAR_SINR))
        return _overhead(bits_per_symbol, information) / information

    return min(BITS_PER_SYMBOL, key=symbols_per_bit)


def _overhead(bits_per_symbol: int, information: float) -> float:
    per_bit = information / bits_per_symbol
    return float(np.interp(per_bit, _PER_CODED_BIT, _OVERHEAD[bits_per_symbol]))
