"""What a change of the RIS's pattern does to the channel, while all else moves.

In burst t, device k's channel over all its pairs of antennas is

    y_k(t) = exp(j phi_k(t)) (d_k(t) + sum_m g_km(t) s[c_m(t)]) + noise,

with the oscillators' phase phi, the direct path d, each element's cascaded channel g, and the
state s of its code c. Probes alternate with one reference pattern:

    R  R  probe  R  probe  R  ...  probe  R  R

The reference is interpolated to each probe's time and subtracted, which leaves the elements that
differ. So d may be strong and may move, and no phase has to hold for more than a few bursts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import BoolArray, ComplexArray, IntArray, RealArray

_NEIGHBOURS = 6  # A quintic leaves -82 dB of a path that turns by 0.5 rad between two references.
_STEPS, _DAMPING = 4, 1e-3  # The damping holds slow phases, which roughness hardly shows.
_THERMAL = 4.0  # Thermal noise gives a change 1.7 times one estimate's variance; this is the limit.
_TINY = 1e-200


def interleaved(probes: int) -> IntArray:
    """Return each burst's pattern, where 0 is the reference and the probes count from 1.

    >>> interleaved(2).tolist()
    [0, 0, 1, 0, 2, 0, 0]
    """
    order = np.zeros(2 * probes + 3, int)
    order[2:-2:2] = np.arange(1, probes + 1)
    return order


def _polynomial_weights(offsets: RealArray) -> RealArray:
    """Return what turns values at offsets (rows, n) into coefficients, shape (rows, order, n)."""
    scaled = offsets / np.abs(offsets).max(axis=1, keepdims=True)
    return np.asarray(np.linalg.inv(scaled[..., None] ** np.arange(offsets.shape[1])))


def interpolate(values: NDArray[Any], times: RealArray, wanted: RealArray) -> NDArray[Any]:
    """Return the polynomial through the values around each wanted time, along the first axis."""
    count = min(_NEIGHBOURS, len(times))
    first = np.clip(np.searchsorted(times, wanted) - count // 2, 0, len(times) - count)
    near = first[:, None] + np.arange(count)
    weights = _polynomial_weights(times[near] - wanted[:, None])[:, 0]
    return np.asarray(np.einsum("tn,tn...->t...", weights, values[near]))


def _roughness(times: RealArray) -> RealArray:
    """Return the matrix of the highest divided difference of each run of neighbours."""
    count = min(_NEIGHBOURS, len(times))
    near = np.arange(len(times) - count + 1)[:, None] + np.arange(count)
    weights = _polynomial_weights(times[near] - times[near].mean(axis=1, keepdims=True))[:, -1]
    matrix = np.zeros((len(near), len(times)))
    np.put_along_axis(matrix, near, weights / np.linalg.norm(weights, axis=1, keepdims=True), 1)
    return matrix


def _oscillator_phases(references: ComplexArray, times: RealArray) -> RealArray:
    """Return the phases without which one device's channels (bursts, entries) move most smoothly.

    The channel's own phase will not do, as it jumps in a fade. So Gauss-Newton steps start from
    both that and a steady CFO, and the smoother result is taken.
    """
    rough = _roughness(times)
    overlaps = np.sum(references[1:] * references[:-1].conj(), axis=1)
    own = np.append(0, np.cumsum(np.angle(overlaps)))
    cfo = np.median(np.angle(overlaps) / np.diff(times))
    damping = _DAMPING * (energy(references).mean() + _TINY) * np.eye(len(times))

    def refined(phases: RealArray) -> RealArray:
        for _ in range(_STEPS):
            turned = references * np.exp(-1j * phases)[:, None]
            gram = (rough.T @ rough) * (turned.conj() @ turned.T)
            phases = phases + np.linalg.solve(gram.real + damping, gram.imag.sum(axis=1))
        return phases

    def cost(phases: RealArray) -> float:
        return float(energy(rough @ (references * np.exp(-1j * phases)[:, None])).sum())

    return min(refined(own), refined(cfo * (times - times[0])), key=cost)


def energy(channels: ComplexArray) -> RealArray:
    """Return the squared norm along the last axis."""
    return np.asarray(np.sum(np.abs(channels) ** 2, axis=-1))


@dataclass(frozen=True)
class Responses:
    """Some probes' channels, and the reference's at the same times; each (probes, K, entries).

    Attributes:
        drifts: The oscillators' phases move, so a turn of a whole channel need not be the RIS's.
        variance: Of the thermal noise in one entry of a burst's channel.
    """

    probed: ComplexArray
    reference: ComplexArray
    times: RealArray
    drifts: bool
    variance: float

    @classmethod
    def of(
        cls, channels: ComplexArray, times: RealArray, drifts: bool, variance: float
    ) -> "Responses":
        """Take the channels (bursts, K, entries) of bursts in the order of `interleaved`."""
        is_probe = interleaved((len(times) - 3) // 2) > 0
        known, wanted = times[~is_probe], times[is_probe]
        references, probed = channels[~is_probe], channels[is_probe]
        if drifts:
            by_device = references.swapaxes(0, 1)
            phases = np.array([_oscillator_phases(one, known) for one in by_device]).T
            references = references * np.exp(-1j * phases)[..., None]
            probed = probed * np.exp(-1j * interpolate(phases, known, wanted))[..., None]
        return cls(probed, interpolate(references, known, wanted), wanted, drifts, variance)

    @classmethod
    def joined(cls, parts: Sequence["Responses"]) -> "Responses":
        """Return the probes of several sequences, one after another."""
        return cls(
            np.concatenate([one.probed for one in parts]),
            np.concatenate([one.reference for one in parts]),
            np.concatenate([one.times for one in parts]),
            parts[0].drifts,
            float(np.mean([one.variance for one in parts])),
        )

    @property
    def change(self) -> ComplexArray:
        """What each probe added to the reference's channel."""
        return self.probed - self.reference

    def powers(self) -> RealArray:
        """Return the power of each change that no oscillator can have made, shape (probes, K)."""
        if not self.drifts:
            return energy(self.change)
        overlap = np.sum(self.probed * self.reference.conj(), axis=-1, keepdims=True)
        return energy(self.probed * np.exp(-1j * np.angle(overlap)) - self.reference)

    def is_noise_limited(self, null: BoolArray) -> bool:
        """Return whether longer pilots would help. Against the channel's motion they do harm."""
        quietest = self.powers()[null].mean(axis=0).min()
        return bool(quietest < _THERMAL * self.probed.shape[-1] * self.variance)

    def weights(self, null: BoolArray) -> RealArray:
        """Return each device's inverse noise, from the `null` probes that repeat the reference."""
        return np.asarray(1 / (self.powers()[null].mean(axis=0) + _TINY))
