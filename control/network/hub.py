"""The station's end of the network: who has joined, and commands with bounded waits."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import zmq

from ..config.network import NetworkSettings
from ..errors import RunError
from . import protocol
from .protocol import Beat, Hello, Instruction, Presence, Refusal, Report, Response, ToDevice
from .sockets import Socket, bound, endpoint_of, frames, owners
from .terms import misfit
from .wire import WireError

_TICK_S = 0.05
_LONGEST_TICK_S = 0.25  # Any more is a stall of this process, which no device is blamed for.
_MOST_AT_ONCE = 1000  # Messages, so that a flood cannot hold the round up.
_GRACE_S = 1.0  # For the others, once the first device is back.
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Member:
    """One session of one device.

    Attributes:
        gone: Why the session ended.
        report: Its answer to the last instruction, once that is in.
        delay_s: The network's share of the time that this took.
        posted_at, answered_at: On the monotonic clock.
        description: What it has said of its radio.
        heard, told: When a message last came and went, on the hub's clock.
    """

    hello: Hello
    peer: bytes
    heard: float
    told: float
    gone: str | None = None
    sequence: int = 0
    report: Report | None = None
    delay_s: float = 0.0
    posted_at: float = 0.0
    answered_at: float = 0.0
    description: protocol.Description | None = None

    @property
    def number(self) -> int:
        """The device's number."""
        return self.hello.number


