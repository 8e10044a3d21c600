"""The controller's rules: one request in, one reply out. It knows nothing of sockets."""

import json
import logging
import struct
import threading
import time
from collections.abc import Callable

import numpy as np

from .drivers.base import Driver
from .drivers.timing import Ability, Player, Schedule, Storing
from .errors import PanelFaultError, RisInputError
from .hold import GRACE_S, Hold
from .panel import Pattern
from .playback import Playback
from .protocol import (
    CODE,
    MAGIC,
    MAX_CODEBOOK_ENTRIES,
    MAX_PLAY_S,
    PHASE,
    REPLY,
    REQUEST,
    SECONDS,
    TIMING,
    VERSION,
    Command,
    Status,
    random_id,
)

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())

_LINGER_S = 0.02  # The wait for a driver's work to end, before the answer that it has not.


class _RefusedError(Exception):
    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Controller:
    """Applies requests to one panel, and acknowledges only what the panel confirmed.

    The sequence number rises whenever the panel's state changes or falls into doubt. A client
    that sees the same boot and sequence numbers twice knows that nothing happened in between.
    A whole play counts as one change, at its start.

    Args:
        connected: Tells whether a peer's connection is still open.
    """

    def __init__(self, driver: Driver, connected: Callable[[bytes], bool]) -> None:
        self._driver = driver
        self._connected = connected
        self._panel = driver.panel
        self._elements = self._panel.elements
        self._kind = PHASE if self._panel.states is None else CODE
        self._dead = np.array(self._panel.dead, dtype=np.intp)
        self._boot = random_id()
        self._started = time.monotonic()
        self._sequence = 0
        self._time = time.time()
        self._state: bytes | None = None
        self._fault: str | None = None
        self._faults = 0
        self._hold: Hold | None = None
        self._playback: Playback | None = None
        self._store_failed: str | None = None  # Why, until the next request to play is told.
        self._ability: Ability | None = None
        self._changes: dict[int, Callable[[Hold, int, bytes], bytes]] = {
            Command.SET_PHASES: lambda _hold, _n, body: self._apply(self._phases(body, 1)),
            Command.SET_CODES: lambda _hold, _n, body: self._apply(self._codes(body, 1)),
            Command.LOAD_PHASES: lambda hold, n, body: self._load(hold, n, body, self._phases),
            Command.LOAD_CODES: lambda hold, n, body: self._load(hold, n, body, self._codes),
            Command.STEP: self._step,
            Command.PLAY: self._play,
            Command.PLAYED: self._played,
            Command.RELEASE: self._release,
        }
        self._look()

    def handle(self, message: bytes, peer: bytes) -> bytes:
        """Return the reply to any message at all, which came over the connection `peer`."""
        if len(message) < REQUEST.size or not message.startswith(MAGIC):
            if message[:3] == MAGIC[:3] and message[3:4] not in (b"", MAGIC[3:]):
                reason = f"This controller speaks protocol version {VERSION}, not {message[3]}."
                return self._reply(Status.BAD_VERSION, 0, reason.encode())
            reason = f"A request starts with a {REQUEST.size}-byte header, and that with 'RIS'."
            return self._reply(Status.BAD_REQUEST, 0, reason.encode())
        _, command, argument, client, request, ticket = REQUEST.unpack_from(message)
        body = message[REQUEST.size :]
        self._occupied()
        hold = self._hold
        if hold is not None and (hold.client != client or hold.ticket != ticket):
            hold = None
        change = self._changes.get(command)
        if hold is not None:
            if request > hold.request:
                hold.request, hold.reply = request, None
                hold.heard(peer)
            elif change is not None:
                return self._repeat(hold, request, peer)
        try:
            if change is None:
                answer = self._ask(command, client, request, body, peer)
            elif hold is None:
                raise _RefusedError(Status.NOT_HOLDER, "This client does not hold the panel.")
            else:
                answer = change(hold, argument, body)
            reply = self._reply(0, request, answer)
        except _RefusedError as refusal:
            reply = self._reply(refusal.status, request, str(refusal).encode())
        except RisInputError as error:
            reply = self._reply(Status.BAD_REQUEST, request, str(error).encode())
        if hold is not None and change is not None:
            hold.reply, hold.sequence = reply, self._sequence
        return reply

    def stop_playing(self) -> None:
        """Take the driver back from a play or from storing one, if either is under way."""
        if self._playback is not None:
            self._playback.stop()
            self._occupied()
        self._store_failed = None

    def _reply(self, status: int, request: int, body: bytes) -> bytes:
        return REPLY.pack(MAGIC, status, request, self._boot, self._sequence, self._time) + body

    def _repeat(self, hold: Hold, request: int, peer: bytes) -> bytes:
        """Answer a change that is not new, without touching the panel."""
        if request < hold.request or hold.reply is None:
            return self._reply(Status.STALE, request, b"A later request has been seen.")
        hold.heard(peer)
        if hold.sequence != self._sequence:
            return self._reply(Status.PANEL_FAULT, request, b"The panel has lost this pattern.")
        return hold.reply

    def _ask(self, command: int, client: int, request: int, body: bytes, peer: bytes) -> bytes:
        """Answer a command that needs no hold."""
        if command == Command.HOLD:
            return self._grant(client, request, body, peer)
        if command not in (Command.DESCRIBE, Command.STATUS, Command.READ):
            raise RisInputError(f"There is no command {command}.")
        _expect_empty(body)
        if command == Command.DESCRIBE:
            return json.dumps(self._panel.to_dict()).encode()
        self._look()
        if command == Command.STATUS:
            return json.dumps(self._status()).encode()
        if self._playback is not None:
            raise _RefusedError(Status.NOT_YET, "The panel is busy with playing a codebook.")
        if self._state is not None:
            return self._state
        if self._fault is not None:
            raise _RefusedError(Status.PANEL_FAULT, self._fault)
        raise _RefusedError(Status.UNKNOWN_STATE, "The state is unknown until a pattern is set.")

    def _status(self) -> dict[str, object]:
        hold = self._hold
        if hold is not None and hold.absent_s(self._connected) is not None:
            hold = None
        state = None if self._state is None else np.frombuffer(self._state, self._kind).tolist()
        ability = self._ability
        return {
            "protocol": VERSION,
            "driver": getattr(self._driver, "name", type(self._driver).__name__),
            "elements": self._elements,
            "boot": self._boot,
            "uptime_s": time.monotonic() - self._started,
            "sequence": self._sequence,
            "time": self._time,
            "holder": None if hold is None else hold.label,
            "held_since": None if hold is None else hold.since,
            "codebook": 0 if hold is None or hold.codebook is None else len(hold.codebook),
            "playing": self._playback is not None,
            "shortest_dwell_s": ability and ability.switch_s + self._panel.settle_s,
            "playable_rows": 0 if ability is None else ability.rows or MAX_CODEBOOK_ENTRIES,
            "fault": self._fault,
            "faults": self._faults,
            "codes": state if self._kind is CODE else None,
            "phases": state if self._kind is PHASE else None,
        }

    def _grant(self, client: int, request: int, label: bytes, peer: bytes) -> bytes:
        hold = self._hold
        if hold is not None and hold.client != client:
            absent_s = hold.absent_s(self._connected)
            if absent_s is None:
                reason = f"{hold.label} has held the panel for {time.time() - hold.since:.0f} s."
                raise _RefusedError(Status.BUSY, reason)
            if absent_s < GRACE_S:
                raise _RefusedError(Status.WAIT, f"{hold.label} has gone, but may reconnect.")
            hold = None
        if hold is None:
            self.stop_playing()
            text = "".join(c for c in label[:100].decode(errors="replace") if c.isprintable())
            hold = self._hold = Hold(client, text or "A client", peer, request)
            log.info("%s holds the panel", hold.label)
        elif request > hold.request:
            hold.request, hold.reply = request, None
            hold.heard(peer)
        return struct.pack("<Q", hold.ticket)

    def _release(self, hold: Hold, _argument: int, body: bytes) -> bytes:
        _expect_empty(body)
        self.stop_playing()
        self._hold = None
        log.info("%s released the panel", hold.label)
        return b""

    def _values(self, body: bytes, count: int, kind: np.dtype, what: str) -> Pattern:
        expected = count * self._elements
        if len(body) != expected * kind.itemsize:
            raise RisInputError(
                f"Expected {expected} {what} in {expected * kind.itemsize} bytes, "
                f"but {len(body)} bytes came."
            )
        return np.frombuffer(body, kind)

    def _phases(self, body: bytes, count: int) -> Pattern:
        phases = self._values(body, count, PHASE, "phases")
        if np.count_nonzero(np.isfinite(phases)) != phases.size:
            raise RisInputError(f"Phase {np.argmin(np.isfinite(phases))} is NaN or infinite.")
        return self._park(phases if self._kind is PHASE else self._panel.nearest_codes(phases))

    def _codes(self, body: bytes, count: int) -> Pattern:
        states = self._panel.states
        if states is None:
            raise RisInputError("This panel takes continuous phases; it has no state codes.")
        codes = self._values(body, count, CODE, "codes")
        if codes.size and (highest := codes[codes.argmax()]) >= states.size:
            raise RisInputError(f"This panel's codes are 0 to {states.size - 1}, not {highest}.")
        return self._park(codes)

    def _park(self, patterns: Pattern) -> Pattern:
        """Hold dead elements at zero, so that one that half works stays constant."""
        if self._dead.size:
            patterns = patterns.copy()
            patterns.reshape(-1, self._elements)[:, self._dead] = 0
        return patterns

    def _load(
        self, hold: Hold, count: int, body: bytes, parse: Callable[[bytes, int], Pattern]
    ) -> bytes:
        if not 1 <= count <= MAX_CODEBOOK_ENTRIES:
            raise RisInputError(f"A codebook has 1 to {MAX_CODEBOOK_ENTRIES} entries, not {count}.")
        hold.codebook = parse(body, count).reshape(count, self._elements)
        self.stop_playing()
        return hold.codebook.tobytes()

    def _step(self, hold: Hold, index: int, body: bytes) -> bytes:
        _expect_empty(body)
        codebook = _codebook(hold)
        if index >= len(codebook):
            raise RisInputError(f"The codebook has entries 0 to {len(codebook) - 1}, not {index}.")
        return self._apply(codebook[index])

    def _play(self, hold: Hold, _argument: int, body: bytes) -> bytes:
        driver, codebook = self._driver, _codebook(hold)
        if self._ability is None or not isinstance(driver, Player):
            raise RisInputError("This panel's driver cannot play a codebook. Step through it.")
        dwell_s, delay_s = _timing(body, len(codebook), self._ability, self._panel.settle_s)
        if self._playback is not None and self._playback.codebook is not None:
            self.stop_playing()
        if self._ability.rows and isinstance(driver, Storing):
            self._await_stored(driver, codebook)
        schedule = Schedule(dwell_s, delay_s)
        try:
            times = driver.play(codebook, schedule)
        except Exception as error:
            raise _RefusedError(Status.PANEL_FAULT, self._fail(error)) from None
        self._record(None)
        self._playback = Playback(lambda: times, schedule.stop, codebook, self._panel.settle_s)
        return b""

    def _await_stored(self, driver: Storing, codebook: Pattern) -> None:
        """Refuse, for now, to play a codebook that has yet to reach the panel's own memory."""
        if not (self._store_failed or self._playback or driver.has_stored(codebook)):
            stop = threading.Event()
            self._playback = Playback(lambda: driver.store(codebook, stop), stop)
        if self._occupied(_LINGER_S):
            raise _RefusedError(Status.NOT_YET, "The codebook is on its way to the panel.")
        if failed := self._store_failed:
            self._store_failed = None
            raise _RefusedError(Status.PANEL_FAULT, failed)

    def _played(self, hold: Hold, _argument: int, body: bytes) -> bytes:
        _expect_empty(body)
        if self._occupied(_LINGER_S):
            raise _RefusedError(Status.NOT_YET, "The codebook is still playing.")
        if hold.played is not None and hold.played[0] == self._sequence:
            return hold.played[1]
        if self._fault is not None:
            raise _RefusedError(Status.PANEL_FAULT, self._fault)
        raise _RefusedError(Status.NOT_PLAYED, "The panel's last change was not a whole play.")

    def _occupied(self, wait_s: float = 0.0) -> bool:
        """Tell whether a playback has the driver, and enter one that has ended in the record."""
        playback = self._playback
        if playback is None or not playback.ended(wait_s):
            return playback is not None
        self._playback = None
        codebook = playback.codebook
        if playback.error is not None:
            reason = self._fail(playback.error)
            self._store_failed = reason if codebook is None else None
        elif codebook is not None and len(playback.times) == len(codebook) and self._hold:
            self._state, self._fault = codebook[-1].tobytes(), None
            self._hold.played = self._sequence, np.array(playback.times, SECONDS).tobytes()
        return False

    def _apply(self, pattern: Pattern) -> bytes:
        self.stop_playing()
        try:
            self._driver.write(pattern)
        except Exception as error:
            raise _RefusedError(Status.PANEL_FAULT, self._fail(error)) from None
        if self._panel.settle_s:
            time.sleep(self._panel.settle_s)
        state = pattern.tobytes()
        self._record(state)
        return state

    def _look(self) -> None:
        """Bring the record into line with what the panel itself reports."""
        if self._playback is not None:
            return
        try:
            pattern = self._driver.read()
            if isinstance(self._driver, Player):
                self._ability = self._driver.ability()
        except Exception as error:
            self._fail(error)
            return
        if pattern is None:
            self._fault = None
        elif (state := np.asarray(pattern, self._kind).tobytes()) != self._state:
            if self._state is not None:
                self._faults += 1
                log.warning("the panel changed by itself; it may have lost power")
            self._record(state)

    def _record(self, state: bytes | None) -> None:
        if self._fault is not None and state is not None:
            log.info("the panel answers again")
            self._fault = None
        self._state = state
        self._sequence += 1
        self._time = time.time()

    def _fail(self, error: Exception) -> str:
        """Note that the panel's state is unknown. A driver's own bug must not end the service."""
        expected = isinstance(error, PanelFaultError)
        reason = str(error) if expected else f"The driver failed: {error!r}"
        if reason != self._fault:
            log.warning("%s", reason, exc_info=None if expected else error)
        self._fault = reason
        self._faults += 1
        self._record(None)
        return reason


