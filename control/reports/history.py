"""One pass over a run's round files, keeping a few numbers of each round."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..learning.state import ModelState
from ..messages.records import Round, ServerState
from ..messages.results import DeviceResult
from ..traces.chain import Seam, breaks, strangers
from ..traces.folder import round_files
from ..traces.roundfile import read_round
from ..traces.storage import TraceError
from . import rows
from .rows import Row
from .troubles import Trouble, gathered, ranked

_MAX_ACCUSATIONS = 40


@dataclass
class Record:
    """One device's totals over the run."""

    heard: int = 0
    sinr_db_sum: float = 0.0
    links: int = 0
    link_snr_db_sum: float = 0.0
    audited: int = 0
    recovered: int = 0
    included: int = 0
    flagged: int = 0
    suspended: int = 0
    first_flag: int | None = None
    reasons: Counter[str] = field(default_factory=Counter)

    @property
    def link_snr_db(self) -> float | None:
        """The mean over the rounds that measured it."""
        return self.link_snr_db_sum / self.links if self.links else None

    def add(self, index: int, device: DeviceResult) -> None:
        """Count one round."""
        self.heard += device.sinr_db is not None
        self.sinr_db_sum += device.sinr_db or 0.0
        self.links += device.link_snr_db is not None
        self.link_snr_db_sum += device.link_snr_db or 0.0
        self.audited += device.recovered is not None
        self.recovered += bool(device.recovered)
        self.included += device.included
        self.flagged += device.flagged
        self.suspended += device.suspended
        self.reasons.update(device.reasons)
        if device.flagged and self.first_flag is None:
            self.first_flag = index


def left_out(path: Path, error: TraceError) -> str:
    """Return the sentences on a round file that cannot be read."""
    return f"{str(error).replace(str(path), path.name)} It is left out."


class History:
    """A run, as far as its files can be read. No IQ is loaded.

    Attributes:
        last: The last round that could be read.
        heard: The last round with a payload, and its file.
        captured: The same of those that kept their IQ.
        audited: The last round with constellations.
        accusations: Round, device and result of the first flags.
        faults: Why the files are not one whole run.
        damage: Why each file that is left out cannot be read.
    """

    def __init__(self, source: Path) -> None:
        self.rows: list[Row] = []
        self.devices: list[Record] = []
        self.stage_s: dict[str, list[float]] = {}
        self.damage: list[str] = []
        self.accusations: list[tuple[int, int, DeviceResult]] = []
        self.last: Round | None = None
        self.heard: tuple[Round, Path] | None = None
        self.captured: tuple[Round, Path] | None = None
        self.audited: Round | None = None
        self.imported = 0
        self.faults: list[str] = []
        self._source, self._seen, self._seams = source, set[Path](), dict[Path, Seam]()
        self.update()

    def update(self) -> None:
        """Read the round files that have appeared since the last look."""
        source, seams = self._source, self._seams
        paths = round_files(source)
        for path in (path for path in paths if path not in self._seen):
            self._seen.add(path)
            try:
                self._add(played := self._read(path), path)
                seams[path] = Seam.of(played)
            except TraceError as error:
                self.damage.append(left_out(path, error))
        foreign = strangers(seams) if source.is_dir() else {}
        seams = {path: seam for path, seam in seams.items() if path not in foreign}
        self.faults = [
            text.replace(f"{source}{os.sep}", "")
            for text in (*foreign.values(), *(breaks(paths, seams) if source.is_dir() else ()))
        ]

    def troubles(self) -> list[Trouble]:
        """Return the rounds' findings, the costliest first, each as it first read."""
        return ranked(gathered((row.round, row.findings) for row in self.rows))

    @property
    def score(self) -> str:
        """What the run is judged by: "accuracy", or "metric" if only that is known."""
        return rows.score(self.rows)

    def mean(self, name: str) -> float:
        """Return a field's mean over the rounds that have it, or NaN."""
        return rows.mean(self.rows, name)

    def _read(self, path: Path) -> Round:
        played = read_round(path, captures=False)
        devices = len(played.result.devices)
        if devices != (len(self.devices) or played.config.scene.devices):
            raise TraceError(f"{path}: it has {devices} devices, so it is not of this run.")
        return played

    def _add(self, played: Round, path: Path) -> None:
        result, index = played.result, played.result.round
        self.rows.append(Row.of(result, played.radios))
        self.devices = self.devices or [Record() for _ in result.devices]
        for number, device in enumerate(result.devices):
            self.devices[number].add(index, device)
            if device.flagged and len(self.accusations) < _MAX_ACCUSATIONS:
                self.accusations.append((index, number, device))
        for stage, seconds in played.stage_s.items():
            self.stage_s.setdefault(stage, []).append(seconds)
        self.imported += "imported" in played.radios
        # Of a model, only its size is needed.
        sized = np.broadcast_to(np.float32(0), played.before.model.weights.shape)
        lean = ServerState(ModelState(sized, np.zeros(0)), played.after.reputations)
        self.last = played = replace(played, before=lean, after=lean, truth=None)
        self.heard = (played, path) if played.uplink else self.heard
        self.captured = (played, path) if played.uplink and played.has_iq else self.captured
        self.audited = played if played.constellations else self.audited
