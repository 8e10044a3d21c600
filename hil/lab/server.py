"""A loopback server for one virtual radio, with a cable that can be pulled."""

import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase
from typing import Literal

from .bench import Bench, Site


class VirtualRadio:
    """What the virtual Pluto and USRP share. A subclass speaks its protocol in `converse`."""

    scheme = ""

    def __init__(self, bench: Bench, site: Site) -> None:
        self.bench, self.site = bench, site
        self.address = ""
        self._plugged = True
        self._connections: set[socket.socket] = set()

    @property
    def muted(self) -> bool:
        """Whether every transmit channel is at its lowest gain, with nothing left to send."""
        raise NotImplementedError

    def converse(self, source: BufferedIOBase, sink: socket.socket) -> None:
        """Answer one client until it leaves."""
        raise NotImplementedError

    def lose_samples(self, fault: Literal["overflow", "underflow"]) -> None:
        """Make the next receive or transmit buffer lose samples, and flag it as the radio does."""
        self.site.doomed.add(fault)

    def unplug(self) -> None:
        """Cut every connection and take no new one. The radio keeps its settings."""
        self._plugged = False
        for connection in list(self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def plug(self) -> None:
        """Take connections again."""
        self._plugged = True

    def _handle(self, connection: socket.socket) -> None:
        self._connections.add(connection)
        try:
            with suppress(OSError), connection.makefile("rb") as source:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self._plugged:
                    self.converse(source, connection)
        finally:
            self._connections.discard(connection)

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Listen on a free loopback port, and set `address`."""
        handle = self._handle

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                handle(self.request)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads = True
            self.address = f"{self.scheme}127.0.0.1:{server.server_address[1]}"
            threading.Thread(target=server.serve_forever, args=(0.03,), daemon=True).start()
            try:
                yield
            finally:
                server.shutdown()
                self.unplug()
