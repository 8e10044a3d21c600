"""A device on its own computer: it answers the station's instructions with its own radio."""

import logging
import threading
import time
from collections.abc import Callable

import numpy as np

from ...hil.frontend import Burst, LateError, RadioError
from ...hil.parts import RigPart
from ...hil.settings import SettingsError
from ..config import Config
from ..learning.state import ModelState
from ..messages.commands import Answer, Done, Keep, Load, Send, Train
from ..network import protocol
from ..network.line import Line
from ..network.protocol import Fault, Instruction, Report
from ..stages import Memories
from .device import Device
from .limits import LONGEST_BURST, ForbiddenError, check
from .update import Learner

_LONGEST_WAIT_S = 30.0  # For a burst's place in the stream.
_REMEMBERED = 3  # Rounds, which is as far as a station that was killed goes back.
_log = logging.getLogger(__name__)


def description_of(radio: RigPart) -> protocol.Description:
    """Return what a device tells of its radio."""
    facts = (radio.describe().get("radios") or [{}])[0]
    told = {name: str(value) for name, value in facts.items() if value and name != "serves"}
    return protocol.Description(radio.rig.uncertainty, told)


class Service:
    """Carries out instructions. After any that fails, the transmitter is muted.

    Args:
        model: Any state of its own model.
    """

    def __init__(
        self, config: Config, number: int, learner: Learner, model: ModelState, radio: RigPart
    ) -> None:
        self._config, self._number, self._learner = config, number, learner
        self._model, self._radio = model, radio
        self._memories: dict[int, Memories] = {}
        self._on = False
        self._minded_at = 0.0
        self.forget()

    def mute(self) -> None:
        """Mute the transmitter, and drop the burst that waits."""
        if self._on:
            self._radio.stop()
        self._on, self._bursts = False, dict[int, Burst]()

    def forget(self) -> None:
        """Mute, and drop the update, which belongs to one session's round."""
        self.mute()
        self._device = Device(
            self._number, self._config.scene.tx_antennas, self._hold, self._learner
        )

    def _hold(self, burst: Burst) -> None:
        self._bursts = {self._number: burst}

    def mind(self) -> None:
        """Keep the radio's process from muting, which it does when this one stalls."""
        if self._on and time.monotonic() - self._minded_at > self._config.network.timeout_s / 8:
            self._minded_at = time.monotonic()
            try:
                self._radio.now()
            except RadioError:  # The next instruction finds out.
                return

    def answer(self, instruction: Instruction) -> Report:
        """Return the report on an instruction."""
        if isinstance(instruction, protocol.Mute | Train):
            self.mute()
        needs_stream = protocol.Mark | protocol.Transmit | Load | Send
        if isinstance(instruction, needs_stream) and not self._on:
            return Fault("it had muted, as the station was silent", own=False)
        try:
            return self._carry_out(instruction)
        except LateError:
            return protocol.Late()
        except (ForbiddenError, RadioError, SettingsError) as error:
            _log.warning("%s failed: %s", type(instruction).__name__, error)
            self.mute()
            return Fault(str(error))

    def _carry_out(self, instruction: Instruction) -> Report:
        radio = self._radio
        match instruction:
            case protocol.Mute():
                pass
            case protocol.Unmute():
                self._on, self._bursts = True, {}
                if not radio.unmute():
                    raise RadioError("its radio does not answer")
            case protocol.Mark():
                radio.mark()
            case protocol.Describe():
                return description_of(radio)
            case protocol.Reveal():
                return self._reveal()
            case Train():
                return self._train(instruction)
            case Keep():
                return self._obey(instruction)
            case Send():
                self._claim(instruction, instruction.at, 0)
            case protocol.Transmit(send, start, count):
                try:
                    self._claim(send, start, count)
                except LateError:  # In lockstep its stream must still keep up with the others.
                    self._claim(None, start, count)
                    radio.complete()
                    raise
                radio.complete()
            case _:
                self._obey(instruction)
                return protocol.Earliest(radio.now())
        return Done()

    def _obey(self, command: Keep | Load | Send) -> Answer:
        check(command, self._config, self._model)
        try:
            return self._device.obey(command)
        except Exception as error:  # Its parts may each be in range, and yet not fit together.
            raise ForbiddenError(f"it cannot build that burst: {error}") from None

    def _claim(self, send: Send | None, start: int, count: int) -> None:
        if send is not None:
            self._obey(send)
        bursts, self._bursts = self._bursts, {}
        latest = max([start, *(one.start for one in bursts.values())]) - self._radio.now()
        if latest > _LONGEST_WAIT_S * self._config.radios.sample_rate_hz:
            raise ForbiddenError(f"it refuses to wait for more than {_LONGEST_WAIT_S:g} s")
        if not 0 <= count <= 2 * LONGEST_BURST:
            raise ForbiddenError(f"it refuses an exchange of {count:,} samples")
        self._radio.claim(bursts, start, count)

    def _train(self, command: Train) -> Report:
        check(command, self._config, self._model)
        self.forget()
        # A round that is played again starts from what the attack remembered the first time.
        kept = {index: one for index, one in self._memories.items() if index < command.round}
        self._learner.memories = dict(kept[max(kept)]) if kept else {}
        trained = self._learner.train(command)
        answer = self._device.commit(command, trained, np.zeros((0, len(command.model.weights))))
        kept[command.round] = self._learner.memories
        self._memories = dict(sorted(kept.items())[-_REMEMBERED:])
        _log.info("Trained for round %d.", command.round)
        return answer

    def _reveal(self) -> Report:
        if not self._config.network.scoring:
            raise ForbiddenError("it sends no update by wire, as its network.scoring is false")
        if (update := self._device.update) is None or update.exact is None:
            raise ForbiddenError("it has no update")
        return protocol.Revealed(update.symbols, update.levels, update.exact)


def serve(line: Line, open_service: Callable[[], Service], until: threading.Event) -> None:
    """Answer the station until told to stop, through any number of sessions.

    Setting a radio up mutes it. So that waits until the station has had a moment to say that
    another process is this device, whose radio it would be.
    """
    began = time.monotonic()
    while line.session is None and (line.turned_away or time.monotonic() - began < 1):
        if until.is_set():
            return
        line.receive()
    service, session = open_service(), line.session
    while not until.is_set():
        directive = line.receive()
        if line.session != session:
            session = line.session
            service.forget()
        if not line.live:
            service.mute()
        if directive is None:
            service.mind()
        else:
            line.respond(directive, service.answer(directive.instruction))
