"""The `fast` method, from a problem to the best point that its searches find.

scaled    Unit noise and power, with the devices numbered by strength.
relaxed   Minima without SIC: preconditioned L-BFGS from several starts, with b in closed form.
starts    An f for each, by Levenberg-Marquardt over decoding orders. That often ends it.
newton    Else damped Newton steps with the constraints, from several f and orders (`search`).
discrete  Real states: round at several rotations, then switch groups in order of their slope.
reach     With nothing feasible: power control in closed form, and bisection on the SINR.

All but the first are in `sic`. From eight devices on, a design without SIC is searched over b and
the phases alone, by `aggregation.multistart`.
"""

import functools
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np

from . import scoring
from .aggregation.multistart import MultiStart, Solution
from .arrays import Complex, Indices, Real
from .completion import MANY, by_power, may_have_f
from .panel import Choices, describe_panel
from .problem import Infeasible, Problem
from .scaled import Scaled, Space
from .sic.descent import CURRENT, Budget, Point
from .sic.discrete import Pattern, StateSearch
from .sic.reach import highest_sinr, hopeless, settle
from .sic.search import Search

# A Newton step costs the cube of the devices. With SIC, and so many devices that the first needs
# 90 dB over the noise, it is not worth taking; nor, with half as many, just to report a shortfall.
_MOST_SEARCHED = 32


