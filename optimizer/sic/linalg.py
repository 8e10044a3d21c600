"""Small dense solvers for the compiled kernels. They report failure instead of raising."""

import math

import numpy as np

from ..arrays import Real, compiled, inner

_BLOCK = 8


@inner
def cholesky(matrix: Real, count: int, last: int) -> bool:
    """Factor the `count` rows before `last` in place, as U with U^T U their diagonal block.

    Only the upper triangle is used, and later columns are multiplied by U^-T. Returns False if
    the block is not positive definite.
    """
    # Unsigned indices spare the test for negative ones, which lets the loops vectorise.
    width = np.uint64(matrix.shape[1])
    first = last - count
    for i in range(first, last):
        row = matrix[i]
        for k in range(first, i):
            above = matrix[k]
            weight = above[i]
            for j in range(np.uint64(i), width):
                row[j] -= weight * above[j]
        if not row[i] > 0:
            return False
        scale = 1 / math.sqrt(row[i])
        for j in range(np.uint64(i), width):
            row[j] *= scale
    return True


@compiled
def blocked_cholesky(matrix: Real) -> bool:
    """Do what `cholesky` does for all rows, with most of the work in matrix products."""
    size, width = matrix.shape
    columns, update = np.zeros((size, _BLOCK)), np.zeros((_BLOCK, width))
    for first in range(0, size, _BLOCK):
        count = min(_BLOCK, size - first)
        if first:
            for k in range(first):
                for i in range(count):
                    columns[k, i] = matrix[k, np.uint64(first + i)]
            np.dot(columns[:first].T, matrix[:first], update)
        for i in range(count):
            row, change = matrix[first + i], update[i]
            for j in range(np.uint64(first), np.uint64(width)):
                row[j] -= change[j]
        if not cholesky(matrix, count, first + count):
            return False
    return True


@inner
def back_substitute(factor: Real, size: int, vector: Real) -> None:
    """Overwrite vector[:size] with U^-1 times it, for U from `cholesky`."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        value = vector[i]
        for j in range(i):
            vector[j] -= value * factor[j, i]


@inner
def solve_bordered(matrix: Real, size: int, solution: Real) -> bool:
    """Solve matrix[:size, :size] x = matrix[:size, size], destroying the matrix."""
    if not cholesky(matrix, size, size):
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
