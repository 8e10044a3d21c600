"""`solve`: check the options, run a method, and verify its answer before returning it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Complex
from .completion import scored
from .panel import describe_panel
from .problem import Design, Infeasible, Problem, ProblemError, Subcarrier, numbers
from .scoring import frozen

if TYPE_CHECKING:
    from .fast import Guess


def solve(
    problem: Problem,
    method: Literal["fast", "paper"] = "fast",
    bits: int | None = None,
    *,
    states: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    dead: ArrayLike | Mapping[int, complex] | None = None,
    sic: bool = True,
    order: Literal["search", "paper"] = "search",
    warm_start: Design | Mapping[str, ArrayLike] | None = None,
    time_budget_s: float | None = None,
    effort: float = 1.0,
    seed: int = 0,
    max_rounds: int = 50,
    tolerance: float = 1e-4,
) -> Design:
    """Minimise the aggregate's MSE, within the power limit and the SIC constraints.

    Without a time budget, the same call gives the same design, bit for bit.

    In a run with multipath, a design stage is given a `Subcarrier`, for which the SIC constraints
    are not held, and whose RIS setting is chosen for the whole band.

    Args:
        method: "fast", or "paper" for Algorithms 1 and 2 as printed.
        bits: Use 2**bits evenly spaced phases, the first being 0.
        states: Use this table of complex reflection values, of any modulus.
        groups: A label for each element. Elements with the same label share one state.
        dead: Elements that cannot be switched, as indices or a mask: they stay in the first
            state (phase 0). A mapping from index to value gives what each one reflects instead.
        sic: False designs for aggregation alone.
        order: "search" for the best decoding order, or "paper" for falling channel norm.
            The paper's method always uses the paper's order.
        warm_start: A design to start from, or a mapping with its `a`, `f`, `phases` and `order`.
        time_budget_s: Stop after this long, with the best feasible design so far.
        effort: Scales the number of starts that "fast" tries.
        seed: Seeds those starts.
        max_rounds: The most outer rounds of "paper" (T_0).
        tolerance: The relative change at which the loops of "paper" stop.

    Raises:
        Infeasible: No design was found that meets the SIC constraints.
        ProblemError: An option cannot be used.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected a Problem, not {type(problem).__name__}. See load_problem.")
    _check_choice("method", method, ("fast", "paper"))
    _check_choice("order", order, ("search", "paper"))
    _check_numbers(time_budget_s, effort, seed, max_rounds, tolerance)
    panel = describe_panel(len(problem.G), bits, states, groups, dead)
    if isinstance(problem, Subcarrier):
        sic = False
        if method == "fast" and problem.band and len(problem.G) and dead is None:
            return _for_the_band(problem, panel.states, groups)
    warm = None if warm_start is None else _warm_guess(problem, warm_start)
    if method == "fast":
        from .fast import one_thread, solve_fast

        with one_thread(len(problem.H_d)):
            guess, history = solve_fast(
                problem,
                panel,
                sic=sic,
                by_norm=order == "paper",
                warm=warm,
                time_budget_s=time_budget_s,
                effort=effort,
                seed=seed,
            )
    else:
        from .paper.algorithm import solve_paper

        guess, history = solve_paper(
            problem,
            panel,
            sic=sic,
            warm=warm,
            time_budget_s=time_budget_s,
            max_rounds=max_rounds,
            tolerance=tolerance,
        )
    codes = None if panel.states is None else panel.codes(guess.reflection)
    design = scored(problem, *guess, codes, history)
    if sic and not design.feasible:
        raise Infeasible(float(design.sinr.min()), int(design.sinr.argmin()), problem.sinr_min)
    return design


def _for_the_band(problem: Subcarrier, states: Complex | None, groups: ArrayLike | None) -> Design:
    """Set the RIS for all subcarriers, and solve this one's beamformers under that setting."""
    from .aggregation.wideband import design_phases

    reflection, codes = design_phases(problem.band, states, groups)
    own = solve(frozen(problem, reflection), sic=False)
    return scored(problem, own.a, own.f, reflection, own.order, codes, own.history)


def warm_up(devices: int, discrete: bool) -> None:
    """Compile or load the kernels that designs for this many devices need.

    Args:
        discrete: Whether the panel has a table of states.
    """
    from .fast import load_kernels

    load_kernels(devices, discrete)


def _check_choice(name: str, value: str, choices: tuple[str, str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ProblemError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")


def _check_numbers(
    time_budget_s: float | None, effort: float, seed: int, max_rounds: int, tolerance: float
) -> None:
    real, whole = (int, float, np.integer, np.floating), (int, np.integer)
    if time_budget_s is not None and not (isinstance(time_budget_s, real) and time_budget_s > 0):
        raise ProblemError(f"the time budget must be above 0 seconds, not {time_budget_s!r}.")
    if not (isinstance(effort, real) and 0 < effort <= 1000):
        raise ProblemError(f"effort must be above 0 and at most 1000, not {effort!r}.")
    if not (isinstance(seed, whole) and seed >= 0):
        raise ProblemError(f"seed must be a whole number from 0, not {seed!r}.")
    if not (isinstance(max_rounds, whole) and max_rounds >= 1):
        raise ProblemError(f"max_rounds must be a whole number from 1, not {max_rounds!r}.")
    if not (isinstance(tolerance, real) and 0 <= tolerance < 1):
        raise ProblemError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")


def _warm_guess(problem: Problem, start: Design | Mapping[str, ArrayLike]) -> "Guess":
    from .fast import Guess

    if not isinstance(start, Design | Mapping):
        raise ProblemError(f"warm_start must be a Design or a mapping, not {type(start).__name__}.")
    given: Mapping[str, Any] = vars(start) if isinstance(start, Design) else start
    devices, rx, tx = problem.H_d.shape
    ris = "reflection" if "reflection" in given else "phases"
    shapes = {"a": (devices, tx), "f": (rx,), ris: (len(problem.G),), "order": (devices,)}
    values = {}
    for name, shape in shapes.items():
        if name not in given:
            raise ProblemError(f"the warm start has no {name}.")
        values[name] = numbers(f"the warm start's {name}", given[name], complex)
        if values[name].shape != shape:
            raise ProblemError(
                f"the warm start's {name} has shape {values[name].shape}, "
                f"but this problem needs {shape}."
            )
    if sorted(values["order"].real) != list(range(devices)):
        raise ProblemError(f"the warm start's order must list the devices 0 to {devices - 1}.")
    reflection = values[ris] if ris == "reflection" else np.exp(1j * values[ris].real)
    return Guess(values["a"], values["f"], reflection, values["order"].real.astype(np.int64))
