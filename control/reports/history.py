"""One pass over a run's round files, keeping a few numbers of each round."""

import math
import os
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from ...dsp.arrays import RealArray
from ..learning.state import ModelState
from ..messages.records import Round, ServerState
from ..messages.results import DeviceResult
from ..traces.chain import Seam, breaks, strangers
from ..traces.folder import round_files
from ..traces.roundfile import read_round
from ..traces.storage import TraceError

_MAX_NOTICES = 20
_MAX_ACCUSATIONS = 40
_CURVES = (
    "accuracy",
    "ideal_accuracy",
    "mse_predicted",
    "mse_measured",
    "step_nmse",
    "metric",
    "ideal_metric",
    "air_time_s",
)


class Fate(IntEnum):
    """What became of a device in a round, from the least notable to the most."""

    ABSENT = 0
    INCLUDED = 1
    RECOVERED = 2
    LEFT_OUT = 3
    SUSPENDED = 4
    NOT_RECOVERED = 5
    FLAGGED = 6

    @classmethod
    def of(cls, device: DeviceResult) -> "Fate":
        applies = {
            cls.INCLUDED: device.included,
            cls.RECOVERED: device.recovered,
            cls.LEFT_OUT: device.sinr_db is not None and not device.included,
            cls.SUSPENDED: device.suspended,
            cls.NOT_RECOVERED: device.recovered is False,
            cls.FLAGGED: device.flagged,
        }
        return max((verdict for verdict, holds in applies.items() if holds), default=cls.ABSENT)


@dataclass(frozen=True, slots=True)
class Row:
    """One round's figures, with NaN for what is unknown, and a `Fate` for each device."""

    round: int
    status: str
    audit_reason: str | None
    accuracy: float
    ideal_accuracy: float
    mse_predicted: float
    mse_measured: float
    step_nmse: float
    metric: float
    ideal_metric: float
    air_time_s: float
    verdicts: bytes


@dataclass
class Notice:
    """A warning as it first appeared, and the first few of the `count` rounds that had its like."""

    text: str
    rounds: list[int] = field(default_factory=list)
    count: int = 0


@dataclass
class Record:
    """One device's totals over the run."""

    heard: int = 0
    sinr_db_sum: float = 0.0
    audited: int = 0
    recovered: int = 0
    included: int = 0
    flagged: int = 0
    suspended: int = 0
    first_flag: int | None = None
    reasons: Counter[str] = field(default_factory=Counter)

    def add(self, index: int, device: DeviceResult) -> None:
        """Count one round."""
        self.heard += device.sinr_db is not None
        self.sinr_db_sum += device.sinr_db or 0.0
        self.audited += device.recovered is not None
        self.recovered += bool(device.recovered)
        self.included += device.included
        self.flagged += device.flagged
        self.suspended += device.suspended
        self.reasons.update(device.reasons)
        if device.flagged and self.first_flag is None:
            self.first_flag = index


class History:
    """A run, as far as its files can be read. No IQ is loaded.

    Attributes:
        last: The last round that could be read.
        heard: The last round with a payload, and its file.
        captured: The same of those that kept their IQ.
        audited: The last round with constellations.
        accusations: Round, device and result of the first flags.
        faults: Why the files are not one whole run.
        unlisted: Warnings past the number that `notices` keeps.
    """

    def __init__(self, source: Path) -> None:
        self.rows: list[Row] = []
        self.devices: list[Record] = []
        self.stage_s: dict[str, list[float]] = {}
        self.notices: dict[str, Notice] = {}
        self.accusations: list[tuple[int, int, DeviceResult]] = []
        self.last: Round | None = None
        self.heard: tuple[Round, Path] | None = None
        self.captured: tuple[Round, Path] | None = None
        self.audited: Round | None = None
        self.unreadable = self.unlisted = self.imported = 0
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
                self.unreadable += 1
                self.note(str(error).replace(str(path), path.name) + " It is left out.")
        foreign = strangers(seams) if source.is_dir() else {}
        seams = {path: seam for path, seam in seams.items() if path not in foreign}
        self.faults = [
            text.replace(f"{source}{os.sep}", "")
            for text in (*foreign.values(), *(breaks(paths, seams) if source.is_dir() else ()))
        ]

    def note(self, text: str, index: int | None = None) -> None:
        """Keep a warning. Those that differ only in a measured value count as one."""
        key = re.sub(r"-?\d+\.\d+", "", text)
        if key not in self.notices and len(self.notices) >= _MAX_NOTICES:
            self.unlisted += 1
            return
        notice = self.notices.setdefault(key, Notice(text[:600]))
        if index is not None and index not in notice.rounds:
            notice.count += 1
            notice.rounds += [index] * (len(notice.rounds) < 5)

    @property
    def score(self) -> str:
        """What the run is judged by: "accuracy", or "metric" if only that is known."""
        unknown = all(math.isnan(row.accuracy) for row in self.rows)
        return "metric" if unknown and math.isfinite(self.mean("metric")) else "accuracy"

    def column(self, name: str) -> RealArray:
        """Return one field of every row."""
        return np.array([getattr(row, name) for row in self.rows], float)

    def mean(self, name: str) -> float:
        """Return a field's mean over the rounds that have it, or NaN."""
        values = self.column(name)
        known = values[np.isfinite(values)]
        return float(known.mean()) if known.size else math.nan

    def _read(self, path: Path) -> Round:
        played = read_round(path, captures=False)
        devices = len(played.result.devices)
        if devices != (len(self.devices) or played.config.scene.devices):
            raise TraceError(f"{path}: it has {devices} devices, so it is not of this run.")
        return played

    def _add(self, played: Round, path: Path) -> None:
        result, index = played.result, played.result.round
        values = {name: getattr(result, name) for name in _CURVES}
        known = {name: math.nan if value is None else value for name, value in values.items()}
        verdicts = bytes(Fate.of(device) for device in result.devices)
        self.rows.append(Row(index, result.status, result.audit_reason, **known, verdicts=verdicts))
        self.devices = self.devices or [Record() for _ in result.devices]
        for number, device in enumerate(result.devices):
            self.devices[number].add(index, device)
            if device.flagged and len(self.accusations) < _MAX_ACCUSATIONS:
                self.accusations.append((index, number, device))
            if device.exact is False:
                self.note(f"Device {number} passed its CRC with bits that it did not code.", index)
        for text in result.warnings:
            self.note(text, index)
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
