"""Devices on their own computers, as the station's `Devices` and the far half of its radio."""

import math
import time
from collections import Counter, deque
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from ....dsp.arrays import RealArray
from ....dsp.waveform.payload import Codec
from ....hil.frontend import Burst, Capture, LateError, Rig, StreamError
from ....hil.parts import RigPart
from ...config import Config
from ...errors import RunError
from ...messages.commands import (
    Answer,
    Command,
    Diverged,
    Done,
    Keep,
    Nominated,
    Ready,
    Send,
    Train,
)
from ...messages.findings import Code, RoundLog
from ...network import protocol
from ...network.hub import Hub, Member
from ...network.protocol import Earliest, Fault, Instruction, Late, Revealed, Transmit
from ...network.terms import EXTENSIONS
from ...network.wire import to_bytes
from ..link.retry import DepartureError

_ANSWER_TIMEOUTS = 6  # A device that still beats gets so many time-outs for a radio's work.
_LONGEST_DELAY_S = 1.0  # The most that is allowed for the network, or for a device's stream.
_QUICK_MARK_S, _MARKS = 0.1, 3
_MOST_LATE = 8  # The lead doubles each time.
_MOST_EXAMPLES, _SCALES = 2**40, (1e-60, 1e60)

Kind = TypeVar("Kind")


def _believable(ready: Ready, buffers: RealArray) -> bool:
    sound = 1 <= ready.size <= _MOST_EXAMPLES and _SCALES[0] <= ready.scale <= _SCALES[1]
    return sound and ready.buffers.shape == buffers.shape


def _named(numbers: Collection[int]) -> str:
    return f"Device{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}"


