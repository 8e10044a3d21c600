"""A device's end of the network: it joins, stays joined, and hands on each instruction once."""

import logging
import secrets
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..config.network import NetworkSettings
from ..errors import InputError
from . import protocol
from .protocol import Beat, Directive, Hello, Report, ToStation
from .sockets import credentials, dealer, frames, reachable

_TICK_S = 0.05
_KNOCK_S = 0.25
_AFRESH_S = 2.0  # ZeroMQ gives a connection up for good after a failed handshake.
_MOST_WAITING = 8
_log = logging.getLogger(__name__)


class Line:
    """One device's connection. A context manager, whose thread beats while the device works.

    Attributes:
        session: The open session's number, if any.
        turned_away: The station has refused it for now.
    """

    def __init__(self, network: NetworkSettings, number: int) -> None:
        self.endpoint = reachable(network)
        self._network, self._number = network, number
        self._keys = credentials(network, f"device-{number}")
        self.session: int | None = None
        self.turned_away = False
        self._terms: tuple[dict[str, str], str] | None = None
        self._next_session, self._sequence = secrets.randbits(26), 0
        self._waiting: deque[tuple[Directive, float]] = deque()
        self._beat_s = _KNOCK_S
        self._heard_at = self._sent_at = self._tried_at = self._came_at = 0.0
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._keep, name="line", daemon=True)

    def __enter__(self) -> Self:
        self._context, self._largest = zmq.Context(), protocol.SMALL_BYTES
        self._connect()
        self._thread.start()
        return self

    def __exit__(self, *_details: object) -> None:
        self._closing.set()
        self._thread.join()
        self._disconnect()
        self._context.term()

    def _connect(self) -> None:
        self._socket = dealer(self._context, self.endpoint, self._keys, self._largest)
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        address = f"inproc://events-{secrets.token_hex(8)}"
        self._events = self._socket.get_monitor_socket(events, address)
        self._socket.connect(self.endpoint)
        self._sent_at = time.monotonic()

    def _disconnect(self) -> None:
        self._socket.disable_monitor()
        self._events.close(0)
        self._socket.close()

    def offer(self, terms: dict[str, str], data: str, model_bytes: int) -> None:
        """Begin to ask for a session, now that the model's size is known."""
        with self._lock:
            self._terms, self._largest = (terms, data), protocol.SMALL_BYTES + model_bytes
            self._disconnect()
            self._connect()

    @property
    def live(self) -> bool:
        """Whether there is a session, and the station has been heard within the time-out."""
        silent_s = time.monotonic() - self._heard_at
        return self.session is not None and silent_s < self._network.timeout_s

    def _send(self, message: ToStation) -> None:
        self._tried_at = time.monotonic()
        with suppress(zmq.Again):
            self._socket.send(protocol.pack(message, ToStation))
            self._sent_at = self._tried_at

    def _speak(self, idle: bool) -> None:
        """Send what is due. Only an idle device asks for a session, as only it could answer."""
        now = time.monotonic()
        if self.session is not None:
            if now - self._tried_at > self._beat_s:
                self._send(Beat(self.session))
        elif now - self._tried_at > _KNOCK_S:
            if idle and self._terms is not None:
                timeout_s = self._network.timeout_s
                self._send(Hello(self._number, self._next_session, *self._terms, timeout_s))
            else:
                self._send(protocol.Loading(self._number))
            if self._tried_at - self._sent_at > _AFRESH_S:
                self._disconnect()
                self._connect()

    def _keep(self) -> None:
        while not self._closing.wait(_TICK_S):
            with self._lock:
                self._speak(idle=False)

    def _leave(self, reason: str) -> None:
        if self.session is not None:
            _log.info("Left the station: %s.", reason)
            self.session, self._next_session, self._tried_at = None, self._next_session + 1, 0.0
            self._waiting.clear()

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The station at {self.endpoint} refuses device {self._number}: {reason}."
        )

    def _take(self, frame: bytes) -> None:
        message = protocol.unpack(frame, protocol.ToDevice)
        if self.session is None and (version := protocol.other_version(frame)) is not None:
            raise self._refusal(
                f"it speaks protocol version {version}, and this device {protocol.VERSION}"
            )
        if getattr(message, "session", None) != self._next_session:
            return
        if self.session is None and isinstance(message, protocol.Refusal):
            if message.final:
                raise self._refusal(message.reason)
            self.turned_away = True
        elif self.session is None and isinstance(message, protocol.Welcome):
            _log.info("Joined the station at %s.", self.endpoint)
            self.session, self._sequence, self.turned_away = message.session, 0, False
            self._beat_s = max(message.timeout_s, 0.2) / protocol.BEATS
        elif isinstance(message, protocol.Dismissal):
            if self.session is None:  # Its Welcome never came.
                self._next_session += 1
            self._leave(message.reason)
        elif isinstance(message, Directive) and self.session is not None:
            if message.sequence <= self._sequence:
                return
            self._sequence = message.sequence
            self._waiting.append((message, time.monotonic()))
        self._heard_at = time.monotonic()

    def _listen(self) -> None:
        for _ in range(1000):
            if len(self._waiting) >= _MOST_WAITING or (parts := frames(self._socket, 1)) is None:
                break
            if parts:
                self._take(parts[0].bytes)
        while self._events.poll(0):
            if recv_monitor_message(self._events)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise self._refusal(
                    f"its folder of keys has no device-{self._number}.key like ours"
                )
            self._leave("the connection was lost")

    def receive(self) -> Directive | None:
        """Wait a moment for the next directive. One from a session that has ended never comes.

        Raises:
            InputError: The station refuses this device.
        """
        with self._lock:
            before = self.session
            if not self._waiting:
                self._socket.poll(round(1e3 * _TICK_S))
            self._listen()
            if self.session != before:  # The device must see that first, and mute.
                return None
            self._speak(idle=True)
            if not self._waiting:
                return None
            directive, self._came_at = self._waiting.popleft()
            return directive

    def respond(self, directive: Directive, report: Report) -> None:
        """Answer the directive that `receive` last returned."""
        with self._lock:
            busy_ms = int(1e3 * (time.monotonic() - self._came_at))
            self._send(protocol.Response(directive.session, directive.sequence, busy_ms, report))
