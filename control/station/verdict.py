"""From the payload, and the audit if there is one, to a verdict on each device."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.receive.combining import is_crowded
from ...dsp.receive.rebuild import Rebuilt, rebuild
from ..config.poisoning import ScreeningSettings
from ..messages.records import Audit
from ..screening.momentum import CONTRARY, DOUBTFUL, UpdateMomentum, with_more
from ..screening.outliers import MIN_DEVICES, compare
from .crowd import along_heading, sampled_mismatches
from .inversion import heard_on
from .power import Look, excess_power
from .receiver import Arrival, Reception, declared_ratios
from .turn import Turn

# A soft estimate's signal-to-error ratio: enough to suspect a device, and enough to accuse it.
_TO_SUSPECT, _TO_ACCUSE = 1.0, 10.0
# The share of its length that the other updates may add: to build a step, and to accuse.
_MOST_BIAS, _MOST_BIAS_TO_ACCUSE = 0.05, 0.25
_POWER_LIMIT = 2.0
_PEAK = 1.5  # What ageing may add to a power that exceeds both the look before and the one after.
_MISMATCH_LIMIT, _LEAST_MISMATCH = 0.25, 0.01
_RESIDUAL_LIMIT = 2.0
_HINT_KEPT = 0.8


@dataclass(frozen=True)
class Finding:
    """What is known of one device.

    Attributes:
        update: The best estimate of its update.
        noise: The expected energy of that estimate's error, if the updates are independent.
        bias: The most length that the others' updates can add to it, if they are alike.
        recovered: Its CRC passed; None unless an audit asked it.
        suspect: An audit picked it for a cause, so it does not say what is usual.
        doubted: Something is odd about it, though not surely enough to accuse it.
    """

    update: RealArray
    noise: float
    bias: float
    recovered: bool | None = None
    reasons: tuple[str, ...] = ()
    doubted: bool = False
    suspect: bool = False
    evidence: dict[str, float] = field(default_factory=dict)

    def clearer_than(self, ratio: float) -> bool:
        """Return whether the estimate's signal-to-error ratio is at least `ratio`."""
        return float(self.update @ self.update) >= (1 + ratio) * self.noise

    def is_its_own(self, most_bias: float) -> bool:
        """Return whether the estimate is clear, and the others' updates are at most this share."""
        length = float(np.linalg.norm(self.update))
        return self.clearer_than(_TO_ACCUSE) and self.bias <= most_bias * length

    @property
    def stands_alone(self) -> bool:
        """Whether the estimate is good enough to build a step from."""
        return self.is_its_own(_MOST_BIAS)

    def measured(self, **evidence: float) -> "Finding":
        """Return the finding with more evidence."""
        return replace(self, evidence=self.evidence | {k: float(v) for k, v in evidence.items()})

    def charged(self, reason: str, odd: bool, sure: bool = True) -> "Finding":
        """Return the finding with a doubt if `odd`, and with a reason if also `sure`."""
        new = (reason,) if sure and reason not in self.reasons else ()
        return replace(self, doubted=True, reasons=self.reasons + new) if odd else self


@dataclass(frozen=True)
class Verdict:
    """A finding for each device that sent, in their order.

    Attributes:
        sum_disagrees: The payload is not the sum of the updates that the audit decoded.
        warnings: What had to be taken on trust.
    """

    findings: tuple[Finding, ...]
    sum_disagrees: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def suspicious(self) -> bool:
        """Whether there is cause for an audit."""
        return any(one.doubted or one.reasons for one in self.findings)

    @property
    def kept(self) -> list[int]:
        """The rows that belong in the step: not flagged, nor doubted after a failed audit."""
        return [
            row
            for row, one in enumerate(self.findings)
            if not (one.reasons or (one.doubted and one.recovered is False))
        ]


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-12))


def _out_of_line(norm_ratio: float, rules: ScreeningSettings) -> bool:
    return not 1 / rules.norm_ratio <= norm_ratio <= rules.norm_ratio


