"""Each subcarrier's combiner, when each device's power is limited only on average over the band.

Here noise and the power limit are 1. Give device k's power a price mu_k, and the subcarriers part
ways. For a combiner b, let u_k = H_k^H b and g_k = |u_k|^2. The best precoder is a_k = u_k / (g_k +
m_k), and the subcarrier's MSE plus the price of its power is

    L(b) = |b|^2 + sum_k m_k / (m_k + g_k),    m_k = mu_k + var_k |b|^2 + var_r,k b^H Q b.

The last term is the error that arrives through a panel. Each subcarrier descends on L, from several
starts, while the prices move until every device is at its limit or pays nothing.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Real, compiled
from ..completion import MANY

_ROUNDS = 160
_RESTARTS = (0, 6, 14)
_RANDOM_STARTS = 6
_SOFT_STARTS = 16  # At most: one for every three devices, if they are many.
_GAP = 1e-3


@compiled
def _descend(
    H: Complex, mu: Real, var: Real, var_r: Real, Q: Complex, b: Complex, steps: int, out: Real
) -> None:
    """Take Barzilai-Borwein steps on each row's L, and keep those that lower it.

    Row n of `out` gets each device's g, then its m, and last L.
    """
    rows, devices, rx, tx = H.shape
    x, slope, kept = (
        np.zeros(rx, np.complex128),
        np.zeros(rx, np.complex128),
        np.zeros(rx, np.complex128),
    )
    Qx, u = np.zeros(rx, np.complex128), np.zeros(tx, np.complex128)
    found = np.zeros(2 * devices + 1)
    for n in range(rows):
        rate = 0.0
        for step in range(steps + 1):
            norm = through = 0.0
            for r in range(rx):
                x[r] = b[n, r] - rate * kept[r]
                norm += x[r].real ** 2 + x[r].imag ** 2
                slope[r] = Qx[r] = 0
            for r in range(Q.shape[1]):
                for s in range(rx):
                    Qx[r] += Q[n, r, s] * x[s]
                through += (x[r].conjugate() * Qx[r]).real
            value, white, coloured = norm, 1.0, 0.0
            for k in range(devices):
                g, m = 0.0, mu[n, k] + var[n, k] * norm + var_r[n, k] * through
                for t in range(tx):
                    total = 0j
                    for r in range(rx):
                        total += H[n, k, r, t].conjugate() * x[r]
                    u[t] = total
                    g += total.real**2 + total.imag**2
                share = 1 / (m + g)
                value += m * share
                white += var[n, k] * g * share * share
                coloured += var_r[n, k] * g * share * share
                found[k], found[devices + k] = g, m
                for t in range(tx):
                    pull = m * share * share * u[t]
                    for r in range(rx):
                        slope[r] -= H[n, k, r, t] * pull
            if step and not value < out[n, -1]:
                rate /= 4
                continue
            found[-1], moved, bent = value, 0.0, 0.0
            for i in range(len(found)):
                out[n, i] = found[i]
            for r in range(rx):
                slope[r] += white * x[r] + coloured * Qx[r]
                moved += rate * (kept[r].real ** 2 + kept[r].imag ** 2)
                bent += (kept[r].conjugate() * (kept[r] - slope[r])).real
                b[n, r], kept[r] = x[r], slope[r]
            rate = (
                min(moved / bent, 8 / white) if step and bent > 0 else max(0.25 / white, 2 * rate)
            )


@dataclass(frozen=True)
class Subcarriers:
    """Channels H (..., subcarriers, K, rx, tx) and their errors' terms. Leading axes are rivals.

    Attributes:
        var: Shape (..., subcarriers, K), as is `var_r`.
        Q: Shape (..., subcarriers, rx, rx), or (..., subcarriers, 0, 0) without a panel.
    """

    H: Complex
    var: Real
    var_r: Real
    Q: Complex

    def first_guess(self) -> tuple[Complex, Real]:
        """Return b (..., subcarriers, rx) and mu (..., K), as if each device were alone."""
        gain = (np.abs(self.H) ** 2).sum(axis=(-1, -2))
        mean = gain.mean(axis=-2) + 1e-30
        mu = mean / (1 + mean) ** 2
        b = (self.H.sum(axis=-1) * np.sqrt(mu / mean)[..., None, :, None]).sum(axis=-2)
        return b, mu

    def descend(self, b: Complex, mu: Real, steps: int) -> tuple[Complex, Real, Real, Real]:
        """Return a better b, and there g and m (..., subcarriers, K), and L (..., subcarriers)."""
        *lead, devices, rx, tx = self.H.shape
        rows, b = b.size // rx, np.array(b, order="C")
        out = np.empty((*lead, 2 * devices + 1))
        _descend(
            np.ascontiguousarray(self.H).reshape(rows, devices, rx, tx),
            np.repeat(mu.reshape(-1, devices), lead[-1], axis=0),
            np.ascontiguousarray(self.var).reshape(rows, devices),
            np.ascontiguousarray(self.var_r).reshape(rows, devices),
            np.ascontiguousarray(self.Q).reshape(rows, *self.Q.shape[-2:]),
            b.reshape(rows, rx),
            steps,
            out.reshape(rows, -1),
        )
        return b, out[..., :devices], out[..., devices:-1], out[..., -1]

    def restart(self, b: Complex, mu: Real, rng: np.random.Generator, soft: int = 0) -> Complex:
        """Return each subcarrier's best of b, its neighbours' b and random ones, once refined.

        Args:
            soft: The number of further random starts that begin at higher prices.
        """
        b, _, _, value = self.descend(b, mu, 8)
        size = np.sqrt(mu.sum(axis=-1) / (2 * b.shape[-1]))[..., None, None]
        for count, shift in enumerate((*[0] * (soft + _RANDOM_STARTS), 1, -1, 3, -9)):
            start = np.roll(b, shift, axis=-2)
            if not shift:
                start = size * (rng.normal(size=b.shape) + 1j * rng.normal(size=b.shape))
            if count < soft:
                start = self._softened(start, mu, np.linalg.norm(b, axis=-1, keepdims=True))
            other, _, _, lower = self.descend(start, mu, 20 if count < soft else 10)
            b, value = np.where((lower < value)[..., None], other, b), np.minimum(lower, value)
        return b

    def _softened(self, b: Complex, mu: Real, length: Real) -> Complex:
        """Return b after descents at higher prices, where it can cross the devices' nulls."""
        gain = (np.abs(self.H) ** 2).sum(axis=(-1, -2)).mean(axis=-2) / b.shape[-1]
        for share in (0.3, 0.03):
            b = b * (length / (np.linalg.norm(b, axis=-1, keepdims=True) + 1e-150))
            b = self.descend(b, mu + share * gain * (length**2).mean(axis=-2), 10)[0]
        return np.asarray(b * (length / (np.linalg.norm(b, axis=-1, keepdims=True) + 1e-150)))

    def within_limits(self, b: Complex) -> tuple[Complex, Real, Real]:
        """Return b at its best length, the lowest prices that hold the limits, and the MSE."""
        _, g, m, _ = self.descend(b, np.full(self.var.shape[:-2] + self.var.shape[-1:], 1e-100), 0)
        norm = (np.abs(b) ** 2).sum(axis=-1).mean(axis=-1)
        # At a high SNR, a b that is a little too short leaves the weakest device far behind.
        scale = np.array([1, 1.003, 1.01, 1.03, 1.1, 1.3]).reshape(-1, *[1] * g.ndim)
        g, m = g * scale, m * scale
        mu = np.maximum(np.sqrt(g / g.shape[-2]) - g - m, 0).max(axis=-2, keepdims=True)
        for _ in range(8):  # Newton's method on power^-1/2, which is concave, from below.
            share = 1 / (g + m + mu)
            each = g * share**2
            power, slope = (x.mean(axis=-2, keepdims=True) for x in (each, each * share))
            mu = mu + np.maximum(power * (np.sqrt(power) - 1), 0) / (slope + 1e-300)
        errors = ((m + mu) ** 2 + g * m) / (g + m + mu) ** 2
        mse = norm * scale[..., 0, 0] + errors.sum(axis=-1).mean(axis=-1)
        best = mse.argmin(axis=0)
        prices = np.take_along_axis(mu, best[None, ..., None, None], axis=0)[0, ..., 0, :]
        return b * np.sqrt(scale.ravel()[best])[..., None, None], prices + 1e-100, mse.min(axis=0)


