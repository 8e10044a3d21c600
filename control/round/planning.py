"""From sounding captures to a design problem, and from that to a design."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.drift import remove_drift
from ...dsp.estimation import Estimate, estimate_channels
from ...dsp.sounding import observe
from ...firmware_ris import Panel
from ...optimizer import Design, Problem, solve
from ..config import Config
from ..config import model as settings
from .records import Sounding
from .surface import Basis

_POWER_GAP = 0.05  # The paper's. As f can be rescaled, any positive value asks the same.


def basis_of(config: Config, panel: Panel) -> Basis:
    """Return the terms in which the estimate describes the panel."""
    return Basis.of(panel) if config.sounding.source == "pilots" else Basis()


def estimate_from(
    sounding: Sounding, devices: Sequence[int], panel: Panel, config: Config
) -> Estimate:
    """Estimate the channels of `devices` from the captures and the acknowledged RIS states."""
    observed = observe(sounding.iq, sounding.frame, devices, config.scene.tx_antennas)
    observed = remove_drift(observed, sounding.times.astype(float), sounding.reference)
    patterns = Basis.of(panel).values(sounding.reflections)
    return estimate_channels(
        observed, patterns, sounding.groups, config.receiver.estimator == "mmse"
    )


def problem_from(estimate: Estimate, design: settings.Design) -> Problem:
    """Return the design problem, in capture units, with each device's power limit as 1."""
    return Problem(
        **vars(estimate), p_max=1.0, sinr_min=10 ** (design.min_sinr_db / 10), p_gap=_POWER_GAP
    )


def as_designed_for(problem: Problem, design: settings.Design) -> Problem:
    """Return the problem as the design sees it: Algorithm 1 takes the estimates to be exact."""
    if design.robust:
        return problem
    return replace(problem, var_d=0 * problem.var_d, var_r=0 * problem.var_r, var_g=0.0)


def _frozen(problem: Problem, values: ComplexArray) -> Problem:
    """Return the problem with the RIS fixed, and so folded into the direct path."""
    (_, elements, tx), rx = problem.H_r.shape, problem.G.shape[1]
    var_d = (
        problem.var_d
        + problem.var_g * (np.abs(problem.H_r) ** 2).sum(axis=(1, 2)) / tx
        + problem.var_r * (elements * problem.var_g + (np.abs(problem.G) ** 2).sum() / rx)
    )
    H_d = problem.H_d + (problem.G.conj().T * values) @ problem.H_r
    return replace(problem, H_d=H_d, H_r=problem.H_r[:, :0], G=problem.G[:0], var_d=var_d)


def choose_design(
    problem: Problem,
    design: settings.Design,
    states: ComplexArray | None,
    groups: IntArray,
    rng: np.random.Generator,
) -> Design:
    """Solve the problem for a panel with these states, or continuous phases.

    Args:
        groups: Elements with one label switch together; -1 marks a dead one.

    Raises:
        Infeasible: No design was found that holds the SIC constraints.
    """
    problem = as_designed_for(problem, design)
    live = groups >= 0
    fixed, codes = None, None
    if design.phases == "random" and states is None:
        fixed = np.exp(2j * np.pi * rng.random(len(groups)))[groups]
    elif design.phases == "random" and states is not None:
        codes = rng.integers(len(states), size=len(groups))[groups]
        fixed = states[codes]
    if fixed is not None or not live.any():
        problem = _frozen(problem, live * (0j if fixed is None else fixed))
    free = len(problem.G) > 0
    if free:  # A dead element is switched with a neighbour, to no effect.
        problem = replace(problem, G=problem.G * live[:, None], H_r=problem.H_r * live[:, None])
    grouped = free and len(np.unique(groups[live])) < live.sum()
    found = solve(
        problem,
        design.method,
        states=states if free else None,
        groups=np.maximum(groups, 0) if grouped else None,
        sic=design.sic,
        order=design.order,
        time_budget_s=design.time_budget_s,
    )
    if free:
        return found
    values = np.ones(len(groups), complex) if fixed is None else fixed
    return replace(found, phases=np.angle(values) % (2 * np.pi), reflection=values, codes=codes)
