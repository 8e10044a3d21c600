"""A run's folder: its configuration and its round files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...firmware_ris import Panel
from ..config import Config, dump_config
from ..config.inputs import FILE_KEYS
from ..config.loading import load_recorded
from ..config.roles import own_stages, value_of
from ..errors import InputError
from ..learning.state import ModelState
from ..messages.records import Round
from ..messages.results import RoundResult
from .chain import Seam, breaks, fixed_difference, round_name, strangers
from .locks import sign_of_life, sole_writer
from .roundfile import read_round, write_round
from .storage import TraceError, write_atomically

CONFIG_NAME = "config.toml"


@dataclass(frozen=True)
class Past:
    """The rounds that a run goes on from.

    Attributes:
        last: The last of them, without its IQ.
        warnings: What has changed since, and may or may not matter.
    """

    results: tuple[RoundResult, ...] = ()
    last: Round | None = None
    warnings: tuple[str, ...] = ()


def round_path(folder: Path, index: int) -> Path:
    """Return where a round is kept."""
    return folder / round_name(index)


def rounds_in(folder: Path) -> list[Path]:
    """Return the round files that a folder has so far, in order."""
    numbered = [(re.fullmatch(r"round-(\d+)\.h5", p.name), p) for p in folder.glob("round-*.h5")]
    return [path for _, path in sorted((int(found[1]), p) for found, p in numbered if found)]


def round_files(source: Path) -> list[Path]:
    """Return a folder's round files in order, or just the file that is named."""
    if not source.exists():
        raise InputError(f"{source}: there is no such file or folder.")
    paths = rounds_in(source) if source.is_dir() else [source]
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
        if not self._resume and ((path / CONFIG_NAME).exists() or rounds_in(path)):
            raise InputError(
                f"{path} already holds a run. Go on with it by --resume, or choose another --out."
            )

    def _check_settings(self, stored: Config, config: Config) -> None:
        if found := fixed_difference(stored, config):
            key, old, new = found
            raise InputError(
                f"{self._path} was run with {key} = {old}, so it cannot resume with {new}."
            )

    def _read(self, paths: list[Path]) -> tuple[list[RoundResult], Round | None, Config]:
        """Return the results, the last round that did not fail, and the settings, of one run."""
        results, last, seams = [], None, {}
        for path in paths:
            try:
                past = read_round(path, captures=False)
            except TraceError as error:
                later = "it" if path == paths[-1] else "it and the later round files"
                raise TraceError(
                    f"{error} To play on from the round before it, move {later} out of the folder "
                    "and resume again."
                ) from None
            seams[path] = Seam.of(past)
            results.append(past.result)
            last = last if past.result.status == "failed" else past
        if faults := [*strangers(seams).values(), *breaks(paths, seams)]:
            raise InputError(
                f"{faults[0]} To resume, put the right file there, or move the round files from "
                "that one on out of the folder."
            )
        return results, last, seams[paths[0]].config

    def _changes(
        self, last: Round, config: Config, panel: Panel, own_task: bool, inputs: Mapping[str, str]
    ) -> Iterator[str]:
        """Refuse other contents behind the settings, and yield warnings on the user's own code."""

        def differs(key: str) -> bool:
            return key in last.inputs and last.inputs[key] != inputs.get(key)

        def refusal(what: str) -> InputError:
            return InputError(f"{self._path} was run with {what}, so it cannot resume.")

        old, new = last.panel.to_dict(), panel.to_dict()
        for part in ("rows", "columns", "states", "dead"):
            if old[part] != new[part]:
                source = config.ris.panel_file or config.ris.endpoint or "the ideal panel"
                raise refusal(f"a panel whose {part} are not those of {source}")
        for key in FILE_KEYS:  # Without a digest, only the same path shows the same file.
            was, now = value_of(last.config, key), value_of(config, key)
            if differs(key) or (key not in last.inputs and was != now):
                raise refusal(f"{key} = {was}, whose content was not that of {now or 'no file'}")
        if (apart := bool(last.config.network.endpoint)) != bool(config.network.endpoint):
            raise refusal(f"its devices {'on their own computers' if apart else 'in one process'}")
        if last.own_task != own_task:
            raise refusal("a task of its own" if last.own_task else "the built-in task")
        if differs("data") and not own_task:
            raise refusal(f"other data than {config.learning.data_dir or 'the data set'} now holds")
        if differs("data"):
            yield f"The task's data are not those of round {last.result.round}."
        if last.config.receiver.unbiased != config.receiver.unbiased:
            was = str(last.config.receiver.unbiased).lower()
            yield f"receiver.unbiased was {was} up to round {last.result.round}, and is no longer."
        index = last.result.round + 1
        if len({config.learning.rate(index, one.rounds) for one in (last.config, config)}) > 1:
            yield (
                f"learning.schedule now spans {config.rounds} rounds, and the earlier ones were "
                f"trained for {last.config.rounds}. learning.schedule_rounds keeps a run's fixed."
            )
        for key, name in own_stages(config).items():
            if differs(key):
                yield (
                    f"{key} = {name} is not as it was after round {last.result.round}: its code "
                    "has changed, or it keeps state elsewhere than in `memory`."
                )

    def begin(
        self,
        config: Config,
        panel: Panel,
        model: ModelState,
        own_task: bool,
        inputs: Mapping[str, str],
    ) -> Past:
        """Claim the folder, and return what it holds. Failed rounds at its end are played again."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {self._path} cannot be made: {error.strerror}.") from None
        self._stack.enter_context(sole_writer(self._path, "run"))
        self._refuse_to_overwrite()
        paths, stored, past = rounds_in(self._path), self._path / CONFIG_NAME, Past()
        if paths:
            results, last, recorded = self._read(paths)
            self._check_settings(recorded, config)
            if last is not None:
                if last.after.model.weights.shape != model.weights.shape:
                    raise InputError(
                        f"{paths[0]} holds another model than this run's, so it cannot resume."
                    )
                if (done := last.result.round) > config.rounds:
                    raise InputError(
                        f"{paths[done - 1]} exists, so rounds cannot be only {config.rounds}."
                    )
                warnings = tuple(self._changes(last, config, panel, own_task, inputs))
                past = Past(tuple(results[:done]), last, warnings)
        elif stored.exists():
            self._check_settings(load_recorded(stored), config)
        self._stack.enter_context(sign_of_life(self._path))
        write_atomically(stored, dump_config(config).encode())
        # A failed round holds no capture and no step, so nothing is lost with its file.
        for leftover in [*paths[len(past.results) :][::-1], *self._path.glob(".round-*.tmp")]:
            leftover.unlink()
        return past

    def write(self, played: Round) -> None:
        """Record a round."""
        write_round(round_path(self._path, played.result.round), played)


@contextmanager
def open_run(path: Path, resume: bool) -> Iterator[RunFolder]:
    """Yield the folder for a run, refusing one that holds a run unless it is to be resumed."""
    with ExitStack() as stack:
        yield RunFolder(path, resume, stack)
