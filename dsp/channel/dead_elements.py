"""Which elements of a panel are dead, from the power of the change as each one is switched alone.

Noise alone gives that power a mean mu and a variance sigma^2, which probes that switch nothing
show. An element of power p adds p to the mean and 2 p sigma^2 / mu to the variance, as for a
noncentral chi-square. A live element can also lie in a fade, so one is called dead only if it is
surely weaker than the other elements' fading would make any of them, and shows no response.
"""

import numpy as np
import scipy.special

from ..arrays import BoolArray, IntArray, RealArray

_DEAD_LEVEL = 0.1  # Of the mean element's power.
_FALSE_ALARM = 1e-3  # That any element of a panel fades so far that it counts as dead.
_SURELY_BELOW, _SURELY_ABOVE = 4.0, 8.0  # In deviations. A chi-square's upper tail is the long one.
_CLEAR = 8.0  # Times the noise. A switch takes time, so it shows more motion than a null does.
_FEWEST_FOR_FADING = 4
_STEADY = 100.0  # From this Nakagami m on, no fade reaches the dead level.
_TINY = 1e-100


def _deepest_fade(shape: float, links: float, probability: float) -> float:
    """Return a low quantile of a power of mean 1 and variance 1 / shape.

    It is the sum of some Rician links' powers, or Nakagami if it varies more than those can.
    Nakagami's law alone would not do, as a line of sight fades deeply far more often.
    """
    if shape <= links:
        return float(scipy.special.gammaincinv(shape, probability) / shape)
    sight = 2 * (shape - links + np.sqrt(shape * (shape - links)))
    return float(scipy.special.chndtrix(probability, 2 * links, sight) / (2 * links + sight))


class ElementEvidence:
    """Each element's power, as the mean over some passes that are weighted by their noise.

    Args:
        links: How many channels that fade independently add to each power, in effect.
    """

    def __init__(self, elements: int, links: float = 1) -> None:
        self._links = links
        self._weight, self._sum, self._cross, self._noise = np.zeros((4, elements))

    def add(self, elements: IntArray, powers: RealArray, nulls: RealArray) -> None:
        """Take one pass: the powers of some elements, and those of probes that switched nothing."""
        mean = nulls.mean() + _TINY
        variance = nulls.var(ddof=1) * (1 + 1 / len(nulls)) + _TINY
        np.add.at(self._weight, elements, 1 / variance)
        np.add.at(self._sum, elements, (powers - mean) / variance)
        np.add.at(self._noise, elements, mean / variance)
        np.add.at(self._cross, elements, 2 / (mean * variance))

    @property
    def powers(self) -> RealArray:
        """Without the noise's share, so a dead element's can be negative."""
        return np.asarray(self._sum / self._weight)

    def _deviation(self, power: float) -> RealArray:
        return np.asarray(np.sqrt(self._weight + power * self._cross) / self._weight)

    def _surely_below(self, level: float) -> BoolArray:
        margin = _SURELY_BELOW * self._deviation(level)
        return np.asarray(np.maximum(self.powers, 0) + margin < level)

    def _switching(self) -> BoolArray:
        """Return which elements stand clear of the noise."""
        least = np.maximum(_SURELY_ABOVE * self._deviation(0), _CLEAR * self._noise / self._weight)
        return np.asarray(self.powers > least)

    def _too_weak(self) -> BoolArray:
        """Return which elements are too weak for noise or fading to explain."""
        powers = self.powers
        level = _DEAD_LEVEL * max(powers.mean(), 0)
        others = powers[~self._surely_below(level)]
        if not level or len(others) < _FEWEST_FOR_FADING:
            return np.zeros(len(powers), bool)
        shape = others.mean() ** 2 / (others.var(ddof=1) + _TINY)
        shape /= 1 + 2 * np.sqrt(2 / len(others))  # Few elements may happen to look alike.
        fade = _deepest_fade(min(shape, _STEADY), self._links, _FALSE_ALARM / len(powers))
        return self._surely_below(min(level, others.mean() * fade))

    def responding(self) -> BoolArray:
        """Return which elements clearly change the channel, by as much as a live one may."""
        usual = self.powers > np.maximum(
            _SURELY_ABOVE * self._deviation(0), _DEAD_LEVEL * self.powers.mean()
        )
        return np.asarray(usual | (self._switching() & ~self._too_weak()))

    def dead(self) -> BoolArray:
        """Return which elements are lost in the noise, where no live one would be."""
        return self._too_weak() & ~self._switching()
