"""Scores against the truth, which no base station has."""

import numpy as np

from ..learning.state import ModelState, Scores
from ..messages.records import Truth
from ..messages.results import RoundResult
from ..station.conclusion import Decision


def _step_nmse(decision: Decision, before: ModelState, truth: Truth) -> float | None:
    if decision.heard is None or truth.updates is None:
        return None
    declared, devices = decision.heard.uplink.declared, decision.result.devices
    weights = declared.sizes * [devices[device].included for device in declared.devices]
    if not weights.any():
        return None
    exact = weights / weights.sum() @ truth.updates
    error = decision.after.model.change_from(before) - exact
    nmse = float(error @ error / (exact @ exact)) if exact.any() else np.nan
    return nmse if np.isfinite(nmse) else None


def score(
    decision: Decision, before: ModelState, truth: Truth | None, scores: Scores
) -> RoundResult:
    """Return a round's result with the model's scores, and what only the truth can tell."""
    heard, result = decision.heard, decision.result
    changes: dict[str, object] = dict(scores._asdict())
    if truth is not None:
        changes["ideal_accuracy"], changes["ideal_metric"] = truth.ideal_scores
        changes["step_nmse"] = _step_nmse(decision, before, truth)
    if heard and truth and truth.symbols is not None and truth.levels is not None:
        declared, devices = heard.uplink.declared, list(result.devices)
        error = heard.total - declared.amplitudes @ truth.symbols
        decoded = decision.recovery.decoded if decision.recovery else {}
        for device, levels in zip(declared.devices.tolist(), truth.levels, strict=True):
            if device in decoded:
                exact = np.array_equal(heard.codec.from_bits(decoded[device]), levels)
                devices[device] = devices[device].model_copy(update={"exact": exact})
        changes |= {"mse_measured": float(np.mean(np.abs(error) ** 2)), "devices": tuple(devices)}
    return result.model_copy(update=changes)
