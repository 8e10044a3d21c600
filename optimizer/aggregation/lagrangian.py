"""Aggregation alone for many devices: many descents at once, over b and the phases only.

For a combiner b, device k sends the amplitude p <= 1 that minimises (1 - p x)^2 + e p^2, where x is
its gain behind b and e is its estimation error there. At a high SNR that cost is a wall at x = 1,
which a descent can neither follow nor cross. So each device's miss counts as if the noise were
higher, (t - p x)^2 / kappa, and its target t rises until the true cost is stationary. This is the
method of multipliers, and it makes the number of steps independent of the SNR.

The descents are the last axis of every array, in single precision, so that each
inner loop vectorises. A complex row is two real rows. A step costs O(K N_t (M + N_r)) a descent.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, compiled, inner

Single: TypeAlias = NDArray[np.float32]

_MEMORY, _SUMS = 5, 12
# A plain number would turn the arithmetic to double precision.
_0, _HALF, _1, _TINY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-15)
_GROW, _SHRINK, _SHORTEST, _LONGEST = (
    np.float32(3),
    np.float32(0.4),
    np.float32(0.01),
    np.float32(30),
)


class Objective(NamedTuple):
    """The cost that the descents descend on, over v and each group's (cos, sin).

    With w = conj(b) and theta = cos + j squash sin,

        (R^1/2 w, w, conj(G) w) = spread v    and    b^H H = gather (w, theta conj(G) w).

    If the states differ in power, an element lets through more than the model's error, by the share
    tilt . (1, cos, sin). Otherwise `exposure` is empty.
    """

    spread: Single  # Scaled so that the cost's curvature in v is near 1
    gather: Single
    group: Indices  # (M,)
    white: Single  # (K, N_t), rising: each antenna's error over |b|^2
    coloured: Single  # (K,): the error over b^H R b
    kappa: Single  # (K,)
    stiffness: Single  # (M,): the curvature that the misses give a phase, over |conj(G) w|^2
    exposure: Single  # (M,): each element's share of the white error
    tilt: Single  # (4,), and last each element's part of b^H R b over |conj(G) w|^2
    noise: np.float32
    squash: np.float32


@inner
def _send(objective: Objective, y: Single, target: Single, miss: Single, sums: Single) -> None:
    """Add each device's cost at its best precoder, and overwrite y = b^H H with half the gradient.

    `sums` starts with |b|^2 and b^H R b. Its next rows get their weights in the cost, and the cost.
    The rest is room for r, where a is along r conj(y), and for sums over antennas of |y|^2 r^i.
    """
    (devices, tx), descents = objective.white.shape, y.shape[1]
    norm, through, by_norm, by_through, cost = sums[0], sums[1], sums[2], sums[3], sums[4]
    g1, g2, g3, leak, price = sums[5], sums[6], sums[7], sums[8], sums[9]
    for k in range(devices):
        kappa, coloured, t = objective.kappa[k], objective.coloured[k], target[k]
        least, most, weight = objective.white[k, 0], objective.white[k, tx - 1], _1 / kappa
        # An uneven error turns the precoder from the matched one. The price of power is then the
        # root of a trust region's equation, which Newton's method finds from below.
        turns = 4 if most > np.float32(1.05) * least else 1
        for turn in range(turns):
            for n in range(descents):
                g1[n], g2[n], g3[n], leak[n] = _0, _TINY, _0, _0
            for i in range(tx):
                row, white = k * tx + i, objective.white[k, i]
                real, imag, r = y[2 * row], y[2 * row + 1], sums[_SUMS + i]
                extra = kappa * (white - least)
                for n in range(descents):
                    r[n] = price[n] / (price[n] + extra * norm[n]) if turn else _1
                for n in range(descents):
                    g = (real[n] * real[n] + imag[n] * imag[n]) * r[n]
                    g1[n] += g
                    g2[n] += g * r[n]
                    g3[n] += g * r[n] * r[n]
                    leak[n] += g * r[n] * white
            for n in range(descents if turn < turns - 1 else 0):
                short, mean = t[n] * np.sqrt(g2[n]) - g1[n], g3[n] / g2[n]
                lowest = kappa * (least * norm[n] + coloured * through[n]) + _TINY
                slope = mean + max(g1[n] * mean - g2[n], _0) / price[n] + _TINY
                first = max(short - kappa * (most - least) * norm[n], lowest)
                price[n] = price[n] + max(short - price[n], _0) / slope if turn else first
        missed = miss[k]
        for n in range(descents):
            unit = _1 / np.sqrt(g2[n])
            x, white = g1[n] * unit, leak[n] * unit * unit
            e = white * norm[n] + coloured * through[n]
            soft = kappa * e + _TINY
            inverse = t[n] / (x * x + soft)
            # Below full power, t - p x would lose its digits.
            p, short = min(x * inverse, _1), max(t[n] - x, soft * inverse)
            missed[n], g1[n] = weight * short, -weight * short * p * unit
            g2[n], g3[n], leak[n] = weight * short * short + e * p * p, p * p, white
        for n in range(descents):
            cost[n] += g2[n]
            by_norm[n] += leak[n] * g3[n]
            by_through[n] += coloured * g3[n]
        for row in range(2 * k * tx, 2 * (k + 1) * tx):
            for n in range(descents):
                y[row, n] *= g1[n] * sums[_SUMS + row // 2 - k * tx, n]


@inner
def _evaluate(objective: Objective, state: Single, target: Single, work: Single) -> None:
    """Fill in a state from its v, cos and sin. See `descend` for its rows."""
    (paths, size), descents, squash = objective.spread.shape, state.shape[1], objective.squash
    groups = (len(state) - 2 * size - len(target) - 1) // 4
    at = size + 2 * groups
    seen, back = work[:paths], work[paths : 2 * paths]
    y, sums = work[2 * paths :][: len(objective.gather)], work[2 * paths + len(objective.gather) :]
    np.dot(objective.spread, state[:size], seen)
    for row in range(5):
        for n in range(descents):
            sums[row, n] = _0
    for row in range(size):
        for n in range(descents):
            w = back[size + row, n] = seen[size + row, n]
            sums[0, n] += w * w
            sums[1, n] += seen[row, n] * seen[row, n]
    for m in range(len(objective.group)):
        row, own = 2 * (size + m), size + 2 * objective.group[m]
        for n in range(descents):
            cos, sin = state[own, n], squash * state[own + 1, n]
            real, imag = seen[row, n], seen[row + 1, n]
            back[row, n], back[row + 1, n] = real * cos - imag * sin, real * sin + imag * cos
    level, by_cos, by_sin, part = (
        objective.tilt[0],
        objective.tilt[1],
        objective.tilt[2],
        objective.tilt[3],
    )
    norm, exposed = sums[10], sums[11]
    for n in range(descents):
        exposed[n] = _1
    for m in range(len(objective.exposure)):
        row, own, exposure = 2 * (size + m), size + 2 * objective.group[m], objective.exposure[m]
        for n in range(descents):
            more = max(level + by_cos * state[own, n] + by_sin * state[own + 1, n], -_1)
            u, v = seen[row, n], seen[row + 1, n]
            sums[1, n] = max(sums[1, n] + more * part * (u * u + v * v), _0)
            exposed[n] += more * exposure
    for n in range(descents):
        norm[n], sums[0, n] = sums[0, n], sums[0, n] * max(exposed[n], _0)
    np.dot(objective.gather, back[size:], y)
    _send(objective, y, target, state[2 * at :], sums)
    np.dot(objective.gather.T, y, back[size:])
    for n in range(descents):
        state[-1, n] = sums[4, n] + objective.noise * norm[n]
    for row in range(size):
        for n in range(descents):
            back[row, n] = sums[3, n] * seen[row, n]
            back[size + row, n] += (objective.noise + sums[2, n] * exposed[n]) * seen[size + row, n]
    for row in range(at + size, 2 * at):
        for n in range(descents):
            state[row, n] = _0
    for m in range(len(objective.group)):
        g, stiffness = objective.group[m], objective.stiffness[m]
        row, own, slope, bend = 2 * (size + m), size + 2 * g, at + size + g, 2 * at - groups + g
        for n in range(descents):
            cos, sin = state[own, n], state[own + 1, n]
            real, imag, u, v = back[row, n], back[row + 1, n], seen[row, n], seen[row + 1, n]
            along, across = real * u + imag * v, squash * (imag * u - real * v)
            state[slope, n] += across * cos - along * sin
            state[bend, n] += abs(across) + abs(along) + stiffness * (u * u + v * v)
            sin *= squash
            back[row, n], back[row + 1, n] = real * cos + imag * sin, imag * cos - real * sin
        for n in range(descents if len(objective.exposure) else 0):
            cos, sin, u, v = state[own, n], state[own + 1, n], seen[row, n], seen[row + 1, n]
            leak = (
                sums[3, n] * part * (u * u + v * v) + sums[2, n] * norm[n] * objective.exposure[m]
            )
            state[slope, n] += _HALF * leak * (by_sin * cos - by_cos * sin)
            weight = sums[3, n] * part * max(level + by_cos * cos + by_sin * sin, -_1)
            back[row, n] += weight * u
            back[row + 1, n] += weight * v
    np.dot(objective.spread.T, back, state[at : at + size])


@inner
def _dots(x: Single, y: Single, out: Single) -> None:
    """Set `out` to each descent's inner product."""
    for n in range(len(out)):
        out[n] = _0
    for row in range(len(x)):
        for n in range(len(out)):
            out[n] += x[row, n] * y[row, n]


