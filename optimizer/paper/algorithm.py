"""Algorithms 1 and 2 of Zheng, Tian, Ni, Ni and Zhang (arXiv:2207.08057), step for step.

Equations for perfect; imperfect CSI, and their functions:

    (6); (32), (33)              The MSE, Lemma 2, J_k   scoring.mse, scoring.floor
    (8), (9); (36), (37)         SINR and power gaps     scoring.sic_levels
    (12); (40)                   Closed-form b           scoring.combiner
    (14); (42) to (44)           The Z and D matrices    surrogates.lifted_terms
    (18); (45)                   DC programming for a_k  programs.TransmitProgram, update_a
    (20), (21); (46)             The B matrices          surrogates.recovery_matrices
    (23) to (25); (48)           SCA for f               programs.RecoveryProgram, update_f
    Table I, (26); (49) to (51)  The functions h_l       surrogates.phase_functions
    (29)                         Lemma 1's constant      surrogates.PhaseFunctions.curvature_bounds
    (27), (28); (52), (53)       SCA for the phases      programs.PhaseProgram, update_phases

docs/optimizer.md lists the errata, and what the paper leaves open.
"""

import math
from dataclasses import replace

import numpy as np

from .. import scoring
from ..arrays import Complex, Real
from ..fast import Guess, feasible_start
from ..panel import Choices
from ..problem import Problem, ProblemError
from ..sic.descent import Budget
from .programs import PhaseProgram, RecoveryProgram, TransmitProgram
from .surrogates import lifted_terms, phase_functions, recovery_matrices, sic_weights

ALPHA = 1.0  # Table II's penalty on rank
INNER_ROUNDS = 30  # T_1, T_2 and T_3
RANK_TOLERANCE = 1e-6  # epsilon_1
# Table I holds 2 K matrices of M x M; this many entries take 256 MB.
_MAX_ENTRIES, _MAX_DEVICES = 2**24, 32
# The subproblems ask for this much more SINR than is needed, to absorb the solver's rounding.
_SLACK = 1e-5


def solve_paper(
    problem: Problem,
    panel: Choices,
    *,
    sic: bool,
    warm: Guess | None,
    time_budget_s: float | None,
    max_rounds: int,
    tolerance: float,
) -> tuple[Guess, Real]:
    """Return the last iterate, and the MSE at the start and after each outer round."""
    devices, elements = len(problem.H_d), len(problem.G)
    if elements and (panel.states is not None or panel.groups < elements):
        raise ProblemError(
            "the paper's method gives each element its own continuous phase. "
            "Use the fast method for bits, states, groups or dead elements."
        )
    if devices > _MAX_DEVICES:
        raise ProblemError(
            f"the paper's method solves a program for each device: its limit is {_MAX_DEVICES} "
            f"devices, not {devices}. Use the fast method."
        )
    if 2 * devices * elements**2 > _MAX_ENTRIES:
        raise ProblemError(
            f"the paper's method forms M x M matrices: with {devices} devices its limit is "
            f"{math.isqrt(_MAX_ENTRIES // (2 * devices))} elements, not {elements}. "
            "Use the fast method."
        )
    start = feasible_start(problem, sic, warm)
    budget = Budget(time_budget_s, 1)
    algorithm = Algorithm(problem, start, sic, tolerance, budget)
    history = [algorithm.mse()]
    for _ in range(max_rounds):
        algorithm.update_b()
        algorithm.update_a()
        if sic:
            algorithm.update_f()
        if elements:
            algorithm.update_phases()
        history.append(algorithm.mse())
        if history[-2] - history[-1] <= tolerance * history[-2] or budget.late:
            break
    a = np.empty_like(algorithm.a)
    a[start.order] = algorithm.a * math.sqrt(problem.p_max) * (1 - 1e-14)
    return Guess(a, algorithm.f, algorithm.theta, start.order), np.array(history)


