"""The paper's three convex programs on cvxpy.

Each is built once with parameters (DPP), so an iteration pays for the solver and not for cvxpy's
compiler. A `solve` returns None when the solver fails, and the algorithm then keeps its iterate.
"""

import warnings
from typing import Any

import cvxpy
import numpy as np

from ..arrays import Complex, Real

cp: Any = cvxpy  # Its atoms are invisible to type checkers.


def _solved(program: cvxpy.Problem) -> bool:
    with warnings.catch_warnings():
        # An inaccurate answer is harmless, because each step is checked before it is taken.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(solver=cp.CLARABEL, enforce_dpp=True, max_threads=1)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class TransmitProgram:
    """One DC iteration for the lifted transmit beamformers A_k, with p_max = 1."""

    def __init__(self, devices: int, tx: int, constraints: int) -> None:
        self._A = [cp.Variable((tx + 1, tx + 1), hermitian=True) for _ in range(devices)]
        entries = cp.hstack(
            [cp.vec(part(A), order="C") for part in (cp.real, cp.imag) for A in self._A]
        )
        self._cost = cp.Parameter(entries.size)
        limits = []
        for A in self._A:
            limits += [A >> 0, cp.real(A[tx, tx]) == 1, cp.real(cp.trace(A[:tx, :tx])) <= 1]
        self._rows = cp.Parameter((max(constraints, 1), entries.size))
        self._offsets = cp.Parameter(max(constraints, 1))
        if constraints:
            limits.append(self._rows @ entries + self._offsets <= 0)
        self._program = cp.Problem(cp.Minimize(self._cost @ entries), limits)

    def solve(self, cost: Complex, rows: Complex, offsets: Real) -> Complex | None:
        """Minimise sum_k tr(cost_k A_k) with each sum_k tr(rows_lk A_k) + offsets_l <= 0."""
        self._cost.value = np.concatenate([cost.real.ravel(), cost.imag.ravel()])
        if len(rows):
            flat = rows.reshape(len(rows), -1)
            self._rows.value, self._offsets.value = np.hstack([flat.real, flat.imag]), offsets
        return np.array([A.value for A in self._A]) if _solved(self._program) else None


class _Majorisers:
    """The quadratic bounds value_l + slope_l . step + curvature_l |step|^2 of an SCA iteration."""

    def __init__(self, count: int, size: int) -> None:
        self.step = cp.Variable(size)
        self._values, self._slopes = cp.Parameter(count), cp.Parameter((count, size))
        self._curvatures = cp.Parameter(count, nonneg=True)
        # All the bounds share |step|^2, so one cone serves them.
        square = cp.Variable()
        self.cone = cp.sum_squares(self.step) <= square
        self.bounds = self._values + self._slopes @ self.step + self._curvatures * square

    def solve(
        self, program: cvxpy.Problem, values: Real, slopes: Real, curvatures: Real
    ) -> Real | None:
        self._values.value, self._slopes.value, self._curvatures.value = values, slopes, curvatures
        return np.array(self.step.value) if _solved(program) else None


class RecoveryProgram:
    """One SCA iteration for f: minimise beta, the largest of the constraints' surrogates."""

    def __init__(self, rx: int, constraints: int) -> None:
        self._surrogates = _Majorisers(constraints, 2 * rx)
        self._f, beta = cp.Parameter(2 * rx), cp.Variable()
        limits = [self._surrogates.cone, self._surrogates.bounds <= beta]
        # Without a limit on the length of f, beta has no minimum.
        limits.append(cp.norm(self._f + self._surrogates.step) <= 1)
        self._program = cp.Problem(cp.Minimize(beta), limits)

    def solve(self, f: Complex, values: Real, slopes: Complex, omega: Real) -> Complex | None:
        """Return the next f, given f^H B_l f (+ p_gap), 2 B_l f and each B_l's norm."""
        self._f.value = f.view(float)
        step = self._surrogates.solve(self._program, values, slopes.view(float), omega)
        return None if step is None else f + step.view(complex)


class PhaseProgram:
    """One SCA iteration for the phases: minimise the first surrogate, holding the others at 0."""

    def __init__(self, elements: int, constraints: int) -> None:
        self._surrogates = _Majorisers(1 + constraints, elements)
        bounds = self._surrogates.bounds
        limits = [self._surrogates.cone, *([bounds[1:] <= 0] if constraints else [])]
        self._program = cp.Problem(cp.Minimize(bounds[0]), limits)

    def solve(self, v: Real, values: Real, slopes: Real, xi: Real) -> Real | None:
        """Return the next phases, given h_l(v), their gradients and Lemma 1's constants."""
        # Dividing each function by its xi changes no solution, and keeps the solver's data near 1.
        scale = np.where(xi > 0, xi, 1.0)
        values = np.append(0.0, (values / scale)[1:])
        step = self._surrogates.solve(
            self._program, values, slopes / scale[:, None], xi / scale / 2
        )
        return None if step is None else v + step
