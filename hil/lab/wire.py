"""Messages between the UHD stand-in and a virtual USRP: a line of JSON, then raw samples."""

import json
import socket
from io import BufferedIOBase
from typing import Any

LARGEST_BUFFER = 2**22
"""The most samples that a client of the lab may move at once on one channel."""


def read_exactly(source: BufferedIOBase, size: int, limit: int) -> bytes:
    """Read `size` bytes, or give the connection up."""
    if not 0 <= size <= limit or len(data := source.read(size)) < size:
        raise ConnectionError(f"a message of {size} bytes is too long or was cut short")
    return data


def send_message(sink: socket.socket, value: Any, data: bytes = b"") -> None:
    """Send a JSON value and some bytes."""
    sink.sendall(json.dumps([value, len(data)]).encode() + b"\n" + data)


def receive_message(source: BufferedIOBase) -> tuple[Any, bytes]:
    """Return what `send_message` sent, or give the connection up."""
    try:
        value, size = json.loads(source.readline(2**14))
        return value, read_exactly(source, size, 64 * LARGEST_BUFFER)
    except (ValueError, TypeError, RecursionError):
        raise ConnectionError("the connection was closed") from None
