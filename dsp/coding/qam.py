"""Square Gray-coded QAM of unit mean power, labelled as in 3GPP TS 38.211, section 5.1.

A symbol's even bits choose I and its odd bits choose Q. Earlier bits are the more reliable.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, ComplexArray, RealArray

BITS_PER_SYMBOL = (2, 4, 6, 8)
_CHUNK = 4096
_MIN_NOISE_VAR = 1e-12
_MAX_AMPLITUDE = 1e12
_MAX_LLR = 80.0


def check_bits_per_symbol(bits_per_symbol: int) -> None:
    """Refuse a constellation that is not offered."""
    if bits_per_symbol not in BITS_PER_SYMBOL:
        raise ValueError(f"bits_per_symbol must be 2, 4, 6 or 8, not {bits_per_symbol}")


@cache
def axis_levels(bits_per_symbol: int) -> tuple[RealArray, Bits]:
    """Return the amplitudes on one axis, and their labels, shape (bits on an axis, levels)."""
    check_bits_per_symbol(bits_per_symbol)
    depth = bits_per_symbol // 2
    labels = (np.arange(2**depth) >> np.arange(depth)[:, None]) & 1
    levels = np.zeros(2**depth)
    for power, bit in enumerate(labels[::-1]):
        levels = (1 - 2 * bit) * (2**power - levels)
    return levels / np.sqrt(2 * np.mean(levels**2)), labels.astype(np.uint8)


@cache
def constellation(bits_per_symbol: int) -> NDArray[np.complex64]:
    """Return the point for each label, where a symbol's first bit is the label's lowest."""
    levels, _ = axis_levels(bits_per_symbol)
    bits = (np.arange(2**bits_per_symbol)[:, None] >> np.arange(bits_per_symbol)) & 1
    weights = 1 << np.arange(bits_per_symbol // 2)
    points = levels[bits[:, 0::2] @ weights] + 1j * levels[bits[:, 1::2] @ weights]
    return np.asarray(points, np.complex64)


def pack_labels(bits: Bits) -> NDArray[np.uint8]:
    """Turn bits of shape (..., bits_per_symbol) into indices of the constellation."""
    labels = np.zeros(bits.shape[:-1], np.uint8)
    for place in range(bits.shape[-1]):
        labels += bits[..., place] * np.uint8(1 << place)
    return labels


def as_bits(bits: Bits) -> Bits:
    """Return `bits` as unsigned bytes, after checking that each is 0 or 1."""
    bits = np.asarray(bits)
    if not ((bits == 0) | (bits == 1)).all():
        raise ValueError("bits must be 0 or 1")
    return bits.astype(np.uint8, copy=False)


def modulate(bits: Bits, bits_per_symbol: int) -> NDArray[np.complex64]:
    """Map bits of shape (..., n * bits_per_symbol) to symbols of shape (..., n)."""
    points, bits = constellation(bits_per_symbol), as_bits(bits)
    count, spare = divmod(bits.shape[-1], bits_per_symbol)
    if spare:
        raise ValueError(f"{bits.shape[-1]} bits do not fill symbols of {bits_per_symbol} bits")
    return points[pack_labels(bits.reshape(*bits.shape[:-1], count, bits_per_symbol))]


def demodulate(
    symbols: ComplexArray, noise_var: RealArray | float, bits_per_symbol: int
) -> NDArray[np.float32]:
    """Return the exact log P(bit = 0) / P(bit = 1) for y = x + n, up to a size of about 80.

    Args:
        symbols: Unbiased estimates y, shape (..., n). One that is not finite gives zeros.
        noise_var: E|n|^2, broadcast against `symbols`. Infinity gives zeros.
        bits_per_symbol: 2, 4, 6 or 8.

    Returns:
        Shape (..., n * bits_per_symbol), in the order that `modulate` takes bits.
    """
    check_bits_per_symbol(bits_per_symbol)
    symbols = np.atleast_1d(symbols)
    variances = np.broadcast_to(noise_var, symbols.shape).reshape(-1)
    flat = symbols.reshape(-1)
    llrs = np.empty((symbols.size, bits_per_symbol), np.float32)
    for start in range(0, symbols.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        llrs[part] = llrs_by_place(flat[part], variances[part], bits_per_symbol).T
    return llrs.reshape(*symbols.shape[:-1], symbols.shape[-1] * bits_per_symbol)


def llrs_by_place(
    symbols: ComplexArray, noise_var: RealArray, bits_per_symbol: int
) -> NDArray[np.float32]:
    """Demodulate n symbols with n variances into shape (bits_per_symbol, n)."""
    if (noise_var < 0).any():
        raise ValueError("noise_var must not be negative")
    levels, labels = axis_levels(bits_per_symbol)
    axes = np.stack([symbols.real, symbols.imag])
    usable = (np.abs(axes) < _MAX_AMPLITUDE).all(axis=0) & (noise_var < _MAX_AMPLITUDE**2)
    y = np.where(usable, axes, 0).astype(np.float32)
    weight = np.where(usable, 1 / np.maximum(noise_var, _MIN_NOISE_VAR), 0).astype(np.float32)
    amplitudes = levels.astype(np.float32)[:, None, None]
    if bits_per_symbol == 2:
        return np.asarray(y * (4 * amplitudes[0] * weight), np.float32).clip(-_MAX_LLR, _MAX_LLR)
    likelihood = (2 * y - amplitudes) * amplitudes * weight
    likelihood -= likelihood.max(axis=0)
    np.exp(likelihood.clip(-_MAX_LLR, 0, out=likelihood), out=likelihood)
    masks = np.vstack([1 - labels, labels]).astype(np.float32)
    zero, one = (masks @ likelihood.reshape(len(levels), -1)).reshape(2, bits_per_symbol, -1)
    return np.asarray(np.log(zero / one), np.float32)
