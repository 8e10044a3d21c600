"""The experiment's side of the RIS protocol."""

import json
import os
import platform
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import BusyError, PanelFaultError, RisError, RisInputError, StateLostError
from .hold import GRACE_S
from .link import Reply, Requester
from .panel import Codes, Panel, Pattern, Reflection, whole_number
from .protocol import (
    CODE,
    MAX_CODEBOOK_ENTRIES,
    MAX_MESSAGE_BYTES,
    MAX_PLAY_S,
    PHASE,
    REQUEST,
    SECONDS,
    TIMING,
    Command,
    Status,
)

_ERRORS: dict[int, type[Exception]] = {
    Status.BAD_REQUEST: RisInputError,
    Status.BUSY: BusyError,
    Status.WAIT: BusyError,
    Status.NO_CODEBOOK: StateLostError,
    Status.PANEL_FAULT: PanelFaultError,
    Status.UNKNOWN_STATE: StateLostError,
    Status.NOT_YET: BusyError,
    Status.NOT_PLAYED: StateLostError,
}


@dataclass(frozen=True, eq=False)
class Applied:
    """A state that the panel confirmed.

    Attributes:
        reflection: The complex value of each element, shape (M,); 0 for a dead one.
        codes: Each element's state code, or None if the panel's phases are continuous.
        sequence: Rises with each change of the panel, for as long as the controller runs.
        time: When the panel had settled, in Unix seconds on the controller's clock.
        boot: A random number that names this run of the controller.
    """

    reflection: Reflection
    codes: Codes | None
    sequence: int
    time: float
    boot: int


@dataclass(frozen=True, eq=False)
class Played:
    """A codebook that the panel played, confirming each row.

    Attributes:
        reflections: The complex value of each element in each row, shape (L, M).
        times_s: When each row began, on the player's own timer, from the start of the delay.
    """

    reflections: Reflection
    times_s: NDArray[np.float64]


