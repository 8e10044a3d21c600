"""The problem as the compiled kernels see it, with its values and first and second derivatives.

Units are such that the noise and p_max are 1. The beamformers are one complex vector
z = (a_1 ... a_K, b, f), and `phi` has one phase for each group of elements. Everything depends on
them through a few real *features*, in this order:

    Re and Im of y_jk = w_j^H H_k a_k, for the receivers w_0 = b and w_1 = f   (4 K)
    N_j = w_j^H Q w_j, where Q is the covariance of noise plus error           (2)
    |a_k|^2                                                                    (K)

Without SIC there is one receiver, and f is left out. The constraints, each at most 0, are
|a_k|^2 - 1 by device, then the logarithm of the SINR's shortfall by place in the decoding order,
then that of the power gap's.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Indices, Real, compiled, inner

# The kernels aim this far (relative) inside each SIC constraint, so rounding cannot break it.
MARGIN = 2e-7
TINY = 1e-150
# How a local solver left off.
RUNNING, CONVERGED, ABANDONED = 0, 1, 2


class Model(NamedTuple):
    """Channels for the kernels: Q = (1 + sum_k a_k^H C_k a_k) I + (sum_k d_k |a_k|^2) R."""

    direct: Complex  # (N_r, K N_t), with the elements that do not move folded in
    to_ris: Complex  # (M, K N_t)
    from_ris: Complex  # (M, N_r), the conjugate of G
    group: Indices  # (M,), each element's index into phi
    C: Complex  # (K, N_t, N_t)
    R: Complex  # (N_r, N_r)
    d: Real  # (K,)


@compiled
def power(value: complex) -> float:
    """Return |value|^2."""
    return value.real * value.real + value.imag * value.imag


@compiled
def cascade(model: Model, phi: Real, reflected: Complex, H: Complex) -> None:
    """Fill `reflected` with Theta H_r, shape (M, K N_t), and H with all H_k, (N_r, K N_t)."""
    elements, columns = model.to_ris.shape
    for m in range(elements):
        angle = phi[model.group[m]]
        theta = complex(math.cos(angle), math.sin(angle))
        for i in range(columns):
            reflected[m, i] = theta * model.to_ris[m, i]
    if elements:
        np.dot(model.from_ris.T, reflected, H)
    for r in range(len(H)):
        for i in range(columns):
            H[r, i] = model.direct[r, i] + (H[r, i] if elements else 0j)


@compiled
def error_levels(model: Model, z: Complex) -> tuple[float, float]:
    """Return the weights of I and of R in Q."""
    devices, tx, _ = model.C.shape
    white, coloured = 1.0, 0.0
    for k in range(devices):
        for t in range(tx):
            coloured += model.d[k] * power(z[k * tx + t])
            for s in range(tx):
                white += (z[k * tx + t].conjugate() * model.C[k, t, s] * z[k * tx + s]).real
    return white, coloured


@compiled
def measure(model: Model, H: Complex, z: Complex, receivers: int, features: Real) -> float:
    """Fill in the features and return the MSE.

    First each a_k is brought within the power limit and turned so that b^H H_k a_k is real and
    positive, which lowers the MSE and changes no constraint.
    """
    devices, tx, _ = model.C.shape
    rx, outputs = len(H), 2 * receivers * devices
    mse = 0.0
    for k in range(devices):
        sent = 0.0
        for i in range(k * tx, (k + 1) * tx):
            sent += power(z[i])
        turn = complex(1 / math.sqrt(max(sent, 1.0)), 0.0)
        features[outputs + receivers + k] = min(sent, 1.0)
        for j in range(receivers):
            y = 0j
            for r in range(rx):
                h = 0j
                for i in range(k * tx, (k + 1) * tx):
                    h += H[r, i] * z[i]
                y += z[devices * tx + j * rx + r].conjugate() * h
            if j == 0 and power(y) > TINY:
                turn *= y.conjugate() * (1 / math.sqrt(power(y)))
            y *= turn
            features[2 * (j * devices + k)], features[2 * (j * devices + k) + 1] = y.real, y.imag
        for i in range(k * tx, (k + 1) * tx):
            z[i] *= turn
        mse += (features[2 * k] - 1) ** 2
    white, coloured = error_levels(model, z)
    for j in range(receivers):
        w, level = devices * tx + j * rx, 0.0
        for r in range(rx):
            row = 0j
            for s in range(r):
                row += model.R[r, s] * z[w + s]
            level += (white + coloured * model.R[r, r].real) * power(z[w + r])
            level += 2 * coloured * (z[w + r].conjugate() * row).real
        features[outputs + j] = level
    return float(mse + features[outputs])


@compiled
def constrain(features: Real, order: Indices, gamma: float, values: Real) -> float:
    """Fill in the constraints' values, and return the sum of their violations."""
    devices = len(order)
    for k in range(devices):
        values[k] = features[len(features) - devices + k] - 1
    if len(values) == devices:
        return 0.0
    later, violation = 0.0, 0.0
    for place in range(devices - 1, -1, -1):
        v = 2 * (devices + order[place])
        own = features[v] ** 2 + features[v + 1] ** 2 + TINY
        shortfall = math.log(gamma * (later + features[4 * devices + 1]) / own) + MARGIN
        values[devices + place] = shortfall
        violation += max(shortfall, 0.0)
        if place < devices - 1 and len(values) > 2 * devices:
            values[2 * devices + place] = math.log(later / own) + MARGIN
            violation += max(values[2 * devices + place], 0.0)
        later += own
    return violation


