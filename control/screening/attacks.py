"""The built-in attacks. Each has the signature of a user's, with a strength besides."""

from collections.abc import Callable

import numpy as np

from ...dsp.arrays import RealArray


def scale(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 10.0
) -> RealArray:
    """Return the attacker's own update, enlarged."""
    return own * strength


def keep(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 1.0
) -> RealArray:
    """Return the attacker's own update, for a lie that is told elsewhere."""
    return own * strength


def sign_flip(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 1.0
) -> RealArray:
    """Return the attacker's own update, negated."""
    return own * -strength


def noise(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 3.0
) -> RealArray:
    """Return the attacker's own update, plus Gaussian noise of `strength` times its RMS."""
    return np.asarray(own + strength * np.sqrt(np.mean(own**2)) * rng.standard_normal(len(own)))


def alie(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 1.5
) -> RealArray:
    """Return the honest mean, less `strength` standard deviations in each coordinate.

    This is "a little is enough" (Baruch et al., 2019), with the sample's deviation.
    """
    spread = honest.std(axis=0, ddof=1) if len(honest) > 1 else 0.0
    return np.asarray(honest.mean(axis=0) - strength * spread)


def ipm(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 2.0
) -> RealArray:
    """Return the honest mean times -`strength`: inner product manipulation (Xie et al., 2019)."""
    return np.asarray(-strength * honest.mean(axis=0))


def min_max(
    own: RealArray, honest: RealArray, rng: np.random.Generator, strength: float = 1.0
) -> RealArray:
    """Return m - g m / |m| for the honest mean m (Shejwalkar and Houmansadr, 2021).

    g is `strength` times the largest that keeps it no further from any honest update than two of
    those are from each other. With d_k = u_k - m and p = m / |m|, each k bounds g by the root of
    |d_k + g p|^2 = diameter^2.

    >>> min_max(np.zeros(2), np.array([[2.0, 1.0], [2.0, -1.0]]), None).round(3).tolist()
    [0.268, 0.0]
    """
    mean = honest.mean(axis=0)
    deviations, unit = honest - mean, mean / (np.linalg.norm(mean) or 1.0)
    gram, along = deviations @ deviations.T, deviations @ unit
    energy = np.diag(gram)
    diameter_squared = np.max(energy[:, None] + energy - 2 * gram)
    largest = np.min(np.sqrt(np.maximum(along**2 + diameter_squared - energy, 0)) - along)
    return np.asarray(mean - strength * largest * unit)


# These are built from the honest updates.
INFORMED: dict[str, Callable[..., RealArray]] = {"alie": alie, "ipm": ipm, "min-max": min_max}
# A label flipper and a backdoor also train on false examples, and a two-faced device answers
# audits honestly.
ATTACKS: dict[str, Callable[..., RealArray]] = {
    "none": keep,
    "sign-flip": sign_flip,
    "scale": scale,
    "noise": noise,
    "label-flip": keep,
    "two-faced": sign_flip,
    "backdoor": keep,
    **INFORMED,
}
