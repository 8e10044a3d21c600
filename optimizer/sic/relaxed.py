"""Aggregation alone, by preconditioned L-BFGS on log(MSE) with b in closed form.

A step costs O(K M (N_r + N_t)) and a small part of a Newton step, so this does the exploring. It
reads only the diagonal of R. The power limit is built in: a_k = 2 x_k / (1 + |x_k|^2).
"""

import math

import numpy as np

from ..arrays import Complex, Real, compiled, inner
from ..model import ABANDONED, CONVERGED, RUNNING, Model, error_levels, power

_MEMORY = 8


@inner
def _dot(x: Real, y: Real) -> float:
    """Return x . y, in four running sums so that the additions overlap."""
    p, q, r, s = 0.0, 0.0, 0.0, 0.0
    for block in range(np.uint64(len(x) // 4)):
        i = np.uint64(4) * block
        p += x[i] * y[i]
        q += x[i + np.uint64(1)] * y[i + np.uint64(1)]
        r += x[i + np.uint64(2)] * y[i + np.uint64(2)]
        s += x[i + np.uint64(3)] * y[i + np.uint64(3)]
    for j in range(len(x) - len(x) % 4, len(x)):
        p += x[j] * y[j]
    return (p + q) + (r + s)


@compiled
def log_mse(
    model: Model, x: Real, z: Complex, work: Complex, gradient: Real, inverse_curvature: Real
) -> float:
    """Return log(MSE) at x = (x_1 ... x_K, phi), and fill in a and b in z and the derivatives.

    `work` needs M (K + 2) + K (3 N_r + K + 1) entries.
    """
    devices, tx, _ = model.C.shape
    (elements, rx), sent = model.from_ris.shape, devices * tx
    theta, heard = work[:elements], work[elements : 2 * elements]
    at = elements * (devices + 2)
    incident = work[2 * elements : at].reshape(elements, devices)
    h = work[at : at + devices * rx].reshape(devices, rx)
    parts = work[at + devices * rx : at + 3 * devices * rx].reshape(2 * devices, rx)
    at += 3 * devices * rx
    L = work[at : at + devices * (devices + 1)].reshape(devices + 1, devices)
    b, s = z[sent : sent + rx], L[devices]

    for k in range(devices):
        length = 0.0
        for i in range(2 * k * tx, 2 * (k + 1) * tx):
            length += x[i] ** 2
        shrink = 2 / (1 + length)
        for i in range(k * tx, (k + 1) * tx):
            z[i] = complex(shrink * x[2 * i], shrink * x[2 * i + 1])
    for m in range(elements):
        angle = x[2 * sent + model.group[m]]
        theta[m] = complex(math.cos(angle), math.sin(angle))
        for k in range(devices):
            value = 0j
            for i in range(np.uint64(k * tx), np.uint64((k + 1) * tx)):
                value += model.to_ris[m, i] * z[i]
            incident[m, k] = theta[m] * value
    if elements:
        # BLAS is much quicker on small real matrices than on complex ones.
        np.dot(incident.view(np.float64).T, model.from_ris.view(np.float64), parts.view(np.float64))
    white, coloured = error_levels(model, z)
    for r in range(rx):
        b[r] = 1 / math.sqrt(white + coloured * model.R[r, r].real)
        for k in range(devices):
            real, imag = parts[2 * k, r], parts[2 * k + 1, r]
            value = complex(real.real - imag.imag, real.imag + imag.real) if elements else 0j
            for i in range(np.uint64(k * tx), np.uint64((k + 1) * tx)):
                value += model.direct[r, i] * z[i]
            h[k, r] = complex(value.real * b[r].real, value.imag * b[r].real)

    # With whitened h, the MSE is the sum of s = (I + h^* h^T)^-1 1, and b^H h_k = 1 - conj(s_k).
    mse = 0.0
    for k in range(devices):
        for j in range(k + 1):
            value = 0j
            for r in range(rx):
                value += h[k, r].conjugate() * h[j, r]
            for i in range(j):
                value -= L[k, i] * L[j, i].conjugate()
            L[k, j] = value * L[j, j] if j < k else 1 / math.sqrt(1 + max(value.real, 0.0))
        value = 1 + 0j
        for i in range(k):
            value -= L[k, i] * s[i]
        s[k] = value * L[k, k]
        mse += power(s[k])
    for k in range(devices - 1, -1, -1):
        s[k] *= L[k, k]
        for i in range(k):
            s[i] -= L[k, i].conjugate() * s[k]
    norm, spread = 0.0, 0.0
    for r in range(rx):
        value = 0j
        for k in range(devices):
            value += h[k, r] * s[k]
        b[r] *= value
        h[0, r] = b[r].conjugate()
        norm += power(b[r])
        spread += model.R[r, r].real * power(b[r])

    scale = 2 / mse
    for i in range(2 * sent, len(x)):
        gradient[i], inverse_curvature[i] = 0.0, 0.0
    if elements:
        np.dot(model.from_ris, h[0], heard)
    for m in range(elements):
        value = 0j
        for k in range(devices):
            value += s[k] * incident[m, k]
        value *= heard[m]
        gradient[2 * sent + model.group[m]] += scale * value.imag
        inverse_curvature[2 * sent + model.group[m]] += scale * value.real
        heard[m] *= theta[m]
    mean = 0.0
    for i in range(2 * sent, len(x)):
        inverse_curvature[i] = math.sqrt(gradient[i] ** 2 + inverse_curvature[i] ** 2)
        mean += inverse_curvature[i] / (len(x) - 2 * sent)
    for i in range(2 * sent, len(x)):
        inverse_curvature[i] = 1 / (inverse_curvature[i] + 0.2 * mean + 1e-30)
    for k in range(devices):
        along, length = 0.0, 1e-60
        for t in range(tx):
            i, value, leak = k * tx + t, 0j, spread * model.d[k] * z[k * tx + t]
            for r in range(rx):
                value += h[0, r] * model.direct[r, i]
            for m in range(elements):
                value += heard[m] * model.to_ris[m, np.uint64(i)]
            for j in range(tx):
                leak += norm * model.C[k, t, j] * z[k * tx + j]
            value = scale * (leak - (s[k] * value).conjugate())
            gradient[2 * i], gradient[2 * i + 1] = value.real, value.imag
            along += value.real * x[2 * i] + value.imag * x[2 * i + 1]
            length += x[2 * i] ** 2 + x[2 * i + 1] ** 2
        shrink = 2 / (1 + length)
        for i in range(2 * k * tx, 2 * (k + 1) * tx):
            gradient[i] = shrink * (gradient[i] - shrink * along * x[i])
            inverse_curvature[i] = length / (scale * (math.sqrt(power(s[k])) + 0.3 * mse / devices))
    return math.log(mse)


@inner
def _parallel(x: Complex, y: Complex) -> bool:
    """Whether two vectors are within about eight degrees of one complex line."""
    inner, first, second = 0j, 0.0, 0.0
    for i in range(len(x)):
        inner += x[i].conjugate() * y[i]
        first, second = first + power(x[i]), second + power(y[i])
    return power(inner) > 0.98 * first * second


@compiled
def relax(
    model: Model,
    z: Complex,
    phi: Real,
    tolerance: float,
    cutoff: float,
    known: Complex,
    history: Real,
) -> tuple[int, int, float]:
    """Improve a, b and phi in place, for at most len(history) steps, whose MSEs go there.

    Args:
        tolerance: Stop when five steps gain less than this in log(MSE).
        cutoff: Give up when they gain too little for log(MSE) to reach this.
        known: Minima that need not be found again. Each row is a z with its log(MSE) appended.

    Returns:
        RUNNING, CONVERGED or ABANDONED, the number of steps, and the MSE.
    """
    devices, tx, _ = model.C.shape
    (elements, rx), sent = model.from_ris.shape, devices * tx
    size = 2 * sent + len(phi)
    work = np.zeros(elements * (devices + 2) + devices * (3 * rx + devices + 1), np.complex128)
    x, trial, step = np.zeros(size), np.zeros(size), np.zeros(size)
    gradient, new_gradient, metric = np.zeros(size), np.zeros(size), np.zeros(size)
    moves, turns = np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size))
    rho, alpha = np.zeros(_MEMORY), np.zeros(_MEMORY)
    for k in range(devices):
        length = 0.0
        for i in range(k * tx, (k + 1) * tx):
            length += power(z[i])
        # The gradient in power vanishes at the limit, so a device starts a little short of it.
        shrink = 1 / (math.sqrt(max(length, 1.0)) + math.sqrt(max(1 - length, 1e-4)))
        for i in range(k * tx, (k + 1) * tx):
            x[2 * i], x[2 * i + 1] = shrink * z[i].real, shrink * z[i].imag
    for g in range(len(phi)):
        x[2 * sent + g] = phi[g]

    value = log_mse(model, x, z, work, gradient, metric)
    stored, steps, scale, status = 0, 0, 0.5, RUNNING
    while steps < len(history) and status == RUNNING:
        for i in range(size):
            step[i] = -gradient[i]
        for j in range(stored - 1, max(stored - _MEMORY, 0) - 1, -1):
            slot = np.uint64(j % _MEMORY)
            weight = alpha[slot] = rho[slot] * _dot(moves[slot], step)
            for i in range(size):
                step[i] -= weight * turns[slot, i]
        for i in range(size):
            step[i] *= scale * metric[i]
        for j in range(max(stored - _MEMORY, 0), stored):
            slot = np.uint64(j % _MEMORY)
            weight = alpha[slot] - rho[slot] * _dot(turns[slot], step)
            for i in range(size):
                step[i] += weight * moves[slot, i]
        slope, longest = _dot(gradient, step), 1.0
        for i in range(size):
            longest = max(longest, abs(step[i]) / 3)
        length, new_value = 1 / longest, value
        for _ in range(12):
            for i in range(size):
                trial[i] = x[i] + length * step[i]
            new_value = log_mse(model, trial, z, work, new_gradient, metric)
            if new_value <= value + 1e-4 * length * slope:
                break
            length *= max(0.1, -0.5 * length * slope / (new_value - value - length * slope))
        if not new_value < value:
            log_mse(model, x, z, work, gradient, metric)
            status = CONVERGED if -slope < tolerance else RUNNING
            break
        curve, weighted = 0.0, 0.0
        for i in range(size):
            turn = new_gradient[i] - gradient[i]
            curve += turn * length * step[i]
            weighted += turn * turn * metric[i]
        if curve > -1e-6 * length * slope:
            slot = np.uint64(stored % _MEMORY)
            for i in range(size):
                moves[slot, i], turns[slot, i] = length * step[i], new_gradient[i] - gradient[i]
            rho[slot], scale = 1 / curve, curve / weighted
            stored += 1
        else:
            # The slope steepens along this step: forget the curvature, and stride out.
            stored, scale = 0, min(4 * scale, 10.0)
        x, trial, gradient, new_gradient, value = trial, x, new_gradient, gradient, new_value
        history[steps] = math.exp(value)
        steps += 1
        if steps > 5:
            gain = math.log(history[steps - 6]) - value
            status = CONVERGED if gain < tolerance else status
            status = ABANDONED if value - 30 * gain > cutoff else status
        for other in known:
            near = 0 < value - other[-1].real < 0.03 and _parallel(z[:sent], other[:sent])
            if near and _parallel(z[sent : sent + rx], other[sent : sent + rx]):
                status = ABANDONED
    for g in range(len(phi)):
        phi[g] = x[2 * sent + g]
    return status, steps, math.exp(value)