@inner
def _add(x: Single, weight: Single, y: Single) -> None:
    """Add x, times each descent's weight, to y."""
    for row in range(len(x)):
        for n in range(len(weight)):
            y[row, n] += weight[n] * x[row, n]


@compiled
def descend(
    objective: Objective,
    state: Single,
    free: Single,
    target: Single,
    tau: Single,
    rounds: int,
    steps: int,
) -> None:
    """Take `rounds` of `steps` L-BFGS steps in each descent, with new targets between the rounds.

    A step that does not lower the cost is not taken, but its curvature is kept.

    Args:
        state: The rows are v and each group's cos and sin, which must be given. Then come half
            the slope in v and in each phase, each phase's curvature, each device's miss over
            kappa, and the cost.
        free: 1 where a group's phase may move, else 0; shape (groups, descents).
        tau: How far each device's target follows its miss.
    """
    (groups, descents), size = free.shape, objective.spread.shape[1]
    moving, at = size + groups, size + 2 * groups
    rows = 2 * len(objective.spread) + len(objective.gather) + _SUMS + objective.white.shape[1]
    work = np.zeros((rows, descents), np.float32)
    trial = np.zeros((len(state), descents), np.float32)
    pairs = np.zeros((2 * _MEMORY + 2, moving, descents), np.float32)
    step, metric = pairs[-1], pairs[-2]
    each = np.zeros((2 * _MEMORY + 4, descents), np.float32)
    scale, trust, first, second = each[-1], each[-2], each[-3], each[-4]
    for n in range(descents):
        scale[n], trust[n] = 0.5, _1
    stored = 0
    for count in range(rounds * (steps + 1)):
        fresh = count % (steps + 1) == 0
        _evaluate(objective, state if fresh else trial, target, work)
        if fresh:  # Scale each phase by its curvature, with a part of the mean as a floor.
            for n in range(descents):
                first[n] = _TINY
            for g in range(groups):
                for n in range(descents):
                    first[n] += state[at + moving + g, n] * np.float32(0.3 / groups)
            for row in range(moving):
                g = row - size
                for n in range(descents):
                    metric[row, n] = (
                        _1 if g < 0 else free[g, n] / (state[at + moving + g, n] + first[n])
                    )
        else:  # Remember the trial's curvature, and keep it if it is lower.
            slot = stored % _MEMORY
            move, turn, rho = pairs[2 * slot], pairs[2 * slot + 1], each[2 * slot]
            stored += 1
            for row in range(moving):
                for n in range(descents):
                    change = trial[at + row, n] - state[at + row, n]
                    move[row, n], turn[row, n] = step[row, n], change
                    step[row, n] = change * metric[row, n]
            _dots(move, turn, first)
            _dots(step, turn, second)
            for n in range(descents):
                lower = trial[-1, n] < state[-1, n]
                bent = first[n] > np.float32(1e-9) * state[-1, n]
                rho[n] = _1 / first[n] if bent else _0
                scale[n] = min(first[n] / second[n] if bent else scale[n] + scale[n], _LONGEST)
                trust[n] = min(max(trust[n] * (_GROW if lower else _SHRINK), _SHORTEST), _1)
                first[n] = _1 if lower else _0
            for row in range(len(state)):
                for n in range(descents):
                    new, old = trial[row, n], state[row, n]
                    state[row, n] = new if first[n] > _0 else old
        if count % (steps + 1) == steps:
            for k in range(len(target) if count + 1 < rounds * (steps + 1) else 0):
                for n in range(descents):
                    target[k, n] = _1 + tau[k] * state[2 * at + k, n]
            continue
        # The two loops of L-BFGS, and then the next trial.
        for row in range(moving):
            for n in range(descents):
                step[row, n] = -trust[n] * state[at + row, n]
        oldest = max(stored - _MEMORY, 0)
        for j in range(stored - 1, oldest - 1, -1):
            slot = 2 * (j % _MEMORY)
            _dots(pairs[slot], step, first)
            for n in range(descents):
                each[slot + 1, n] = -each[slot, n] * first[n]
            _add(pairs[slot + 1], each[slot + 1], step)
        for row in range(moving):
            for n in range(descents):
                step[row, n] *= scale[n] * metric[row, n]
        for j in range(oldest, stored):
            slot = 2 * (j % _MEMORY)
            _dots(pairs[slot + 1], step, first)
            for n in range(descents):
                first[n] = -each[slot + 1, n] - each[slot, n] * first[n]
            _add(pairs[slot], first, step)
        for row in range(size):
            for n in range(descents):
                trial[row, n] = state[row, n] + step[row, n]
        for g in range(groups):
            row = size + 2 * g
            for n in range(descents):
                # A rational turn, which is close to the angle and needs no sine.
                half = _HALF * step[size + g, n]
                unit = _1 / (_1 + half * half)
                cos, sin = (_1 - half * half) * unit, (half + half) * unit
                real, imag = state[row, n], state[row + 1, n]
                trial[row, n], trial[row + 1, n] = real * cos - imag * sin, real * sin + imag * cos
