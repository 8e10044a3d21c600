"""The radios in a process of their own.

There the streams never wait for this process's interpreter lock, a driver's crash costs only an
attempt, and the transmitters are muted however this process ends, even by SIGKILL.
"""

import logging
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self, cast

from ...firmware_ris.children import Child, GoneError, Pipes
from ..frontend import Burst, Capture, RadioError, StreamError
from ..settings import Radios, Scene, SettingsError
from .plan import Part, plan_units, rig_of

_CALL_S = 180.0  # Longer than loading a USRP's FPGA, or than several radios' time-outs.
_EXIT_S = 60.0


class RadioProcess:
    """A `FrontEnd` that passes each call to a `RadioRig` in a child. A context manager.

    Args:
        patience_s: The child mutes when it has had no call for so long.
    """

    def __init__(
        self, scene: Scene, radios: Radios, part: Part = None, patience_s: float | None = None
    ) -> None:
        self.rig = rig_of(plan_units(scene, radios, part), radios)
        self._settings = patience_s, scene, radios, part
        self._child: Child | None = None
        self._may_transmit = False
        self._description: dict[str, Any] = {}

    def __enter__(self) -> Self:
        try:
            self._spawn()
            self.rig = self._call("open")
            self.describe()
        except BaseException:
            self._end()
            raise
        return self

    def __exit__(self, *_details: object) -> None:
        self._end()

    def _spawn(self) -> None:
        self._child = Child(_serve)
        self._call("make", *self._settings)

    def _end(self) -> None:
        """Close the pipes, on which the child mutes and exits. If it crashed, mute from another."""
        child, self._child = self._child, None
        if child is None:
            return
        if child.end(_EXIT_S) and self._may_transmit:
            self._may_transmit = False
            with suppress(RadioError):
                self._spawn()
                self._call("mute_all")
            self._end()

    def _call(self, name: str, *arguments: Any) -> Any:
        child = self._child
        if child is None:
            raise StreamError("The radios' process is not running.")
        try:
            result, error = child.ask((name, arguments), _CALL_S)
        except GoneError:
            self._end()
            status = child.process.returncode
            raise StreamError(f"The radios' process died (status {status}).") from None
        except BaseException:  # Interrupted in mid-call, the pipes are out of step.
            self._end()
            raise
        if error is not None:
            raise error
        return result

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """See `FrontEnd.start`."""
        working = self.unmute()
        self.mark()
        return working

    def unmute(self) -> frozenset[int]:
        """See `RadioRig.unmute`. A child that died is replaced."""
        if self._child is None:
            self._spawn()
        self._may_transmit = True
        return cast(frozenset[int], self._call("unmute"))

    def mark(self) -> None:
        """See `RadioRig.mark`."""
        self._call("mark")

    def claim(self, bursts: Mapping[int, Burst], start: int, count: int) -> None:
        """See `RadioRig.claim`."""
        self._call("claim", dict(bursts), start, count)

    def complete(self) -> Capture:
        """See `RadioRig.complete`."""
        return cast(Capture, self._call("complete"))

    def now(self) -> int:
        """See `FrontEnd.now`."""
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


def _leave(*_details: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(0)


def _serve(parent: Pipes) -> None:
    """Be the child: answer calls until the pipe closes or SIGTERM comes, then mute."""
    from .rig import RadioRig

    logging.basicConfig(format="airfl: %(message)s")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _leave)
    sys.setswitchinterval(0.0005)  # A pump has only a few milliseconds in hand.
    rig = patience_s = None
    try:
        try:
            while True:
                if rig is not None and patience_s and not parent.waiting(patience_s):
                    rig.stop()
                name, arguments = parent.receive()
                reply: tuple[Any, Exception | None] = (None, None)
                try:
                    if name == "make":
                        patience_s, rig = arguments[0], RadioRig(*arguments[1:])
                    else:
                        reply = (getattr(rig, name)(*arguments), None)
                except (RadioError, SettingsError) as error:
                    reply = (None, error.with_traceback(None))
                parent.send(reply)
        finally:  # SIGTERM may come at any moment up to here, and never interrupts the muting.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
    finally:
        if rig is not None:
            rig.close()
