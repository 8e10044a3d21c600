"""A device's update: trained, perhaps poisoned, and quantised."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.waveform.payload import Codec
from ..config import Config
from ..config.random_streams import RandomStream
from ..learning.state import ModelState
from ..messages.commands import Nominated, Ready, ReadyWithLength, Train, sent_count
from ..messages.findings import Code, Finding
from ..schemes.choice import in_effect, scheme_of
from ..schemes.scheme import Encoded
from ..screening.attacks import ATTACKS, INFORMED, noise
from ..stages import Memories, Stage

if TYPE_CHECKING:
    from ..learning.trainer import Trainer

_LARGEST = 1e30  # Beyond this an update does not survive single precision.
_UNSENT = "payload.keep"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Update:
    """What a device holds for one round's bursts.

    Attributes:
        symbols: Its payload, at unit power if it is honest.
        levels: The grid levels with which it answers an audit.
        boost: What it multiplies its whole payload burst by; 1 if it is honest.
        exact: The change that it means to make, before top-k, compression and rounding.
        findings: How its attack fell short of the settings. The base station is not told.
        claimed: The other change that a two-faced one codes in an audit.
    """

    codec: Codec
    symbols: ComplexArray
    levels: IntArray
    boost: float = 1.0
    exact: RealArray | None = None
    findings: tuple[Finding, ...] = ()
    claimed: RealArray | None = None


@dataclass(frozen=True)
class Draft:
    """What a device means to send, before it is told which entries to.

    Attributes:
        meant: The round's whole update, or what an attacker puts in its place.
        sent: That after any compression, with what top-k has kept back from earlier rounds.
        claimed: What a two-faced one answers audits with.
    """

    command: Train
    meant: RealArray
    sent: RealArray
    claimed: RealArray | None
    buffers: RealArray
    rng: np.random.Generator
    findings: tuple[Finding, ...]


class Training(Protocol):
    """Where a device's vectors come from: a `Trainer`, or a caller that has them already."""

    @property
    def sizes(self) -> tuple[int, ...]: ...
    def train(
        self,
        state: ModelState,
        device: int,
        round_index: int,
        flip_labels: bool,
        examples: Any,
        rate: float | None,
    ) -> ModelState: ...


def _bounded(vector: RealArray, stage: Stage) -> RealArray:
    if np.abs(vector).max() > _LARGEST:
        raise stage.fault(f"returned values past the limit of {_LARGEST:g}")
    return vector