class Guess(NamedTuple):
    """A design without its scores, in the user's units and numbering."""

    a: Complex
    f: Complex
    reflection: Complex
    order: Indices


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  The kernels use its BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread(devices: int) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread where a crowd's products are large enough for it to start more.

    On a busy machine, threads that wait for each other make a solve forty times as slow.
    """
    return _thread_pools().limit(limits=1, user_api="blas") if devices >= MANY else nullcontext()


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
        load_kernels(len(problem.H_d), panel.switches)
    budget = Budget(time_budget_s, effort)
    scaled = Scaled(problem, panel)
    search = Search(scaled, sic, by_norm, budget, effort, seed)
    if not sic and scaled.devices >= MANY:
        return _aggregate(search, warm, seed)
    proven_short = sic and scaled.devices >= MANY and hopeless(scaled)
    if scaled.devices > (_MOST_SEARCHED // 2 if proven_short else _MOST_SEARCHED):
        _sketch(search)
        return _guess(scaled, _feasible(search, climb=False)), np.zeros(0)
    if proven_short:
        _prepare_report(search)
        best = None
    elif panel.switches:
        best = _discrete(search, warm)
    else:
        best = _continuous(search, warm)
    best = search.polish(best or _rescue(search))
    if not sic:
        best = search.recoveries(best, 12 * scaled.devices, 1)[0]
    return _guess(scaled, best), np.concatenate([np.zeros(0), *best.history])


def feasible_start(problem: Problem, sic: bool, warm: Guess | None) -> Guess:
    """Return a start for the paper's method, in the paper's order, which it leaves unsaid.

    It is the warm start if that is feasible. Otherwise the phases are 0 (or the warm start's), and
    each device precoders at the MMSE combiner. Only if no f and powers then meet the SIC
    constraints is anything optimised, and only until they are met.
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


def _point(scaled: Scaled, found: Solution) -> Point:
    """Return a crowd's design as a point, with b standing in for f."""
    z, devices = np.concatenate([found.a.ravel(), found.b, found.b]), scaled.devices
    space = scaled.fixed(found.reflection)
    return Point(space, z, np.zeros(0), np.arange(devices), np.zeros(devices))


def _aggregate(search: Search, warm: Guess | None, seed: int) -> tuple[Guess, Real]:
    """Design for many devices without SIC, and look for an f only where there may be one."""
    scaled, problem, start = search.scaled, search.scaled.problem, None
    if warm is not None and warm.a.any():
        excess = np.linalg.norm(warm.a, axis=1, keepdims=True) / math.sqrt(problem.p_max)
        a, reflection = warm.a / np.maximum(excess, 1), scaled.panel.closest(warm.reflection)
        b = scoring.combiner(problem, a, reflection)
        z = scaled.precoders(a, b * math.sqrt(problem.noise))
        mse = scoring.mse(problem, a, b, reflection)
        start = Solution(mse, z[: scaled.sent], z[-scaled.rx :], reflection)
    found = MultiStart(scaled, search.budget, search.effort, seed).solve(start)
    a, history = scaled.transmit(found.a.ravel()), np.array(found.history)
    tries = min(12 * scaled.devices, 300_000 // scaled.devices**3)
    if scaled.devices <= _MOST_SEARCHED and may_have_f(problem, a, found.reflection):
        return _guess(scaled, search.recoveries(_point(scaled, found), tries, 1)[0]), history
    f, order = by_power(problem, a, found.reflection, search.by_norm)
    return Guess(a, f, found.reflection, order), history


def _sketch(search: Search) -> None:
    """Leave power control a rough design, to be decoded through b."""
    scaled = search.scaled
    with search.budget.overtime():
        found = MultiStart(scaled, search.budget, 1, 0).sketch()
    point = _point(scaled, found)
    order = search.norm_order(point)
    if not search.by_norm:
        heard = (found.b.conj() @ point.space.model.direct).reshape(found.a.shape)
        order = np.argsort(-np.linalg.norm(heard, axis=1), kind="stable")
    search.misses = [point.branch(found.b, order, search.gamma)]


def _prepare_report(search: Search) -> None:
    """Skip a search that cannot succeed, and leave `_rescue` one good point to go on from."""
    states = StateSearch(search) if search.scaled.panel.switches else None
    point = search.random_start(states.circle() if states else search.scaled.plain(), 0)
    point.relax(search.budget, 0.01)
    point = states.roundings(point)[0].point if states else point
    b = point.z[search.scaled.sent : -search.scaled.rx]
    search.misses = [point.branch(b, search.norm_order(point), search.gamma)]


def _continuous(search: Search, warm: Guess | None) -> Point | None:
    panel, space, resumed = search.scaled.panel, search.scaled.plain(), None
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
        codes = panel.nearest(panel.group_means(warm.reflection))
        space = search.scaled.fixed(panel.reflection(states.states[codes]))
        point, current = _resume(search, space, np.zeros(0), warm)
        if point:
            resumed = states.improve(Pattern(codes, point))
            if current and point.mse < CURRENT * resumed.point.mse:
                return resumed.point
    best = states.explore(resumed)
    return best.point if best else None


def _warm_point(search: Search, space: Space, phi: Real, warm: Guess) -> Point:
    """Return a warm start as it stands on these channels, with a fresh b."""
    scaled = search.scaled
    point = search.start(space, scaled.precoders(warm.a, warm.f), phi)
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
    return best, best is not None and start.mse < CURRENT * best.mse


def _feasible(search: Search, climb: bool) -> Point:
    """Put feasibility first, and raise Infeasible if even that fails."""
    with search.budget.overtime():
        reach = highest_sinr(search, search.misses, climb)
    if reach.sinr < search.gamma:
        device = int(search.scaled.numbering[reach.device])
        raise Infeasible(
            reach.sinr, device, search.scaled.problem.sinr_min, search.budget.timed_out
        )
    return settle(search, reach.point)


def _rescue(search: Search) -> Point:
    """Descend from a first feasible point."""
    point = _feasible(search, climb=True)
    best = search.better(search.run(point.moved(point.space, point.phi.copy())), point) or point
    return search.reorder(best)


def _toy_search(discrete: bool) -> Search:
    one, zero = np.ones((2, 1, 1), complex), np.zeros(2)
    limits = {"var_g": 0.0, "noise": 1e-3, "p_max": 1.0, "sinr_min": 1.0, "p_gap": 0.0}
    problem = Problem(H_d=one, H_r=one, G=one[0], var_d=zero, var_r=zero, **limits)
    scaled = Scaled(problem, describe_panel(1, 1 if discrete else None, None, None, None))
    return Search(scaled, True, False, Budget(None, 1), 1, 0)


def load_kernel(name: Literal["relax", "recover", "descend"]) -> None:
    """Compile or load just one of the three large kernels. A solve needs them in that order."""
    search = _toy_search(False)
    point = search.random_start(search.scaled.plain(), 0)
    if name == "relax":
        point.relax(search.budget, 1.0, steps=1)
    elif name == "recover":
        search.recoveries(point, 1, 1)
    else:
        point.descend(search.gamma, search.budget, 1.0, steps=0)


@functools.cache
def load_kernels(devices: int, discrete: bool) -> None:
    """Compile the kernels that so many devices need, or read them from disk."""
    search = _toy_search(discrete)
    if devices >= MANY:
        _thread_pools()
        _sketch(search)
        highest_sinr(search, search.misses, climb=False)
    if devices <= _MOST_SEARCHED:
        best = _discrete(search, None) if discrete else _continuous(search, None)
        assert best is not None
        highest_sinr(search, [best])
