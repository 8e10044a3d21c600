"""The two ends' sockets, and their CURVE keys.

The station's folder holds server.key_secret and each device-K.key. That of device K holds
server.key and device-K.key_secret.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias

import zmq

from ...firmware_ris.endpoints import is_local
from ...firmware_ris.keys import public_key, secret_key
from ...firmware_ris.server import KEEP_ALIVE, authenticating, refuse_taken
from ..config.network import NetworkSettings
from ..errors import InputError, RunError

Socket: TypeAlias = "zmq.Socket[bytes]"
Options: TypeAlias = dict[int, int | bytes]


class TakenError(RunError):
    """Something listens on the endpoint already."""


def endpoint_of(network: NetworkSettings) -> str:
    """Return the endpoint, unless it would open the run to the network."""
    if network.endpoint is None:
        raise InputError(
            "network.endpoint is missing. Give the station's address, such as tcp://10.0.0.1:5600."
        )
    if network.keys is None and not is_local(network.endpoint):
        raise InputError(
            f"network.endpoint {network.endpoint} is not a loopback address, so it needs keys. Run "
            "`airfl ris keygen DIR --client device-K` for each device K, and set network.keys."
        )
    return network.endpoint


def reachable(network: NetworkSettings) -> str:
    """Return where to connect. A station that binds all its addresses is found on loopback."""
    return endpoint_of(network).replace("//*:", "//127.0.0.1:")


def _options(endpoint: str, largest_bytes: int) -> Options:
    return {
        zmq.LINGER: 0,
        zmq.MAXMSGSIZE: largest_bytes,
        zmq.RCVHWM: 8,  # With the size limit, this bounds what one peer can queue.
        zmq.SNDHWM: 64,
        zmq.SNDTIMEO: 0,
        zmq.RCVTIMEO: 0,
        zmq.IPV6: "[" in endpoint,
        **KEEP_ALIVE,
    }


def owners(network: NetworkSettings, devices: int) -> dict[str, int] | None:
    """Return the device that each public key belongs to; None without keys."""
    if network.keys is None:
        return None
    found: dict[str, int] = {}
    for number in range(devices):
        if (path := network.keys / f"device-{number}.key").exists():
            other = found.setdefault(public_key(path).decode(), number)
            if other != number:
                raise InputError(f"{path} is the key of device {other} too. Give each its own.")
    if not found:
        raise InputError(
            f"network.keys: {network.keys} holds no device's key, so none could connect. Make one "
            f"with `airfl ris keygen {network.keys} --client device-0`."
        )
    return found


@contextmanager
def bound(network: NetworkSettings, keys: list[str], largest_bytes: int) -> Iterator[Socket]:
    """Yield the station's socket, which admits these public keys and its own."""
    endpoint = endpoint_of(network)
    options = _options(endpoint, largest_bytes) | {zmq.ROUTER_MANDATORY: 1, zmq.LINGER: 200}
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        if network.keys is not None:
            secret = secret_key(network.keys / "server.key_secret")
            admitted = frozenset([zmq.curve_public(secret), *(key.encode() for key in keys)])
            stack.enter_context(authenticating(context, admitted))
            options |= {zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVER: 1}
        socket = stack.enter_context(context.socket(zmq.ROUTER))
        for option, value in options.items():
            socket.set(option, value)
        try:
            if endpoint.startswith("ipc://"):
                refuse_taken(Path(endpoint.removeprefix("ipc://")), "The station", TakenError)
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            kind = TakenError if error.errno == zmq.EADDRINUSE else RunError
            reason = zmq.strerror(error.errno or 0)
            raise kind(f"The station cannot listen on {endpoint}: {reason}.") from None
        yield socket


def credentials(network: NetworkSettings, name: str) -> Options:
    """Return the options with which the owner of `name`.key_secret connects."""
    if network.keys is None:
        return {}
    secret = secret_key(network.keys / f"{name}.key_secret")
    own = zmq.curve_public(secret)
    return {
        zmq.CURVE_SERVERKEY: own if name == "server" else public_key(network.keys / "server.key"),
        zmq.CURVE_PUBLICKEY: own,
        zmq.CURVE_SECRETKEY: secret,
    }


def dealer(context: "zmq.Context[Socket]", endpoint: str, keys: Options, largest: int) -> Socket:
    """Return a socket to connect to the station. It queues nothing while that is away."""
    socket = context.socket(zmq.DEALER)
    for option, value in (_options(endpoint, largest) | keys | {zmq.IMMEDIATE: 1}).items():
        socket.set(option, value)
    return socket


def frames(socket: Socket, count: int) -> list[zmq.Frame] | None:
    """Return the next message if it has `count` frames, [] if not, and None if none waits."""
    try:
        parts = [socket.recv(copy=False)]
    except zmq.Again:
        return None
    while parts[-1].more:
        parts[count:] = [socket.recv(copy=False)]
    return parts if len(parts) == count else []