class Learner:
    """One device's training and, if the settings make it an attacker, its lies.

    Attributes:
        memories: What it keeps from round to round: its stages' own, and what it has not sent.
    """

    def __init__(self, number: int, trainer: "Trainer | Training", config: Config) -> None:
        self._scheme = scheme_of(config)
        config = in_effect(config, self._scheme.traits)
        self._number, self._trainer, self._config = number, trainer, config
        self._attack = Stage.of(config, "attack.kind", ATTACKS)
        self.memories: Memories = {}
        self._stamped, self._has_warned = None, False
        if (attack := config.attack).kind == "backdoor" and number in attack.attackers:
            from ..learning.backdoor import Backdoor

            backdoor = Backdoor(cast("Trainer", trainer), attack.target_class)
            self._stamped = backdoor.examples(number, attack.stamped_share)

    def drop_unsent(self) -> None:
        """Forget what top-k has kept back."""
        self.memories.pop(_UNSENT, None)

    def attacks(self, round_index: int) -> bool:
        """Return whether it misbehaves in this round."""
        return bool(self._config.attack.of(self._number, round_index).attackers)

    def train(self, command: Train) -> ModelState | None:
        """Return the model after local training, or None if that diverged."""
        kind = self._config.attack.of(self._number, command.round).kind
        trained = self._trainer.train(
            command.model,
            self._number,
            command.round,
            flip_labels=kind == "label-flip",
            examples=self._stamped if kind == "backdoor" else None,
            rate=command.learning_rate,
        )
        return trained if trained.finite else None

    def _poisoned(
        self, own: RealArray, honest: RealArray, index: int, rng: np.random.Generator
    ) -> RealArray:
        stage, strength = self._attack, self._config.attack.strength
        offered = {"strength": strength} if strength and stage.name != "none" else {}
        answer = stage(self.memories, own, honest, rng, device=self._number, round=index, **offered)
        sent = stage.numbers("the update", answer, float, len(own))
        if self._config.attack.noise and stage.name != "none":
            sent = noise(sent, honest, rng, self._config.attack.noise)
        return _bounded(sent, stage)

    def _uninformed(self) -> Finding:
        """Return the finding that it attacks without an honest update, and log it once."""
        finding = Code.UNINFORMED_ATTACK(self._number, attack=self._attack.name)
        if not self._has_warned:
            _log.warning(finding.text)
        self._has_warned = True
        return finding

    def _compressed(self, update: RealArray, index: int, rng: np.random.Generator) -> RealArray:
        if (stage := self._scheme.compression) is None:
            return update
        answer = stage(self.memories, update, rng, device=self._number, round=index)
        sent = stage.numbers("the update", answer, float, len(update))
        return _bounded(sent, stage)

    def draft(self, command: Train, trained: ModelState, honest: RealArray) -> Draft:
        """Return its update, with what it has kept back from earlier rounds.

        Args:
            honest: The honest devices' updates, as far as an attacker knows them; shape (H, n).
        """
        config, index = self._config, command.round
        attack = config.attack.of(self._number, index)
        rng = RandomStream.DEVICE.generator(config.seed, index, self._number)
        whole = trained.change_from(command.model)
        own = self._compressed(whole.copy() if self._scheme.compression else whole, index, rng)
        findings: tuple[Finding, ...] = ()
        if attack.kind in INFORMED and not len(honest):
            honest, findings = own[None], (self._uninformed(),)
        sent = self._poisoned(own, honest, index, rng) if attack.attackers else own
        meant = (sent if attack.attackers else whole).astype(np.float32)
        if unsent := self.memories.get(_UNSENT):
            sent = sent + unsent["error"]
        claimed = own if attack.kind == "two-faced" else None
        return Draft(command, meant, sent, claimed, trained.buffers, rng, findings)

    def nominate(self, draft: Draft) -> Nominated | None:
        """Return its largest entries; None if all are sent."""
        if self._config.payload.keep == 1:
            return None
        count, largest = (
            sent_count(self._config.payload, len(draft.sent)),
            np.zeros(len(draft.sent), bool),
        )
        largest[np.argpartition(-np.abs(draft.sent), count - 1)[:count]] = True
        return Nominated(np.packbits(largest))

    def commit(self, draft: Draft, support: IntArray | None = None) -> tuple[Ready, Update]:
        """Return what to declare and what to send. Entries outside `support` are kept for later."""
        scheme, index, model = self._scheme, draft.command.round, draft.command.model
        attack = self._config.attack.of(self._number, index)
        if support is not None:
            error = draft.sent.astype(np.float32)
            error[support] = 0
            self.memories[_UNSENT] = {"error": error}
        codec, base = scheme.codec(len(draft.sent), index, support), scheme.base(model)

        def encoded(update: RealArray) -> Encoded:
            place = {"device": self._number, "round": index}
            return scheme.encode(base + update, draft.rng, codec, self.memories, **place)

        symbols, scale, levels = encoded(draft.sent)
        if draft.claimed is not None and len(levels):
            _, declared, levels = encoded(draft.claimed)
            symbols, scale = symbols * np.float32(scale / declared), declared
        ready = Ready(
            self._trainer.sizes[self._number], scale * attack.declared_scale, draft.buffers
        )
        if len(symbols) != codec.symbol_count:  # Only the scheme itself knew.
            ready = ReadyWithLength(ready.size, ready.scale, ready.buffers, len(symbols))
            codec = scheme.codec(len(draft.sent), index, support, len(symbols))
        boost = 10 ** (attack.excess_power_db / 20)
        return ready, Update(
            codec, symbols, levels, boost, draft.meant, draft.findings, draft.claimed
        )
