"""The live page's server. It only reads, only on loopback, and only when a browser asks."""

import errno
import json
import re
import secrets
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from ..errors import InputError
from ..traces.locks import life_of
from .screen import panels
from .status import status_of
from .templating import TEMPLATES, render
from .watched import WatchedRun

USUAL_PORT = 8470
_LOOPBACK = "127.0.0.1"
# Another site can have its own name point here, but the browser then sends that name. Any port is
# taken, as an SSH tunnel may change it.
_OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
        "style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class PageServer(socketserver.ThreadingTCPServer):
    """Serves one run's page until `shutdown`.

    Args:
        port: None for the usual one, or a free one if that is taken.

    Raises:
        InputError: The port cannot be used.
    """

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # There it would let two servers share a port.

    def __init__(self, folder: Path, port: int | None = None) -> None:
        self.name = folder.resolve().name
        self._run, self._lock = WatchedRun(folder), threading.Lock()
        self._instance, self._any_port = secrets.token_hex(4), port is None
        try:
            super().__init__((_LOOPBACK, USUAL_PORT if port is None else port), _Handler)
        except OSError as error:
            taken = error.errno == errno.EADDRINUSE
            cause = "is taken" if taken else f"cannot be used ({error.strerror})"
            raise InputError(f"Port {port} {cause}. Choose another, or omit --port.") from None

    def server_bind(self) -> None:
        try:
            super().server_bind()
        except OSError:
            if not self._any_port:
                raise
            self.server_address = _LOOPBACK, 0
            super().server_bind()

    @property
    def url(self) -> str:
        """Where the page is."""
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"

    def view(self, wanted: int | None, seen: str) -> dict[str, Any]:
        """Return the run's status, and the panels of the nearest round unless they were `seen`."""
        with self._lock:
            run, life = self._run, life_of(self._run.folder)
            run.update()
            status, latest = status_of(run, life), max(run.files, default=None)
            index = latest
            if wanted is not None and run.files:
                index = min(run.files, key=lambda one: abs(one - wanted))
            tag = f"{self._instance}-{run.version}-{index}"
            return {
                "status": status.word,
                "detail": status.text,
                "first": min(run.files, default=None),
                "latest": latest,
                "round": index,
                "unread": run.unread,
                "tag": tag,
                "panels": None if tag == seen else panels(run, index),
            }


class _Handler(BaseHTTPRequestHandler):
    """Answers three fixed routes. No part of a request ever names a file."""

    server: PageServer
    timeout = 30

    def _content(self) -> tuple[HTTPStatus, str, str]:
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
            return HTTPStatus.FORBIDDEN, "text/plain", f"Open this page as {self.server.url}"
        route, _, query = self.path.partition("?")
        if route == "/":
            return HTTPStatus.OK, "text/html", render("watch.html", name=self.server.name)
        if route == "/watch.js":
            return HTTPStatus.OK, "text/javascript", (TEMPLATES / "watch.js").read_text("utf-8")
        if route != "/view":
            return HTTPStatus.NOT_FOUND, "text/plain", f"The page is at {self.server.url}"
        asked = {key: values[0] for key, values in parse_qs(query).items()}
        if not re.fullmatch(r"[0-9]{0,9}", wanted := asked.get("round", "")):
            return HTTPStatus.BAD_REQUEST, "text/plain", "The round should be a whole number."
        view = self.server.view(int(wanted) if wanted else None, asked.get("seen", ""))
        return HTTPStatus.OK, "application/json", json.dumps(view)

    def do_GET(self) -> None:
        status, kind, text = self._content()
        body = text.encode(errors="replace")
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (own | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def handle(self) -> None:
        with suppress(ConnectionError):  # A tab was closed.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the terminal free of several requests a second."""
