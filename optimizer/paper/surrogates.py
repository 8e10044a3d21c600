"""The matrices that the paper's subproblems are built from, with the paper's names.

Devices are numbered in decoding order here. With zero error variances, the robust expressions of
Algorithm 2 are those of Algorithm 1.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..problem import Problem
from ..scoring import channel_matrices, channels, floor


def sic_weights(devices: int, sinr_min: float) -> tuple[Real, Real]:
    """Write the K SINR and K - 1 gap constraints as on_power @ q + on_floor * N (+ p_gap) <= 0.

    Here q_k = |f^H H_k a_k|^2, and N is the power of noise plus estimation error behind f.
    """
    own, later = np.eye(devices), np.triu(np.ones((devices, devices)), 1)
    on_power = np.vstack([sinr_min * later - own, (later - own)[:-1]])
    return on_power, np.where(np.arange(2 * devices - 1) < devices, sinr_min, 0.0)


def lifted_terms(problem: Problem, w: Complex, theta: Complex) -> tuple[Complex, Complex, Complex]:
    """Return the blocks of the Z matrices for the combiner w, each (K, N_t + 1, N_t + 1).

    Their traces with A_k are |w^H H_k a_k|^2, then w^H J_k w (the block D_k), then
    -2 Re(w^H H_k a_k).
    """
    devices, _, tx = problem.H_d.shape
    signal, error, cross = np.zeros((3, devices, tx + 1, tx + 1), complex)
    rows, norm = w.conj() @ channel_matrices(problem, theta), np.vdot(w, w).real
    signal[:, :tx, :tx] = rows.conj()[:, :, None] * rows[:, None, :]
    white = norm * (problem.var_d + len(theta) * problem.var_r * problem.var_g)
    white += problem.var_r * np.linalg.norm(problem.G @ w) ** 2
    error[:, :tx, :tx] = white[:, None, None] * np.eye(tx)
    error[:, :tx, :tx] += problem.var_g * norm * problem.H_r.conj().transpose(0, 2, 1) @ problem.H_r
    cross[:, :tx, tx], cross[:, tx, :tx] = -rows.conj(), -rows
    return signal, error, cross


def recovery_matrices(problem: Problem, a: Complex, theta: Complex) -> Complex:
    """Return B_1,k and then B_2,k, shape (2 K - 1, N_r, N_r)."""
    gains = channels(problem, a, theta)
    on_power, on_floor = sic_weights(len(a), problem.sinr_min)
    matrices: Complex = np.einsum("lk,kr,ks->lrs", on_power, gains, gains.conj())
    return matrices + on_floor[:, None, None] * floor(problem, a, theta)


class PhaseFunctions(NamedTuple):
    """The functions h_l(v) = e^H F_l e + 2 Re(e^H r_l) + C_l of Table I, with e = exp(j v).

    h_0 is the MSE; the rest are the SINR and gap constraints, with their signs in F and r.
    """

    F: Complex
    r: Complex
    C: Real

    def at(self, v: Real) -> tuple[Real, Real]:
        """Return every h_l(v) and its gradient."""
        e = np.exp(1j * v)
        Fe = self.F @ e
        values = ((Fe + 2 * self.r) @ e.conj()).real + self.C
        return values, 2 * (e.conj() * (Fe + self.r)).imag

    def curvature_bounds(self) -> Real:
        """Return Lemma 1's constants xi_l, which bound the Hessians from above."""
        diagonal = np.einsum("lmm->lm", self.F)
        hollow = self.F - diagonal[:, :, None] * np.eye(diagonal.shape[1])
        columns = (np.abs(self.F).sum(axis=1) + np.abs(self.r)).max(axis=1)
        omega = np.abs(np.linalg.eigvalsh(hollow)).max(axis=1)
        return np.asarray(2 * columns + 2 * omega + 2 * np.abs(diagonal).max(axis=1))


def phase_functions(problem: Problem, a: Complex, b: Complex, f: Complex) -> PhaseFunctions:
    """Return Table I for fixed beamformers."""
    devices = len(a)
    direct, incident = (np.einsum("kit,kt->ki", H, a) for H in (problem.H_d, problem.H_r))
    covariance = floor(problem, a, np.ones(len(problem.G), complex))

    def expand(w: Complex, target: float, weights: Real) -> tuple[Complex, Complex, Real]:
        """Expand each row of weights @ |w^H H_k a_k - target|^2 in e."""
        offset, paths = direct @ w.conj() - target, incident * (problem.G @ w).conj()
        F = (weights[:, None, :] * paths.conj().T) @ paths
        return F, weights @ (offset[:, None] * paths.conj()), weights @ np.abs(offset) ** 2

    on_power, on_floor = sic_weights(devices, problem.sinr_min)
    parts = zip(expand(b, 1, np.ones((1, devices))), expand(f, 0, on_power), strict=True)
    F, r, C = (np.concatenate(part) for part in parts)
    C[0] += np.vdot(b, covariance @ b).real
    C[1:] += on_floor * np.vdot(f, covariance @ f).real
    C[1 + devices :] += problem.p_gap
    return PhaseFunctions(F, r, C)
