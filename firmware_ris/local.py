"""A simulated panel's controller in a process of its own."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .drivers.simulated import SimulatedDriver
from .errors import RisError
from .panel import Panel
from .server import Server

_START_S = 60


@contextmanager
def local_controller(panel: Panel) -> Iterator[str]:
    """Start a controller with the simulated driver on a free loopback port; yield its endpoint.

    The process ends on exit, and by itself if this one is killed.
    """
    # -P keeps the current folder off sys.path, where a folder could shadow a library.
    command = [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        bufsize=0,
        start_new_session=True,  # Ctrl-C is for the parent, which then shuts down in order.
    ) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        watchdog = threading.Timer(_START_S, child.kill)
        watchdog.daemon = True
        try:
            watchdog.start()
            with suppress(BrokenPipeError):
                child.stdin.write(json.dumps([os.getpid(), panel.to_dict()]).encode() + b"\n")
            endpoint = child.stdout.readline().decode().strip()
            watchdog.cancel()
            if not endpoint:
                raise RisError(f"The local RIS controller did not start (status {child.wait()}).")
            yield endpoint
        finally:
            watchdog.cancel()
            child.kill()  # A simulated panel has nothing to save.


def _serve() -> None:
    """Be the child: read the panel, print the endpoint, and serve for as long as the parent."""
    request = sys.stdin.buffer.readline()
    if not request.endswith(b"\n"):
        return
    parent, description = json.loads(request)

    def watch() -> None:
        if os.name == "nt":
            os.read(0, 1)
        else:  # The pipe would stay open in any process that the parent has forked.
            while os.getppid() == parent:
                time.sleep(0.2)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    with Server(SimulatedDriver(Panel.from_dict(description))) as server:
        print(server.endpoint, flush=True)
        server.serve()
