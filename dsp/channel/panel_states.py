"""A panel's states, from one set of elements that is switched to each code in turn.

If the set's channel is g(t) and its reference code is a, code c changes the channel by
D = g(t) (s[c] - s[a]). Every other probe is an anchor code b, from which G = g(t) (s[b] - s[a]) is
interpolated. The regression of D on G then gives (s[c] - s[a]) / (s[b] - s[a]).

Noise in G shrinks that ratio, and the reference's noise in both shifts it. Both are the same for
every code, a and b included, so they join the common gain and offset that no measurement over the
air can tell: the gain is part of g, and the offset part of the direct path.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import ComplexArray, IntArray, RealArray
from .panel_response import Responses, energy, interpolate

_REWEIGHTINGS = 3
_TINY = 1e-200


def with_anchors(codes: IntArray, anchor: int) -> IntArray:
    """Return the probes that measure these codes.

    >>> with_anchors(np.array([0, 1]), 3).tolist()
    [3, 3, 0, 3, 1, 3, 3]
    """
    probes = np.full(2 * len(codes) + 3, anchor)
    probes[2:-2:2] = codes
    return probes


@dataclass(frozen=True)
class StateLooks:
    """Some looks at codes: D and G, each (looks, 2 K, entries).

    Each device has two rows, the parts along the reference's channel and across it. Phase noise
    falls on the first alone, and with a strong direct path it is far above all other noise.
    """

    codes: IntArray
    change: ComplexArray
    anchor: ComplexArray

    @classmethod
    def of(cls, codes: IntArray, seen: Responses) -> "StateLooks":
        """Take the responses to the probes of `with_anchors`."""
        is_look = with_anchors(np.ones_like(codes), 0) > 0
        anchor = interpolate(seen.change[~is_look], seen.times[~is_look], seen.times[is_look])
        reference = seen.reference[is_look]
        if reference.shape[-1] == 1:
            return cls(codes, seen.change[is_look], anchor)
        direction = reference / np.sqrt(energy(reference) + _TINY)[..., None]

        def parts(channel: ComplexArray) -> ComplexArray:
            along = direction * np.sum(channel * direction.conj(), axis=-1, keepdims=True)
            return np.concatenate([along, channel - along], axis=1)

        return cls(codes, parts(seen.change[is_look]), parts(anchor))


@dataclass(frozen=True)
class StateFit:
    """Each code's state up to a common gain and offset, and the variance of its error."""

    states: ComplexArray
    variances: RealArray

    @property
    def error_db(self) -> float:
        """The expected squared error, over the states' variance about their mean."""
        return float(10 * np.log10(self.variances.mean() / (self.states.var() + _TINY) + _TINY))

    def placed_like(self, described: ComplexArray) -> "StateFit":
        """Fix the gain and offset: the description's mean and spread, and the nearest turn."""
        own, theirs = self.states - self.states.mean(), described - described.mean()
        gain = theirs.std() / own.std() * np.exp(1j * np.angle(np.vdot(own, theirs)))
        return StateFit(described.mean() + gain * own, abs(gain) ** 2 * self.variances)


def fit_states(looks: Sequence[StateLooks], count: int) -> StateFit:
    """Fit `count` states by weighted least squares. Each code needs several looks.

    The variances come from the scatter between looks, so they cover motion and phase noise too.
    """
    codes = np.concatenate([one.codes for one in looks])
    change = np.concatenate([one.change for one in looks])
    anchor = np.concatenate([one.anchor for one in looks])
    overlaps, energies = np.sum(change * anchor.conj(), axis=-1), energy(anchor)
    of_code = (codes == np.arange(count)[:, None]).astype(float)
    weights = np.ones(change.shape[1])
    for _ in range(_REWEIGHTINGS):
        overlap, strength = overlaps @ weights, energies @ weights
        states = of_code @ overlap / (of_code @ strength + _TINY)
        noise = energy(change - states[codes, None, None] * anchor).mean(axis=0)
        weights = (noise.min() + _TINY) / (noise + _TINY)
    scatter = of_code @ np.abs(overlap - states[codes] * strength) ** 2
    repeats = of_code.sum(axis=1)
    return StateFit(states, scatter * repeats / (repeats - 1) / ((of_code @ strength) ** 2 + _TINY))
