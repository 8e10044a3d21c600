"""Small dense solvers for the compiled kernels. They report failure instead of raising."""

import math

import numpy as np

from .arrays import Real, compiled


@compiled
def cholesky(matrix: Real, size: int) -> bool:
    """Overwrite the upper triangle of matrix[:size, :size] with U, where U^T U is that block.

    Further columns are multiplied by U^-T. Returns False if the block is not positive definite.
    """
    # Unsigned indices spare the test for negative ones, which lets the loops vectorise.
    width = np.uint64(matrix.shape[1])
    for i in range(size):
        first = np.uint64(i)
        for k in range(0, i - 3, 4):
            p, q, r, s = matrix[k, i], matrix[k + 1, i], matrix[k + 2, i], matrix[k + 3, i]
            for j in range(first, width):
                matrix[i, j] -= (p * matrix[k, j] + q * matrix[k + 1, j]) + (
                    r * matrix[k + 2, j] + s * matrix[k + 3, j]
                )
        for k in range(i - i % 4, i):
            p = matrix[k, i]
            for j in range(first, width):
                matrix[i, j] -= p * matrix[k, j]
        if not matrix[i, i] > 0:
            return False
        scale = 1 / math.sqrt(matrix[i, i])
        for j in range(first, width):
            matrix[i, j] *= scale
    return True


@compiled
def back_substitute(factor: Real, size: int, vector: Real) -> None:
    """Overwrite vector[:size] with U^-1 times it, for U from `cholesky`."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        value = vector[i]
        for j in range(i):
            vector[j] -= value * factor[j, i]


@compiled
def solve_bordered(matrix: Real, size: int, solution: Real) -> bool:
    """Solve matrix[:size, :size] x = matrix[:size, size], destroying the matrix."""
    if not cholesky(matrix, size):
        return False
    for i in range(size):
        solution[i] = matrix[i, size]
    back_substitute(matrix, size, solution)
    return True


@compiled
def box_qp(curvature: Real, target: Real, upper: Real, x: Real) -> None:
    """Minimise x^T P x / 2 - target^T x over 0 <= x <= upper by active sets, starting from x."""
    size = len(x)
    free = np.empty(size, np.int64)
    system, step = np.zeros((size, size + 1)), np.zeros(size)
    released = -1
    for _ in range(4 * size + 4):
        count = 0
        for i in range(size):
            if 0 < x[i] < upper[i] or i == released:
                free[count] = i
                count += 1
        for row in range(count):
            i = free[row]
            for column in range(row, count):
                system[row, column] = curvature[i, free[column]]
            system[row, row] = curvature[i, i] * (1 + 1e-10) + 1e-30
            system[row, count] = target[i]
            for j in range(size):
                system[row, count] -= curvature[i, j] * x[j]
        if not solve_bordered(system, count, step):
            return
        length, blocked = 1.0, -1
        for row in range(count):
            room = upper[free[row]] - x[free[row]] if step[row] > 0 else x[free[row]]
            if length * abs(step[row]) > room:
                length, blocked = room / abs(step[row]), row
        for row in range(count):
            x[free[row]] += length * step[row]
        released = -1
        if blocked >= 0:
            x[free[blocked]] = upper[free[blocked]] if step[blocked] > 0 else 0.0
            continue
        steepest = 1e-12
        for i in range(size):
            slope = target[i]
            for j in range(size):
                slope -= curvature[i, j] * x[j]
            pull = slope if x[i] <= 0 else -slope if x[i] >= upper[i] else 0.0
            if pull > steepest:
                steepest, released = pull, i
        if released < 0:
            return
