"""Cheap compiled steps that give the Newton solver somewhere good to start."""

import math

import numpy as np

from ..arrays import Complex, Indices, Real, compiled, inner
from ..model import MARGIN, TINY, Model, cascade, error_levels, power
from .linalg import solve_bordered


@inner
def _whiten(model: Model, H: Complex, z: Complex) -> tuple[Complex, Complex]:
    """Return L with Q = L L^H, and the channels L^-1 H_k a_k, shape (K, N_r)."""
    devices, tx, _ = model.C.shape
    rx = len(H)
    white, coloured = error_levels(model, z)
    L, gains = np.zeros((rx, rx), np.complex128), np.zeros((devices, rx), np.complex128)
    for r in range(rx):
        for s in range(r + 1):
            value = coloured * model.R[r, s]
            for i in range(s):
                value -= L[r, i] * L[s, i].conjugate()
            if s < r:
                L[r, s] = value * (1 / L[s, s].real)
            else:
                L[r, r] = math.sqrt(white + max(value.real, 0.0))
        for k in range(devices):
            value = 0j
            for i in range(k * tx, (k + 1) * tx):
                value += H[r, i] * z[i]
            for i in range(r):
                value -= L[r, i] * gains[k, i]
            gains[k, r] = value * (1 / L[r, r].real)
    return L, gains


@inner
def _unwhiten(L: Complex, w: Complex) -> None:
    """Overwrite w with L^-H w."""
    for r in range(len(w) - 1, -1, -1):
        w[r] *= 1 / L[r, r].real
        for s in range(r):
            w[s] -= L[r, s].conjugate() * w[r]


@inner
def _combine(model: Model, H: Complex, z: Complex) -> float:
    """Set b to the MMSE combiner, through a K x K system, and return the MSE."""
    L, gains = _whiten(model, H, z)
    devices, rx = gains.shape
    system, solution = np.zeros((2 * devices, 2 * devices + 1)), np.zeros(2 * devices)
    for k in range(devices):
        for i in range(k, devices):
            value = 0j
            for r in range(rx):
                value += gains[k, r].conjugate() * gains[i, r]
            value = value * (1 + 1e-13) + 1 if i == k else value
            system[2 * k, 2 * i] = system[2 * k + 1, 2 * i + 1] = value.real
            system[2 * k, 2 * i + 1], system[2 * k + 1, 2 * i] = -value.imag, value.imag
        system[2 * k, 2 * devices] = 1.0
    solve_bordered(system, 2 * devices, solution)
    b, mse = z[H.shape[1] : H.shape[1] + rx], 0.0
    for r in range(rx):
        b[r] = 0j
    for k in range(devices):
        mse += solution[2 * k]
        for r in range(rx):
            b[r] += gains[k, r] * complex(solution[2 * k], solution[2 * k + 1])
    _unwhiten(L, b)
    return mse


