"""Devices that answer the base station's commands."""

from collections.abc import Callable, Mapping

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.sync import Clock
from ...hil.frontend import Burst
from ..learning.state import ModelState
from ..messages.commands import Answer, Command, Diverged, Done, Load, Send, Train
from .bursts import Modulator
from .update import Learner, Update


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
        self._loaded: ComplexArray = np.zeros((antennas, 0), np.complex64)

    @property
    def update(self) -> Update | None:
        """For scoring only: what it sends in this round."""
        return self._modulator.update

    def commit(self, command: Train, trained: ModelState | None, honest: RealArray) -> Answer:
        """Answer `Train`, once its learner has trained."""
        answer: Answer = Diverged()
        update = None
        if self.learner is not None and trained is not None:
            answer, update = self.learner.commit(command, trained, honest)
        self._modulator = Modulator(self._number, self._antennas, update)
        return answer

    def obey(self, command: Load | Send) -> Answer:
        """Build a burst, or send the one that is built."""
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
