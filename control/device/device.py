"""Devices that answer the base station's commands."""

from collections.abc import Callable, Mapping

import numpy as np

from ...dsp.arrays import Bits, ComplexArray, RealArray
from ...dsp.sync.offsets import Clock
from ...hil.frontend import Burst
from ..learning.state import ModelState
from ..messages.commands import Answer, Command, Diverged, Done, Keep, Load, Send, Train
from .bursts import Modulator
from .update import Draft, Learner, Update


class Device:
    """One device.

    Args:
        transmit: Hands a burst to its own transmitter.
        learner: None for one that sends only pilots, as in a calibration.
        corrects: It may be asked to cancel its offsets.
    """

    def __init__(
        self,
        number: int,
        antennas: int,
        transmit: Callable[[Burst], None],
        learner: Learner | None = None,
        corrects: bool = True,
    ) -> None:
        self._number, self._antennas, self._transmit = number, antennas, transmit
        self.learner = learner
        if corrects:  # Nothing may compile once the transmitter is on.
            Clock(0, 0, 0, 1).precorrect(np.zeros((1, 1), np.complex64), 0)
        self._modulator = Modulator(number, antennas)
        self._draft: Draft | None = None
        self._loaded: ComplexArray = np.zeros((antennas, 0), np.complex64)

    @property
    def update(self) -> Update | None:
        """For scoring only: what it sends in this round."""
        return self._modulator.update

    def commit(self, command: Train, trained: ModelState | None, honest: RealArray) -> Answer:
        """Answer `Train`, once its learner has trained."""
        self._modulator, self._draft = Modulator(self._number, self._antennas), None
        if self.learner is None or trained is None:
            return Diverged()
        self._draft = self.learner.draft(command, trained, honest)
        return self.learner.nominate(self._draft) or self._quantise()

    def _quantise(self, mask: Bits | None = None) -> Answer:
        draft, self._draft = self._draft, None
        assert draft is not None, "it has not nominated"
        assert self.learner is not None
        support = None
        if mask is not None:
            support = np.flatnonzero(np.unpackbits(mask, count=len(draft.sent)))
        answer, update = self.learner.commit(draft, support)
        self._modulator = Modulator(self._number, self._antennas, update)
        return answer

    def obey(self, command: Keep | Load | Send) -> Answer:
        """Settle on an update, build a burst, or send the one that is built."""
        if isinstance(command, Keep):
            return self._quantise(command.mask)
        if not isinstance(command, Send):
            self._loaded = self._modulator.samples(command)
            return Done()
        samples = self._loaded[:, slice(*command.part or (None,))]
        if command.clock is None:
            self._transmit(Burst(command.at, np.asarray(samples, np.complex64)))
        else:
            self._transmit(Burst(*command.clock.precorrect(samples, command.at)))
        return Done()


class Fleet:
    """Devices in this process, to which commands pass in memory. It is the station's `Devices`."""

    def __init__(self, devices: list[Device]) -> None:
        self._devices = devices

    def ask(self, commands: Mapping[int, Command]) -> dict[int, Answer]:
        """See `Devices.ask`."""
        training = {n: one for n, one in commands.items() if isinstance(one, Train)}
        others = {n: one for n, one in commands.items() if not isinstance(one, Train)}
        answers = {n: self._devices[n].obey(one) for n, one in others.items()}
        return answers | self._train(training) if training else answers

    def knows_extensions(self, device: int) -> bool:
        """See `Devices.knows_extensions`."""
        return True

    def _train(self, commands: Mapping[int, Train]) -> dict[int, Answer]:
        """Train all before any commits, so that attackers can know the honest updates."""
        learners = {n: one for n in commands if (one := self._devices[n].learner) is not None}
        trained = {n: learner.train(commands[n]) for n, learner in learners.items()}
        attackers = {n for n, learner in learners.items() if learner.attacks(commands[n].round)}
        honest = [
            state.change_from(commands[n].model)
            for n, state in trained.items()
            if attackers and n not in attackers and state is not None
        ]
        return {
            n: self._devices[n].commit(
                command,
                trained.get(n),
                np.reshape(honest * (n in attackers), (-1, len(command.model.weights))),
            )
            for n, command in commands.items()
        }
