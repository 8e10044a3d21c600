"""OpenRIS tiles, through the TCP server that runs on their own Raspberry Pi."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import PanelFaultError, RisInputError
from ..panel import Codes, Panel
from .base import closed_on_failure

_PORT = 13591
_SIDE = 16
_MAX_TILES = 3  # The server has pins for three, and a higher number ends it.
_KEEPALIVE = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 5}


class OpenRisDriver:
    """Sets both polarisations of each element alike, one 16 x 16 tile after another.

    Tiles count from 1 at the top left. They cannot be read back, so the connection stands in for
    them: while it lasts, the server that latched the pattern has not restarted.

    Args:
        address: The server, as `HOST` or `HOST:PORT`.
        timeout_s: The wait for the connection, and for each tile's reply.
    """

    name = "openris"

    def __init__(self, panel: Panel, address: str, timeout_s: float = 0.7) -> None:
        if panel.states is None or panel.states.size != 2:
            raise RisInputError("An OpenRIS element has two states: give bits = 1, or two states.")
        if panel.rows % _SIDE or panel.columns % _SIDE or panel.elements > _MAX_TILES * _SIDE**2:
            raise RisInputError(
                f"OpenRIS has 1 to {_MAX_TILES} tiles of 16 x 16 elements, "
                f"which do not make {panel.rows} x {panel.columns}."
            )
        found = re.fullmatch(r"(?:tcp://)?([\w-]{1,63}(?:\.[\w-]{1,63})*)(?::(\d{1,5}))?", address)
        if found is None or not 0 < int(found[2] or _PORT) < 65536:
            raise RisInputError(f"{address!r} is not an OpenRIS address. Write HOST or HOST:PORT.")
        self.panel = panel
        self._address = (found[1], int(found[2] or _PORT))
        self._name = "The OpenRIS server at {}:{}".format(*self._address)
        self._timeout_s = timeout_s
        self._socket: socket.socket | None = None
        order = np.array(panel.wiring or range(panel.elements))
        tiles = order.reshape(-1, _SIDE, panel.columns // _SIDE, _SIDE).swapaxes(1, 2)
        # A message runs up each column in turn, from the bottom left.
        self._tiles = np.rot90(tiles.reshape(-1, _SIDE, _SIDE), -1, axes=(1, 2)).repeat(2, axis=2)

    def write(self, pattern: Codes) -> None:
        with self._connection() as connection:
            for number, bits in enumerate(pattern[self._tiles].tolist(), start=1):
                rows = ";".join(" ".join(map(str, row)) for row in bits)
                # The server takes a message only if one read brings all of its 1025 bytes.
                connection.sendall(f"{number:02d}{rows}".encode())
                reply = connection.recv(1)
                if reply != b"a":
                    did = "refused" if reply else "hung up before it confirmed"
                    raise PanelFaultError(f"{self._name} {did} the pattern of tile {number}.")

    def read(self) -> None:
        with self._connection():
            return

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    @contextmanager
    def _connection(self) -> Iterator[socket.socket]:
        advice = "It serves one connection at a time."
        with closed_on_failure(self, f"{self._name} does not answer", advice):
            connection = self._socket or self._connect()
            connection.setblocking(False)
            try:
                connection.recv(1)
            except BlockingIOError:
                connection.settimeout(self._timeout_s)
            else:
                raise PanelFaultError(f"{self._name} hung up, so its tiles' state is unknown.")
            yield connection

    def _connect(self) -> socket.socket:
        connection = self._socket = socket.create_connection(self._address, self._timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        return connection
