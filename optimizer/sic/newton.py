"""The local solver: damped Newton steps on all variables at once, with the constraints (SQP).

It lowers the merit log(MSE) + penalty * (sum of violations). The Hessian in the phases is a
diagonal plus a term of rank 4 K, so they are eliminated from each step at a cost linear in M.
"""

import math

import numpy as np

from ..arrays import Complex, Indices, Real, compiled, inner
from ..model import (
    ABANDONED,
    CONVERGED,
    MARGIN,
    RUNNING,
    Model,
    beam_derivatives,
    cascade,
    constrain,
    measure,
    outer_derivatives,
    phase_derivatives,
    power,
)
from .linalg import back_substitute, blocked_cholesky, box_qp, cholesky

# Places in the array that carries a descent from one call to the next.
DAMPING, PENALTY, MSE, VIOLATION = 0, 1, 2, 3
_MAX_PENALTY = 3e3


@inner
def _eliminate_phases(
    rows: Real, features: Real, weights: Real, outputs: int, damping: float
) -> tuple[Real, Real, Real]:
    """Return D^-1 rows, rows^T D^-1 rows and the Cholesky factor of that product's y block.

    D is the damped diagonal of the Hessian in the phases. Each phase enters as a sinusoid, and
    its amplitude stands in for its curvature: that is positive, and exact at a minimum.
    """
    groups, width = rows.shape
    scaled, gram = np.empty((groups, width)), np.zeros((width, width))
    rank = outputs if groups else 0
    factor = np.zeros((rank, rank))
    for g in range(groups):
        sinusoid, influence = 0j, 0.0
        for y in range(0, outputs, 2):
            slope = complex(rows[g, y], rows[g, y + 1])
            sinusoid += complex(weights[y], -weights[y + 1]) * slope
            influence += power(slope) / (features[y] ** 2 + features[y + 1] ** 2 + 1e-30)
        curvature = math.sqrt(power(sinusoid)) + damping * math.sqrt(2 * influence / outputs)
        inverse = 1 / (curvature + 1e-30)
        for i in range(width):
            scaled[g, i] = rows[g, i] * inverse
    if groups:
        np.dot(rows.T, scaled, gram)
    for p in range(rank):
        for q in range(p, rank):
            factor[p, q] = gram[p, q]
        factor[p, p] = factor[p, p] * (1 + 1e-11) + 1e-30
    cholesky(factor, rank, rank)
    return scaled, gram, factor


@inner
def _newton_system(
    jacobian: Real, hessian: Real, outer: Real, gram: Real, factor: Real, outputs: int
) -> Real:
    """Return the Hessian in (what is left of the phases, z), bordered by the features' Jacobian."""
    count, size = jacobian.shape
    rank = len(factor)
    total = rank + size
    reduced = np.zeros((count, total))
    for p in range(count):
        for i in range(size):
            reduced[p, rank + i] = jacobian[p, i]
    for p in range(rank):
        for q in range(p + 1):
            reduced[p, q] = factor[q, p]
        for i in range(size):
            reduced[p, rank + i] -= gram[p, outputs + i]
    weighted, product = np.empty((count, total)), np.empty((total, total))
    np.dot(outer.T, reduced, weighted)
    np.dot(reduced.T, weighted, product)
    system = np.empty((total, total + count))
    for i in range(total):
        for j in range(total):
            system[i, j] = product[i, j]
        for p in range(count):
            system[i, total + p] = reduced[p, i]
    for i in range(rank):
        system[i, i] += 1.0
    for i in range(size):
        row, own, lost = system[rank + i, rank:], hessian[i], gram[outputs + i, outputs:]
        for j in range(size):
            row[j] += own[j] - lost[j]
    return system


@inner
def _damp(system: Real, z: Complex, devices: int, rx: int, damping: float, weight: float) -> None:
    """Penalise each beamformer's relative change, and pin b's phase and f's phase and length."""
    sent = len(z) - 2 * rx
    tx = sent // devices
    x = z.view(np.float64)
    receivers = 1 if weight == 0 else 2
    offset = len(system) - 2 * (sent + receivers * rx)
    for block in range(devices + receivers):
        first = 2 * (block * tx if block < devices else sent + (block - devices) * rx)
        last = first + 2 * (tx if block < devices else rx)
        norm = 1e-100
        for i in range(first, last):
            norm += x[i] ** 2
        share = (1 + weight) / devices if block < devices else 1.0 if block == devices else weight
        for i in range(first, last):
            system[offset + i, offset + i] += damping * share / norm
        if block >= devices:
            pin = 10 * share / norm**2
            for i in range(first, last):
                turned = pin * x[i ^ 1] * (1 - 2 * (i & 1))
                stretched = pin * x[i] if block > devices else 0.0
                for j in range(i, last):
                    system[offset + i, offset + j] += (
                        turned * x[j ^ 1] * (1 - 2 * (j & 1)) + stretched * x[j]
                    )


