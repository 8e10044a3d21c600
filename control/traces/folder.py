"""A run's folder: its configuration and its round files."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..config import Config, dump_config, load_config
from ..config.loading import differences
from ..errors import InputError, RunError
from ..learning.state import ModelState
from ..round.records import Round
from .roundfile import read_round, write_round
from .storage import write_atomically

CONFIG_NAME = "config.toml"
# These say how far to go and where things are, not what happens, so a resumed run may change them.
_MAY_CHANGE = re.compile(
    r"rounds|ris\.(endpoint|timeout_s|\w+_key|panel_file)|learning\.(data_dir|download)"
    r"|radios\.(retries|lead_s|buffer_samples|devices|receiver.*)"
)


def round_path(folder: Path, index: int) -> Path:
    """Return where a round is kept."""
    return folder / f"round-{index:04d}.h5"


def _listed(folder: Path) -> list[Path]:
    numbered = [(re.fullmatch(r"round-(\d+)\.h5", p.name), p) for p in folder.glob("round-*.h5")]
    return [path for _, path in sorted((int(found[1]), p) for found, p in numbered if found)]


def round_files(source: Path) -> list[Path]:
    """Return a folder's round files in order, or just the file that is named."""
    if not source.exists():
        raise InputError(f"{source}: there is no such file or folder.")
    paths = _listed(source) if source.is_dir() else [source]
    if not paths:
        raise InputError(f"{source} holds no round files, such as round-0001.h5.")
    return paths


class RunFolder:
    """A folder that one run writes to. Nothing is made until `begin`."""

    def __init__(self, path: Path, resume: bool, stack: ExitStack) -> None:
        self._path, self._resume, self._stack = path, resume, stack
        self._refuse_to_overwrite()

    def _refuse_to_overwrite(self) -> None:
        path = self._path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, but a run needs a folder.")
        if not self._resume and ((path / CONFIG_NAME).exists() or _listed(path)):
            raise InputError(
                f"{path} already holds a run. Go on with it by --resume, or choose another --out."
            )

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            handle = os.open(self._path, os.O_RDONLY)
            self._stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is writing to {self._path}.") from None
            except OSError:
                pass  # Some network file systems have no locks.

    def _check_same(self, stored: Config, config: Config) -> None:
        for key, (old, new) in differences(stored, config).items():
            if not _MAY_CHANGE.fullmatch(key):
                raise InputError(
                    f"{self._path} was run with {key} = {old}, so it cannot resume with {new}."
                )

    def begin(self, config: Config, model: ModelState) -> Iterator[Round]:
        """Claim the folder, and yield the rounds that are in it already, without their IQ."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {self._path} cannot be made: {error.strerror}.") from None
        self._lock()
        self._refuse_to_overwrite()
        paths, stored = _listed(self._path), self._path / CONFIG_NAME
        if not paths and stored.exists():
            self._check_same(load_config(stored), config)
        for path in paths:
            past = read_round(path, captures=False)
            self._check_same(past.config, config)
            if past.after.model.weights.shape != model.weights.shape:
                raise InputError(
                    f"{path} holds another model than this run's, so it cannot resume."
                )
            if past.result.round > config.rounds:
                raise InputError(f"{path} exists, so rounds cannot be only {config.rounds}.")
            yield past
        for leftover in self._path.glob(".round-*.h5.tmp"):
            leftover.unlink()
        write_atomically(stored, dump_config(config).encode())

    def write(self, played: Round) -> None:
        """Record a round."""
        try:
            write_round(round_path(self._path, played.result.round), played)
        except RunError as error:
            raise RunError(f"{error} Earlier rounds are safe; go on with --resume.") from None


@contextmanager
def open_run(path: Path, resume: bool) -> Iterator[RunFolder]:
    """Yield the folder for a run, refusing one that holds a run unless it is to be resumed."""
    with ExitStack() as stack:
        yield RunFolder(path, resume, stack)