def _soft_findings(heard: Reception, base: RealArray | float) -> list[Finding]:
    codec, scales = heard.codec, heard.uplink.declared.scales
    error = np.clip(heard.soft.error_var, 0, 1 - 1e-9)
    # In a crowd an estimate is mostly the others' updates, and says nothing however clear it looks.
    rows = (heard.leaks < 1) | (not is_crowded(heard.frame.gains))
    updates, shares = np.zeros((len(rows), codec.size), codec.real), (1 - error).astype(codec.real)
    for some in [rows] if codec.parts == 1 else np.flatnonzero(rows)[:, None]:
        unbiased = heard.soft.symbols[some, : codec.symbol_count] / shares[some, None]
        updates[some] = codec.vector(unbiased) * scales[some, None].astype(codec.real) - base
    noises = codec.values * scales**2 * error / (1 - error)
    biases = codec.values**0.5 * scales * heard.leaks
    return [Finding(*one) for one in zip(updates, noises.tolist(), biases.tolist(), strict=True)]


def _declarations(findings: Sequence[Finding], heard: Reception, turn: Turn) -> list[Finding]:
    """Judge what needs no estimate of an update: the declared scales and the powers."""
    soft, declared = heard.soft, heard.uplink.declared
    scales = declared_ratios(declared.sizes, declared.scales, turn)
    excesses = np.mean(np.abs(soft.symbols) ** 2, axis=1) / (soft.ceiling + 1e-30)
    weights = declared.sizes / declared.sizes.sum()
    columns = findings, weights, scales, *heard.power_ratios, excesses, soft.error_var
    return [
        finding.measured(
            weight=weight,
            scale_ratio=scale,
            pilot_excess_db=_db(power),
            proven_excess_db=_db(proven),
            data_excess_db=_db(excess),
            soft_sinr_db=_db(1 / max(error, 1e-12) - 1),
        )
        .charged("scale", _out_of_line(scale, turn.config.screening))
        .charged("power", max(power, excess) > _POWER_LIMIT, sure=proven > _POWER_LIMIT)
        for finding, weight, scale, power, proven, excess, error in zip(*columns, strict=True)
    ]


def _beside_audit(
    findings: Sequence[Finding], heard: Reception, devices: Sequence[int], pilots: Look
) -> list[Finding]:
    """Judge the payload's power by the pilots of an audit, which went through the same beams."""
    judged, rows = list(findings), [heard.frame.streams.index(device) for device in devices]
    excess = excess_power(Look.of(heard.frame).of_rows(rows), pilots)
    # A channel may rise or fall between two looks, but seldom rises and falls back that far.
    peaks = np.minimum(excess.seen, heard.power_ratios.seen[rows]) / _PEAK
    for row, proven in zip(rows, np.maximum(excess.proven, peaks), strict=True):
        most = max(_db(proven), judged[row].evidence["proven_excess_db"])
        judged[row] = (
            judged[row].measured(proven_excess_db=most).charged("power", proven > _POWER_LIMIT)
        )
    return judged


def _compared(
    findings: Sequence[Finding], rows: list[int], heard: Arrival, turn: Turn
) -> dict[int, Finding]:
    """Compare the updates of some rows, by norm and by direction."""
    declared, rules = heard.uplink.declared, turn.config.screening
    known = [findings[row] for row in rows]
    updates = np.stack([one.update for one in known])
    found = compare(
        updates,
        np.array([one.noise for one in known]),
        heard.codec.values * heard.codec.rounding_var * declared.scales[rows] ** 2,
        turn.effort(declared.sizes[rows]),
        rules,
    )
    ratios = found.distance_ratios
    sampled = any(one.recovered for one in known) and any(x.recovered is None for x in findings)
    if sampled and heard.total is not None:
        # By chance most of a sample may be poisoners, but the sum of all still tells the sides.
        total = heard.codec.vector(heard.total) * declared.unit - turn.base
        along = updates @ total / (np.linalg.norm(updates, axis=1) + 1e-200)
        ratios = np.where(along > np.median(along), 1.0, ratios)
    clear = [one.is_its_own(_MOST_BIAS_TO_ACCUSE) for one in known]
    # A comparison accuses only if most of the updates in it are clear.
    quorum, judged = 2 * sum(clear) > len(known) + 1, {}
    for n, (row, one) in enumerate(zip(rows, known, strict=True)):
        sure = quorum and clear[n] and one.recovered is not False
        norm, ratio = found.norm_ratios[n], ratios[n]
        judged[row] = (
            one.measured(walks=found.walks[n], norm_ratio=norm)
            .measured(distance=found.distances[n], distance_ratio=ratio)
            .charged("norm", _out_of_line(norm, rules), sure)
            .charged("direction", ratio > rules.distance_ratio, sure)
        )
    return judged


