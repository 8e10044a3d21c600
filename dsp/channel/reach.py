"""About the lowest MSE that a channel allows. It serves to compare channels quickly."""

import numpy as np

from ..arrays import ComplexArray, RealArray

_FEWEST_STEPS, _MOST_STEPS = 16, 96
_FIRST_STEP, _LAST_STEP = 0.7, 0.02  # Lengths, beside the unit combiner.


def lowest_mse(channels: ComplexArray) -> RealArray:
    """Return the MSE of the sum for each of a stack of channels (count, K, rx, tx), in unit noise.

    A unit combiner u is drawn towards the weakest devices, in ever shorter steps. Behind it device
    k has the gain g = |H_k^H u|, and inverts that as far as its power goes.
    """
    count, devices = channels.shape[:2]
    unit = channels / (np.linalg.norm(channels, axis=(2, 3), keepdims=True) + 1e-150)
    u = (unit[..., 0] * np.exp(2j * np.arange(devices) ** 2)[:, None]).sum(axis=1)
    best, steps = np.zeros((count, devices)), np.clip(3 * devices, _FEWEST_STEPS, _MOST_STEPS)
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, steps):
        u = u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
        matched = (u.conj()[:, None, None] @ channels)[:, :, 0]
        gains = np.linalg.norm(matched, axis=2) + 1e-75
        better = gains.min(axis=1) > best.min(axis=1)
        best[better] = gains[better]
        weights = (gains.min(axis=1, keepdims=True) / gains) ** 8
        pulls = (unit @ matched.conj()[..., None])[..., 0] * (weights / gains)[..., None]
        pull = pulls.sum(axis=1)
        pull -= u * np.sum(u.conj() * pull, axis=1, keepdims=True)
        u = u + step * pull / (np.linalg.norm(pull, axis=1, keepdims=True) + 1e-9)
    # The weakest few send at full power, and the combiner's scale is the best for them.
    gains = np.sort(best, axis=1)
    scales = np.cumsum(gains, axis=1) / (np.cumsum(gains**2, axis=1) + 1)
    short = np.maximum(1 - scales[:, :, None] * gains[:, None], 0)
    return np.asarray((np.sum(short**2, axis=2) + scales**2).min(axis=1))
