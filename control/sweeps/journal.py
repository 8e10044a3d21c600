"""The file of finished points that lets a sweep resume.

It has one JSON object a line: a header, then each point under a digest of all that decides it. So
a changed sweep file finds the points that it shares with the old one, and no others.
"""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any

from ... import __version__
from ...firmware_ris import load_panel
from ...optimizer.storage import sync
from ..config import Config
from ..config.inputs import input_digests
from ..errors import InputError, RunError
from ..traces.locks import sole_writer
from .outcomes import Outcome

FORMAT, VERSION = "airfl-sweep", 1

_SYNC_S = 1.0


def _release(point: dict[str, Any]) -> str:
    """Name what made a point. A run's digest does not show a default that it did not yet have."""
    older = "accuracy" in point and not point.get("knows_unbiased")
    return f"{point['airfl']}{' before receiver.unbiased' * older}"


def settings_digest(kind: str, config: Config, history: bool, task: str | None = None) -> str:
    """Return a name for a combination, in which files and the user's stages count by content.

    Defaults are left out, so that a release with more settings gives the same name.

    Args:
        task: The fingerprint of a user's task.
    """
    settings = config.model_dump(mode="json", exclude_defaults=True, exclude={"seed"})
    for key, digest in input_digests(config).items():
        table, *inner, name = key.split(".")
        node = settings[table][inner[0]] if inner else settings[table]
        for entry in node if isinstance(node, list) else [node]:  # Each device may name a file.
            if name in entry or not inner:
                entry[name] = digest
    if config.ris.panel_file:
        panel = load_panel(config.ris.panel_file).to_dict()
        shape = ("rows", "settle_s") if config.scene.fading == "room" else ()
        settings["ris"]["panel_file"] = [panel[k] for k in ("elements", "states", "dead", *shape)]
    text = json.dumps([kind, history, settings, *filter(None, [task])], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Journal:
    """An open journal."""

    def __init__(self, path: Path, file: FileIO) -> None:
        self._path, self._file, self._synced = path, file, time.monotonic()

    def _check_header(self, line: bytes) -> None:
        version = None
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            header = json.loads(line)
            version = header["version"] if header["format"] == FORMAT else None
        if type(version) is not int:
            raise InputError(f"{self._path} is not a sweep's journal. Choose another --out.")
        if version > VERSION:
            raise InputError(
                f"{self._path} has format version {version}, but this release reads up to "
                f"{VERSION}. Upgrade airfl, or choose another --out."
            )

    def read(self) -> Iterator[tuple[tuple[str, int], Outcome, str]]:
        """Yield each point's (digest, seed), outcome and release. This comes before `append`."""
        header = json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n"
        with self._path.open("rb") as lines:
            line = lines.readline(1000)
            if line != header and header.startswith(line):  # New, or cut short at once.
                self._write(header[len(line) :])
                line = header
                lines.seek(len(header))
            self._check_header(line)
            for line in lines:
                try:
                    point = json.loads(line)
                    key = str(point["settings"]), int(point["seed"])
                    yield key, Outcome.model_validate(point), _release(point)
                except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
                    continue  # A damaged line's point is worked out again.
        if not line.endswith(b"\n"):  # A crash cut it short, and the next must not join it.
            self._write(b"\n")

    def _write(self, content: bytes) -> None:
        try:
            while content:
                content = content[self._file.write(content) :]
            if time.monotonic() > self._synced + _SYNC_S:
                sync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise RunError(
                f"{self._path} cannot be written: {error.strerror}. "
                "Finished points are safe; the same command goes on from them."
            ) from None

    def append(self, key: tuple[str, int], outcome: Outcome) -> None:
        """Store a point."""
        point = {"settings": key[0], "seed": key[1], "airfl": __version__, "knows_unbiased": True}
        self._write(json.dumps(point | outcome.model_dump(exclude_defaults=True)).encode() + b"\n")


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """Yield the journal at `path`, made if need be, which no other sweep can then open."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = FileIO(path, "a")
    except OSError as error:
        cause = "it is a file" if path.parent.is_file() else error.strerror
        raise InputError(f"{path.parent} cannot hold the sweep's results: {cause}.") from None
    with file, sole_writer(path, "sweep", file.fileno()):
        yield Journal(path, file)
        with suppress(OSError):
            sync(file.fileno())