def _among_peers(findings: Sequence[Finding], heard: Arrival, turn: Turn) -> list[Finding]:
    """Compare the updates that are known well enough. Suspects join the others a few at a time."""
    known = [row for row, one in enumerate(findings) if one.clearer_than(_TO_SUSPECT)]
    suspects = [row for row in known if findings[row].suspect]
    peers = [row for row in known if row not in suspects]
    if len(peers) < MIN_DEVICES:
        return list(findings)
    judged, few = dict[int, Finding](), len(peers) // 3
    for first in range(0, len(suspects), few):
        judged |= _compared(findings, peers + suspects[first : first + few], heard, turn)
    judged |= _compared(findings, peers, heard, turn)
    return [judged.get(row, one) for row, one in enumerate(findings)]


def _over_rounds(findings: Sequence[Finding], heard: Arrival, turn: Turn) -> list[Finding]:
    """Set each update that is surely its device's own beside the model's heading."""
    judged, declared = list(findings), heard.uplink.declared
    rows = [row for row, one in enumerate(findings) if one.is_its_own(_MOST_BIAS_TO_ACCUSE)]
    if not rows or (heading := UpdateMomentum.recalled(turn.before.memories)) is None:
        return judged
    cosines = heading.cosines(findings[row].update for row in rows)
    peers = cosines[[not findings[row].suspect for row in rows]]
    effort = turn.effort(declared.sizes[rows])
    before = np.array(
        [turn.before.reputations[device].contrary for device in declared.devices[rows]]
    )
    # An update that is no longer than its own noise may point anywhere.
    lengths = np.array([np.linalg.norm(findings[row].update) for row in rows])
    opposing = heading.opposing(cosines, peers, effort)
    after = with_more(
        before, np.where(lengths > 2 * effort.walk, opposing, np.minimum(opposing, 0))
    )
    for row, cosine, evidence in zip(rows, cosines, after, strict=True):
        one = findings[row].measured(heading_cosine=cosine, contrary=evidence)
        sure = evidence > CONTRARY and one.recovered is not False
        judged[row] = one.charged("contrary", cosine < 0 and evidence > DOUBTFUL, sure)
    return judged


def _hinted(findings: Sequence[Finding], heard: Reception, turn: Turn) -> list[Finding]:
    """Note which payloads seem to oppose the heading, where they cannot be told apart."""
    heading, declared = UpdateMomentum.recalled(turn.before.memories), heard.uplink.declared
    apart = all(one.is_its_own(_MOST_BIAS_TO_ACCUSE) for one in findings)
    if heading is None or apart or turn.config.payload.content == "model":
        return list(findings)
    cosines, scores = along_heading(heard, heading.steps)
    opposing = heading.opposing(cosines, cosines, turn.effort(declared.sizes))
    hints = _HINT_KEPT * np.array([turn.before.reputations[k].hint for k in declared.devices])
    return [
        one.measured(hint=hint).charged("contrary", against > DOUBTFUL, sure=False)
        for one, hint, against in zip(findings, hints - scores, opposing, strict=True)
    ]


