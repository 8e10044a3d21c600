"""From a verdict to the step: which signal it can be built from, and building it."""

from dataclasses import dataclass, replace

import numpy as np

from ...dsp.arrays import RealArray
from ...dsp.receive.combining import zero_forced
from ..config.poisoning import ScreeningSettings
from ..config.uplink import INVERTING
from ..learning.state import ModelState
from ..messages.records import Declarations
from ..messages.results import StepSource
from ..screening.outliers import MIN_DEVICES
from ..screening.rules import AVERAGING, fewest_updates, median
from ..stages import Stage
from .receiver import Arrival, Reception
from .turn import Turn
from .verdict import Verdict

_LEAST_SINR = 2.0  # Of an update that a step is built from for want of a better one.


@dataclass(frozen=True)
class Step:
    """The next model, and the rows of the verdict that went into it."""

    model: ModelState
    rows: list[int]
    source: StepSource | None
    warnings: tuple[str, ...] = ()


def _known(verdict: Verdict) -> list[int]:
    return [row for row in verdict.kept if verdict.findings[row].stands_alone]


def _is_their_mean(declared: Declarations) -> bool:
    """Return whether no device's amplitude was held down, as one with a wild scale's is."""
    shares = declared.scales * declared.sizes / declared.sizes.sum()
    return bool(np.allclose(declared.amplitudes * declared.unit, shares, rtol=1e-6, atol=0))


def _sum_serves(verdict: Verdict, heard: Reception) -> bool:
    everyone = len(verdict.kept) == len(verdict.findings)
    return everyone and not verdict.sum_disagrees and _is_their_mean(heard.uplink.declared)


def needs_each_update(verdict: Verdict, rules: ScreeningSettings) -> bool:
    """Return whether the rule needs updates that only an audit can give."""
    return rules.rule not in AVERAGING and _known(verdict) != verdict.kept


def needs_repeat(verdict: Verdict, heard: Reception) -> bool:
    """Return whether the devices that are kept must send again, without the others."""
    return not _sum_serves(verdict, heard) and _known(verdict) != verdict.kept


def _salvaged(turn: Turn, heard: Arrival, verdict: Verdict) -> dict[int, RealArray]:
    """Return the kept rows' updates that the payload gives without bias, though with noise."""
    declared, codec = heard.uplink.declared, heard.codec
    if not isinstance(heard, Reception) or heard.frame.gains.shape[-2] < len(declared.devices):
        return {}
    symbols, error = (
        np.empty((len(declared.devices), codec.symbol_count), np.complex64),
        np.zeros(1),
    )
    for span, frame in heard.frames():
        found, variance = zero_forced(frame, declared.amplitudes)
        symbols[:, span], error = found[:, : span.stop - span.start], error + variance / codec.parts
    updates = codec.vector(symbols) * declared.scales[:, None] - turn.base
    noises = codec.values * declared.scales**2 * error
    return {
        row: updates[row]
        for row in verdict.kept
        if replace(verdict.findings[row], update=updates[row], noise=noises[row]).clearer_than(
            _LEAST_SINR
        )
    }


def _by_rule(
    rule: Stage,
    turn: Turn,
    known: dict[int, RealArray],
    verdict: Verdict,
    declared: Declarations,
) -> tuple[RealArray, list[int], list[str]]:
    """Combine the updates that are known one by one."""
    rows, warnings = sorted(known), []
    updates = np.stack([known[row] for row in rows], dtype=float)
    weights = declared.sizes[rows] / declared.sizes[rows].sum()
    attackers = max(
        turn.config.screening.attackers - (len(verdict.findings) - len(verdict.kept)), 0
    )
    for row in sorted({*verdict.kept} - {*rows}):
        device = declared.devices[row]
        warnings.append(f"Device {device} was left out, as its update could not be told apart.")
    if len(rows) < (fewest := fewest_updates(rule.name, attackers)):
        warnings.append(
            f"{rule.name} needs {fewest} updates but had {len(rows)}, so their median was used."
        )
        return median(updates, weights), rows, warnings
    offered = {"attackers": attackers, "devices": declared.devices[rows], "trusted": turn.trusted}
    answer = rule(turn.memories, updates, weights, **offered)
    if turn.trusted and turn.trusted.diverged:
        warnings.append("The model diverged on the trusted examples, so they were of no use.")
    if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]):
        answer, chosen = answer[0], np.atleast_1d(answer[1]).tolist()
        if (rule.is_own and not chosen) or any(
            type(one) is not int or not 0 <= one < len(rows) for one in chosen
        ):
            raise rule.fault(f"returned the rows {chosen}, not some of 0 to {len(rows) - 1}")
        rows = [rows[one] for one in sorted(set(chosen))]
    return rule.numbers("the step", answer, float, updates.shape[1]), rows, warnings


