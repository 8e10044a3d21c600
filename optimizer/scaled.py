"""The one conversion between the user's units and numbering and those of the kernels."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .arrays import Complex, Indices, Real
from .model import Model
from .panel import Choices
from .problem import Problem

_NO_GROUPS = np.zeros(0, np.int64)


@dataclass(frozen=True, slots=True)
class Space:
    """A model, and the RIS configuration that its phases stand for.

    Attributes:
        base: The reflections with the moving part left out, shape (M,).
        radius: The modulus of the moving part; 0 when the configuration is fixed.
        diagonal: Whether the model's R is diagonal.
    """

    model: Model
    base: Complex
    radius: float
    diagonal: bool


class Scaled:
    """A problem with unit noise and p_max, and its devices numbered by falling strength.

    A solver that works on this cannot depend on units or on the devices' numbering.
    """

    def __init__(self, problem: Problem, panel: Choices) -> None:
        self.problem, self.panel = problem, panel
        self.devices, self.rx, self.tx = problem.H_d.shape
        self.sent = self.devices * self.tx
        # A target of 0 leaves only the power gaps; the kernels work with its logarithm.
        self.gamma = max(problem.sinr_min, 1e-40)
        snr, G = problem.p_max / problem.noise, problem.G
        # In this basis of the receive antennas R is diagonal, if the states have one modulus.
        self._basis, self._gram = None, G.conj().T @ G
        if self.rx > 1 and len(G) and problem.var_r.any():
            levels, self._basis = np.linalg.eigh(self._gram)
            self._gram, G = np.diag(np.maximum(levels, 0) + 0j), G @ self._basis
        strength = _power(problem.H_d).sum(axis=(1, 2))
        strength += (_power(G).sum(axis=1) @ _power(problem.H_r)).sum(axis=1)
        self.numbering: Indices = (-strength).argsort(kind="stable")
        self._H_r = problem.H_r[self.numbering] * math.sqrt(snr)
        self._direct = _side_by_side(problem.H_d[self.numbering]) * math.sqrt(snr)
        if self._basis is not None:
            self._direct = self._basis.conj().T @ self._direct
        self.to_ris, self.from_ris = _side_by_side(self._H_r), G.conj()
        self._var_d = problem.var_d[self.numbering] * snr
        self.var_r = problem.var_r[self.numbering] * snr

    def fixed(self, reflection: Complex) -> Space:
        """Return the space in which only the beamformers can change."""
        C, R, diagonal = self._error_terms(reflection)
        still = self.to_ris[:0], self.from_ris[:0], _NO_GROUPS
        model = Model(self._fold(reflection), *still, C, R, self.var_r)
        return Space(model, reflection, 0, diagonal)

    def free(self, centre: complex = 0, radius: float = 1) -> Space:
        """Return the space in which group g reflects centre + radius * exp(j phi_g)."""
        panel = self.panel
        if len(panel.live) == len(panel.stuck) and (centre, radius) == (0, 1):
            C, R, _ = self._unit_terms
            model = Model(self._direct, self.to_ris, self.from_ris, panel.group, C, R, self.var_r)
            return Space(model, panel.stuck, 1, True)
        base = panel.reflection(np.full(panel.groups, centre, complex))
        typical = panel.reflection(np.full(panel.groups, math.hypot(abs(centre), radius), complex))
        moving = radius * self.to_ris[panel.live], self.from_ris[panel.live], panel.group
        C, R, diagonal = self._error_terms(typical)
        return Space(Model(self._fold(base), *moving, C, R, self.var_r), base, radius, diagonal)

    def plain(self) -> Space:
        """Return the space of continuous phases or, with a table, that of its first state alone."""
        panel = self.panel
        if panel.states is None:
            return self.free()
        return self.fixed(panel.reflection(np.full(panel.groups, panel.states[0])))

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

    def precoders(self, a: Complex, f: Complex) -> Complex:
        """Return the kernels' z for beamformers in the user's units, with f standing in for b."""
        a = a[self.numbering].ravel() / math.sqrt(self.problem.p_max)
        f = f if self._basis is None else f @ self._basis.conj()
        return np.concatenate([a, f, f], dtype=complex)

    def transmit(self, z: Complex) -> Complex:
        """Return a in the user's units and numbering."""
        a = np.empty((self.devices, self.tx), complex)
        # Just inside the limit, so that rounding cannot take a device past it.
        a[self.numbering] = z[: self.sent].reshape(a.shape) * (1 - 1e-14)
        a *= math.sqrt(self.problem.p_max)
        return a

    def recovery(self, z: Complex) -> Complex:
        """Return f for the user's antennas."""
        f = z[-self.rx :]
        return f if self._basis is None else np.asarray(self._basis @ f, complex)

    def _fold(self, reflection: Complex) -> Complex:
        """Return every H_k side by side, shape (N_r, K N_t)."""
        H: Complex = self._direct + self.from_ris.T @ (reflection[:, None] * self.to_ris)
        return H

    @functools.cached_property
    def _unit_terms(self) -> tuple[Complex, Complex, bool]:
        """The result of `_error_terms` for reflections of unit modulus."""
        return self._white_error(self._H_r, len(self.to_ris)), self._gram, True

    def _error_terms(self, reflection: Complex) -> tuple[Complex, Complex, bool]:
        """Return the model's C and R, which depend only on the moduli, and if R is diagonal."""
        moduli = np.abs(reflection)
        low, high = moduli.min(initial=math.inf), moduli.max(initial=0)
        if low > 1 - 1e-14 and high < 1 + 1e-14:
            return self._unit_terms
        C = self._white_error(self._H_r * moduli[:, None], float(moduli @ moduli))
        if self._basis is None and not self.var_r.any():
            return C, self._gram, True
        R = (self.from_ris.T * moduli**2) @ self.from_ris.conj()
        return C, R, bool(self.rx == 1 or low >= (1 - 1e-14) * high)

    def _white_error(self, reflected: Complex, total_power: float) -> Complex:
        C: Complex = self.problem.var_g * (reflected.conj().transpose(0, 2, 1) @ reflected)
        white = self._var_d + self.var_r * (self.problem.var_g * total_power)
        C.reshape(self.devices, -1)[:, :: self.tx + 1] += white[:, None]
        return C


def _power(values: Complex) -> Real:
    return np.abs(values) ** 2


def _side_by_side(matrices: Complex) -> Complex:
    devices, rows, columns = matrices.shape
    return np.ascontiguousarray(matrices.transpose(1, 0, 2)).reshape(rows, devices * columns)