@compiled
def outer_derivatives(
    features: Real, order: Indices, mse: float, multipliers: Real
) -> tuple[Real, Real, Real, Real]:
    """Differentiate mse / `mse` and the constraints with respect to the features.

    Returns the objective's gradient, the constraints' Jacobian, and the Lagrangian's gradient
    and Hessian.
    """
    devices, count, constraints = len(order), len(features), len(multipliers)
    outputs = 2 * devices if constraints == devices else 4 * devices
    gradient, jacobian = np.zeros(count), np.zeros((constraints, count))
    hessian, weights = np.zeros((count, count)), np.zeros(count)
    gradient[outputs] = 1 / mse
    for k in range(devices):
        gradient[2 * k] = 2 * (features[2 * k] - 1) / mse
        hessian[2 * k, 2 * k] = hessian[2 * k + 1, 2 * k + 1] = 2 / mse
        jacobian[k, count - devices + k] = 1.0
    for i in range(devices, constraints):
        # The constraint is log(total) - log(own).
        place, noisy, row = i % devices, i < 2 * devices, jacobian[i]
        total = features[outputs + 1] if noisy else TINY
        for later in range(place + 1, devices):
            v = 2 * (devices + order[later])
            total += features[v] ** 2 + features[v + 1] ** 2
        row[outputs + 1] = 1 / total if noisy else 0.0
        for later in range(place + 1, devices):
            for v in range(2 * (devices + order[later]), 2 * (devices + order[later]) + 2):
                row[v] = 2 * features[v] / total
                hessian[v, v] += 2 * multipliers[i] / total
        if multipliers[i] > 0:
            for p in range(2 * devices, outputs + 2):
                for q in range(2 * devices, outputs + 2):
                    hessian[p, q] -= multipliers[i] * row[p] * row[q]
        v = 2 * (devices + order[place])
        own = features[v] ** 2 + features[v + 1] ** 2 + TINY
        row[v], row[v + 1] = -2 * features[v] / own, -2 * features[v + 1] / own
        for p in range(v, v + 2):
            hessian[p, p] -= 2 * multipliers[i] / own
            for q in range(v, v + 2):
                hessian[p, q] += multipliers[i] * row[p] * row[q]
    for p in range(count):
        weights[p] = gradient[p]
        for i in range(constraints):
            weights[p] += multipliers[i] * jacobian[i, p]
    return gradient, jacobian, weights, hessian


@inner
def _add_block(matrix: Real, row: int, column: int, value: complex) -> None:
    """Add the real form of Re(conj(z_row) value z_column)."""
    matrix[2 * row, 2 * column] += value.real
    matrix[2 * row, 2 * column + 1] -= value.imag
    matrix[2 * row + 1, 2 * column] += value.imag
    matrix[2 * row + 1, 2 * column + 1] += value.real