def _codebook(hold: Hold) -> Pattern:
    if hold.codebook is None:
        raise _RefusedError(Status.NO_CODEBOOK, "No codebook is loaded.")
    return hold.codebook


def _timing(body: bytes, rows: int, ability: Ability, settle_s: float) -> tuple[float, float]:
    """Return the dwell and the delay of a request to play, if the panel can keep to them."""
    if len(body) != TIMING.size:
        raise RisInputError(f"Expected a dwell and a delay in 16 bytes, but {len(body)} came.")
    dwell_s, delay_s = TIMING.unpack(body)
    if rows > (ability.rows or rows):
        raise RisInputError(f"This panel plays at most {ability.rows} rows, not {rows}.")
    shortest_s = max(ability.switch_s + settle_s, 1e-6)
    if not dwell_s >= shortest_s:
        raise RisInputError(f"This panel's dwell is at least {shortest_s:g} s, not {dwell_s:g}.")
    if not delay_s >= 0:
        raise RisInputError(f"The delay must be 0 s or more, not {delay_s:g}.")
    if (total_s := delay_s + rows * dwell_s) > MAX_PLAY_S:
        raise RisInputError(f"A play lasts at most {MAX_PLAY_S:g} s, and this one {total_s:g}.")
    return dwell_s, delay_s


def _expect_empty(body: bytes) -> None:
    if body:
        raise RisInputError(f"This command has no body, but {len(body)} bytes came.")
