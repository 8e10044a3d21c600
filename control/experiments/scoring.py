"""Scores against the truth, which no base station has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.arrays import RealArray
from ..device.device import Device
from ..learning.state import ModelState, Scores
from ..messages.records import Truth
from ..messages.results import RoundResult
from ..station.outcome import RoundOutcome

_COLUMNS = 1 << 18
_DRAWN = 400  # Symbols.


def truth_of(devices: Sequence[Device], outcome: RoundOutcome) -> Truth:
    """Return what the devices in this process have sent and remember."""
    senders = outcome.received.uplink.declared.devices if outcome.received else ()
    sent = [update for k in senders if (update := devices[k].update)]
    # A step that is built from an audit has what a two-faced device coded there.
    decoded = outcome.result.step_from == "decoded"
    updates = [one.claimed if decoded and one.claimed is not None else one.exact for one in sent]
    learners = {k: one.learner for k, one in enumerate(devices) if one.learner}
    return Truth(
        ideal_model=None,
        ideal_scores=Scores(),
        symbols=np.array([one.symbols for one in sent]) if sent else None,
        levels=np.array([one.levels for one in sent]) if sent else None,
        updates=np.array(updates, np.float32) if sent else None,
        memories={k: dict(one.memories) for k, one in learners.items() if one.memories},
        channel={},
    )


def _combined(weights: RealArray, rows: NDArray[Any]) -> NDArray[Any]:
    """Return weights @ rows, without a copy of all the rows in double precision."""
    return np.concatenate(
        [weights @ rows[:, n : n + _COLUMNS] for n in range(0, rows.shape[1], _COLUMNS)]
    )


def _step_nmse(outcome: RoundOutcome, aggregate: RealArray, truth: Truth) -> float | None:
    if outcome.received is None or truth.updates is None:
        return None
    declared, devices = outcome.received.uplink.declared, outcome.result.devices
    weights = declared.sizes * [devices[device].included for device in declared.devices]
    if not weights.any():
        return None
    exact = _combined(weights / weights.sum(), truth.updates)
    error = aggregate - exact
    nmse = float(error @ error / (exact @ exact)) if exact.any() else np.nan
    return nmse if np.isfinite(nmse) else None


def first_sums(outcome: RoundOutcome, truth: Truth | None) -> dict[str, NDArray[np.complex64]]:
    """Return what `Round.sums` holds."""
    if (received := outcome.received) is None or received.total is None:
        return {}
    declared, sums = received.uplink.declared, {"received": received.total[:_DRAWN]}
    decoded = outcome.recovery.decoded if outcome.recovery else {}
    if len(decoded) == len(declared.devices):
        rows = [received.codec.symbols(decoded[k][: 2 * _DRAWN]) for k in declared.devices.tolist()]
        sums["audited"] = declared.amplitudes @ np.array(rows)
    if truth and truth.symbols is not None:
        sums["truly"] = declared.amplitudes @ truth.symbols[:, :_DRAWN]
    return {kind: symbols.astype(np.complex64) for kind, symbols in sums.items()}


def score(
    outcome: RoundOutcome, before: ModelState, truth: Truth | None, scores: Scores
) -> RoundResult:
    """Return a round's result with the model's scores, and what only the truth can tell."""
    received, result = outcome.received, outcome.result
    changes: dict[str, object] = dict(scores._asdict())
    if truth is not None:
        changes["ideal_accuracy"], changes["ideal_metric"] = truth.ideal_scores
    if truth is not None and outcome.averaged is not None:
        changes["step_nmse"] = _step_nmse(outcome, outcome.averaged.change_from(before), truth)
    if received and truth and truth.symbols is not None and truth.levels is not None:
        declared, devices = received.uplink.declared, list(result.devices)
        decoded = outcome.recovery.decoded if outcome.recovery else {}
        for device, levels in zip(declared.devices.tolist(), truth.levels, strict=True):
            if device in decoded:
                exact = np.array_equal(decoded[device], levels)
                devices[device] = devices[device].model_copy(update={"exact": exact})
        changes["devices"] = tuple(devices)
        if received.total is not None:
            error = received.total - _combined(declared.amplitudes, truth.symbols)
            changes["mse_measured"] = float(np.mean(np.abs(error) ** 2))
    return result.model_copy(update=changes)
