"""When the search finds nothing feasible: how high can the minimum SINR go, and who limits it?"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Real
from ..model import MARGIN, cascade
from ..scaled import Scaled
from ..scoring import ladder
from .descent import Point
from .newton import PENALTY
from .search import ROUGH, Search

# The highest minimum SINR is bracketed to within this ratio.
_BRACKET = 1.02


class Reach(NamedTuple):
    """A point at which every SINR is at least `sinr` and the power gaps hold."""

    sinr: float
    device: int
    point: Point


def control_power(point: Point, target: float) -> Reach:
    """Choose the powers alone for the highest minimum SINR, up to `target`, with the gaps held.

    The least received powers form a ladder, t_k times the floor N. The estimation error makes N
    itself linear in those powers, so each SINR is tested in closed form, and bisection finds the
    one at which a device runs out of power.
    """
    model, order = point.space.model, point.order
    H = np.empty_like(model.direct)
    cascade(model, point.phi, np.empty_like(model.to_ris), H)
    rx, sent = H.shape
    a, f = point.z[:sent].reshape(len(order), -1), point.z[-rx:]
    a = a / np.maximum(np.linalg.norm(a, axis=1, keepdims=True), 1e-150)
    f = f / max(float(np.linalg.norm(f)), 1e-150)
    full = (np.abs(((f.conj() @ H).reshape(a.shape) * a).sum(axis=1)) ** 2)[order]
    error = np.einsum("kt,kts,ks->k", a.conj(), model.C, a) + model.d * np.vdot(f, model.R @ f)
    if not full.min() > 1e-100:
        return Reach(0.0, int(order[full.argmin()]), point)

    def powers(gamma: float) -> tuple[Real, float]:
        """Return each place's transmit power for a floor of 1, and what that leaves for noise."""
        share = ladder(len(order), gamma, 2 * MARGIN) / full
        return share, 1 - share @ error.real[order]

    low, high, gamma = 1e-130, target, target
    for _ in range(36):
        share, room = powers(gamma)
        low, high = (gamma, high) if share.max() <= room else (low, gamma)
        if low == high:
            break
        gamma = math.sqrt(low * high)
    share, _ = powers(low)
    a[order] *= np.sqrt(share / share.max())[:, None]
    controlled = point.branch(f, order, target)
    controlled.z[:sent] = a.ravel()
    return Reach(low, int(order[share.argmax()]), controlled)


def hopeless(scaled: Scaled) -> bool:
    """Whether the ladder of powers is out of reach even if every path added up for every device."""
    problem, panel = scaled.problem, scaled.panel
    strongest = max(
        1 if panel.states is None else np.abs(panel.states).max(), *np.abs(panel.stuck), 0
    )
    reflected = np.linalg.norm(problem.H_r, axis=2) @ np.linalg.norm(problem.G, axis=1)
    gain = (np.linalg.norm(problem.H_d, axis=(1, 2)) + strongest * reflected) ** 2
    ceilings = np.sort(gain / (problem.noise / problem.p_max + problem.var_d))[::-1]
    return bool((ceilings < ladder(scaled.devices, scaled.gamma) * (1 - 1e-3)).any())


def settle(search: Search, point: Point) -> Point:
    """Give a point from `control_power` its best b, and score it."""
    search.start(point.space, point.z, point.phi)
    return point.descend(search.gamma, search.budget, ROUGH, steps=0)


def highest_sinr(search: Search, points: list[Point], climb: bool = True) -> Reach:
    """Raise the minimum SINR from the most promising of `points`, as far as the target.

    Without `climb`, only the powers change.
    """
    closest = sorted(points, key=lambda point: point.violation)[: 3 if search.budget.spent else 20]
    reaches = [control_power(point, search.gamma) for point in closest]
    reaches.sort(key=lambda reach: -reach.sinr)
    search.budget.grant(0.5)
    best = reaches[0]
    tried: set[bytes] = set()
    for reach in reaches if climb else ():
        if best.sinr in (0, search.gamma) or len(tried) == 3 or search.budget.spent:
            break
        if reach.point.order.tobytes() not in tried:
            tried.add(reach.point.order.tobytes())
            best = max(best, _climb(search, reach, best.sinr), key=lambda reach: reach.sinr)
    return best


def _climb(search: Search, reach: Reach, rival: float) -> Reach:
    """Bisect on the SINR that the local solver is asked for, with feasibility put first."""
    ceiling, goal = math.inf, min(search.gamma, 4 * rival)
    for _ in range(16):
        point = reach.point.branch(reach.point.z[-search.scaled.rx :], reach.point.order, goal)
        search.start(point.space, point.z, point.phi)
        point.state[PENALTY] = 300
        # Aiming a little higher leaves power control the room that it needs to confirm the goal.
        point.descend(goal * 1.001, search.budget, 0.1, steps=60)
        if search.by_norm:
            point.order = search.norm_order(point)
        reach = max(reach, control_power(point, search.gamma), key=lambda reach: reach.sinr)
        if reach.sinr < goal:
            ceiling = goal
        floor = max(reach.sinr, rival)
        if reach.sinr == search.gamma or ceiling < _BRACKET * floor or search.budget.spent:
            break
        goal = min(math.sqrt(floor * ceiling), 4 * floor, search.gamma)
    return reach
