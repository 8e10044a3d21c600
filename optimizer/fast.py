"""The `fast` method, from a problem to the best point that its searches find."""

import functools
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Indices, Real
from .descent import Budget, Point
from .discrete import Pattern, StateSearch
from .panel import Choices, describe_panel
from .problem import Infeasible, Problem
from .reach import highest_sinr, hopeless, settle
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
    panel: Choices,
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
        load_kernels()
    budget = Budget(time_budget_s, effort)
    scaled = Scaled(problem, panel)
    search = Search(scaled, sic, by_norm, budget, effort, seed)
    proven_short = sic and scaled.devices > 7 and hopeless(scaled)
    if proven_short:
        _prepare_report(search)
        best = None
    elif panel.switches:
        best = _discrete(search, warm)
    else:
        best = _continuous(search, warm)
    # With many devices, seconds of Newton steps would only refine how far short the SINR is.
    best = search.polish(best or _rescue(search, climb=not proven_short or scaled.devices <= 16))
    if not sic:
        best = search.recoveries(best, 12 * scaled.devices, 1)[0]
    return _guess(scaled, best), np.concatenate([np.zeros(0), *best.history])


def feasible_start(problem: Problem, sic: bool, warm: Guess | None) -> Guess:
    """Return a start for the paper's method, in the paper's order, which it leaves unsaid.

    It is the warm start if that is feasible. Otherwise the phases are 0 (or the warm start's), and
    each device beams at the MMSE combiner. Only if no f and powers then meet the SIC constraints
    is anything optimised, and only until they are met.
    """
    scaled = Scaled(problem, describe_panel(len(problem.G), None, None, None, None))
    search = Search(scaled, sic, True, Budget(None, 1), 1, 0)
    phi = np.zeros(len(problem.G)) if warm is None else np.angle(warm.reflection)
    space = scaled.fixed(np.exp(1j * phi))
    start = _warm_point(search, space, np.zeros(0), warm) if warm else search.random_start(space, 3)
    if start.sic and start.holds:
        return _guess(scaled, start)
    branches = search.recoveries(start, 24, 8)
    if branches[0].holds or not sic:
        return _guess(scaled, branches[0])
    reach = highest_sinr(search, branches)
    if reach.sinr < search.gamma:
        reach = highest_sinr(search, [reach.point.moved(scaled.free(), phi)])
    if reach.sinr == search.gamma:
        return _guess(scaled, reach.point)
    return _guess(scaled, search.explore(scaled.free())[1] or _rescue(search))


def _guess(scaled: Scaled, point: Point) -> Guess:
    reflection, order = scaled.reflection(point.space, point.phi), scaled.numbering[point.order]
    return Guess(scaled.transmit(point.z), scaled.recovery(point.z), reflection, order)


def _plain_space(scaled: Scaled) -> Space:
    """Return the space of continuous phases or, with a table, that of its first state alone."""
    panel = scaled.panel
    if panel.states is None:
        return scaled.free()
    return scaled.fixed(panel.reflection(np.full(panel.groups, panel.states[0])))


def _prepare_report(search: Search) -> None:
    """Skip a search that cannot succeed, and leave `_rescue` one good point to go on from."""
    states = StateSearch(search) if search.scaled.panel.switches else None
    point = search.random_start(states.circle() if states else _plain_space(search.scaled), 0)
    point.relax(search.budget, 0.01)
    point = states.roundings(point)[0].point if states else point
    b = point.z[search.scaled.sent : -search.scaled.rx]
    search.misses = [point.branch(b, search.norm_order(point), search.gamma)]


def _continuous(search: Search, warm: Guess | None) -> Point | None:
    panel, space, resumed = search.scaled.panel, _plain_space(search.scaled), None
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
            resumed = states.improve(Pattern(codes, point))
            if current and point.mse < _CURRENT * resumed.point.mse:
                return resumed.point
    best = states.explore(resumed)
    return best.point if best else None


def _warm_point(search: Search, space: Space, phi: Real, warm: Guess) -> Point:
    """Return a warm start as it stands on these channels, with a fresh b."""
    scaled = search.scaled
    point = search.start(space, scaled.beams(warm.a, warm.f), phi)
    if not search.sic:
        return point
    order = np.argsort(scaled.numbering)[warm.order]
    point = point.branch(point.z[-scaled.rx :], order, search.gamma)
    return point.descend(search.gamma, search.budget, 0.0, steps=0)


def _resume(search: Search, space: Space, phi: Real, warm: Guess) -> tuple[Point | None, bool]:
    """Descend from a warm start. Also return whether it was close enough to need no other start."""
    start = _warm_point(search, space, phi, warm)
    best = search.better(start, None)
    best = search.better(search.run(start.moved(space, phi.copy())), best)
    return best, best is not None and start.mse < _CURRENT * best.mse


def _rescue(search: Search, climb: bool = True) -> Point:
    """Put feasibility first, and raise Infeasible if even that fails."""
    with search.budget.overtime():
        reach = highest_sinr(search, search.misses, climb)
    if reach.sinr < search.gamma:
        device = int(search.scaled.numbering[reach.device])
        raise Infeasible(
            reach.sinr, device, search.scaled.problem.sinr_min, search.budget.timed_out
        )
    point = settle(search, reach.point)
    best = search.better(search.run(point.moved(point.space, point.phi.copy())), point) or point
    return search.reorder(best)


@functools.cache
def load_kernels() -> None:
    """Compile the kernels or read them from disk, so that a time budget is spent on solving."""
    one, zero = np.ones((2, 1, 1), complex), np.zeros(2)
    limits = {"var_g": 0.0, "noise": 1e-3, "p_max": 1.0, "sinr_min": 1.0, "p_gap": 0.0}
    problem = Problem(H_d=one, H_r=one, G=one[0], var_d=zero, var_r=zero, **limits)
    panel = describe_panel(1, 1, None, None, None)
    search = Search(Scaled(problem, panel), True, False, Budget(None, 1), 1, 0)
    best = _discrete(search, None)
    assert best is not None
    highest_sinr(search, [best])
