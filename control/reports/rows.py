"""The few numbers of each round that the figures over a whole run are drawn from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from ...dsp.arrays import RealArray
from ..messages.results import DeviceResult, FindingResult, RoundResult
from .troubles import Kind, by_kind

_CURVES = (
    *("accuracy", "ideal_accuracy", "metric", "ideal_metric"),
    *("mse_predicted", "mse_measured", "mse_estimated", "step_nmse"),
    *("ris_gain_db", "air_time_s"),
)


class Fate(IntEnum):
    """What became of a device in a round, from the least notable to the most."""

    ABSENT = 0
    INCLUDED = 1
    RECOVERED = 2
    LEFT_OUT = 3
    SUSPENDED = 4
    NOT_RECOVERED = 5
    FLAGGED = 6

    @classmethod
    def of(cls, device: DeviceResult) -> "Fate":
        if device.flagged:
            return cls.FLAGGED
        if device.recovered is False:
            return cls.NOT_RECOVERED
        if device.suspended:
            return cls.SUSPENDED
        if device.sinr_db is not None and not device.included:
            return cls.LEFT_OUT
        if device.recovered:
            return cls.RECOVERED
        return cls.INCLUDED if device.included else cls.ABSENT


@dataclass(frozen=True, slots=True)
class Row:
    """One round's figures, with NaN for what is unknown.

    Attributes:
        verdicts: A `Fate` for each device.
        silence_db: The band's spectrum while no device sent, if it was sensed.
    """

    round: int
    status: str
    audit_reason: str | None
    accuracy: float
    ideal_accuracy: float
    metric: float
    ideal_metric: float
    mse_predicted: float
    mse_measured: float
    mse_estimated: float
    step_nmse: float
    ris_gain_db: float
    air_time_s: float
    budget: Mapping[str, float]
    findings: Mapping[Kind, FindingResult]
    verdicts: bytes
    silence_db: RealArray | None

    @classmethod
    def of(cls, result: RoundResult, radios: Mapping[str, Any]) -> "Row":
        """Return the row of a result, given its round's `radios`."""
        values = {name: getattr(result, name) for name in _CURVES}
        return cls(
            result.round,
            result.status,
            result.audit_reason,
            **{name: math.nan if value is None else value for name, value in values.items()},
            budget=result.budget,
            findings=by_kind(result),
            verdicts=bytes(Fate.of(device) for device in result.devices),
            silence_db=_levels(radios.get("silence_db")),
        )


def _levels(stored: object) -> RealArray | None:
    """A user's front end may describe itself with any value under the same key."""
    if isinstance(stored, list) and stored and all(isinstance(one, float) for one in stored):
        return np.array(stored) if np.isfinite(stored).all() else None
    return None


def column(rows: Sequence[Row], name: str) -> RealArray:
    """Return one field of every row."""
    return np.array([getattr(row, name) for row in rows], float)


def mean(rows: Sequence[Row], name: str) -> float:
    """Return a field's mean over the rounds that have it, or NaN."""
    values = column(rows, name)
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else math.nan


def score(rows: Sequence[Row]) -> str:
    """Return what a run is judged by: "accuracy", or "metric" if only that is known."""
    unknown = all(math.isnan(row.accuracy) for row in rows)
    return "metric" if unknown and math.isfinite(mean(rows, "metric")) else "accuracy"
