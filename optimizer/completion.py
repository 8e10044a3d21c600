"""From transmit beamformers and a RIS configuration to a whole design: b, f and the order."""

import math
from typing import Any

import numpy as np

from . import scoring
from .arrays import Complex, Indices, Real
from .problem import Design, Problem

MANY = 8  # From so many devices on, one f is seldom enough, and the cost must grow slowly.
_TRIALS, _STEPS, _REFINED = 128, 40, 24


def scored(
    problem: Problem,
    a: Complex,
    f: Complex,
    reflection: Complex,
    order: Indices,
    codes: Indices | None,
    history: Real,
) -> Design:
    """Add b, and judge a design by code that the solvers' kernels do not use."""
    gains, floor = scoring.channels(problem, a, reflection), scoring.floor(problem, a, reflection)
    b = scoring.mmse_combiner(gains, floor)
    mse = scoring.aggregation_error(gains, floor, b)
    f = f / (np.linalg.norm(f) * math.sqrt(problem.noise))
    sinr, gaps = scoring.sic_levels(gains, floor, f, order)
    least_gap = gaps.min(initial=math.inf)
    # The length of f changes no SINR, so any positive gap can be stretched to p_gap.
    if 0 < least_gap < 1.001 * problem.p_gap:
        f = f * math.sqrt(1.001 * problem.p_gap / least_gap)
    return Design(
        a=a,
        b=b,
        f=f,
        phases=np.angle(reflection) % (2 * np.pi) % (2 * np.pi),  # -1e-17 first rounds to 2 pi
        order=order,
        reflection=reflection,
        codes=codes,
        mse=mse,
        sinr=sinr,
        history=np.append(history[:-1], mse),
        feasible=bool(sinr.min() >= problem.sinr_min and least_gap > 0),
    )


def may_have_f(problem: Problem, a: Complex, reflection: Complex) -> bool:
    """Whether SIC's ladder of powers is in reach when each device has the array to itself."""
    gains = scoring.channels(problem, a, reflection).T
    alone = gains.conj() * np.linalg.solve(scoring.floor(problem, a, reflection), gains)
    needed = scoring.ladder(len(a), problem.sinr_min)
    return bool((np.sort(alone.real.sum(axis=0))[::-1] >= needed).all())


def by_power(
    problem: Problem, a: Complex, reflection: Complex, by_norm: bool
) -> tuple[Complex, Indices]:
    """Return f and an order for a design that no f can serve: b, and falling power behind it."""
    gains = scoring.channels(problem, a, reflection)
    b = scoring.mmse_combiner(gains, scoring.floor(problem, a, reflection))
    f = b if b.any() else np.ones_like(b)
    if by_norm:
        return f, scoring.norm_order(problem, reflection)
    return f, np.argsort(-np.abs(gains @ f.conj()), kind="stable")


def _margins(powers: Real, noise: Real | float, gamma: float) -> Real:
    """Return the log of each SINR over gamma, and of each power over the later ones' sum.

    Args:
        powers: In decoding order along the last axis.
    """
    later = np.cumsum(powers[..., ::-1], axis=-1)[..., ::-1] - powers
    limits = np.concatenate([gamma * (later + noise), later[..., :-1]], axis=-1)
    own = np.concatenate([powers, powers[..., :-1]], axis=-1)
    return np.asarray(np.log(own + 1e-300) - np.log(np.maximum(limits, 1e-300)))


def _refined(gains: Complex, x: Complex, gamma: float) -> tuple[float, Complex]:
    """Raise the least margin from x, for white noise and gains (K, r) in decoding order."""
    from scipy.optimize import minimize

    def margins(point: Real) -> Real:
        f = np.ascontiguousarray(point[:-1]).view(complex)
        return _margins(np.abs(gains @ f.conj()) ** 2, np.vdot(f, f).real, gamma)

    def loss(point: Real) -> float:
        return float(-point[-1])

    start = np.append(x.view(float), 0)
    start[-1] = margins(start).min()
    search: dict[str, Any] = {
        "method": "SLSQP",
        "jac": lambda point: -np.eye(len(point))[-1],
        "constraints": {"type": "ineq", "fun": lambda point: margins(point) - point[-1]},
        "options": {"ftol": 1e-12, "maxiter": 100},
    }
    found = minimize(loss, start, **search).x
    best = found if np.isfinite(found).all() and margins(found).min() > start[-1] else start
    return float(margins(best).min()), best[:-1].copy().view(complex)


