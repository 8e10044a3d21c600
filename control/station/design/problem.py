"""From an estimate to a design problem, and from that to a design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray
from ....dsp.channel.estimation import Estimate
from ....optimizer import Design, Problem, solve
from ....optimizer.arrays import Complex, Indices
from ....optimizer.completion import complete
from ....optimizer.problem import Subcarrier
from ....optimizer.scoring import frozen
from ...config.uplink import DesignSettings
from ...stages import Memories, Stage

_POWER_GAP = 0.05  # The paper's. As f can be rescaled, any positive value asks the same.
_ROUNDING = 1e-6  # What single precision can add to a power or a state.


def _solver(
    problem: Problem,
    states: ComplexArray | None,
    groups: IntArray | None,
    sic: bool,
    **options: Any,
) -> Design:
    return solve(problem, states=states, groups=groups, sic=sic, **options)


def solvers(settings: DesignSettings) -> dict[str, Callable[..., Design]]:
    """Return the built-in design stages, by name."""
    options: dict[str, Any] = {"order": settings.order, "time_budget_s": settings.time_budget_s}
    return {name: partial(_solver, method=name, **options) for name in ("fast", "paper")}


def problem_from(estimate: Estimate, design: DesignSettings) -> Problem:
    """Return the design problem, in capture units, with each device's power limit as 1."""
    return Problem(
        **vars(estimate), p_max=1.0, sinr_min=10 ** (design.min_sinr_db / 10), p_gap=_POWER_GAP
    )


def as_designed_for(problem: Problem, design: DesignSettings) -> Problem:
    """Return the problem as the design sees it: Algorithm 1 takes the estimates to be exact."""
    if design.robust:
        return problem
    return replace(problem, var_d=0 * problem.var_d, var_r=0 * problem.var_r, var_g=0.0)


def _checked(
    stage: Stage, answer: Any, problem: Problem, states: ComplexArray | None, groups: IntArray
) -> tuple[Complex, Complex, Indices | None]:
    """Return a stage's a, reflection and codes, if the devices and the panel can do them."""
    (devices, elements, tx), live = problem.H_r.shape, groups >= 0
    a, reflection = stage.parts(answer, "a", "reflection")
    a = stage.numbers("a", a, complex, devices, tx)
    power = np.sum(np.abs(a) ** 2, axis=1) / problem.p_max
    if power.max() > 1 + _ROUNDING:
        raise stage.fault(
            f"returned too much power: row {power.argmax()} of a has {power.max():.6g} times "
            "problem.p_max"
        )
    if not power.all():
        raise stage.fault(f"gave row {power.argmin()} of a no power, so that it cannot be heard")
    if not elements and (reflection is None or not np.size(reflection)):
        return a, np.zeros(0, complex), None
    reflection = stage.numbers("reflection", reflection, complex, elements)
    codes = None if states is None else np.abs(reflection[:, None] - states).argmin(axis=1)
    possible = np.exp(1j * np.angle(reflection)) if states is None else states[codes]
    if (off := live & (np.abs(reflection - possible) > _ROUNDING)).any():
        wanted = "of modulus 1" if states is None else "one of `states`"
        raise stage.fault(
            f"returned the reflection {reflection[off.argmax()]:.4g} for element {off.argmax()}, "
            f"which is not {wanted}"
        )
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    if (live & (np.abs(possible - possible[first[group]]) > _ROUNDING)).any():
        raise stage.fault(
            "set apart elements that were sounded as one group, for which the estimate does not "
            "hold. Give it a parameter `groups`, as `solve` has, or unset sounding.configurations"
        )
    return a, np.asarray(possible, complex), codes


def choose_design(
    stage: Stage,
    memories: Memories,
    problem: Problem,
    settings: DesignSettings,
    states: ComplexArray | None,
    groups: IntArray,
    rng: np.random.Generator,
) -> Design:
    """Design for a panel with these states, or continuous phases.

    Args:
        groups: Elements with one label switch together; -1 marks a dead one.

    Raises:
        Infeasible: The stage found no design that holds the SIC constraints.
    """
    live = groups >= 0
    fixed, codes = None, None
    if settings.phases == "random" and states is None:
        fixed = np.exp(2j * np.pi * rng.random(len(groups)))[groups]
    elif settings.phases == "random" and states is not None:
        codes = rng.integers(len(states), size=len(groups))[groups]
        fixed = states[codes]
    free = fixed is None and bool(live.any())

    def posed(one: Problem) -> Problem:
        one = as_designed_for(one, settings)
        if free:  # A dead element is switched with a neighbour, to no effect.
            return replace(one, G=one.G * live[:, None], H_r=one.H_r * live[:, None])
        return frozen(one, np.asarray(live * (0j if fixed is None else fixed), complex))

    if isinstance(problem, Subcarrier):
        problem = Subcarrier.of(posed(problem), [posed(one) for one in problem.band if free])
    else:
        problem = posed(problem)
    grouped = free and len(np.unique(groups[live])) < live.sum()
    table, labels = states if free else None, np.maximum(groups, 0) if grouped else None
    found = stage(memories, problem, table, groups=labels, sic=settings.sic, rng=rng)
    if stage.is_own:  # A Design of the user's may be for another problem, so it is scored afresh.
        known = found if isinstance(found, Design) else None
        answer = (known.a, known.reflection) if known else found
        chosen = _checked(stage, answer, problem, table, groups[: len(problem.G)])
        found = complete(problem, *chosen, settings.order == "paper", known)
    assert isinstance(found, Design)
    if free:
        return found
    values = np.ones(len(groups), complex) if fixed is None else fixed
    return replace(found, phases=np.angle(values) % (2 * np.pi), reflection=values, codes=codes)
