"""A model as `lagrangian` sees it: its scales, its softened costs, and its exact one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complex, Real
from ..model import Model
from .lagrangian import Objective, Single, descend

_AT_WALL = 0.1  # The share of the devices that is taken to be at the wall, for the scale of a step.
_OWN_ERROR = 3  # Stiffens the wall of a device whose own error already keeps it from a null.


@dataclass(frozen=True)
class Descents:
    """Where some descents stand. The last axis is the descent.

    Attributes:
        w: The conjugate of b, in the landscape's units, shape (N_r, descents).
        turn: Each group's cos + j sin.
        free: Whether each group's phase may move.
        miss: Each device's multiplier.
        cost: The MSE that the descent is heading for, roughly.
    """

    w: Complex
    turn: Complex
    free: NDArray[np.bool_]
    miss: Real
    cost: Real

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, chosen: Any) -> "Descents":
        return Descents(*(part[..., chosen] for part in vars(self).values()))

    def __add__(self, other: "Descents") -> "Descents":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Descents(*(np.concatenate(pair, axis=-1) for pair in pairs))


class Losses(NamedTuple):
    """How states of unequal power change the error that the model has for one typical power.

    Attributes:
        typical: That power.
        tilt: The share by which a group's power exceeds it is tilt . (1, cos, sin).
        white: Each element's part of each device's white error, at the typical power; (K, M).
    """

    typical: float
    tilt: Real
    white: Real


def _power(values: NDArray[Any]) -> Real:
    return np.asarray(values.real**2 + values.imag**2)


def _single(values: Any) -> Single:
    return np.ascontiguousarray(values, np.float32)


def _real_matrix(matrix: Complex) -> Single:
    """Return the matrix that acts on real and imaginary parts in alternate rows."""
    rows, columns = matrix.shape
    real = np.empty((rows, 2, columns, 2), np.float32)
    real[:, 0, :, 0] = real[:, 1, :, 1] = matrix.real
    real[:, 1, :, 0], real[:, 0, :, 1] = matrix.imag, -matrix.imag
    return real.reshape(2 * rows, 2 * columns)


class BatchedModel:
    """A model in units in which |b| and the MSE are near 1, as single precision needs.

    Args:
        squash: A group reflects cos + j squash sin.
    """

    def __init__(self, model: Model, squash: float = 1.0, losses: Losses | None = None) -> None:
        self.group, self.squash = model.group, squash
        self.groups = int(model.group.max(initial=-1)) + 1
        (self.devices, self.tx, _), self.rx = model.C.shape, len(model.direct)
        hop = float(np.abs(model.from_ris).max(initial=0)) or 1.0
        # In these bases of the transmit antennas, each one's error is independent of the others'.
        white, self._bases = np.linalg.eigh(model.C)
        links = np.concatenate([model.direct, model.to_ris * hop]).T
        links = self._bases.swapaxes(1, 2) @ links.reshape(self.devices, self.tx, -1)
        levels, basis = np.linalg.eigh(model.R)
        shares = np.maximum(levels, 0) / (levels[-1] if levels[-1] > 0 else 1)
        self._root, self._from_ris = np.sqrt(shares)[:, None] * basis.T, model.from_ris / hop
        self._spread = np.concatenate([self._root, np.eye(self.rx), self._from_ris])

        white, coloured = np.maximum(white, 0), model.d * max(levels[-1], 0)
        error = white.mean(axis=1) + coloured * shares.mean()
        strength = _power(links).sum(axis=1)
        gain = strength @ _power(self._spread[self.rx :]).sum(axis=1)
        spent = gain / (1 + error + gain) ** 2
        self._size = max(float(spent.sum()), 1e-30)  # About |b|^2
        self._unit = self._size + float((error / (1 + error + gain)).sum())  # About the MSE
        self._noise = noise = self._size / self._unit
        self._white, self._coloured, self._error = white * noise, coloured * noise, error * noise
        self._links = links.reshape(self.devices * self.tx, -1) * np.sqrt(self._size)
        self._incident = strength[:, self.rx :] * self._size
        self._gather = _real_matrix(self._links)
        self._exposure, self._tilt = np.zeros(0), np.zeros(4)
        if losses is not None:
            self._exposure = spent @ losses.white / (spent @ white.mean(axis=1) + 1e-300)
            part = losses.typical * hop**2 / levels[-1] if levels[-1] > 0 else 0
            self._tilt = np.append(losses.tilt, part)
        # One descent's step on a desktop core, roughly.
        self.step_s = 1e-7 + 1e-8 * len(self._links) + 8e-9 * len(self.group)
        self.step_s += 4e-11 * (self._gather.size + 4 * self._spread.size)

    def descents(self, b: Complex, turn: Complex) -> Descents:
        """Return one descent that starts at this b, in the model's units, and these turns."""
        return self._fresh(b.conj()[:, None] / np.sqrt(self._size), turn[:, None])

    def random(self, rng: np.random.Generator, count: int) -> Descents:
        """Return descents that start anywhere."""
        w = rng.standard_normal((self.rx, 2 * count)).view(complex) / np.sqrt(2 * self.rx)
        return self._fresh(w, np.exp(2j * np.pi * rng.random((self.groups, count))))

    def _fresh(self, w: Complex, turn: Complex) -> Descents:
        miss, cost = np.zeros((self.devices, w.shape[1])), np.full(w.shape[1], np.inf)
        return Descents(w, turn, np.ones(turn.shape, bool), miss, cost)

    def _reflections(self, turn: Complex) -> Complex:
        return np.asarray((turn.real + 1j * self.squash * turn.imag)[self.group])

    def _soften(
        self, w: Complex, turn: Complex, hardness: float
    ) -> tuple[Objective, Real, Complex]:
        """Return a terrain for descents like this one, its tau, and the matrix from v to w.

        Each device's wall is `hardness` times as steep as the cost of noise and error.
        """
        rx, root, norm = self.rx, self._root, _power(w).sum()
        reflected = self._reflections(turn)[:, None] * self._from_ris
        H = self._links[:, :rx] + self._links[:, rx:] @ reflected
        gain = _power(H).reshape(self.devices, -1).sum(axis=1)
        typical = gain * norm / rx
        spent = np.minimum(typical / (typical + self._unit * self._error * norm + 1e-60) ** 2, 1)
        level = self._noise + self._error @ spent
        kappa = gain / (hardness * (level + _OWN_ERROR * self._error))
        kappa = np.maximum(kappa, max(self._unit, 1e-12))
        weight = _AT_WALL * spent / kappa
        curvature = (H.conj().T * weight.repeat(self.tx)) @ H
        curvature += (self._coloured @ spent) * (root.conj().T @ root)
        white = self._noise + self._white.mean(axis=1) @ spent
        curvature.flat[:: rx + 1] += white + 1e-12 * curvature.trace().real
        basis = np.asarray(np.linalg.inv(np.linalg.cholesky(curvature)).conj().T, complex)
        objective = Objective(
            _real_matrix(self._spread @ basis),
            self._gather,
            self.group,
            _single(self._white),
            _single(self._coloured),
            _single(kappa),
            _single(weight @ self._incident),
            _single(self._exposure),
            _single(self._tilt),
            np.float32(self._noise),
            np.float32(self.squash),
        )
        return objective, kappa - self._unit, basis

    def descend(self, descents: Descents, hardness: float, rounds: int, steps: int) -> Descents:
        """Return the descents after `rounds` of `steps` each, with walls of this hardness."""
        best, at = descents.cost.argmin(), 2 * (self.rx + self.groups)
        objective, tau, basis = self._soften(descents.w[:, best], descents.turn[:, best], hardness)
        state = np.zeros((2 * at + self.devices + 1, len(descents)), np.float32)
        x = np.concatenate([np.linalg.inv(basis) @ descents.w, descents.turn])
        state[0:at:2], state[1:at:2] = x.real, x.imag
        target = _single(1 + tau[:, None] * descents.miss)
        descend(objective, state, _single(descents.free), target, _single(tau), rounds, steps)
        x.real, x.imag = state[0:at:2], state[1:at:2]
        # The Lagrangian is low while the multipliers still move, so their last move is added.
        miss, aimed = state[2 * at : -1].astype(float), (target - 1) / (tau[:, None] + 1e-300)
        cost = self._unit * (state[-1] + tau @ ((miss - aimed) ** 2 - aimed**2))
        return Descents(basis @ x[: self.rx], x[self.rx :], descents.free, miss, cost)

    def exact(self, descents: Descents) -> tuple[Real, Complex, Complex]:
        """Return each descent's MSE, a (K, N_t, descents) and b, with b at its best length."""
        rx, seen = self.rx, self._spread @ descents.w
        through, norm = _power(seen[:rx]).sum(axis=0), _power(descents.w).sum(axis=0)
        exposed = norm
        if len(self._exposure):
            level, by_cos, by_sin, part = self._tilt
            more = np.maximum(level + by_cos * descents.turn.real + by_sin * descents.turn.imag, -1)
            through += part * (more[self.group] * _power(seen[2 * rx :])).sum(axis=0)
            exposed = norm * (1 + self._exposure @ more[self.group])
        seen[2 * rx :] *= self._reflections(descents.turn)
        y = (self._links @ seen[rx:]).reshape(self.devices, self.tx, -1)
        errors = self._white[..., None] * exposed + self._coloured[:, None, None] * through
        errors = self._unit * np.maximum(errors, 0)
        precoders = y.conj() * (_lean(_power(y), errors) if self.tx > 1 else 1)
        precoders[:, 0] += ~precoders.any(axis=1)
        precoders /= np.sqrt(_power(precoders).sum(axis=1, keepdims=True))
        x, e = (precoders * y).real.sum(axis=1), (errors * _power(precoders)).sum(axis=1)
        # The devices that are at full power are the first few in this order.
        total, noise = x * x + e + 1e-300, self._size * norm
        order = np.argsort(-x / total, axis=0), np.arange(len(descents))
        length = (x[order].cumsum(axis=0) / (noise + total[order].cumsum(axis=0))).max(axis=0)
        p = np.minimum(x / total, length)
        mse = noise * length**2 + ((1 - p * x) ** 2 + e * p * p).sum(axis=0)
        a = self._bases @ (precoders * (p / (length + 1e-300))[:, None])
        return mse, a, descents.w.conj() * (length * np.sqrt(self._size))


def _lean(gains: Real, errors: Real) -> Real:
    """Return how far the best precoder keeps each antenna's matched share; (K, N_t, descents).

    The share is m / (m + e - least e), where m is the least e plus the price of power.
    """
    least, extra = errors[:, :1] + 1e-100, errors - errors[:, :1]
    gain = gains.sum(axis=1, keepdims=True)
    m = np.maximum(np.sqrt(gain) - gain - extra[:, -1:], least)
    for _ in range(6):
        share = m / (m + extra)
        g1, g2, g3 = ((gains * share**i).sum(axis=1, keepdims=True) + 1e-100 for i in (1, 2, 3))
        slope = g3 / g2 + np.maximum(g1 * g3 / g2 - g2, 0) / m
        m = m + np.maximum(np.sqrt(g2) - g1 - m, 0) / slope
    return np.asarray(m / (m + extra))
