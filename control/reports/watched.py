"""A run's folder as another process sees it, while files come, go and are written again."""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ..config.loading import load_recorded
from ..errors import InputError
from ..traces.chain import breaks, round_number
from ..traces.folder import CONFIG_NAME, rounds_in
from ..traces.locks import STATUS_NAME
from ..traces.storage import TraceError
from .glance import read_row
from .history import left_out
from .rows import Row

Stamp: TypeAlias = tuple[int, int]

_READING_S = 0.4
_FRESH_NS = 3 * 10**9  # Some drives keep times only to two seconds.
_RELIST_S = 5.0


def _stamp(path: Path) -> Stamp | None:
    """Return when a file was written and its size, or None if it is not there."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size


@dataclass(frozen=True)
class RoundFile:
    """A round's file, with its row or else why that cannot be read."""

    path: Path
    stamp: Stamp
    row: Row | None = None
    fault: str = ""

    @classmethod
    def read(cls, path: Path, stamp: Stamp) -> "RoundFile":
        try:
            row = read_row(path)
            if row.round != round_number(path):
                raise TraceError(f"{path} holds round {row.round}.")
        except TraceError as error:
            return cls(path, stamp, fault=left_out(path, error))
        return cls(path, stamp, row)


class WatchedRun:
    """What has been read of a folder so far. Nothing is written to it.

    Attributes:
        files: By round, in order.
        unread: How many round files wait for the next `update`.
        planned: The run's number of rounds, if its settings can be read.
        version: Rises whenever any of these changes.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: dict[int, RoundFile] = {}
        self.unread = self.version = 0
        self.planned: int | None = None
        self._listing: dict[int, tuple[Path, Stamp]] = {}
        self._listed: tuple[Stamp | None, float] = None, -_RELIST_S
        self._config_stamp: Stamp | None = None

    def _list(self) -> None:
        """List the folder again, unless it has been left alone since the last time."""
        stamp, (known, listed_at) = _stamp(self.folder), self._listed
        settled = stamp is not None and stamp == known and time.time_ns() > stamp[0] + _FRESH_NS
        if settled and time.monotonic() < listed_at + _RELIST_S:
            return
        stamped = ((path, _stamp(path)) for path in rounds_in(self.folder))
        self._listing = {round_number(path): (path, own) for path, own in stamped if own}
        self._listed = stamp, time.monotonic()

    def _read_plan(self) -> None:
        path = self.folder / CONFIG_NAME
        if (stamp := _stamp(path)) != self._config_stamp:
            self._config_stamp, self.planned, self.version = stamp, None, self.version + 1
            with suppress(InputError, OSError):
                self.planned = load_recorded(path).rounds

    def update(self) -> None:
        """Read what is new, the latest round first, for no longer than a page should wait."""
        self._list()
        self._read_plan()
        files = {
            index: one
            for index, one in self.files.items()
            if self._listing.get(index) == (one.path, one.stamp)
        }
        waiting = [index for index in self._listing if index not in files]
        if not waiting and len(files) == len(self.files) and not self.unread:
            return
        deadline = time.monotonic() + _READING_S
        while waiting and time.monotonic() < deadline:
            index = waiting.pop()
            files[index] = RoundFile.read(*self._listing[index])
        self.files, self.unread = dict(sorted(files.items())), len(waiting)
        self.version += 1

    @property
    def rows(self) -> list[Row]:
        """Those of the rounds that can be read."""
        return [one.row for one in self.files.values() if one.row]

    @property
    def faults(self) -> list[str]:
        """The files that cannot be read, and the gaps among them."""
        gaps = breaks([Path(path.name) for path, _ in self._listing.values()], {})
        return [one.fault for one in self.files.values() if one.fault] + gaps

    def signs_s(self, count: int) -> list[float]:
        """Return the last few of the times at which the run began or resumed, and wrote a round."""
        began = _stamp(self.folder / STATUS_NAME) or self._config_stamp
        stamps = [stamp for _, stamp in [*self._listing.values()][-count:]]
        if began:
            stamps = [began, *(stamp for stamp in stamps if stamp >= began)]
        return [written_ns / 1e9 for written_ns, _ in stamps[-count:]]