class Algorithm:
    """The iterate and its four updates, with unit noise and p_max, and devices in decoding order.

    In exact arithmetic no update raises the MSE or breaks a constraint. One that does so through
    the solver's rounding, or by stopping short of rank one, is not taken.
    """

    def __init__(
        self, problem: Problem, start: Guess, sic: bool, tolerance: float, budget: Budget
    ) -> None:
        snr, order = problem.p_max / problem.noise, start.order
        self.problem = replace(
            problem,
            H_d=problem.H_d[order] * math.sqrt(snr),
            H_r=problem.H_r[order] * math.sqrt(snr),
            var_d=problem.var_d[order] * snr,
            var_r=problem.var_r[order] * snr,
            noise=1.0,
            p_max=1.0,
            sinr_min=problem.sinr_min * (1 + _SLACK),
        )
        self.sic, self.sinr_min = sic, problem.sinr_min
        # Inner loops that stop at the outer tolerance would make the outer loop stop early.
        self.tolerance, self.budget = tolerance / 100, budget
        self.a, self.v = start.a[order] / math.sqrt(problem.p_max), np.angle(start.reflection)
        self.b = scoring.combiner(self.problem, self.a, self.theta)
        self.f = start.f / np.linalg.norm(start.f)
        # Holding f to unit length and choosing p_gap is the same as the reverse. A gap that is
        # small beside the weakest signal costs the method nothing.
        gains = np.abs(scoring.channels(self.problem, self.a, self.theta) @ self.f.conj()) ** 2
        gap = min(self._levels(self.a, self.f, self.theta)[1].min(initial=1), 1e-4 * gains.min())
        self.problem = replace(self.problem, p_gap=max(gap, 0.0))

        devices, rx, tx = problem.H_d.shape
        self._constraints = 2 * devices - 1 if sic else 0
        self._gaps = self.problem.p_gap * (np.arange(2 * devices - 1) >= devices)
        self._transmit = TransmitProgram(devices, tx, self._constraints)
        self._recovery = RecoveryProgram(rx, 2 * devices - 1)
        self._phases = PhaseProgram(max(len(self.v), 1), self._constraints)

    @property
    def theta(self) -> Complex:
        return np.asarray(np.exp(1j * self.v), complex)

    def mse(self) -> float:
        """Return the MSE of the iterate, with the b that the next round will give it."""
        b = scoring.combiner(self.problem, self.a, self.theta)
        return scoring.mse(self.problem, self.a, b, self.theta)

    def update_b(self) -> None:
        """The closed-form MMSE combiner."""
        self.b = scoring.combiner(self.problem, self.a, self.theta)

    def update_a(self) -> None:
        """DC programming on A_k = [a_k; 1][a_k; 1]^H, until each has rank one."""
        devices, tx = self.a.shape
        Z_0 = sum(lifted_terms(self.problem, self.b, self.theta))
        Z_2, Z_1, _ = lifted_terms(self.problem, self.f, self.theta)
        on_power, on_floor = sic_weights(devices, self.problem.sinr_min)
        rows = on_power[:, :, None, None] * Z_2 + on_floor[:, None, None, None] * Z_1
        offsets = on_floor * np.vdot(self.f, self.f).real + self._gaps
        scale = np.abs(rows).max(axis=(1, 2, 3)) + 1e-300
        rows, offsets = (rows / scale[:, None, None, None])[: self._constraints], offsets / scale
        u = np.column_stack([self.a, np.ones(devices)])
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        for _ in range(INNER_ROUNDS):
            subgradient = u[:, :, None] * u.conj()[:, None, :]
            A = self._transmit.solve(Z_0 + ALPHA * (np.eye(tx + 1) - subgradient), rows, offsets)
            if A is None:
                return
            eigenvalues, eigenvectors = np.linalg.eigh(A)
            u = eigenvectors[:, :, -1]
            if eigenvalues[:, :-1].sum(axis=1).max() <= RANK_TOLERANCE or self.budget.late:
                break
        a = u[:, :tx] / u[:, tx:]
        a /= np.maximum(np.linalg.norm(a, axis=1, keepdims=True), 1)
        if self._improves(a, self.theta):
            self.a = a

    def update_f(self) -> None:
        """SCA on beta, the largest of the SIC constraints."""
        B = recovery_matrices(self.problem, self.a, self.theta)
        omega = np.abs(np.linalg.eigvalsh(B)).max(axis=1)
        scale, beta = omega.max(), math.inf
        for _ in range(INNER_ROUNDS):
            Bf = B @ self.f
            values = (Bf @ self.f.conj()).real + self._gaps
            if beta - values.max() <= self.tolerance * abs(values.max()) or self.budget.late:
                return
            beta = values.max()
            f = self._recovery.solve(self.f, values / scale, 2 * Bf / scale, omega / scale)
            if f is None or not self._holds(self.a, f, self.theta):
                return
            self.f = f

    def update_phases(self) -> None:
        """SCA on the phases, with Lemma 1's constants."""
        functions = phase_functions(self.problem, self.a, self.b, self.f)
        xi, used, mse = functions.curvature_bounds(), slice(1 + self._constraints), math.inf
        for _ in range(INNER_ROUNDS):
            values, slopes = functions.at(self.v)
            if mse - values[0] <= self.tolerance * values[0] or self.budget.late:
                return
            mse = values[0]
            v = self._phases.solve(self.v, values[used], slopes[used], xi[used])
            if v is None or not self._improves(self.a, np.exp(1j * v)):
                return
            self.v = v % (2 * np.pi)

    def _levels(self, a: Complex, f: Complex, theta: Complex) -> tuple[Real, Real]:
        gains, floor = (
            scoring.channels(self.problem, a, theta),
            scoring.floor(self.problem, a, theta),
        )
        return scoring.sic_levels(gains, floor, f, np.arange(len(a)))

    def _holds(self, a: Complex, f: Complex, theta: Complex) -> bool:
        sinr, gaps = self._levels(a, f, theta)
        enough = sinr.min() >= self.sinr_min * (1 + 1e-9)
        return not self.sic or bool(enough and (gaps > self.problem.p_gap / 100).all())

    def _improves(self, a: Complex, theta: Complex) -> bool:
        before = scoring.mse(self.problem, self.a, self.b, self.theta)
        after = scoring.mse(self.problem, a, self.b, theta)
        return after <= before and self._holds(a, self.f, theta)
