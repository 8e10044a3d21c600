"""One request and its reply over ZeroMQ, with time-outs and bounded retries."""

import math
import time
from os import PathLike
from typing import NamedTuple

import zmq

from .endpoints import checked_endpoint
from .errors import RisError, RisInputError
from .keys import public_key, secret_key
from .panel import whole_number
from .protocol import MAGIC, MAX_MESSAGE_BYTES, REPLY, REQUEST, VERSION, Status, random_id

_SLOWEST_BYTES_PER_S = 1e6
_MAX_TIMEOUT_S = 3600


class Reply(NamedTuple):
    status: int
    boot: int
    sequence: int
    time: float
    body: bytes


class Requester:
    """Numbers each request, repeats it unchanged, and accepts only the reply with its number."""

    def __init__(
        self,
        endpoint: str,
        timeout_s: float,
        retries: int,
        server_key: str | PathLike[str] | None,
        client_key: str | PathLike[str] | None,
    ) -> None:
        self._address = checked_endpoint(endpoint)
        self.endpoint = endpoint
        if not 0 < timeout_s <= _MAX_TIMEOUT_S:
            raise RisInputError(
                f"The time-out must be above 0 and at most {_MAX_TIMEOUT_S} s, not {timeout_s}."
            )
        self._timeout_s = timeout_s
        self._retries = whole_number("retries", retries, 0, 1000)
        self._curve: dict[int, bytes] = {}
        if server_key is not None and client_key is not None:
            secret = secret_key(client_key)
            self._curve = {
                zmq.CURVE_SERVERKEY: public_key(server_key),
                zmq.CURVE_PUBLICKEY: zmq.curve_public(secret),
                zmq.CURVE_SECRETKEY: secret,
            }
        elif server_key is not None or client_key is not None:
            raise RisInputError(
                "CURVE needs both the server's .key file and the client's .key_secret file."
            )
        self._client = random_id()
        self._request = 0
        self._socket: zmq.Socket[bytes] | None = None
        self._wait_ms = -1

    def _open(self) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.SNDTIMEO: 0,
            zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES,
            # The same name after each reconnection, so that the hold outlives a network blip.
            zmq.ROUTING_ID: b"airfl-%x" % self._client,
            zmq.RCVHWM: 0,  # A full queue of probes would stop the answers to heartbeats.
            zmq.HEARTBEAT_IVL: 1_000,
            zmq.HEARTBEAT_TIMEOUT: 10_000,
            # Ends the hold even if a forked process keeps this connection open after ours dies.
            zmq.HEARTBEAT_TTL: 10_000,
            zmq.IPV6: "[" in self._address,
            **self._curve,
        }
        try:
            for option, value in options.items():
                socket.set(option, value)
            socket.connect(self._address)
        except zmq.ZMQError as error:
            socket.close()
            raise RisInputError(f"{self.endpoint} is not a usable RIS endpoint: {error}.") from None
        self._socket, self._wait_ms = socket, -1
        return socket

    def close(self) -> None:
        """Disconnect, and drop whatever was not delivered so that it cannot apply later."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def ask(
        self,
        command: int,
        ticket: int = 0,
        body: bytes = b"",
        argument: int = 0,
        settle_s: float = 0.0,
        patient: bool = True,
    ) -> Reply:
        """Return the controller's reply, or raise `RisError` once the retries have run out."""
        socket = self._socket or self._open()
        self._request += 1
        message = REQUEST.pack(MAGIC, command, argument, self._client, self._request, ticket) + body
        wait_s = self._timeout_s + settle_s + 2 * len(body) / _SLOWEST_BYTES_PER_S
        attempts = 1 + self._retries * patient
        for _ in range(attempts):
            try:
                socket.send(message)
            except zmq.Again:
                # ZeroMQ gives up on a connection for good after a failed handshake.
                self.close()
                socket = self._open()
                socket.send(message)
            if reply := self._receive(socket, wait_s):
                return reply
        self.close()
        keys = "that it admits this key" if self._curve else "whether it needs keys"
        raise RisError(
            f"The RIS controller at {self.endpoint} did not answer in {attempts * wait_s:.2g} s. "
            f"Check that `airfl ris serve` is running there, and {keys}."
        )

    def _receive(self, socket: "zmq.Socket[bytes]", wait_s: float) -> Reply | None:
        deadline = time.monotonic() + wait_s
        while wait_s > 0:
            if (wait_ms := math.ceil(1000 * wait_s)) != self._wait_ms:
                socket.set(zmq.RCVTIMEO, wait_ms)
                self._wait_ms = wait_ms
            try:
                data = socket.recv()
            except zmq.Again:
                return None
            if len(data) >= REPLY.size and data.startswith(MAGIC[:3]):
                magic, status, request, boot, sequence, when = REPLY.unpack_from(data)
                if magic != MAGIC or status == Status.BAD_VERSION:
                    raise RisError(
                        f"The RIS controller at {self.endpoint} speaks protocol version "
                        f"{magic[3]}, and this client version {VERSION}. Upgrade the older one."
                    )
                if request == self._request:
                    return Reply(status, boot, sequence, when, data[REPLY.size :])
            wait_s = deadline - time.monotonic()
        return None