@dataclass(frozen=True)
class DualVariables:
    """Each device's price of power, and how hard it reacts to a power that is off the limit."""

    mu: Real
    rate: Real
    excess: Real

    @classmethod
    def at(cls, mu: Real, rate: float = 1.0) -> "DualVariables":
        """Return prices without a history."""
        return cls(mu, np.full_like(mu, rate), np.zeros_like(mu))

    def after(self, g: Real, m: Real, least: float) -> "DualVariables":
        """Return the next prices. The rate falls when a power overshoots, and else grows.

        Args:
            least: The lowest price, over the mean. A device that pays nothing has nothing to keep
                b from putting it in a null.
        """
        excess = np.log((g / (g + m) ** 2).mean(axis=-2) + 1e-300)
        rate = np.minimum(self.rate * np.where(excess * self.excess < 0, 0.5, 1.25), 4)
        mu = self.mu * np.exp(np.clip(rate * excess, -1, 1))
        return DualVariables(np.maximum(mu, least * mu.mean(axis=-1, keepdims=True)), rate, excess)


def settle(subcarriers: Subcarriers, b: Complex, mu: Real) -> tuple[Complex, Real, Real]:
    """Return the best b that the search meets, the prices that hold the limits, and the MSE."""
    rng, prices, found = np.random.default_rng(0), DualVariables.at(mu), []
    devices, rx = subcarriers.H.shape[-3:-1]
    soft = min(devices // 3, _SOFT_STARTS) if devices >= MANY and rx > 1 else 0
    for index in range(_ROUNDS):
        if index in _RESTARTS:
            b = subcarriers.restart(b, prices.mu, rng, soft if index == _RESTARTS[1] else 0)
        b, g, m, value = subcarriers.descend(b, prices.mu, 4)
        if index > _RESTARTS[-1] and index % 8 == 7:
            found.append(subcarriers.within_limits(b))
            bound = value.mean() - prices.mu.sum()  # No design near this one does better.
            if found[-1][2] < bound * (1 + _GAP):
                break
        prices = prices.after(g, m, 0.9**index)
    return min(found, key=lambda one: float(one[2]))