def _unit(rows: Complex) -> Complex:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _orders(powers: Real, order: Indices | None) -> Indices:
    return np.argsort(-powers, axis=1) if order is None else np.tile(order, (len(powers), 1))


def _trials(gains: Complex, gamma: float, order: Indices | None) -> Complex:
    """Return unit combiners: some at random, and some drawn towards the constraints.

    Each step raises the received powers to the least ladder that SIC takes, and fits f to that.
    """
    rng, (devices, rank) = np.random.default_rng(0), gains.shape
    inverse = np.linalg.pinv(gains).T
    strength = np.linalg.norm(gains, axis=1) * rng.lognormal(0, 0.3, (_TRIALS, devices))
    aimed = (strength * np.exp(2j * np.pi * rng.random(strength.shape))) @ inverse
    first = _unit(np.concatenate([aimed, rng.standard_normal((_TRIALS, 2 * rank)).view(complex)]))
    trials, rows = first, np.arange(len(first))
    for _ in range(_STEPS):
        received = trials @ gains.T
        powers, later = np.abs(received) ** 2, np.zeros(len(rows))
        for device in _orders(powers, order).T[::-1]:
            least = 1.02 * np.maximum(gamma * (later + 1), later)
            powers[rows, device] = np.minimum(np.maximum(powers[rows, device], least), 1e100)
            later = later + powers[rows, device]
        trials = _unit((np.sqrt(powers) * np.exp(1j * np.angle(received))) @ inverse)
    return np.concatenate([first, trials]).conj()


def _recovery(gains: Complex, gamma: float, order: Indices | None) -> tuple[Complex, Indices]:
    """Return an f and an order that hold the constraints, or come closest, for white noise.

    The power gaps allow only the order of falling power after f, so the search is over f alone.
    """
    trials = _trials(gains, gamma, order)
    powers = np.abs(trials.conj() @ gains.T) ** 2
    orders = _orders(powers, order)
    least = _margins(np.take_along_axis(powers, orders, axis=1), 1.0, gamma).min(axis=1)
    ranked = np.argsort(-least)
    # Each order gets its turn before any gets a second.
    firsts = ranked[np.sort(np.unique(orders[ranked], axis=0, return_index=True)[1])]
    queue = dict.fromkeys([*firsts[: _REFINED // 2], *ranked[:_REFINED]])
    best = float(least[ranked[0]]), trials[ranked[0]], orders[ranked[0]]
    for row in list(queue)[: max(1, min(_REFINED, 1000 // len(gains) ** 2))]:
        if best[0] > 0 or gains.shape[1] == 1:
            break
        found = *_refined(gains[orders[row]], trials[row], gamma), orders[row]
        best = max(best, found, key=lambda one: one[0])
    return best[1:]


def complete(
    problem: Problem,
    a: Complex,
    reflection: Complex,
    codes: Indices | None,
    by_norm: bool = False,
    known: Design | None = None,
) -> Design:
    """Return the design with these a and this reflection. It need not be feasible.

    The search for f is local, so a design that is called infeasible may yet have an f.

    Args:
        by_norm: Decode by falling channel norm, as the paper does, and search no other order.
        known: A design whose f and order are tried first.
    """
    if known is not None and known.f.shape == problem.G.shape[1:] and len(known.order) == len(a):
        tried = scored(problem, a, known.f, reflection, known.order, codes, np.zeros(0))
        if tried.feasible:
            return tried
    if len(a) >= MANY and not may_have_f(problem, a, reflection):
        f, order = by_power(problem, a, reflection, by_norm)
        return scored(problem, a, f, reflection, order, codes, np.zeros(0))
    root = np.linalg.cholesky(scoring.floor(problem, a, reflection))
    span, gains = np.linalg.qr(np.linalg.solve(root, scoring.channels(problem, a, reflection).T))
    fixed = scoring.norm_order(problem, reflection) if by_norm else None
    x, order = _recovery(gains.T, max(problem.sinr_min, 1e-40), fixed)
    f = np.asarray(np.linalg.solve(root.conj().T, span @ (x if x.any() else x + 1)), complex)
    return scored(problem, a, f, reflection, order, codes, np.zeros(0))
