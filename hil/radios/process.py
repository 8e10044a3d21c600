"""The radios in a process of their own.

There the streams never wait for this process's interpreter lock, a driver's crash costs only an
attempt, and the transmitters are muted however this process ends, even by SIGKILL.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self, cast

from ..frontend import Burst, Capture, RadioError, StreamError
from ..settings import Radios, Scene, SettingsError
from .plan import plan_units, rig_of

_CALL_S = 180.0  # Longer than loading a USRP's FPGA, or than several radios' time-outs.
_EXIT_S = 60.0


class RadioProcess:
    """A `FrontEnd` that passes each call to a `RadioRig` in a child. A context manager."""

    def __init__(self, scene: Scene, radios: Radios) -> None:
        self.rig = rig_of(plan_units(scene, radios), radios)
        self._settings = scene, radios
        self._child: subprocess.Popen[bytes] | None = None
        self._may_transmit = False
        self._description: dict[str, Any] = {}

    def __enter__(self) -> Self:
        try:
            self._spawn()
            self._call("open")
            self.describe()
        except BaseException:
            self._end()
            raise
        return self

    def __exit__(self, *_details: object) -> None:
        self._end()

    def _spawn(self) -> None:
        self._child = subprocess.Popen(
            # -P keeps the current folder off sys.path, where a folder could shadow a library.
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent, which then shuts down in order.
        )
        self._call("make", *self._settings)

    def _end(self) -> None:
        """Close the pipes, on which the child mutes and exits. If it crashed, mute from another."""
        child, self._child = self._child, None
        if child is None:
            return
        for pipe in (child.stdin, child.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()
        try:
            child.wait(_EXIT_S)
        except subprocess.TimeoutExpired:
            child.kill()
        if child.wait() and self._may_transmit:
            self._may_transmit = False
            with suppress(RadioError):
                self._spawn()
                self._call("mute_all")
            self._end()

    def _call(self, name: str, *arguments: Any) -> Any:
        child = self._child
        if child is None:
            raise StreamError("The radios' process is not running.")
        assert child.stdin is not None
        assert child.stdout is not None
        watchdog = threading.Timer(_CALL_S, child.kill)
        watchdog.daemon = True
        try:
            watchdog.start()
            pickle.dump((name, arguments), child.stdin)
            child.stdin.flush()
            result, error = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._end()
            raise StreamError(f"The radios' process died (status {child.returncode}).") from None
        except BaseException:  # Interrupted in mid-call, the pipes are out of step.
            self._end()
            raise
        finally:
            watchdog.cancel()
        if error is not None:
            raise error
        return result

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """See `FrontEnd.start`. A child that died is replaced."""
        if self._child is None:
            self._spawn()
        self._may_transmit = True
        return cast(frozenset[int], self._call("start", round_index, attempt))

    def now(self) -> int:
        """See `FrontEnd.now`. A Pluto underflows unless `exchange` follows within the lead time."""
        return cast(int, self._call("now"))

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """See `FrontEnd.exchange`."""
        return cast(Capture, self._call("exchange", dict(bursts), start, count))

    def change_gain(self, step_db: float) -> float:
        """See `FrontEnd.change_gain`."""
        return cast(float, self._call("change_gain", float(step_db)))

    def stop(self) -> None:
        """See `FrontEnd.stop`."""
        with suppress(StreamError):  # A child that is gone has been muted for.
            self._call("stop")

    def describe(self) -> dict[str, Any]:
        """See `FrontEnd.describe`. Once the child has died, this is what it last said."""
        with suppress(StreamError):
            self._description = self._call("describe")
        return self._description


def _serve() -> None:
    """Be the child: answer calls until the pipe closes or SIGTERM comes, then mute."""
    from .rig import RadioRig

    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a radio library prints must not reach the pipe.
    logging.basicConfig(format="airfl: %(message)s")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    sys.setswitchinterval(0.0005)  # A pump has only a few milliseconds in hand.
    rig = None
    try:
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            reply: tuple[Any, Exception | None] = (None, None)
            try:
                if name == "make":
                    rig = RadioRig(*arguments)
                else:
                    reply = (getattr(rig, name)(*arguments), None)
            except (RadioError, SettingsError) as error:
                reply = (None, error.with_traceback(None))
            pickle.dump(reply, replies)
            replies.flush()
    except (EOFError, OSError, pickle.UnpicklingError):
        pass
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if rig is not None:
            rig.close()
        with suppress(OSError):
            replies.close()
