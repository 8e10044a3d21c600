"""The one conversion between the user's units and numbering and those of the kernels."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Complex, Indices, Real
from .model import Model
from .panel import Panel
from .problem import Problem

_NO_GROUPS = np.zeros(0, np.int64)


@dataclass(frozen=True, slots=True)
class Space:
    """A model, and the RIS configuration that its phases stand for.

    Attributes:
        base: The reflections with the moving part left out, shape (M,).
        radius: The modulus of the moving part; 0 when the configuration is fixed.
    """

    model: Model
    base: Complex
    radius: float


class Scaled:
    """A problem with unit noise and p_max, and its devices numbered by falling strength.

    A solver that works on this cannot depend on units or on the devices' numbering.
    """

    def __init__(self, problem: Problem, panel: Panel) -> None:
        self.problem, self.panel = problem, panel
        self.devices, self.rx, self.tx = problem.H_d.shape
        self.sent = self.devices * self.tx
        # A target of 0 leaves only the power gaps; the kernels work with its logarithm.
        self.gamma = max(problem.sinr_min, 1e-12)
        snr = problem.p_max / problem.noise
        H_d, H_r, G = problem.H_d * math.sqrt(snr), problem.H_r * math.sqrt(snr), problem.G
        strength = _power(H_d).sum(axis=(1, 2)) + _power(H_r).sum(axis=2) @ _power(G).sum(axis=1)
        self.numbering: Indices = np.argsort(-strength, kind="stable")
        self._H_r = H_r[self.numbering]
        self._direct = _side_by_side(H_d[self.numbering])
        self.to_ris, self.from_ris = _side_by_side(self._H_r), G.conj()
        self._var_d = problem.var_d[self.numbering] * snr
        self.var_r = problem.var_r[self.numbering] * snr
        self._weights, self._errors = b"", (self._direct, self._direct)

    def fixed(self, reflection: Complex) -> Space:
        """Return the space in which only the beamformers can change."""
        C, R = self._error_terms(reflection)
        still = self.to_ris[:0], self.from_ris[:0], _NO_GROUPS
        return Space(Model(self._fold(reflection), *still, C, R, self.var_r), reflection, 0)

    def free(self, centre: complex = 0, radius: float = 1) -> Space:
        """Return the space in which group g reflects centre + radius * exp(j phi_g)."""
        panel = self.panel
        base = panel.reflection(np.full(panel.groups, centre, complex))
        typical = panel.reflection(np.full(panel.groups, math.hypot(abs(centre), radius), complex))
        moving = radius * self.to_ris[panel.live], self.from_ris[panel.live], panel.group
        C, R = self._error_terms(typical)
        return Space(Model(self._fold(base), *moving, C, R, self.var_r), base, radius)

    def reflection(self, space: Space, phi: Real) -> Complex:
        """Return the M reflections at a point of `space`."""
        reflection = space.base.copy()
        if len(phi):
            reflection[self.panel.live] += space.radius * np.exp(1j * phi)[self.panel.group]
        return reflection

    def norm_order(self, reflection: Complex) -> Indices:
        """Return the paper's decoding order, in the kernels' numbering."""
        strength = _power(self._fold(reflection)).sum(axis=0).reshape(self.devices, -1).sum(axis=1)
        return np.argsort(-strength, kind="stable")

    def beams(self, a: Complex, f: Complex) -> Complex:
        """Return the kernels' z for beamformers in the user's units, with f standing in for b."""
        a = a[self.numbering].ravel() / math.sqrt(self.problem.p_max)
        return np.concatenate([a, f, f], dtype=complex)

    def transmit(self, z: Complex) -> Complex:
        """Return a in the user's units and numbering."""
        a = np.empty((self.devices, self.tx), complex)
        # Just inside the limit, so that rounding cannot take a device past it.
        a[self.numbering] = z[: self.sent].reshape(a.shape) * (1 - 1e-14)
        return a * math.sqrt(self.problem.p_max)

    def _fold(self, reflection: Complex) -> Complex:
        """Return every H_k side by side, shape (N_r, K N_t)."""
        return self._direct + self.from_ris.T @ (reflection[:, None] * self.to_ris)

    def _error_terms(self, reflection: Complex) -> tuple[Complex, Complex]:
        """Return the model's C and R, which change only with the reflections' moduli."""
        weights = _power(reflection)
        if not self._weights or weights.tobytes() != self._weights:
            var_g, H_r = self.problem.var_g, self._H_r
            C = var_g * (H_r.conj().transpose(0, 2, 1) * weights) @ H_r
            white = self._var_d + self.var_r * var_g * weights.sum()
            C += white[:, None, None] * np.eye(self.tx)
            R = (self.from_ris.T * weights) @ self.problem.G
            self._weights, self._errors = weights.tobytes(), (C, R)
        return self._errors


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def _side_by_side(matrices: Complex) -> Complex:
    devices, rows, columns = matrices.shape
    return np.ascontiguousarray(matrices.transpose(1, 0, 2)).reshape(rows, devices * columns)