@compiled
def warm_up(model: Model, z: Complex, phi: Real, rounds: int) -> float:
    """Alternate rough updates of a, the phases and b, without SIC. Return the MSE.

    Each device points at b, and the phases favour the weakest. With no rounds, only b is set.
    """
    devices, tx, _ = model.C.shape
    rx, sent = model.direct.shape
    reflected, H = np.zeros(model.to_ris.shape, np.complex128), np.zeros((rx, sent), np.complex128)
    need, pull = np.zeros(devices), np.zeros(len(phi), np.complex128)
    cascade(model, phi, reflected, H)
    mse = _combine(model, H, z) if rounds == 0 else 0.0
    for turn in range(rounds):
        weakest = np.inf
        for k in range(devices):
            gain = TINY
            for i in range(k * tx, (k + 1) * tx):
                z[i] = 0j
                for r in range(rx):
                    z[i] += H[r, i].conjugate() * z[sent + r]
                gain += power(z[i])
            need[k] = 1 / math.sqrt(gain)
            weakest = min(weakest, math.sqrt(gain))
            for i in range(k * tx, (k + 1) * tx):
                z[i] *= need[k]
        if turn > 0:
            for g in range(len(phi)):
                pull[g] = 0j
            for m in range(len(reflected)):
                heard, incident = 0j, 0j
                for r in range(rx):
                    heard += model.from_ris[m, r] * z[sent + r].conjugate()
                for i in range(sent):
                    incident += reflected[m, i] * z[i] * (need[i // tx] * weakest) ** 3
                pull[model.group[m]] += heard * incident
            for g in range(len(phi)):
                phi[g] -= 0.7 * math.atan2(pull[g].imag, pull[g].real)
            cascade(model, phi, reflected, H)
        mse = _combine(model, H, z)
    return mse


@inner
def _shortfalls(
    gains: Complex, f: Complex, order: Indices, sort: bool, gamma: float, rows: Complex, short: Real
) -> float:
    """Fill in each place's log shortfall and its gradient in f; return the sum of their squares.

    f is brought to unit length, and with `sort` the order follows the received powers.
    """
    devices, rx = gains.shape
    norm = TINY
    for r in range(rx):
        norm += power(f[r])
    for r in range(rx):
        f[r] *= 1 / math.sqrt(norm)
    heard, growth = rows[devices], rows[devices + 1]
    for k in range(devices):
        heard[k] = 0j
        for r in range(rx):
            heard[k] += gains[k, r].conjugate() * f[r]
    for i in range(1, devices if sort else 0):
        while i > 0 and power(heard[order[i]]) > power(heard[order[i - 1]]):
            order[i], order[i - 1] = order[i - 1], order[i]
            i -= 1
    for r in range(rx):
        growth[r] = 0j
    later, total = 0.0, 0.0
    for place in range(devices - 1, -1, -1):
        k = order[place]
        own, noise = power(heard[k]) + TINY, 1.0 if gamma * (later + 1) > later else 0.0
        short[place] = max(math.log(max(gamma * (later + 1), later) / own) + MARGIN, 0.0)
        total += short[place] ** 2
        by_later, by_own = 2 / (later + noise), 2 / own
        for r in range(rx):
            slope = gains[k, r] * heard[k]
            rows[place, r] = (growth[r] + noise * f[r]) * by_later - slope * by_own
            growth[r] += slope
        later += own
    return total


@inner
def _fit_recovery(
    gains: Complex, f: Complex, order: Indices, sort: bool, gamma: float, steps: int
) -> float:
    """Lower the squared shortfalls over f by Levenberg-Marquardt steps, and return their sum."""
    devices, rx = gains.shape
    rows = np.zeros((devices + 2, max(rx, devices)), np.complex128)
    short, solution = np.zeros(devices), np.zeros(devices)
    system = np.zeros((devices, devices + 1))
    trial, move = f.copy(), np.zeros(rx, np.complex128)
    best, damping = np.inf, 0.1
    for _ in range(steps):
        total = _shortfalls(gains, trial, order, sort, gamma, rows, short)
        if total < best:
            stalled = total > 0.98 * best
            best, damping = total, damping / 3
            for r in range(rx):
                f[r], move[r] = trial[r], 0j
            if total == 0 or stalled or rx == 1:
                break
            for p in range(devices):
                for q in range(p, devices):
                    system[p, q] = 0.0
                    if short[p] > 0 and short[q] > 0:
                        for r in range(rx):
                            system[p, q] += (rows[p, r].conjugate() * rows[q, r]).real
                system[p, p] += 1e-9 * system[p, p] + 10 * damping + 4 * total
                # Aiming a little past the boundary ends the search in a finite number of steps.
                system[p, devices] = short[p] + 0.02 if short[p] > 0 else 0.0
            solve_bordered(system, devices, solution)
            for p in range(devices):
                for r in range(rx):
                    move[r] -= solution[p] * rows[p, r]
        else:
            damping *= 6
            for r in range(rx):
                move[r] *= 0.35
        for r in range(rx):
            trial[r] = f[r] + move[r]
    return _shortfalls(gains, f, order, sort, gamma, rows, short)


@compiled
def find_recovery(
    model: Model, z: Complex, phi: Real, gamma: float, mixes: Complex, orders: Indices, sort: bool
) -> tuple[Complex, Real]:
    """Search for an f that meets the SIC constraints as a and the phases stand.

    Each try starts from a mix of the devices' matched filters. It decodes in its row of `orders`,
    which with `sort` it keeps in order of received power. The search ends at the first success,
    whose f is then moved towards a higher minimum SINR.

    Returns:
        Each try's f and its sum of squared log shortfalls: 0 for success, inf if not made.
    """
    rx, sent = model.direct.shape
    reflected, H = np.zeros(model.to_ris.shape, np.complex128), np.zeros((rx, sent), np.complex128)
    cascade(model, phi, reflected, H)
    L, gains = _whiten(model, H, z)
    found, scores = np.zeros((len(orders), rx), np.complex128), np.zeros(len(orders))
    for i in range(len(orders)):
        scores[i] = np.inf
    for i in range(len(orders)):
        f = found[i]
        f[0] = 1e-30
        for k in range(len(gains)):
            for r in range(rx):
                f[r] += mixes[i, k] * gains[k, r]
        target, trial = gamma, f.copy()
        for rise in range(12):
            score = _fit_recovery(gains, trial, orders[i], sort and rise == 0, target, 15)
            if rise > 0 and score > 0:
                break
            scores[i], target = score, 1.5 * target
            for r in range(rx):
                f[r] = trial[r]
            if score > 0:
                break
        _unwhiten(L, f)
        if scores[i] == 0:
            break
    return found, scores
