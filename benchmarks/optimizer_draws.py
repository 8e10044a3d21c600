"""Fresh design problems in the paper's geometry, and a slow reference solver that shares no code.

The optimiser's benchmarks and tests import this. Run alone, it lists the families.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from airfl.optimizer import Problem


class Family(NamedTuple):
    devices: int = 3
    rx: int = 16
    tx: int = 2
    elements: int = 40
    nmse: float = 0.01
    sinr_min: float = 2**0.5 - 1
    blocked_db: float = 0.0


FAMILIES = {
    "paper-robust": Family(nmse=0.1),
    "paper-perfect": Family(nmse=0),
    "no-ris": Family(elements=0, nmse=0.1),
    "paper-strict": Family(sinr_min=10),
    "blocked": Family(rx=4, elements=64, blocked_db=25),
    "six-devices": Family(devices=6, rx=4),
    "one-antenna": Family(rx=1, tx=1),
    "two-antennas-strict": Family(rx=2, tx=1, sinr_min=3),
}
BASE_STATION, RIS = np.array([0.0, 0, 25]), np.array([20.0, 20, 20])


def draw(family, seed, **changes):
    """Return one problem of a family, with devices uniform in a 100 m square."""
    devices, rx, tx, elements, nmse, sinr_min, blocked_db = FAMILIES[family]._replace(**changes)
    rng = np.random.default_rng(seed)

    def link(start, end, shape, exponent, rician, loss_db=0.0):
        distance = np.linalg.norm(end - start)
        gain = 1e-3 * distance**-exponent * 10 ** (-loss_db / 10) / (1 + nmse)
        # Half-wavelength line arrays: along x for the rows, and along y for the columns.
        x, y, _ = (end - start) / distance
        steering = np.add.outer(x * np.arange(shape[0]), y * np.arange(shape[1]))
        sight = np.exp(1j * np.pi * (steering + 2 * rng.random()))
        scatter = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5
        return (gain / (1 + rician)) ** 0.5 * (rician**0.5 * sight + scatter), nmse * gain

    places = np.column_stack([rng.uniform(-50, 50, (devices, 2)), np.zeros(devices)])
    rician = 0 if blocked_db else 2
    direct = [link(p, BASE_STATION, (rx, tx), 3.2, rician, blocked_db) for p in places]
    to_ris = [link(p, RIS, (elements, tx), 2.6, 10) for p in places]
    G, var_g = link(RIS, BASE_STATION, (elements, rx), 2.2, 10)
    (H_d, var_d), (H_r, var_r) = zip(*direct, strict=True), zip(*to_ris, strict=True)
    limits = {"noise": 1e-11, "p_max": 1.0, "sinr_min": sinr_min, "p_gap": 0.05 if nmse else 0.01}
    return Problem(H_d=H_d, H_r=H_r, G=G, var_d=var_d, var_r=var_r, var_g=var_g, **limits)


def reference_mse(problem, starts, seed=0, reflection=None, sic=True):
    """Return the lowest feasible MSE of SLSQP from random starts over decoding orders, or inf.

    With `reflection`, the RIS is held there and only the beamformers are solved.
    """
    rng, program = np.random.default_rng(seed), _Program(problem, reflection)
    devices = len(problem.H_d)
    orders = itertools.cycle(itertools.permutations(range(devices)))
    best = np.inf
    for _ in range(starts):
        x = program.minimise(program.start(rng), None)
        if sic:
            x[program.f] = rng.normal(size=x[program.f].shape)
            order = np.array(next(orders)) if devices <= 3 else program.strongest_first(x)
            x = program.minimise(x, order)
            if program.slacks(x, order)[0].min() < -1e-7:
                continue
        best = min(best, np.exp(program.log_mse(x)[0]))
    return float(best)


class _Program:
    """The problem over one real vector (a, f, phases), with b in closed form."""

    def __init__(self, problem, reflection):
        snr = problem.p_max / problem.noise
        self.H_d, self.H_r, self.G = problem.H_d * snr**0.5, problem.H_r * snr**0.5, problem.G
        self.var_r, self.var_g, self.gamma = problem.var_r * snr, problem.var_g, problem.sinr_min
        self.white = problem.var_d * snr + len(self.G) * self.var_r * self.var_g
        self.gram, self.reflection = self.G.conj().T @ self.G, reflection
        self.devices, self.rx, self.tx = self.H_d.shape
        self.a = slice(0, 2 * self.devices * self.tx)
        self.f = slice(self.a.stop, self.a.stop + 2 * self.rx)
        self.size = self.f.stop + (len(self.G) if reflection is None else 0)
        # The phases matter less than the beamformers, so SLSQP sees them in larger units.
        self.stretch = 5.0

    def start(self, rng):
        x = rng.normal(size=self.size)
        x[self.a] /= np.linalg.norm(x[self.a].reshape(self.devices, -1), axis=1).repeat(2 * self.tx)
        return x

    def unpack(self, x):
        a = x[self.a].copy().view(complex).reshape(self.devices, self.tx)
        free = self.reflection is None
        theta = np.exp(1j * self.stretch * x[self.f.stop :]) if free else self.reflection
        H = self.H_d + (self.G.conj().T * theta) @ self.H_r
        incident, power = (self.H_r @ a[:, :, None])[:, :, 0], (abs(a) ** 2).sum(axis=1)
        white = 1 + self.white @ power + self.var_g * (abs(incident) ** 2).sum()
        Q = white * np.eye(self.rx) + (self.var_r @ power) * self.gram
        return a, theta, H, incident, (H @ a[:, :, None])[:, :, 0], Q

    def slopes(self, parts, w, pulls, w_moves):
        """Return the gradients of each 2 Re(conj(pull_k) w^H h_k), and then of w^H Q w."""
        a, theta, H, incident, h, Q = parts
        rows, Gw, norm = np.zeros((self.devices + 1, self.size)), self.G @ w, np.vdot(w, w).real
        by_a = np.zeros((self.devices + 1, *a.shape), complex)
        by_a[range(self.devices), range(self.devices)] = 2 * pulls[:, None] * (w @ H.conj())
        by_a[-1] = 2 * (self.white * norm + self.var_r * np.vdot(Gw, Gw).real)[:, None] * a
        by_a[-1] += 2 * self.var_g * norm * (incident[:, None] @ self.H_r.conj())[:, 0]
        rows[:, self.a] = by_a.reshape(len(rows), -1).view(float)
        if w_moves:
            rows[:, self.f] = 2 * np.vstack([pulls.conj()[:, None] * h, Q @ w]).view(float)
        if self.reflection is None:
            paths = pulls.conj()[:, None] * incident * theta * Gw.conj()
            rows[:-1, self.f.stop :] = -2 * self.stretch * paths.imag
        return rows

    def log_mse(self, x):
        *_, h, Q = parts = self.unpack(x)
        b = np.linalg.solve(h.T @ h.conj() + Q, h.sum(axis=0))
        errors = h @ b.conj() - 1
        mse = (abs(errors) ** 2).sum() + np.vdot(b, Q @ b).real
        return np.log(mse), self.slopes(parts, b, errors, False).sum(axis=0) / mse

    def strongest_first(self, x):
        return np.argsort(-abs(self.unpack(x)[4] @ x[self.f].copy().view(complex).conj()))

    def slacks(self, x, order):
        """Return the constraints, which must not be negative, and their Jacobian."""
        blocks = np.eye(self.devices).repeat(2 * self.tx, axis=1)
        values, rows = 1 - blocks @ x[self.a] ** 2, np.zeros((self.devices, self.size))
        rows[:, self.a] = -2 * blocks * x[self.a]
        if order is None:
            return values, rows
        *_, h, Q = parts = self.unpack(x)
        f = x[self.f].copy().view(complex)
        heard, ranked = h @ f.conj(), [*order, self.devices]
        levels = np.append(abs(heard) ** 2, np.vdot(f, Q @ f).real)[ranked]
        slopes = self.slopes(parts, f, heard, True)[ranked]
        own, later = np.eye(len(levels))[:-1], np.triu(np.ones((self.devices, len(levels))), 1)
        gaps = later[:-1] * (np.arange(len(levels)) < self.devices) * (1 + 1e-6)
        own, rest = np.vstack([own, own[:-1]]), np.vstack([self.gamma * later, gaps])
        ratios = np.log(own @ levels / (rest @ levels))
        jacobian = (own / (own @ levels)[:, None] - rest / (rest @ levels)[:, None]) @ slopes
        return np.append(values, ratios), np.vstack([rows, jacobian])

    def minimise(self, x, order):
        constraint = {
            "type": "ineq",
            "fun": lambda x: self.slacks(x, order)[0],
            "jac": lambda x: self.slacks(x, order)[1],
        }
        options = {"maxiter": 40 if order is None and self.reflection is None else 400}
        with np.errstate(all="ignore"):
            x = minimize(
                self.log_mse,
                x,
                jac=True,
                method="SLSQP",
                constraints=[constraint],
                options={**options, "ftol": 1e-8},
            ).x
        a = x[self.a].reshape(self.devices, -1)
        a /= np.maximum(np.linalg.norm(a, axis=1, keepdims=True), 1)
        return x
