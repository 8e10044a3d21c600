"""ZeroMQ endpoints, checked before a socket sees them."""

import ipaddress
import re

from .errors import RisInputError

_TCP = re.compile(
    r"tcp://(?P<host>\*|\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_][A-Za-z0-9_.-]*):(?P<port>\*|[0-9]{1,5})"
)
_MAX_IPC_PATH = 100


def checked_endpoint(endpoint: str, *, binding: bool = False, kind: str = "RIS") -> str:
    """Return the endpoint as ZeroMQ wants it. Only one that is bound may have wildcards."""
    one = "an RIS" if kind == "RIS" else f"a {kind}"
    if not isinstance(endpoint, str):
        raise RisInputError(f"An RIS endpoint is text such as tcp://HOST:PORT, not {endpoint!r}.")
    endpoint = endpoint.strip()
    if endpoint.startswith("ipc://") and 0 < len(endpoint[6:].encode()) <= _MAX_IPC_PATH:
        return endpoint
    found = _TCP.fullmatch(endpoint)
    if found is None:
        hint = f"tcp://{endpoint}" if _TCP.fullmatch(f"tcp://{endpoint}") else "tcp://HOST:PORT"
        raise RisInputError(f"{endpoint!r} is not {one} endpoint. Write it as {hint}.")
    host, port = found["host"], 0 if found["port"] == "*" else int(found["port"])
    if port > 65535 or (port == 0 and not binding):
        raise RisInputError(f"The {kind} endpoint {endpoint} needs a port from 1 to 65535.")
    if host == "*" and not binding:
        raise RisInputError(f"The RIS endpoint {endpoint} needs the controller's address, not *.")
    return f"tcp://{'127.0.0.1' if host.lower() == 'localhost' else host}:{port or '*'}"


def is_local(endpoint: str) -> bool:
    """Tell whether only this machine can reach a checked endpoint. No name is looked up."""
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