def _mismatch_limit(update: RealArray, unit: float, rebuilt: Rebuilt) -> float:
    """Return a quarter of the update's power, in units of the payload's, whose energy is `unit`.

    In a whole model that is little, so it must also exceed what the radios do to everyone.
    """
    share = float(update @ update) / unit
    usual = sorted(rebuilt.mismatch.values())[(len(rebuilt.mismatch) - 1) // 2]
    return min(_MISMATCH_LIMIT, max(_MISMATCH_LIMIT * share, 10 * usual, _LEAST_MISMATCH))


def _believed(heard: Arrival, turn: Turn) -> tuple[str, ...]:
    """As a run begins, name the devices that a declared size gives much weight and leeway."""
    declared = heard.uplink.declared
    large = declared.sizes > 2 * np.median(declared.sizes)
    if turn.index > 1 or not large.any():
        return ()
    names = ", ".join(f"device {device}" for device in declared.devices[large])
    return (
        f"Over twice the usual number of examples is declared by {names}. That cannot be checked; "
        f"it gives {declared.sizes[large].sum() / declared.sizes.sum():.0%} of the weight, and "
        "more leeway in screening.",
    )


def _verdict(findings: Sequence[Finding], disagrees: bool, heard: Arrival, turn: Turn) -> Verdict:
    judged = _over_rounds(_among_peers(findings, heard, turn), heard, turn)
    if turn.config.screening.rule == "none":
        return Verdict(tuple(replace(one, reasons=(), doubted=False) for one in judged))
    return Verdict(tuple(judged), disagrees, _believed(heard, turn))


def screen(heard: Reception, turn: Turn) -> Verdict:
    """Judge the devices by the payload alone."""
    findings = _declarations(_soft_findings(heard, turn.base), heard, turn)
    return _verdict(_hinted(findings, heard, turn), False, heard, turn)


def _rebuilt(heard: Reception, symbols: Mapping[int, ComplexArray]) -> Rebuilt:
    """Set the payload beside what was decoded of it, be that all or a sample."""
    amplitudes, rx = heard.uplink.declared.amplitudes, heard.frame.gains.shape[-2]
    if len(symbols) < len(amplitudes) > rx:
        return Rebuilt(None, sampled_mismatches(heard, symbols))
    parts = [
        rebuild(frame, amplitudes, {device: own[span] for device, own in symbols.items()})
        for span, frame in heard.frames()
    ]
    mismatch = {k: float(np.mean([part.mismatch[k] for part in parts])) for k in symbols}
    residuals = [part.residual for part in parts if part.residual is not None]
    return Rebuilt(max(residuals, default=None), mismatch)


def _if_unanswered(finding: Finding, unanswered: bool, device: int, turn: Turn) -> Finding:
    if not unanswered or finding.recovered:
        return finding
    missed = turn.before.reputations[device].unanswered + 1
    return finding.measured(unanswered=missed).charged("silent", missed > 1)


def screen_again(
    first: Verdict,
    heard: Reception,
    audit: Audit,
    decoded: Mapping[int, IntArray],
    pilots: tuple[Sequence[int], Look] | None,
    turn: Turn,
) -> Verdict:
    """Put the decoded updates in place of soft estimates, check the payload, and judge again.

    Args:
        pilots: The devices that began the audit, and their channels then.
    """
    declared, codec, base, findings = heard.uplink.declared, heard.codec, turn.base, []
    symbols = {device: codec.symbols(levels) for device, levels in decoded.items()}
    rebuilt = _rebuilt(heard, symbols) if symbols else None
    residual = rebuilt.residual if rebuilt else None
    for row, (device, one) in enumerate(zip(declared.devices, first.findings, strict=True)):
        reputation, scale = (
            tuple(r for r in one.reasons if r in ("scale", "power")),
            declared.scales[row],
        )
        recovered = device in decoded if audit.groups[row] >= 0 else None
        finding = replace(one, recovered=recovered, reasons=reputation, suspect=audit.suspects[row])
        finding = _if_unanswered(finding, audit.unanswered[row], device, turn)
        if rebuilt is not None and device in decoded:
            update, mismatch = (
                codec.vector(symbols[device]) * float(scale) - base,
                rebuilt.mismatch[device],
            )
            finding = (
                replace(finding, update=update, noise=0.0, bias=0.0, doubted=False)
                .measured(mismatch=mismatch)
                .measured(**{} if residual is None else {"residual_db": _db(residual)})
                .charged(
                    "two-faced",
                    mismatch > _mismatch_limit(update, codec.values * scale**2, rebuilt),
                )
            )
        findings.append(finding)
    if pilots is not None:
        findings = _beside_audit(findings, heard, *pilots)
    return _verdict(findings, (residual or 0) > _RESIDUAL_LIMIT, heard, turn)


def screen_decoded(
    heard: Arrival, audit: Audit, decoded: Mapping[int, IntArray], turn: Turn
) -> Verdict:
    """Judge devices that sent one at a time, by their decoded updates."""
    declared, codec, findings = heard.uplink.declared, heard.codec, []
    for row, device in enumerate(declared.devices.tolist()):
        finding = Finding(np.zeros(codec.size, codec.real), math.inf, 0.0, False, doubted=True)
        if device in decoded:
            vector = codec.vector(codec.symbols(decoded[device])) * float(declared.scales[row])
            finding = Finding(vector - turn.base, 0.0, 0.0, recovered=True)
        finding = finding.measured(weight=declared.sizes[row] / declared.sizes.sum())
        findings.append(_if_unanswered(finding, audit.unanswered[row], device, turn))
    return _verdict(findings, False, heard, turn)


def unscreened(heard: Arrival) -> Verdict:
    """Return the verdict of a baseline that inverts the channel, which tells no device apart."""
    silent = 1 - np.mean([heard_on(part).mean(axis=1) for part in heard.uplink.parts], axis=0)
    unknown = Finding(np.zeros(0), math.inf, math.inf)
    return Verdict(tuple(unknown.measured(truncated=share) for share in silent))
