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


# A label flipper also trains on false labels, and a two-faced device answers audits honestly.
ATTACKS: dict[str, Callable[..., RealArray]] = {
    "none": keep,
    "sign-flip": sign_flip,
    "scale": scale,
    "noise": noise,
    "label-flip": keep,
    "two-faced": sign_flip,
}