class RisClient:
    """Talks to one controller, from one thread at a time.

    The first change takes a hold on the panel, which lasts until `close` or the end of this
    process. After a restart of the controller or a known upset of the panel, the next change or
    `verify` raises `StateLostError`, so that what was measured meanwhile is not trusted. The
    change after that works.

    Args:
        endpoint: Such as `tcp://127.0.0.1:5555`.
        timeout_s: The wait for each attempt, on top of the panel's settling time.
        retries: How many times an unanswered request is sent again. It applies at most once.
        server_key: The controller's `.key` file, if it uses CURVE.
        client_key: This client's `.key_secret` file.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        timeout_s: float = 1.0,
        retries: int = 2,
        server_key: str | PathLike[str] | None = None,
        client_key: str | PathLike[str] | None = None,
    ) -> None:
        self._link = Requester(endpoint, timeout_s, retries, server_key, client_key)
        self._name = f"The RIS controller at {endpoint}"
        self._panel: Panel | None = None
        self._boot = 0  # The run of the controller that described the panel.
        self._ticket = 0
        self._hold_boot = 0  # The run that issued the ticket.
        self._last: Applied | None = None
        self._trusted = False  # Whether the caller has had no reason to doubt `last`.
        self._codebook: Pattern | None = None
        self._playing: Pattern | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_details: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the panel, which keeps its pattern, and disconnect."""
        ticket, self._ticket, self._trusted = self._ticket, 0, False
        try:
            if ticket:
                with suppress(RisError):  # Disconnecting ends the hold as well.
                    self._link.ask(Command.RELEASE, ticket, patient=False)
        finally:
            self._link.close()

    @property
    def last(self) -> Applied | None:
        """The latest change of this client that was acknowledged. `verify` tells if it stands."""
        return self._last

    def describe(self) -> Panel:
        """Return the controller's description of its panel.

        Raises:
            RisError: Once, if the controller now has another panel than it told this client of.
        """
        reply = self._ask(Command.DESCRIBE)
        try:
            panel = Panel.from_dict(self._json(reply))
        except RisInputError as error:
            raise RisError(f"{self._name} sent a faulty description. {error}") from None
        known, self._panel, self._boot = self._panel, panel, reply.boot
        if known is not None and known != panel:
            raise RisError(f"{self._name} was restarted with another panel description.")
        return panel

    def status(self) -> dict[str, Any]:
        """Return the controller's status, whose keys docs/ris-protocol.md lists."""
        return self._json(self._ask(Command.STATUS))

    def read(self) -> Applied:
        """Return the present state, read back from the panel if it can be. It needs no hold."""
        reply = self._ask(Command.READ)
        return self._applied(reply, self._described(reply.boot))

    def verify(self) -> None:
        """Check that the panel is still in the state of `last`, and was not changed in between.

        Raises:
            StateLostError: The controller restarted, or the panel was changed, reset or unplugged.
        """
        reply = self._link.ask(Command.READ, self._ticket)
        last = self._last
        if last is None:
            if reply.status not in (Status.OK, Status.UNKNOWN_STATE):
                self._raise(reply)
            return
        if (reply.status, reply.boot, reply.sequence) == (Status.OK, last.boot, last.sequence):
            return
        self._trusted = False
        if reply.boot != last.boot:
            if reply.boot != self._hold_boot:
                self._ticket = 0
            raise StateLostError(f"{self._name} was restarted, so the pattern is not assured.")
        if reply.status:
            self._raise(reply)
        raise StateLostError(f"{self._name} reports that the panel changed after it was set.")

    def set_phases(self, radians: ArrayLike) -> Applied:
        """Set each element to its phase, or to the state whose angle is nearest; shape (M,)."""
        panel = self._panel or self.describe()
        return self._set(Command.SET_PHASES, _phases(radians, panel, 1).tobytes(), 0, panel)

    def set_codes(self, codes: ArrayLike) -> Applied:
        """Set each element to the state `panel.states[code]`; shape (M,)."""
        panel = self._panel or self.describe()
        return self._set(Command.SET_CODES, _codes(codes, panel, 1).tobytes(), 0, panel)

    def load_codebook(
        self, *, phases: ArrayLike | None = None, codes: ArrayLike | None = None
    ) -> Reflection:
        """Store L configurations for `step` or `play`, as radians or as codes, shape (L, M).

        The panel does not change. Returns the reflection that each step will apply, shape (L, M).
        """
        panel = self._panel or self.describe()
        if phases is not None and codes is None:
            command, book = Command.LOAD_PHASES, _phases(phases, panel, 2)
            if panel.states is not None and np.isfinite(book).all():
                command, book = Command.LOAD_CODES, panel.nearest_codes(book)  # An eighth the size.
        elif codes is not None and phases is None:
            command, book = Command.LOAD_CODES, _codes(codes, panel, 2)
        else:
            raise RisInputError("Give a codebook as either phases or codes.")
        whole_number("A codebook's length", len(book), 1, MAX_CODEBOOK_ENTRIES)
        if REQUEST.size + book.nbytes > MAX_MESSAGE_BYTES:
            raise RisInputError(
                f"This codebook takes {book.nbytes:,} bytes, and a message at most "
                f"{MAX_MESSAGE_BYTES:,}. A code takes 1 byte and a phase 8."
            )
        self._codebook = None  # If this fails, either codebook may be the one in place.
        reply = self._change(command, book.tobytes(), len(book), 0.0)
        self._codebook = self._pattern(reply, panel, book.size).reshape(book.shape)
        return panel.reflection(self._codebook)

    def step(self, index: int) -> Applied:
        """Apply one configuration of the codebook, counted from 0."""
        index = whole_number("A codebook index", index, 0, MAX_CODEBOOK_ENTRIES - 1)
        return self._set(Command.STEP, b"", index, self._loaded()[0])

    def shortest_dwell_s(self, rows: int = 1) -> float | None:
        """Return the least dwell that `play` takes, which includes the panel's settling time.

        It is None if the controller or its driver cannot play that many rows. Use `step` then.
        """
        status = self.status()
        if status.get("playable_rows", 0) < max(rows, 1):
            return None
        return float(status["shortest_dwell_s"])

    def play(self, dwell_s: float, delay_s: float = 0.0) -> None:
        """Have each row of the codebook shown in turn for `dwell_s`, from `delay_s` after now.

        It returns as the delay begins: at once, unless the codebook must first go to a Pico. The
        last row stays. Any other change or load ends the play, and so does `close`.
        """
        codebook = self._loaded()[1]
        try:
            body = TIMING.pack(dwell_s, delay_s)
        except struct.error:
            raise RisInputError(
                f"The dwell and the delay must be seconds, not {dwell_s!r} and {delay_s!r}."
            ) from None
        before = self._last if self._trusted else None
        reply = self._change(Command.PLAY, body, 0, 0.0)
        self._trusted, self._playing = False, None
        self._check_follows(before, reply)
        self._playing = codebook

    def played(self) -> Played:
        """Wait for the end of the play, and return what the panel confirmed.

        Raises:
            StateLostError: It did not confirm every row, or the play was cut short.
        """
        panel, codebook, self._playing = self._panel, self._playing, None
        if panel is None or codebook is None:
            raise StateLostError(f"{self._name} has no play from this client. Start one.")
        reply = self._change(Command.PLAYED, b"", 0, 0.0)
        if len(reply.body) != len(codebook) * SECONDS.itemsize:
            raise RisError(f"{self._name} sent {len(reply.body)} bytes for {len(codebook)} times.")
        self._last = self._applied(reply._replace(body=codebook[-1].tobytes()), panel)
        self._trusted = True
        return Played(panel.reflection(codebook), np.frombuffer(reply.body, SECONDS))

    def _loaded(self) -> tuple[Panel, Pattern]:
        if self._panel is None or self._codebook is None:
            raise StateLostError(f"{self._name} has no codebook from this client. Load one.")
        return self._panel, self._codebook

    def _set(self, command: int, body: bytes, argument: int, panel: Panel) -> Applied:
        before = self._last if self._trusted else None
        reply = self._change(command, body, argument, panel.settle_s)
        applied = self._last = self._applied(reply, panel)
        self._trusted = True
        self._check_follows(before, reply)
        return applied

    def _check_follows(self, before: Applied | None, reply: Reply) -> None:
        if before is not None and reply.sequence != before.sequence + 1:
            self._trusted = False
            raise StateLostError(f"{self._name} reports that the panel had lost the last pattern.")

    def _change(self, command: int, body: bytes, argument: int, settle_s: float) -> Reply:
        trusted, self._trusted = self._trusted, False  # It stays so if this call raises.
        if not self._ticket:
            self._take_hold()
        reply = self._link.ask(command, self._ticket, body, argument, settle_s)
        deadline = time.monotonic() + 2 * MAX_PLAY_S
        while reply.status == Status.NOT_YET and time.monotonic() < deadline:
            # The controller waits a little before each such answer, so this does not spin.
            reply = self._link.ask(command, self._ticket, body, argument, settle_s)
        if not reply.status:
            self._trusted = trusted
            return reply
        if reply.status == Status.BAD_REQUEST:
            self._trusted = trusted
        elif reply.status == Status.NOT_HOLDER:
            self._ticket = 0
            same_run = reply.boot == self._hold_boot
            cause = "gave the panel to another client" if same_run else "was restarted"
            raise StateLostError(f"{self._name} {cause}, so the pattern and codebook are lost.")
        self._raise(reply)

    def _take_hold(self) -> None:
        label = f"Process {os.getpid()} on {platform.node()}".encode()
        deadline = time.monotonic() + 3 * GRACE_S
        reply = self._link.ask(Command.HOLD, 0, label)
        while reply.status == Status.WAIT and time.monotonic() < deadline:
            time.sleep(GRACE_S / 10)
            reply = self._link.ask(Command.HOLD, 0, label)
        if reply.status:
            self._raise(reply)
        self._described(reply.boot)
        self._ticket, self._hold_boot = int.from_bytes(reply.body[:8], "little"), reply.boot

    def _described(self, boot: int) -> Panel:
        """Return the panel of the controller's run `boot`."""
        panel = self._panel if self._panel is not None and self._boot == boot else self.describe()
        if self._boot != boot:
            raise StateLostError(f"{self._name} was restarted.")
        return panel

    def _ask(self, command: int) -> Reply:
        # The controller answers nobody while the panel settles for its holder.
        settle_s = self._panel.settle_s if self._panel else 0.0
        reply = self._link.ask(command, self._ticket, settle_s=settle_s)
        if reply.status:
            self._raise(reply)
        return reply

    def _raise(self, reply: Reply) -> NoReturn:
        reason = "".join(c for c in reply.body[:500].decode(errors="replace") if c.isprintable())
        raise _ERRORS.get(reply.status, RisError)(f"{self._name} answers: {reason}")

    def _json(self, reply: Reply) -> dict[str, Any]:
        with suppress(ValueError):
            if isinstance(value := json.loads(reply.body), dict):
                return value
        raise RisError(f"{self._name} sent a reply that is not a JSON object.")

    def _pattern(self, reply: Reply, panel: Panel, count: int) -> Pattern:
        kind = PHASE if panel.states is None else CODE
        if len(reply.body) != count * kind.itemsize:
            raise RisError(f"{self._name} sent {len(reply.body)} bytes for {count} elements.")
        return np.frombuffer(reply.body, kind)

    def _applied(self, reply: Reply, panel: Panel) -> Applied:
        pattern = self._pattern(reply, panel, panel.elements)
        codes = None if panel.states is None else pattern
        return Applied(panel.reflection(pattern), codes, reply.sequence, reply.time, reply.boot)


