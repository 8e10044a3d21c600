"""From the payload and the audit to a verdict on each device, and the next model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...dsp.arrays import Bits, RealArray
from ...dsp.payload import Codec
from ...dsp.rebuild import Rebuilt, rebuild
from ..config import Config
from ..learning.state import ModelState
from ..screening.outliers import MIN_DEVICES, distance_ratios, norm_ratios
from ..screening.rules import combine
from .receiver import Reception
from .records import Messages

# A soft estimate's signal-to-error ratio: enough to suspect a device, and enough to accuse it.
_TO_SUSPECT, _TO_ACCUSE = 1.0, 10.0
_POWER_LIMIT = 2.0
_MISMATCH_LIMIT, _LEAST_MISMATCH = 0.25, 0.01
_RESIDUAL_LIMIT = 2.0


@dataclass
class Finding:
    """What is known of one device.

    Attributes:
        update: The best estimate of its update.
        noise: The expected energy of that estimate's error; 0 once it is decoded.
        recovered: Its CRC passed; None without an audit.
        doubted: Something is odd about it, though not surely enough to accuse it.
    """

    update: RealArray
    noise: float
    recovered: bool | None = None
    reasons: list[str] = field(default_factory=list)
    doubted: bool = False
    evidence: dict[str, float] = field(default_factory=dict)

    def clearer_than(self, ratio: float) -> bool:
        """Return whether the estimate's signal-to-error ratio is at least `ratio`."""
        return float(self.update @ self.update) >= (1 + ratio) * self.noise


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-12))


