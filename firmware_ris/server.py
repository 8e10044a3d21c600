"""The controller on a ZeroMQ socket."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import zmq

from .controller import Controller
from .drivers.base import Driver
from .endpoints import checked_endpoint, is_local
from .errors import RisError, RisInputError
from .keys import ServerKeys
from .protocol import MAX_MESSAGE_BYTES, PROBE

log = logging.getLogger(__name__)

FREE_LOOPBACK_PORT = "tcp://127.0.0.1:*"
_MAX_FRAMES = 8
# Plain ints, as combining pyzmq's flags costs more than sending a frame.
_NOW = int(zmq.DONTWAIT)
_MORE_NOW = int(zmq.SNDMORE | zmq.DONTWAIT)
KEEP_ALIVE: dict[int, int] = {
    # TCP finds a client whose machine has vanished. ZeroMQ's own heartbeat would too, but libzmq
    # can abort when it meets a full receive queue (zeromq/libzmq#3937).
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.TCP_KEEPALIVE_CNT: 5,
    zmq.TCP_MAXRT: 10_000,
}
_OPTIONS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES,
    zmq.RCVHWM: 4,  # With the size limit, this bounds what one peer can queue.
    zmq.SNDHWM: 16,
    zmq.RCVTIMEO: 50,
    zmq.ROUTER_MANDATORY: 1,  # Sending to a peer that has gone fails, which is how a hold ends.
    zmq.ROUTER_HANDOVER: 1,
    **KEEP_ALIVE,
}


def checked_bind(endpoint: str, *, secured: bool, insecure: bool) -> str:
    """Return the endpoint to bind, unless it would open the panel to the network by accident."""
    checked = checked_endpoint(endpoint, binding=True)
    if not (is_local(checked) or secured or insecure):
        raise RisInputError(
            f"{endpoint} is not a loopback address, so anyone on the network could change the "
            "panel. Make keys with `airfl ris keygen DIR` and pass --keys DIR, or pass --insecure."
        )
    if checked.startswith("ipc://"):
        refuse_taken(Path(checked.removeprefix("ipc://")), "The controller")
    return checked


def refuse_taken(path: Path, who: str, fault: type[Exception] = RisError) -> None:
    """Keep ZeroMQ from deleting a file, or another server's socket, to make its own."""
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as trial:
            trial.settimeout(1)
            if trial.connect_ex(str(path)) == 0:
                raise fault(f"{who} cannot listen on ipc://{path}: it is in use.")
    elif path.exists():
        raise RisInputError(f"{path} exists and is not a socket. Choose another path.")


class _Admitted:
    """Answers pyzmq's authenticator."""

    def __init__(self, clients: frozenset[bytes]) -> None:
        self._clients = clients

    def callback(self, _domain: str, key: bytes) -> bool:
        return key in self._clients


@contextmanager
def authenticating(
    context: "zmq.Context[zmq.Socket[bytes]]", clients: frozenset[bytes]
) -> Iterator[None]:
    """Admit only these public keys to the context's CURVE servers. Each is its owner's User-Id."""
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(context)
    authenticator.configure_curve_callback("*", _Admitted(clients))
    authenticator.start()
    try:
        yield
    finally:
        authenticator.stop()


class Server:
    """A bound controller. It answers while `serve` runs, and never closes the driver."""

    def __init__(
        self,
        driver: Driver,
        endpoint: str = FREE_LOOPBACK_PORT,
        *,
        keys: ServerKeys | None = None,
        insecure: bool = False,
    ) -> None:
        endpoint = checked_bind(endpoint, secured=keys is not None, insecure=insecure)
        self._stopping = False
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            if keys is not None:
                stack.enter_context(authenticating(context, keys.clients))
            self._socket = stack.enter_context(context.socket(zmq.ROUTER))
            for option, value in _OPTIONS.items():
                self._socket.set(option, value)
            self._socket.set(zmq.IPV6, "[" in endpoint)
            if keys is not None:
                self._socket.set(zmq.CURVE_SECRETKEY, keys.secret)
                self._socket.set(zmq.CURVE_SERVER, 1)
            try:
                self._socket.bind(endpoint)
            except zmq.ZMQError as error:
                reason = zmq.strerror(error.errno or 0)
                raise RisError(f"The controller cannot listen on {endpoint}: {reason}.") from None
            self.endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)
            self._controller = Controller(driver, self._connected)
            stack.callback(self._controller.stop_playing)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_details: object) -> None:
        self._resources.close()

    def _connected(self, peer: bytes) -> bool:
        try:
            self._socket.send_multipart([peer, *PROBE], _NOW)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH
        return True

    def serve(self) -> None:
        """Answer requests until `stop` is called."""
        receive, send = self._socket.recv, self._socket.send
        handle = self._controller.handle
        while not self._stopping:
            try:
                envelope = [receive()]
            except zmq.Again:
                continue
            frame = receive(copy=False)
            while frame.more:
                if len(envelope) <= _MAX_FRAMES:
                    envelope.append(frame.bytes)
                frame = receive(copy=False)
            if len(envelope) > _MAX_FRAMES:
                continue
            reply = handle(frame.bytes, envelope[0])
            try:
                for part in envelope:
                    send(part, _MORE_NOW)
                send(reply, _NOW)
            except zmq.ZMQError:
                log.debug("a reply was dropped, as its client has gone or does not read")

    def stop(self) -> None:
        """Make `serve` return after the request in hand. Any thread or signal handler may call."""
        self._stopping = True


@contextmanager
def threaded_controller(driver: Driver, endpoint: str = FREE_LOOPBACK_PORT) -> Iterator[str]:
    """Run a controller around `driver` in a thread of this process, and yield its endpoint."""
    with Server(driver, endpoint) as server:
        thread = threading.Thread(target=server.serve, name="ris-controller", daemon=True)
        thread.start()
        try:
            yield server.endpoint
        finally:
            server.stop()
            thread.join()