@inner
def _apply(matrix: Real, vector: Real, scale: float, out: Real) -> None:
    """Add scale * matrix^T vector to `out`."""
    for i in range(len(matrix)):
        value = scale * vector[i]
        for j in range(len(out)):
            out[j] += value * matrix[i, j]


@inner
def _step(system: Real, factor: Real, scaled: Real, force: Real, step: Real) -> None:
    """Fill `step` with the change in (phi, z) that answers a gradient `force` on the features."""
    total, rank, groups = len(system), len(factor), len(scaled)
    solution = np.zeros(total)
    for i in range(total):
        for p in range(len(force)):
            solution[i] -= system[i, total + p] * force[p]
    back_substitute(system, total, solution)
    back_substitute(factor, rank, solution)
    for i in range(total - rank):
        step[groups + i] = solution[rank + i]
        solution[rank + i] *= -1
    for g in range(groups):
        change = 0.0
        for i in range(total):
            change += scaled[g, i] * solution[i]
        step[g] = change


@compiled
def descend(
    model: Model,
    z: Complex,
    phi: Real,
    order: Indices,
    gamma: float,
    multipliers: Real,
    state: Real,
    tolerance: float,
    cutoff: float,
    history: Real,
) -> tuple[int, int]:
    """Improve z, phi, the multipliers and `state` in place, for at most len(history) steps.

    Args:
        multipliers: One for each constraint. With only K, the SIC constraints are left out.
        tolerance: Stop when a step promises less than this relative gain.
        cutoff: Give up once it is clear that log(MSE) will stay above this.

    Returns:
        RUNNING, CONVERGED or ABANDONED, and the number of steps, whose MSEs are in `history`.
    """
    devices, groups, constraints = len(order), len(phi), len(multipliers)
    rx, sent = model.direct.shape
    receivers = 1 if constraints == devices else 2
    outputs, size = 2 * receivers * devices, sent + receivers * rx
    count = outputs + receivers + devices
    reflected = np.zeros(model.to_ris.shape, np.complex128)
    H = np.zeros((rx, sent), np.complex128)
    features, new_features, force = np.zeros(count), np.zeros(count), np.zeros(count)
    values, new_values = np.zeros(constraints), np.zeros(constraints)
    upper, target, dual = np.zeros(constraints), np.zeros(constraints), np.zeros(constraints)
    stiffness, moved = np.zeros(constraints), np.zeros(constraints)
    new_z, new_phi = z.copy(), np.zeros(groups)
    step, first_step = np.zeros(groups + 2 * size), np.zeros(groups + 2 * size)
    change = np.zeros(count)

    cascade(model, phi, reflected, H)
    mse = measure(model, H, z, receivers, features)
    violation = constrain(features, order, gamma, values)
    damping, penalty = state[DAMPING], state[PENALTY]
    status, steps = RUNNING, 0
    while steps < len(history) and status == RUNNING:
        gradient, normals, weights, outer = outer_derivatives(features, order, mse, multipliers)
        jacobian, hessian = beam_derivatives(model, H, z, receivers, weights)
        rows = phase_derivatives(model, reflected, z, receivers, weights, groups)
        weight = 0.0 if receivers == 1 else 0.01
        for i in range(constraints):
            upper[i] = 1e12 if i < devices else penalty
            weight += multipliers[i] if i >= devices else 0.0
        # The Hessian need only be positive along the active constraints, so stiffen it across them.
        for i in range(constraints):
            stiffness[i] = 3 * (1 + weight) if 0 < multipliers[i] < upper[i] else 0.0
            for p in range(count):
                if stiffness[i] * normals[i, p] != 0:
                    for q in range(count):
                        outer[p, q] += stiffness[i] * normals[i, p] * normals[i, q]
        while True:
            scaled, gram, factor = _eliminate_phases(
                rows, features, weights, outputs, damping * (1 + weight)
            )
            system = _newton_system(jacobian, hessian, outer, gram, factor, outputs)
            _damp(system, z, devices, rx, damping, weight)
            if blocked_cholesky(system) or damping > 1e8:
                break
            damping = max(4 * damping, 1e-3)
        if damping > 1e8:
            status = CONVERGED if violation < MARGIN / 2 else ABANDONED
            break

        # How the features and the constraints answer a force on the features.
        border = np.empty((len(system), count))
        for i in range(len(system)):
            for p in range(count):
                border[i, p] = system[i, len(system) + p]
        compliance, response = np.empty((count, count)), np.zeros((count, constraints))
        np.dot(border.T, border, compliance)
        curvature = np.zeros((constraints, constraints))
        for i in range(constraints):
            for p in range(count):
                if normals[i, p] != 0:
                    for q in range(count):
                        response[q, i] += normals[i, p] * compliance[p, q]
        for i in range(constraints):
            _apply(response, normals[i], 1.0, curvature[i])
            dual[i], target[i] = multipliers[i], values[i]
        _apply(response, gradient, -1.0, target)

        merit = math.log(mse) + penalty * violation
        promise, left, gain, length = 0.0, 0.0, 0.0, 1.0
        new_mse, new_violation = mse, violation
        # Try the step, then two corrections for the curvature that it met, then shorter steps.
        for attempt in range(7):
            if attempt < 3:
                box_qp(curvature, target, upper, dual)
                for p in range(count):
                    force[p], change[p] = gradient[p], 0.0
                _apply(normals, dual, 1.0, force)
                _apply(compliance, force, -1.0, change)
                _step(system, factor, scaled, force, step)
                for i in range(constraints):
                    moved[i] = 0.0
                    for p in range(count):
                        moved[i] += normals[i, p] * change[p]
            else:
                length *= 0.4
            if attempt == 0:
                for i in range(constraints):
                    left += max(values[i] + moved[i], 0.0) if i >= devices else 0.0
                    inside = 0 < dual[i] < upper[i]
                    estimate = dual[i] + (stiffness[i] * moved[i] if inside else 0.0)
                    multipliers[i] = min(max(estimate, 0.0), upper[i])
                promise = penalty * (violation - left)
                for p in range(count):
                    promise -= gradient[p] * change[p]
                for i in range(len(step)):
                    first_step[i] = step[i]
            bend = length * length if attempt < 4 else 0.0
            for g in range(groups):
                new_phi[g] = phi[g] + (length - bend) * first_step[g] + bend * step[g]
            for i in range(size):
                g = groups + 2 * i
                new_z[i] = z[i] + (length - bend) * complex(first_step[g], first_step[g + 1])
                new_z[i] += bend * complex(step[g], step[g + 1])
            cascade(model, new_phi, reflected, H)
            new_mse = measure(model, H, new_z, receivers, new_features)
            new_violation = constrain(new_features, order, gamma, new_values)
            gain = merit - math.log(new_mse) - penalty * new_violation
            if gain > (0.25 if attempt < 2 else 0.02) * length * min(promise, 1.0):
                break
            if attempt < 2:
                for k in range(devices):
                    gradient[2 * k] = 2 * (new_features[2 * k] - change[2 * k] - 1) / mse
                for i in range(constraints):
                    target[i] = values[i] if i < devices else new_values[i] - moved[i]
                _apply(response, gradient, -1.0, target)

        if gain > 0:
            for g in range(groups):
                phi[g] = new_phi[g]
            for i in range(size):
                z[i] = new_z[i]
            features, new_features = new_features, features
            values, new_values = new_values, values
            mse, violation = new_mse, new_violation
        else:
            cascade(model, phi, reflected, H)
        history[steps] = mse
        steps += 1
        # Damping shortens the step, so it hides part of what is still to gain.
        outlook = max(promise, 0.0) * (1 + 20 * damping)
        if length < 1 or not gain > 0:
            damping = max(3 * damping / math.sqrt(length), 1e-3)
        elif gain > 0.25 * promise:
            damping = max(damping / 3, 1e-7)
        if math.log(mse) + penalty * violation - 10 * outlook > cutoff:
            status = ABANDONED
        elif violation < MARGIN / 2:
            status = CONVERGED if outlook < tolerance else RUNNING
        elif left > MARGIN / 10 and promise < 0.2 * penalty * left:
            if penalty < _MAX_PENALTY:
                penalty *= 3
            elif outlook < 0.01 * penalty * left:
                status = ABANDONED
    state[DAMPING], state[PENALTY], state[MSE], state[VIOLATION] = damping, penalty, mse, violation
    return status, steps
