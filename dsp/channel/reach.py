"""About the lowest MSE that a channel allows. It serves to compare channels quickly."""

import numpy as np

from ..arrays import ComplexArray, RealArray

_STEPS = 16


def lowest_mse(channels: ComplexArray) -> RealArray:
    """Return the MSE of the sum for each of a stack of channels (count, K, rx, tx), in unit noise.

    A unit combiner u is drawn towards the weakest devices, step by step. Behind it device k has the
    gain g = |H_k^H u|, and inverts that as far as its power goes.
    """
    count, devices = channels.shape[:2]
    unit = channels / (np.linalg.norm(channels, axis=(2, 3), keepdims=True) + 1e-150)
    u = (unit[..., 0] * np.exp(2j * np.arange(devices) ** 2)[:, None]).sum(axis=1)
    weights, best = np.ones((count, devices)), np.zeros((count, devices))
    for _ in range(_STEPS):
        u = u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
        matched = (u.conj()[:, None, None] @ channels)[:, :, 0]
        gains = np.linalg.norm(matched, axis=2) + 1e-75
        better = gains.min(axis=1) > best.min(axis=1)
        best[better] = gains[better]
        weights *= gains.min(axis=1, keepdims=True) / gains
        weights = weights / weights.max(axis=1, keepdims=True) + 1e-3
        pull = (channels @ matched.conj()[..., None])[..., 0] * (weights / gains**2)[..., None]
        u = u + pull.sum(axis=1) / weights.sum(axis=1, keepdims=True)
    # The weakest few send at full power, and the combiner's scale is the best for them.
    gains = np.sort(best, axis=1)
    scales = np.cumsum(gains, axis=1) / (np.cumsum(gains**2, axis=1) + 1)
    short = np.maximum(1 - scales[:, :, None] * gains[:, None], 0)
    return np.asarray((np.sum(short**2, axis=2) + scales**2).min(axis=1))