def _inverted(turn: Turn, heard: Arrival) -> RealArray:
    """Return an inverting baseline's step: the sum, or each entry's majority."""
    assert heard.total is not None
    total = heard.codec.vector(heard.total)
    votes = turn.config.payload.scheme == "sign"
    return np.asarray((np.sign(total) if votes else total) * heard.uplink.declared.unit - turn.base)


def _moved(
    turn: Turn, declared: Declarations, change: RealArray, rows: list[int], source: StepSource
) -> Step:
    """Return the model after a change, with the buffers of these rows' devices."""
    buffers = declared.buffers[rows]
    # Buffers are not screened, so a median keeps one device from steering them.
    if turn.config.screening.rule != "none" and len(rows) >= MIN_DEVICES:
        merged = np.median(buffers, axis=0)
    else:
        merged = np.average(buffers, axis=0, weights=declared.sizes[rows])
    with np.errstate(over="ignore"):
        after = ModelState(
            (turn.before.model.weights + change).astype(np.float32), merged.astype(np.float64)
        )
    return Step(after, rows, source)


def take_step(
    turn: Turn, heard: Arrival, repeat: Reception | None, verdict: Verdict, rule: Stage
) -> Step:
    """Return the next model.

    A sum from the air is used when just the right devices are in it and the rule averages.
    Otherwise the rule combines the updates one by one. If they are not known, a sum stands in.
    """
    model, rules = turn.before.model, turn.config.screening
    declared, kept, averaging = heard.uplink.declared, verdict.kept, rules.rule in AVERAGING
    if turn.config.payload.scheme in INVERTING:
        return _moved(
            turn,
            declared,
            _inverted(turn, heard),
            np.flatnonzero(declared.amplitudes).tolist(),
            "air",
        )
    summed = heard if isinstance(heard, Reception) and _sum_serves(verdict, heard) else None
    if repeat and np.array_equal(repeat.uplink.declared.devices, declared.devices[kept]):
        summed = summed or (repeat if _is_their_mean(repeat.uplink.declared) else None)
    known = {row: verdict.findings[row].update for row in _known(verdict)}
    if len(known) < len(kept) and not (summed and averaging):
        known = _salvaged(turn, heard, verdict) | known
    source: StepSource
    if summed and (averaging or len(known) < len(kept)):
        change = summed.codec.vector(summed.total) * summed.uplink.declared.unit - turn.base
        rows, source, warnings = kept, "air" if summed is heard else "repeat", []
        if not averaging:
            warnings.append(
                f"{rules.rule} needs each update, which takes an audit on this channel; "
                "the plain average was used."
            )
    elif known:
        change, rows, warnings = _by_rule(rule, turn, known, verdict, declared)
        if not rows:
            return Step(model, [], None, (*warnings, f"{rules.rule} left every update out."))
        source = "decoded" if all(verdict.findings[row].recovered for row in rows) else "soft"
    else:
        return Step(model, [], None, ("No trusted update could be told apart from the others.",))
    step = _moved(turn, declared, change, rows, source)
    if rule.is_own and not step.model.finite:
        raise rule.fault("returned a step that takes the model past single precision")
    return replace(step, warnings=tuple(warnings))
