"""Means over seeds, with their confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scipy.special import ndtri, stdtrit

from .outcomes import Outcome
from .plan import SweepPlan

CONFIDENCE = 0.95
_SHARES = {"sinr_met", "accuracy", "ideal_accuracy", "infeasible", "recovered", "flagged"}

Outcomes = Mapping[tuple[tuple[int, ...], int], Outcome]


@dataclass(frozen=True)
class Summary:
    """One result of one combination, over its seeds.

    Attributes:
        n: The seeds in the mean: those whose status is ok, and for which the result is known.
        infeasible: The share of designs, or of rounds, that had no feasible design.
        failed: The seeds that failed or were skipped.
    """

    mean: float | None
    low: float | None
    high: float | None
    n: int
    infeasible: float
    failed: int


def is_logarithmic(result: str) -> bool:
    """Return whether a result is positive and spans decades."""
    return result.startswith("mse") or result == "step_nmse"


def interval(values: Sequence[float], result: str) -> tuple[float, float] | None:
    """Return the confidence interval for the mean of a result: Student's, with two exceptions.

    An MSE's is carried over to the logarithm of the mean, so that it stays above zero. A result
    that is only ever 0 or 1 has Wilson's, which does not vanish when all seeds agree.
    """
    count, quantile = len(values), (1 + CONFIDENCE) / 2
    if count < 2:
        return None
    mean = math.fsum(values) / count
    if result == "sinr_met":
        pull = float(ndtri(quantile)) ** 2 / count
        half = math.sqrt(pull * mean * (1 - mean) + pull**2 / 4) / (1 + pull)
        mean = (mean + pull / 2) / (1 + pull)
    else:
        variance = math.fsum((value - mean) ** 2 for value in values) / (count - 1)
        half = float(stdtrit(count - 1, quantile)) * math.sqrt(variance / count)
    if is_logarithmic(result) and mean > 0:
        return mean * math.exp(-half / mean), mean * math.exp(half / mean)
    if result in _SHARES:
        return max(mean - half, 0.0), min(mean + half, 1.0)
    return mean - half, mean + half


def _value(outcome: Outcome, result: str, step: int | None, hold: bool) -> float | None:
    if step is None:
        value = outcome.values.get(result)
        return None if isinstance(value, str) else value
    series = outcome.steps.get(result, [])
    if step < len(series):
        return series[step]
    return series[-1] if hold and series else None


def summarise(
    plan: SweepPlan, outcomes: Outcomes, places: tuple[int, ...], result: str, step: int | None
) -> Summary:
    """Return a result's summary at the end, or at a step counted from 0.

    A solver that has stopped keeps its last MSE at later iterations.
    """
    seeds, hold = [outcomes[places, seed] for seed in plan.seeds], plan.kind == "design"
    # These results mean the same whether or not a design was found.
    counted = (
        ("ok", "infeasible")
        if result in ("infeasible", "ideal_accuracy", "ideal_metric")
        else ("ok",)
    )
    found = (_value(one, result, step, hold) for one in seeds if one.status in counted)
    values = [value for value in found if value is not None]
    shares = [
        _value(one, "infeasible", None, hold) or (one.status == "infeasible")
        for one in seeds
        if one.settled
    ]
    low, high = interval(values, result) or (None, None)
    return Summary(
        mean=math.fsum(values) / len(values) if values else None,
        low=low,
        high=high,
        n=len(values),
        infeasible=math.fsum(shares) / max(len(shares), 1),
        failed=len(seeds) - len(shares),
    )


def step_count(plan: SweepPlan, outcomes: Outcomes, places: tuple[int, ...]) -> int:
    """Return the most rounds or iterations that a combination has."""
    series = (one for seed in plan.seeds for one in outcomes[places, seed].steps.values())
    return max(map(len, series), default=0)
