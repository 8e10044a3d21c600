"""The `fast` method, from a problem to the best point that its searches find."""

import functools
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Indices, Real
from .descent import Budget, Point
from .discrete import Pattern, StateSearch
from .panel import Panel, describe_panel
from .problem import Infeasible, Problem
from .reach import highest_sinr, settle
from .scaled import Scaled, Space
from .search import Search

# A warm start whose MSE is within this ratio of the minimum that it leads to is still current.
_CURRENT = 1.5


class Guess(NamedTuple):
    """A design without its scores, in the user's units and numbering."""

    a: Complex
    f: Complex
    reflection: Complex
    order: Indices


def solve_fast(
    problem: Problem,
    panel: Panel,
    *,
    sic: bool,
    by_norm: bool,
    warm: Guess | None,
    time_budget_s: float | None,
    effort: float,
    seed: int,
) -> tuple[Guess, Real]:
    """Return the best design that was found, and the MSE at each iteration that led to it."""
    if time_budget_s is not None:
        _load_kernels()
    budget = Budget(time_budget_s, effort)
    scaled = Scaled(problem, panel)
    search = Search(scaled, sic, by_norm, budget, effort, seed)
    if panel.states is not None and panel.groups and np.ptp(panel.states) != 0:
        best = _discrete(search, warm)
    else:
        best = _continuous(search, warm)
    best = search.polish(best or _rescue(search))
    if not sic:
        best = search.recoveries(best, 6, 1)[0]
    reflection, order = scaled.reflection(best.space, best.phi), scaled.numbering[best.order]
    guess = Guess(scaled.transmit(best.z), best.z[-scaled.rx :], reflection, order)
    return guess, np.concatenate([np.zeros(0), *best.history])


def _continuous(search: Search, warm: Guess | None) -> Point | None:
    scaled, panel = search.scaled, search.scaled.panel
    if panel.states is None:
        space = scaled.free()
    else:
        space = scaled.fixed(panel.reflection(np.full(panel.groups, panel.states[0])))
    resumed = None
    if warm is not None:
        phi = np.angle(panel.group_sums(warm.reflection)) if space.radius else np.zeros(0)
        resumed, current = _resume(search, space, phi, warm)
        if current:
            return resumed
    best = search.explore(space)[1]
    return search.better(resumed, best) if resumed else best


def _discrete(search: Search, warm: Guess | None) -> Point | None:
    states, panel, resumed = StateSearch(search), search.scaled.panel, None
    if warm is not None:
        codes = panel.nearest(panel.group_sums(warm.reflection) / np.bincount(panel.group))
        space = search.scaled.fixed(panel.reflection(states.states[codes]))
        point, current = _resume(search, space, np.zeros(0), warm)
        if point:
            resumed = states.improve(Pattern(codes, point), 6)
            if current and point.mse < _CURRENT * resumed.point.mse:
                return resumed.point
    best = states.explore(resumed)
    return best.point if best else None


def _resume(search: Search, space: Space, phi: Real, warm: Guess) -> tuple[Point | None, bool]:
    """Descend from a warm start. Also return whether it was close enough to need no other start."""
    scaled = search.scaled
    start = search.start(space, scaled.beams(warm.a, warm.f), phi)
    before = start.mse
    if search.sic:
        start = start.branch(warm.f, np.argsort(scaled.numbering)[warm.order], search.gamma)
    start.descend(search.gamma, search.budget, 0.0, steps=0)
    best = search.better(start, None)
    best = search.better(search.run(start.moved(space, phi.copy())), best)
    return best, best is not None and before < _CURRENT * best.mse


def _rescue(search: Search) -> Point:
    """Put feasibility first, and raise Infeasible if even that fails."""
    reach = highest_sinr(search, search.misses)
    if reach.sinr < search.gamma:
        device = int(search.scaled.numbering[reach.device])
        raise Infeasible(reach.sinr, device, search.scaled.problem.sinr_min)
    point = settle(search, reach.point)
    return search.better(search.run(point.moved(point.space, point.phi.copy())), point) or point


@functools.cache
def _load_kernels() -> None:
    """Compile the kernels or read them from disk, so that a time budget is spent on solving."""
    one, zero = np.ones((2, 1, 1), complex), np.zeros(2)
    limits = {"var_g": 0.0, "noise": 1e-3, "p_max": 1.0, "sinr_min": 1.0, "p_gap": 0.0}
    problem = Problem(H_d=one, H_r=one, G=one[0], var_d=zero, var_r=zero, **limits)
    panel = describe_panel(1, 1, None, None, None)
    search = Search(Scaled(problem, panel), True, False, Budget(None, 1), 1, 0)
    best = _discrete(search, None)
    assert best is not None
    highest_sinr(search, [best])