def _array(values: ArrayLike, what: str, panel: Panel, dimensions: int) -> Pattern:
    try:
        array = np.asarray(values)
    except ValueError:
        raise RisInputError(f"The rows of {what} differ in length.") from None
    if array.dtype.kind not in "biuf":
        raise RisInputError(f"The {what} must be real numbers, not {array.dtype.name}.")
    if dimensions == 1 and array.ndim == 2 and array.shape == (panel.rows, panel.columns):
        return array.ravel()
    if array.ndim != dimensions or array.shape[-1] != panel.elements:
        wanted = f"({panel.elements},)" if dimensions == 1 else f"(L, {panel.elements})"
        raise RisInputError(f"This panel takes {what} of shape {wanted}, not {array.shape}.")
    return array


def _phases(values: ArrayLike, panel: Panel, dimensions: int) -> Pattern:
    return _array(values, "phases", panel, dimensions).astype(PHASE, copy=False)


def _codes(values: ArrayLike, panel: Panel, dimensions: int) -> Pattern:
    """Return the codes as bytes. The controller checks their range, so only the cast is here."""
    if panel.states is None:
        raise RisInputError("This panel takes continuous phases; it has no state codes.")
    array = _array(values, "codes", panel, dimensions)
    if array.dtype == CODE:
        return array
    codes = (np.nan_to_num(array).clip(0, 255) if array.dtype.kind == "f" else array).astype(CODE)
    if np.count_nonzero(wrong := codes != array):
        highest = panel.states.size - 1
        raise RisInputError(f"This panel's codes are 0 to {highest}, not {array[wrong][0]}.")
    return codes