class Hub:
    """Keeps the sessions. Whichever thread waits on it does its work, under one lock.

    Args:
        terms: What each device must agree to.
        keys: The device that each public key belongs to.
        final: A device that does not fit is told to give up.
    """

    def __init__(
        self,
        socket: Socket,
        network: NetworkSettings,
        terms: Sequence[Mapping[str, str]],
        keys: Mapping[str, int] | None,
        final: bool,
    ) -> None:
        self._socket, self._network, self._terms = socket, network, terms
        self._keys, self._final = keys, final
        self._lock = threading.RLock()
        self._clock, self._ticked = 0.0, time.monotonic()
        self._members: dict[int, Member] = {}
        self._peers: dict[bytes, Member] = {}
        self._absences: dict[int, str] = {}
        self._refused: set[int] = set()
        self._loading: dict[int, float] = {}
        self._rivals: dict[int, tuple[bytes, float]] = {}

    def members(self) -> dict[int, Member]:
        """Return the sessions that are open, by device."""
        with self._lock:
            self.work()
            return dict(self._members)

    def absence(self, number: int) -> str:
        """Return why a device has no session."""
        if self._keys is not None and number not in self._keys.values():
            return f"{self._network.keys} holds no device-{number}.key"
        return self._absences.get(number, "it is not connected")

    def roll(self) -> tuple[Presence, ...]:
        """Return what is known of each device."""

        def presence(number: int) -> Presence:
            if (member := self._members.get(number)) is None:
                return Presence(False, self.absence(number))
            radio = member.description.radio if member.description else {}
            found = f"{radio.get('model')} at {radio.get('address')}" if radio else "joined"
            return Presence(True, f"{found}, {1e3 * member.delay_s:.0f} ms there and back")

        with self._lock:
            return tuple(map(presence, range(len(self._terms))))

    def gather(self, wait_s: float, everyone: bool) -> None:
        """Wait for the devices to join, for up to `wait_s` after the last that did.

        One that is loading its data is waited for as if it trained. Unless the wait is for
        `everyone`, the first to come ends it.
        """
        with self._lock:
            began = since = self._clock
            seen: set[int] = set()

            def settled() -> bool:
                nonlocal since
                if self._members.keys() - seen:
                    since = self._clock
                    seen.update(self._members)
                missing = set(range(len(self._terms))) - self._members.keys()
                if self._members and missing <= self._refused:
                    return True
                lately = self._clock - self._network.timeout_s
                loading = any(self._loading.get(number, lately) > lately for number in missing)
                patience_s = wait_s if everyone or not self._members else _GRACE_S
                if loading and (everyone or not self._members):
                    patience_s = max(patience_s, began - since + self._network.train_s)
                return self._clock - since > patience_s

            self._until(settled)

    def post(self, instructions: Mapping[Member, Instruction]) -> None:
        """Send instructions. Only the answer to a device's last one counts."""
        with self._lock:
            for member, instruction in instructions.items():
                member.sequence += 1
                member.report, member.posted_at = None, time.monotonic()
                session = member.hello.session
                try:
                    self._tell(member, protocol.Directive(session, member.sequence, instruction))
                except WireError as error:
                    name = type(instruction).__name__
                    raise RunError(f"The command {name} cannot be sent, as {error}.") from None

    def collect(self, members: Iterable[Member], wait_s: float, late: str) -> None:
        """Wait until each has answered or is gone. After `wait_s` the rest go, for being `late`."""
        with self._lock:
            awaited, deadline = list(members), self._tick() + wait_s

            def pending() -> list[Member]:
                return [one for one in awaited if one.report is None and not one.gone]

            self._until(lambda: not pending() or self._clock > deadline)
            for member in pending():
                self.dismiss(member, late)

    def dismiss(self, member: Member, reason: str) -> None:
        """End a session. A device that can hear this mutes, and joins afresh."""
        with self._lock:
            if not member.gone:
                member.gone = self._absences[member.number] = reason
                del self._members[member.number], self._peers[member.peer]
                self._send(member.peer, protocol.Dismissal(member.hello.session, reason))

    def _tick(self) -> float:
        now = time.monotonic()
        self._clock += min(now - self._ticked, _LONGEST_TICK_S)
        self._ticked = now
        return self._clock

    def _until(self, done: Callable[[], bool]) -> None:
        self.work()
        while not done():
            self._socket.poll(round(1e3 * _TICK_S))
            self.work()

    def work(self) -> None:
        """Take what has come, send the beats that are due, and give up on the silent."""
        with self._lock:
            now, timeout_s = self._tick(), self._network.timeout_s
            for _ in range(_MOST_AT_ONCE):
                if (parts := frames(self._socket, 2)) is None:
                    break
                if parts:
                    self._take(parts[0].bytes, parts[1])
            for member in list(self._members.values()):
                if now - member.heard > timeout_s:
                    self.dismiss(member, f"it was silent for network.timeout_s = {timeout_s:g} s")
                elif now - member.told > min(timeout_s, member.hello.timeout_s) / protocol.BEATS:
                    self._tell(member, Beat(member.hello.session))

    def _send(self, peer: bytes, message: ToDevice) -> bool:
        """Return False if the connection is gone, or its queue is full."""
        try:
            self._socket.send_multipart([peer, protocol.pack(message, ToDevice)])
        except zmq.ZMQError:
            return False
        return True

    def _tell(self, member: Member, message: ToDevice) -> None:
        member.told = self._clock
        if not (member.gone or self._send(member.peer, message)):
            self.dismiss(member, "its connection was lost")

    def _take(self, peer: bytes, frame: zmq.Frame) -> None:
        message, member = protocol.unpack(frame.bytes, protocol.ToStation), self._peers.get(peer)
        owner = None if self._keys is None else self._keys.get(str(frame.get("User-Id")), -1)
        if isinstance(message, Beat | Response):
            if member is None:
                self._send(peer, protocol.Dismissal(message.session, "the station has no session"))
            elif message.session == member.hello.session:
                member.heard = self._clock
                if isinstance(message, Response):
                    self._note(member, message)
        elif isinstance(message, Hello):
            self._greet(peer, message, owner)
        elif isinstance(message, protocol.Loading):
            if owner in (None, message.number) and 0 <= message.number < len(self._terms):
                self._loading[message.number] = self._clock
                self._refused.discard(message.number)
        elif isinstance(message, protocol.RollCall):
            if owner in (None, -1):  # That is the station's own key.
                self._send(peer, protocol.Roll(self.roll()))
        elif member is None and protocol.other_version(frame.bytes) is not None:
            self._send(peer, Refusal(0, "", final=True))  # Its header says which version is ours.

    def _note(self, member: Member, response: Response) -> None:
        if response.sequence == member.sequence and member.report is None:
            member.report, member.answered_at = response.report, time.monotonic()
            if isinstance(response.report, protocol.Description):
                member.description = response.report
            taken_s = member.answered_at - member.posted_at
            member.delay_s = max(taken_s - max(response.busy_ms, 0) / 1e3, 0.0)

    def _greet(self, peer: bytes, hello: Hello, owner: int | None) -> None:
        number, count = hello.number, len(self._terms)

        def refuse(reason: str, final: bool = self._final) -> None:
            self._send(peer, Refusal(hello.session, reason, final))

        if own := self._peers.get(peer):  # A repeat, or one from before the session.
            if hello == own.hello:
                self._tell(own, protocol.Welcome(hello.session, self._network.timeout_s))
            if hello.session <= own.hello.session or number != own.number:
                return None
            self.dismiss(own, "it began a new session")
        if not 0 <= number < count:
            return refuse(f"the station has scene.devices = {count}, so no device {number}")
        if owner not in (None, number):
            return refuse(f"its key is not that of device {number}")
        if holder := self._members.get(number):
            self._tell(holder, Beat(holder.hello.session))  # This finds a connection that is gone.
        if holder and not holder.gone:
            if self._rivals.get(number, (b"",))[0] != peer:
                self._rivals[number] = peer, self._clock
            alive = holder.heard > self._rivals[number][1] + self._network.timeout_s / 2
            return refuse(f"another process is device {number} already", alive)
        if reason := misfit(self._terms[number], hello.terms):
            if self._final and number not in self._refused:
                _log.warning("Device %d is refused: %s.", number, reason)
            self._absences[number] = f"it was refused, as {reason}"
            self._refused.add(number)
            return refuse(reason)
        member = self._members[number] = self._peers[peer] = Member(
            hello, peer, self._clock, self._clock
        )
        self._refused.discard(number)
        return self._tell(member, protocol.Welcome(hello.session, self._network.timeout_s))


@contextmanager
def open_hub(
    network: NetworkSettings,
    terms: Sequence[Mapping[str, str]],
    largest_bytes: int = protocol.SMALL_BYTES,
    final: bool = True,
) -> Iterator[Hub]:
    """Bind the endpoint, and keep the sessions alive while the station computes."""
    endpoint_of(network)
    keys, closing = owners(network, len(terms)), threading.Event()
    with bound(network, list(keys or ()), largest_bytes) as socket:
        hub = Hub(socket, network, terms, keys, final)

        def keep() -> None:
            while not closing.wait(_TICK_S):
                hub.work()

        thread = threading.Thread(target=keep, name="hub", daemon=True)
        thread.start()
        try:
            yield hub
        finally:
            closing.set()
            thread.join()
            for member in hub.members().values():
                hub.dismiss(member, "the station has finished")