class Case:
    """Gathers one round's evidence. `findings` follows the order of the devices that sent."""

    def __init__(
        self,
        reception: Reception,
        messages: Messages,
        codec: Codec,
        model: ModelState,
        config: Config,
    ) -> None:
        self._reception, self._messages, self._codec = reception, messages, codec
        self._model, self._rules = model, config.screening
        whole = config.payload.content == "model"
        self._base = model.weights.astype(np.float64) if whole else np.zeros(codec.size)
        self._sum_disagrees = False
        soft = reception.soft
        error = np.clip(soft.error_var, 0, 1 - 1e-9)
        unbiased = soft.symbols[:, : codec.symbol_count] / (1 - error[:, None])
        updates = codec.vector(unbiased) * messages.scales[:, None] - self._base
        noises = codec.size * messages.scales**2 * error / (1 - error)
        self.findings = [Finding(u, float(n)) for u, n in zip(updates, noises, strict=True)]
        self._check_declarations()
        self._compare()

    @property
    def suspicious(self) -> bool:
        """Whether the payload alone gives cause for an audit."""
        return any(finding.doubted or finding.reasons for finding in self.findings)

    def _note(self, finding: Finding, reason: str, sure: bool) -> None:
        if self._rules.rule != "none":
            finding.doubted = True
            finding.reasons += [reason] * (sure and reason not in finding.reasons)

    def _out_of_line(self, norm_ratio: float) -> bool:
        return not 1 / self._rules.norm_ratio <= norm_ratio <= self._rules.norm_ratio

    def _check_declarations(self) -> None:
        """Judge what needs no estimate of an update: the declared scales and the powers."""
        soft, messages = self._reception.soft, self._messages
        scales = norm_ratios(messages.scales, messages.sizes.astype(float))
        excess = np.mean(np.abs(soft.symbols) ** 2, axis=1) / (soft.ceiling + 1e-30)
        for row, finding in enumerate(self.findings):
            power = float(self._reception.power_ratios[row])
            finding.evidence |= {
                "scale_ratio": float(scales[row]),
                "pilot_excess_db": _db(power),
                "data_excess_db": _db(excess[row]),
                "soft_sinr_db": _db(1 / max(soft.error_var[row], 1e-12) - 1),
            }
            if self._out_of_line(scales[row]):
                self._note(finding, "scale", sure=True)
            if power > _POWER_LIMIT or excess[row] > _POWER_LIMIT:
                self._note(finding, "power", sure=power > _POWER_LIMIT)

    def _compare(self) -> None:
        """Compare the updates that are known well enough, by norm and by direction."""
        rows = [row for row, one in enumerate(self.findings) if one.clearer_than(_TO_SUSPECT)]
        if len(rows) < MIN_DEVICES:
            return
        known = [self.findings[row] for row in rows]
        updates, noise = np.stack([f.update for f in known]), np.array([f.noise for f in known])
        lengths = np.sqrt(np.sum(updates**2, axis=1) - noise)
        norms = norm_ratios(lengths, self._messages.sizes[rows].astype(float))
        distances, ratios = distance_ratios(updates, noise)
        # A comparison accuses only if most of the updates in it are clear.
        quorum = 2 * sum(f.clearer_than(_TO_ACCUSE) for f in known) > len(known) + 1
        for finding, norm, distance, ratio in zip(known, norms, distances, ratios, strict=True):
            finding.evidence |= {
                "norm_ratio": float(norm),
                "distance": float(distance),
                "distance_ratio": float(ratio),
            }
            sure = quorum and finding.recovered is not False and finding.clearer_than(_TO_ACCUSE)
            if self._out_of_line(norm):
                self._note(finding, "norm", sure)
            if ratio > self._rules.distance_ratio:
                self._note(finding, "direction", sure)

    def _mismatch_limit(self, row: int, rebuilt: Rebuilt) -> float:
        """Return a quarter of the update's power, in units of the payload's.

        In a whole model that is little, so it must also exceed what the radios do to everyone.
        """
        update = self.findings[row].update
        share = float(update @ update) / (len(update) * self._messages.scales[row] ** 2)
        usual = sorted(rebuilt.mismatch.values())[(len(rebuilt.mismatch) - 1) // 2]
        return min(_MISMATCH_LIMIT, max(_MISMATCH_LIMIT * share, 10 * usual, _LEAST_MISMATCH))

    def take_audit(self, decoded: Mapping[int, Bits]) -> None:
        """Replace soft estimates by the decoded updates, check the payload, and judge again."""
        messages, codec = self._messages, self._codec
        symbols = {device: codec.symbols(codec.from_bits(bits)) for device, bits in decoded.items()}
        rebuilt = rebuild(self._reception.frame, messages.amplitudes, symbols) if symbols else None
        for row, (device, finding) in enumerate(zip(messages.devices, self.findings, strict=True)):
            finding.recovered = device in decoded
            finding.reasons = [reason for reason in finding.reasons if reason in ("scale", "power")]
            if rebuilt is None or not finding.recovered:
                continue
            finding.update = codec.vector(symbols[device]) * messages.scales[row] - self._base
            finding.noise, finding.doubted = 0.0, False
            finding.evidence["mismatch"] = rebuilt.mismatch[device]
            if rebuilt.residual is not None:
                finding.evidence["residual_db"] = _db(rebuilt.residual)
                self._sum_disagrees = rebuilt.residual > _RESIDUAL_LIMIT
            if rebuilt.mismatch[device] > self._mismatch_limit(row, rebuilt):
                self._note(finding, "two-faced", sure=True)
        self._compare()

    def aggregate(self) -> tuple[ModelState, list[int], list[str]]:
        """Return the next model, the rows that went into it, and any warnings.

        The air's sum is used whenever everyone belongs in it. Otherwise the aggregate is put
        together from the updates that are known one by one.
        """
        messages, rules, findings = self._messages, self._rules, self.findings
        everyone = list(range(len(findings)))
        kept = [
            row
            for row, one in enumerate(findings)
            if not (one.reasons or (one.doubted and one.recovered is False))
        ]
        usable = [row for row in kept if findings[row].clearer_than(_TO_SUSPECT)]
        averaging = rules.rule in ("outlier", "none")
        trusted = kept == everyone and not (self._sum_disagrees and rules.rule != "none")
        warnings = []
        if trusted and (averaging or usable != everyone):
            rows = everyone
            step = self._codec.vector(self._reception.total) * messages.unit - self._base
            if not averaging:
                warnings.append(
                    f"{rules.rule} needs each update, which takes an audit on this channel; "
                    "the plain average was used."
                )
        elif usable:
            updates = np.stack([findings[row].update for row in usable])
            attackers = max(rules.attackers - (len(everyone) - len(kept)), 0)
            step, chosen = combine(rules.rule, updates, messages.sizes[usable] * 1.0, attackers)
            rows = [usable[row] for row in chosen]
        else:
            return self._model, [], ["No trusted update could be told apart from the others."]
        buffers = messages.buffers[rows]
        # Buffers are not screened, so a median keeps one device from steering them.
        if rules.rule != "none" and len(rows) >= MIN_DEVICES:
            merged = np.median(buffers, axis=0)
        else:
            merged = np.average(buffers, axis=0, weights=messages.sizes[rows])
        return ModelState(self._model.weights + step, merged.astype(np.float64)), rows, warnings