class RemoteRig:
    """The station's own radio, and the sessions of the devices that take part in one round.

    A device that joins afresh has forgotten its update, so it waits for the next round.
    """

    def __init__(self, hub: Hub, radio: RigPart, config: Config) -> None:
        self._hub, self._radio, self._config = hub, radio, config
        self._rate_hz, self._lockstep = config.radios.sample_rate_hz, config.radios.lockstep
        self._playing: dict[int, Member] = {}
        self._running: set[int] = set()
        self._loaded: dict[int, bytes] = {}
        self._sends: dict[int, Send] = {}
        self._ahead: dict[int, float] = {}  # Of each device's stream over the receiver's.
        self._delays: deque[float] = deque(maxlen=16)
        self._late: Counter[int] = Counter()  # How often in a row.
        self._skew_s, self._first = 0.0, True
        self._log = RoundLog()
        self._buffers: RealArray = np.zeros(0)  # Those of the model that the round starts from.
        self.change_gain = radio.change_gain

    @property
    def rig(self) -> Rig:
        """See `FrontEnd.rig`. The devices' counts are as far off as `Mark` took to reach them."""
        told = (one.description for one in self._playing.values() if one.description)
        theirs = max((one.uncertainty for one in told), default=0)
        doubt = min(theirs, _LONGEST_DELAY_S * self._rate_hz) + self._skew_s * self._rate_hz
        uncertainty = self._radio.rig.uncertainty + max(math.ceil(doubt), 0)
        return Rig(self._config.scene.devices, uncertainty, aligned=False)

    def assemble(self, log: RoundLog) -> dict[int, Member]:
        """Begin a round with the devices that are there, and the log for their troubles."""
        hub, network = self._hub, self._config.network
        if self._first or not hub.members():
            hub.gather(network.join_s, everyone=self._first)
        self._playing, self._log, self._first = hub.members(), log, False
        reasons: dict[str, list[int]] = {}
        for number in {*range(self._config.scene.devices)} - self._playing.keys():
            reasons.setdefault(hub.absence(number), []).append(number)
        if not self._playing:
            causes = " ".join(f"{_named(numbers)}: {why}." for why, numbers in reasons.items())
            raise RunError(
                f"No device joined {network.endpoint} within network.join_s = {network.join_s:g} "
                f"s. {causes} Start each with `airfl device FILE.toml --number K`."
            )
        for why, numbers in reasons.items():
            self._missed(numbers, why)
        return dict(self._playing)

    def _missed(self, numbers: Collection[int], why: str) -> None:
        self._log.note(Code.ABSENT(devices=_named(numbers), why=why.rstrip(".")))

    def _post(self, instructions: Mapping[int, Instruction]) -> None:
        self._hub.post({self._playing[k]: one for k, one in instructions.items()})

    def _collect(self, numbers: Collection[int], *kinds: type[Kind]) -> dict[int, Kind]:
        """Return the answers of these kinds. Any other but a `Fault` ends its device's session."""
        network, members = self._config.network, [self._playing[k] for k in numbers]
        if {Ready, Revealed} & {*kinds}:
            wait_s, wait = network.train_s, f"network.train_s = {network.train_s:g} s"
        else:
            wait_s = _ANSWER_TIMEOUTS * network.timeout_s
            wait = f"{_ANSWER_TIMEOUTS} times network.timeout_s = {network.timeout_s:g} s"
        self._hub.collect(members, wait_s, f"it did not answer within {wait}")
        answers = {}
        for member in members:
            if isinstance(report := member.report, kinds):
                answers[member.number] = report
                continue
            self._running.discard(member.number)
            if not isinstance(report, Fault):
                self._hub.dismiss(member, "its answer was not one to the command")
        return answers

    def _ask(self, instructions: Mapping[int, Instruction], *kinds: type[Kind]) -> dict[int, Kind]:
        self._post(instructions)
        return self._collect(instructions, *kinds)

    def _why_not(self, number: int) -> str:
        member = self._playing[number]
        fault = member.report.reason if isinstance(member.report, Fault) else "it is muted"
        return member.gone or fault.rstrip(".")

    def _require(self, numbers: Collection[int], good: Collection[int]) -> None:
        """Raise unless all of these devices are among the good."""
        if not (failed := sorted({*numbers} - {*good})):
            return
        if gone := [k for k in failed if self._playing[k].gone]:
            why = self._why_not(gone[0])
            self._playing = {k: one for k, one in self._playing.items() if k not in gone}
            self._running -= {*gone}
            raise DepartureError(f"{_named(gone)} left the round: {why}")
        error = StreamError(f"{_named(failed[:1])}: {self._why_not(failed[0])}")
        faults = {k: one for k in failed if isinstance(one := self._playing[k].report, Fault)}
        vars(error)["streams"] = [k for k, fault in faults.items() if fault.own]
        raise error

    def _train(self, commands: Mapping[int, Train | Keep]) -> dict[int, Answer]:
        for command in commands.values():
            self._buffers = command.model.buffers if isinstance(command, Train) else self._buffers
        answers: dict[int, Answer] = self._ask(commands, Ready, Nominated, Diverged)
        for k, answer in list(answers.items()):
            if isinstance(answer, Ready) and not _believable(answer, self._buffers):
                self._hub.dismiss(self._playing[k], "its declarations were out of range")
                del answers[k]
        for k in sorted(commands.keys() - answers.keys()):
            self._missed([k], self._why_not(k))
        ready = (k for k, answer in answers.items() if not isinstance(answer, Diverged))
        self._playing = {k: self._playing[k] for k in ready}
        return answers

    def ask(self, commands: Mapping[int, Command]) -> dict[int, Answer]:
        """See `Devices.ask`. A `Send` goes out with the next capture."""
        if training := {k: one for k, one in commands.items() if isinstance(one, Train | Keep)}:
            return self._train(training)
        self._require(commands, self._running)
        self._sends = {k: one for k, one in commands.items() if isinstance(one, Send)}
        loads = {k: to_bytes(one, Command) for k, one in commands.items() if k not in self._sends}
        if new := {k: commands[k] for k, load in loads.items() if self._loaded.get(k) != load}:
            self._require(new, self._locate(new))
            self._loaded |= loads
        return dict.fromkeys(commands, Done())

    def knows_extensions(self, device: int) -> bool:
        """See `Devices.knows_extensions`."""
        return device in self._playing and EXTENSIONS in self._playing[device].hello.terms.items()

    def _locate(self, instructions: Mapping[int, Instruction]) -> Collection[int]:
        """Note where the streams are of the devices that answer, and return those devices."""
        answers = self._ask(instructions, Earliest)
        own, now = self._radio.now(), time.monotonic()
        for k, answer in answers.items():
            since_s = 0.0 if self._lockstep else now - self._playing[k].answered_at
            self._ahead[k] = answer.index + since_s * self._rate_hz - own
        if answers and not self._lockstep:
            self._delays.append(max(self._playing[k].delay_s for k in answers))
        return answers

    def _mark(self) -> None:
        """Count every stream from 0, and let the receiver's own bound how long that took."""
        if self._lockstep:  # No stream can settle unless all do.
            self._post(dict.fromkeys(self._running, protocol.Mark()))
            self._radio.mark()
            self._collect(list(self._running), Done)
        for _ in range(_MARKS):
            self._radio.mark()
            self._ask(dict.fromkeys(self._running, protocol.Mark()), Done)
            taken_s = self._radio.now() / self._rate_hz - self._config.radios.lead_s
            self._skew_s = 0.0 if self._lockstep else min(taken_s, _LONGEST_DELAY_S)
            if self._skew_s < _QUICK_MARK_S + self._radio.rig.uncertainty / self._rate_hz:
                return

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """See `FrontEnd.start`. The receiver comes last, as it has no queue to wait in."""
        self.stop()
        if not self._playing:
            raise StreamError("every device has left the round")
        self._running = set(self._playing)
        new = [k for k, one in self._playing.items() if one.description is None]
        self._ask(dict.fromkeys(new, protocol.Describe()), protocol.Description)
        self._ask(dict.fromkeys(self._running, protocol.Unmute()), Done)
        self._radio.unmute()
        self._mark()
        for k in sorted(self._playing.keys() - self._running):
            self._log.note(Code.NOT_STARTED(k, why=self._why_not(k)))
        self._playing = {k: one for k, one in self._playing.items() if not one.gone}
        self._running &= self._playing.keys()
        return frozenset(self._running)

    def now(self) -> int:
        """See `FrontEnd.now`. A report took some time to come, and a `Send` takes the rest."""
        own = self._radio.now()
        if self._sends or not self._ahead:  # Then only the capture is left to plan.
            return own
        delay_s = float(np.quantile(self._delays, 0.75)) if self._delays else 0.0
        most = self.rig.uncertainty + _LONGEST_DELAY_S * self._rate_hz
        lead = min(max(self._ahead.values()) + delay_s * self._rate_hz, most)
        return own + max(math.ceil(lead), 0)

    def capture(self, start: int, count: int) -> Capture:
        """Have the bursts sent, and return the capture only if each device vouches for its own."""
        sends, self._sends = self._sends, {}
        self._radio.claim({}, start, count)
        waiting, handed = dict(sends), {}
        kinds = (one.description for one in self._playing.values() if one.description)
        if self._lockstep and any(one.radio.get("kind") != "pluto" for one in kinds):
            # The virtual lab's clock waits for a stream, but not for a burst with a timestamp.
            waiting, handed = {}, self._ask(sends, Done, Late)
            self._require(sends, handed)
        asked = list(self._running if self._lockstep else sends)
        self._post({k: Transmit(waiting.get(k), start, count) for k in asked})
        capture = self._radio.complete()
        answers = self._collect(asked, Done, Late)
        self._require(sends, answers)
        late = [k for k, answer in (answers | handed).items() if isinstance(answer, Late)]
        self._late = Counter({k: self._late[k] + 1 for k in late})
        if hopeless := [k for k in late if self._late[k] == _MOST_LATE]:
            for k in hopeless:
                self._hub.dismiss(self._playing[k], f"it was late {_MOST_LATE} times in a row")
            self._require(hopeless, ())
        if late:
            raise LateError(f"{_named(late)} had the command too late. Raise radios.lead_s.")
        return capture

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """See `FrontEnd.exchange`. Samples never go by wire, so it can only listen."""
        assert not bursts
        return self.capture(start, count)

    def stop(self) -> None:
        """See `FrontEnd.stop`. A device that does not answer mutes by itself."""
        running, self._running = list(self._running), set()
        self._loaded, self._sends, self._ahead = {}, {}, {}
        self._post(dict.fromkeys(running, protocol.Mute()))
        self._radio.stop()
        self._collect(running, Done)

    def reveal(self, numbers: Collection[int], codec: Codec) -> list[Revealed] | None:
        """For scoring only: return these devices' updates, or None if one is not to be had."""
        there = [k for k in numbers if k in self._playing]
        shapes = (codec.symbol_count,), (codec.level_count,), (codec.size,)
        sent = {
            k: one
            for k, one in self._ask(dict.fromkeys(there, protocol.Reveal()), Revealed).items()
            if (one.symbols.shape, one.levels.shape, one.exact.shape) == shapes
        }
        if missing := {*numbers} - sent.keys():
            self._log.note(Code.NOT_REVEALED(devices=_named(missing)))
            return None
        return [sent[k] for k in numbers]

    def describe(self) -> dict[str, Any]:
        """See `FrontEnd.describe`. The devices' radios are as they describe themselves."""
        own = self._radio.describe()
        theirs = [
            {**one.description.radio, "serves": [f"radios.devices[{k}]"]}
            for k, one in sorted(self._playing.items())
            if one.description
        ]
        delay_s = max(self._delays, default=None)
        return {**own, "radios": [*theirs, *own.get("radios", ())], "network_delay_s": delay_s}