@compiled
def beam_derivatives(
    model: Model, H: Complex, z: Complex, receivers: int, weights: Real
) -> tuple[Real, Real]:
    """Differentiate with respect to z, taken as real and imaginary parts in turn.

    Returns the features' Jacobian, and the upper triangle of the Hessian of weights . features.
    """
    devices, tx, _ = model.C.shape
    rx, sent = H.shape
    size, outputs = sent + receivers * rx, 2 * receivers * devices
    jacobian, hessian = np.zeros((len(weights), 2 * size)), np.zeros((2 * size, 2 * size))
    slopes = jacobian.view(np.complex128)
    white, coloured = error_levels(model, z)
    Ca = np.zeros(sent, np.complex128)
    for k in range(devices):
        for t in range(tx):
            i = k * tx + t
            slopes[outputs + receivers + k, i] = 2 * z[i]
            _add_block(hessian, i, i, complex(2 * weights[outputs + receivers + k], 0.0))
            for s in range(tx):
                Ca[i] += model.C[k, t, s] * z[k * tx + s]
    for j in range(receivers):
        w, eta = sent + j * rx, 2 * weights[outputs + j]
        norm, spread = 0.0, 0.0
        for r in range(rx):
            Rw, wr = 0j, z[w + r]
            for s in range(rx):
                Rw += model.R[r, s] * z[w + s]
            for s in range(r, rx):
                _add_block(hessian, w + r, w + s, eta * coloured * model.R[r, s])
            _add_block(hessian, w + r, w + r, complex(eta * white, 0.0))
            slopes[outputs + j, w + r] = 2 * (white * wr + coloured * Rw)
            norm += power(wr)
            spread += (wr.conjugate() * Rw).real
            for k in range(devices):
                y = 2 * (j * devices + k)
                for i in range(k * tx, (k + 1) * tx):
                    slopes[y, w + r] += H[r, i] * z[i]
                    slopes[y, i] += wr * H[r, i].conjugate()
                    bilinear = complex(weights[y], weights[y + 1]) * H[r, i].conjugate()
                    _add_block(hessian, i, w + r, bilinear)
                    by_real = 2 * eta * (Ca[i] * wr.real + model.d[k] * Rw.real * z[i])
                    by_imag = 2 * eta * (Ca[i] * wr.imag + model.d[k] * Rw.imag * z[i])
                    hessian[2 * i, 2 * (w + r)] += by_real.real
                    hessian[2 * i + 1, 2 * (w + r)] += by_real.imag
                    hessian[2 * i, 2 * (w + r) + 1] += by_imag.real
                    hessian[2 * i + 1, 2 * (w + r) + 1] += by_imag.imag
                slopes[y + 1, w + r] = -1j * slopes[y, w + r]
        for k in range(devices):
            y = 2 * (j * devices + k)
            for t in range(tx):
                i = k * tx + t
                slopes[y + 1, i] = 1j * slopes[y, i]
                slopes[outputs + j, i] = 2 * (norm * Ca[i] + spread * model.d[k] * z[i])
                _add_block(hessian, i, i, complex(eta * spread * model.d[k], 0.0))
                for s in range(t, tx):
                    _add_block(hessian, i, k * tx + s, eta * norm * model.C[k, t, s])
    return jacobian, hessian


@compiled
def phase_derivatives(
    model: Model, reflected: Complex, z: Complex, receivers: int, weights: Real, groups: int
) -> Real:
    """Differentiate with respect to phi.

    Returns a row for each group: the derivatives of the y features, then the mixed second
    derivatives of weights . features with respect to z.
    """
    devices, tx, _ = model.C.shape
    rx, sent, outputs = model.from_ris.shape[1], devices * tx, receivers * devices
    rows = np.zeros((groups, outputs + sent + receivers * rx), np.complex128)
    for m in range(len(reflected)):
        g = model.group[m]
        for j in range(receivers):
            w, heard, total = sent + j * rx, 0j, 0j
            for r in range(rx):
                heard += model.from_ris[m, r] * z[w + r].conjugate()
            for k in range(devices):
                y, incident = j * devices + k, 0j
                kappa = complex(weights[2 * y + 1], weights[2 * y])  # j times the weight on y
                for i in range(k * tx, (k + 1) * tx):
                    incident += reflected[m, i] * z[i]
                    rows[g, outputs + i] += (kappa * heard * reflected[m, i]).conjugate()
                rows[g, y] += 1j * heard * incident
                total += kappa * incident
            for r in range(rx):
                rows[g, outputs + w + r] += total * model.from_ris[m, r]
    return rows.view(np.float64)
