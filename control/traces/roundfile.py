"""The round file. docs/formats.md describes it. Version 2 only adds to version 1."""

import platform
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.estimation import Estimate
from ...dsp.frame import WIDTH, Frame, antenna_streams
from ...firmware_ris import Panel
from ..config.loading import as_recorded
from ..learning.state import ModelState, Scores
from ..messages.records import (
    Audit,
    Beams,
    Carryover,
    Declarations,
    Forecast,
    FrameCapture,
    Probes,
    Repeat,
    Round,
    Sounding,
    Truth,
    Uplink,
)
from ..messages.results import RoundResult
from ..screening.standing import Standing
from .memories import knowledge_datasets, memory_datasets, read_knowledge, read_memories
from .storage import Hdf5, TraceError, open_hdf5, write_hdf5

FORMAT = "airfl-round"
VERSION = 2


@cache
def _software() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "torch", "h5py")}
    return {"airfl": __version__, "python": platform.python_version(), **libraries}


def _arrays(group: str, record: object) -> dict[str, Any]:
    """Name a record's arrays after its fields. Frames and single numbers go into JSON."""
    fields = vars(record).items()
    return {f"{group}/{name}": value for name, value in fields if isinstance(value, np.ndarray)}


def _air(played: Round, uplink: Uplink) -> Iterator[dict[str, Any]]:
    beams, estimate, audit = uplink.beams, uplink.estimate, played.audit
    bursts, repeat = audit.bursts if audit else (), played.repeat
    plan = {
        "sounding": asdict(uplink.sounding.frame) if uplink.sounding else None,
        "payload": asdict(uplink.payload.frame),
        "audit": [asdict(heard.frame) for heard in bursts],
        "probes": asdict(uplink.probes.frame) if uplink.probes else None,
        "repeat": asdict(repeat.payload.frame) if repeat else None,
    }
    numbers: dict[str, Any] = {
        "unit": uplink.declared.unit,
        "var_g": estimate.var_g,
        "noise": estimate.noise,
        "feasible": beams.feasible,
        "ris_sequence": beams.sequence,
        "audit_reason": audit.reason if audit else None,
        "each_seen": uplink.sounding.each_seen if uplink.sounding else None,
        "repeat_unit": repeat.declared.unit if repeat else None,
    }
    if (probes := uplink.probes) and (ahead := uplink.forecast):
        numbers["probes"] = {
            "payload_at": probes.payload_at,
            "start": probes.start,
            "offset": probes.offset,
            "noise": ahead.noise,
            "jitter": ahead.jitter,
        }
        yield _arrays("probes", probes) | _arrays("forecast", ahead)
    yield {"plan": plan, "uplink": numbers}
    yield {f"estimate/by_tone/{name}": value for name, value in uplink.by_tone.items()}
    yield _arrays("messages", uplink.declared)
    yield _arrays("estimate", estimate)
    yield _arrays("design", beams)
    yield _arrays("payload", uplink.payload)
    if uplink.sounding:
        yield _arrays("sounding", uplink.sounding)
    if audit:
        yield _arrays("audit", audit)
    if repeat:
        yield _arrays("repeat/messages", repeat.declared) | _arrays("repeat", repeat.payload)
    for number, heard in enumerate(bursts, 1):
        yield _arrays(f"audit/burst-{number:03d}", heard)


def write_round(path: Path, played: Round) -> None:
    """Write a round. The file appears whole or not at all."""
    about = {
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "software": _software(),
        "mode": played.config.radios.mode,
        "radios": played.radios,
        "stage_s": played.stage_s,
        "own_task": played.own_task,
        "inputs": played.inputs,
        "gradient_norm": played.gradient_norm,
    }
    standings = {
        "before": [asdict(one) for one in played.before.standings],
        "after": [asdict(one) for one in played.after.standings],
    }
    # What is scored against the truth is kept with the truth, so that deleting it leaves none.
    scores = {
        "ideal_accuracy": True,
        "ideal_metric": True,
        "mse_measured": True,
        "step_nmse": True,
        "devices": {"__all__": {"exact"}},
    }
    datasets: dict[str, Any] = {
        "about": about,
        "config": played.config.model_dump(mode="json"),
        "panel": played.panel.to_dict(),
        "result": played.result.model_dump(mode="json", exclude=scores),  # type: ignore[arg-type]
        "standings": standings,
        **_arrays("model/before", played.before.model),
        **_arrays("model/after", played.after.model),
        **memory_datasets("memories/before", played.before.memories),
        **memory_datasets("memories/after", played.after.memories),
        **memory_datasets("trusted", played.trusted or {}),
        **knowledge_datasets("known/before", played.before.known),
        **knowledge_datasets("known/after", played.after.known),
        **{f"constellations/device-{k}": shown for k, shown in played.constellations.items()},
    }
    for part in _air(played, played.uplink) if played.uplink else ():
        datasets |= part
    if truth := played.truth:
        datasets["truth/scores"] = {
            "ideal_accuracy": truth.ideal_scores.accuracy,
            "ideal_metric": truth.ideal_scores.metric,
            "mse_measured": played.result.mse_measured,
            "step_nmse": played.result.step_nmse,
            "exact": [device.exact for device in played.result.devices],
        }
        datasets |= _arrays("truth", truth) | memory_datasets("truth/memories", truth.memories)
        datasets |= _arrays("truth/ideal_model", truth.ideal_model) if truth.ideal_model else {}
        datasets |= {f"truth/channel/{name}": value for name, value in truth.channel.items()}
    attributes = {"format": FORMAT, "version": VERSION, "round": played.result.round}
    write_hdf5(path, attributes, datasets)


class _Reader:
    """Rebuilds a round, checking every shape so that the receiver meets no surprise."""

    def __init__(self, file: Hdf5, captures: bool) -> None:
        self._file, self._captures = file, captures
        self.config = as_recorded(file.json("config"))
        self.panel = Panel.from_dict(file.json("panel"))
        self._scene = self.config.scene

    def model(self, group: str, like: ModelState | None = None) -> ModelState:
        # A model that an attack has blown up may hold NaN, and is still what was recorded.
        weights, buffers = (self._file.read(f"{group}/{part}") for part in ("weights", "buffers"))
        if weights.ndim != 1 or not weights.size or (like and weights.shape != like.weights.shape):
            raise TraceError(f"/{group}/weights has the wrong shape, {weights.shape}")
        return ModelState(weights, buffers)

    def carryover(self, when: str, like: ModelState | None = None) -> Carryover:
        standings = tuple(Standing(**one) for one in self._file.json("standings")[when])
        if len(standings) != self._scene.devices:
            raise TraceError("/standings does not have one entry for each device")
        memories = read_memories(self._file, f"memories/{when}")
        return Carryover(
            self.model(f"model/{when}", like),
            standings,
            memories,
            read_knowledge(self._file, f"known/{when}"),
        )

    def _iq(self, group: str, *leading: int) -> ComplexArray:
        rx = self._scene.rx_antennas
        if not self._captures:
            return np.zeros((*leading, rx, 0), np.complex64)
        iq = self._file.array(f"{group}/iq", complex, *leading, rx, None)
        return iq.astype(np.complex64, copy=False)

    def _optional(self, name: str, kind: type, *shape: int | None) -> Any:
        return self._file.array(name, kind, *shape) if self._file.has(name) else None

    def _numbers(self, name: str, limit: int, count: int | None = None) -> IntArray:
        numbers = self._file.array(name, int, count)
        if not numbers.size or len(set(numbers.tolist()) & set(range(limit))) < len(numbers):
            raise TraceError(f"/{name} should hold different numbers from 0 to {limit - 1}")
        return numbers

    def _frame(self, values: dict[str, Any], by_antenna: bool, senders: IntArray) -> Frame:
        sizes: dict[str, Any] = {name: int(n) for name, n in values.items() if name != "members"}
        members = tuple(map(int, values.get("members", ())))
        sizes |= {"wideband": bool(values.get("wideband")), "members": members}
        frame = Frame(**sizes)
        antennas = self._scene.tx_antennas if by_antenna or frame.wideband else 1
        streams = members or range(self._scene.devices * antennas)
        least = Frame.of_pilots(len(streams), 1, frame.wideband)
        sound = frame.streams == least.streams and frame.pilot_symbols >= least.pilot_symbols
        sound &= {*antenna_streams(senders.tolist(), antennas)} <= {*streams}
        if not (sound and frame.block_symbols >= 0 and frame.sections >= 1):
            raise TraceError(f"/plan holds an impossible frame, {values}")
        return frame

    @property
    def _senders(self) -> IntArray:
        return self._numbers("messages/devices", self._scene.devices)

    def _heard(self, group: str, plan: dict[str, int], least: int) -> FrameCapture:
        senders = self._numbers(f"{group}/senders", self._scene.devices)
        frame = self._frame(plan, False, senders)
        if frame.capacity < least:
            raise TraceError(f"/plan gives /{group} too short a frame")
        pieces = self._optional(f"{group}/pieces", int, None, 2)
        if pieces is not None and not (len(pieces) and (np.diff(pieces) > 0).all()):
            raise TraceError(f"/{group}/pieces should hold the start and the end of each piece")
        return FrameCapture(frame, self._iq(group), senders, pieces)

    def _sounding(self, plan: dict[str, int]) -> Sounding:
        array, elements = self._file.array, self.panel.elements
        times = array("sounding/times", int, None)
        return Sounding(
            frame=self._frame(plan, True, self._senders),
            iq=self._iq("sounding", len(times)),
            times=times,
            reflections=array("sounding/reflections", complex, len(times), elements),
            groups=array("sounding/groups", int, elements),
            reference=array("sounding/reference", bool, len(times)),
            rows=self._optional("sounding/rows", int, len(times)),
            each_seen=self._file.json("uplink").get("each_seen"),
        )

    def _probes(
        self, plan: dict[str, int], numbers: dict[str, Any], K: int
    ) -> tuple[Probes, Forecast]:
        array, frame, start = (
            self._file.array,
            self._frame(plan, True, self._senders),
            numbers["start"],
        )
        times = array("probes/times", int, None)
        iq, at = self._iq("probes", len(times)), float(numbers["payload_at"])
        shape = WIDTH if frame.wideband else 1, K, self._scene.rx_antennas, self._scene.tx_antennas
        H, variance = array("forecast/H", complex, *shape), array("forecast/variance", float, K)
        start, offset = None if start is None else int(start), bool(numbers.get("offset"))
        frequency, walk = (self._optional(f"forecast/{x}", float, K) for x in ("frequency", "walk"))
        noise, jitter = float(numbers["noise"]), float(numbers.get("jitter", 0))
        ahead = Forecast(H, variance, noise, frequency, walk, jitter)
        return Probes(frame, iq, times, at, start, offset), ahead

    def _declared(self, group: str, unit: float, model: ModelState) -> Declarations:
        array, devices = self._file.array, self._numbers(f"{group}/devices", self._scene.devices)
        K = len(devices)
        return Declarations(
            devices=devices,
            sizes=array(f"{group}/sizes", int, K),
            scales=array(f"{group}/scales", float, K),
            buffers=array(f"{group}/buffers", float, K, len(model.buffers)),
            amplitudes=array(f"{group}/amplitudes", float, K),
            unit=float(unit),
        )

    def repeat(self, model: ModelState, first: Uplink) -> Repeat | None:
        if not (plan := self._file.json("plan").get("repeat")):
            return None
        declared = self._declared(
            "repeat/messages", self._file.json("uplink")["repeat_unit"], model
        )
        if not np.isin(declared.devices, first.declared.devices).all():
            raise TraceError("/repeat has a device that did not send the payload")
        return Repeat(declared, self._heard("repeat", plan, -(-len(model.weights) // 2)))

    def uplink(self, model: ModelState) -> Uplink:
        array, plan, numbers = self._file.array, self._file.json("plan"), self._file.json("uplink")
        declared = self._declared("messages", numbers["unit"], model)
        K, M = len(declared.devices), self.panel.elements
        rx, tx = self._scene.rx_antennas, self._scene.tx_antennas
        estimate = Estimate(
            H_d=array("estimate/H_d", complex, K, rx, tx),
            H_r=array("estimate/H_r", complex, K, M, tx),
            G=array("estimate/G", complex, M, rx),
            var_d=array("estimate/var_d", float, K),
            var_r=array("estimate/var_r", float, K),
            var_g=float(numbers["var_g"]),
            noise=float(numbers["noise"]),
        )
        payload = self._heard("payload", plan["payload"], -(-len(model.weights) // 2))
        tones = [WIDTH] * payload.frame.wideband
        beams = Beams(
            a=array("design/a", complex, K, *tones, tx),
            b=array("design/b", complex, *tones, rx),
            f=array("design/f", complex, rx),
            phases=array("design/phases", float, M),
            order=self._numbers("design/order", K, K),
            feasible=None if tones else bool(numbers["feasible"]),
            reflection=array("design/reflection", complex, M),
            sequence=int(numbers["ris_sequence"]),
        )
        sounding = self._sounding(plan["sounding"]) if plan["sounding"] else None
        probes, ahead = (
            self._probes(plan["probes"], numbers["probes"], K)
            if plan.get("probes")
            else (None, None)
        )
        names = (name for name in self._file.datasets if name.startswith("estimate/by_tone/"))
        by_tone = {name.rpartition("/")[2]: self._file.read(name) for name in names}
        return Uplink(declared, sounding, estimate, beams, payload, probes, ahead, by_tone)

    def audit(self, senders: int) -> Audit | None:
        reason = self._file.json("uplink")["audit_reason"]
        if reason is None:
            return None
        frames = enumerate(self._file.json("plan")["audit"], 1)
        bursts = tuple(self._heard(f"audit/burst-{n:03d}", frame, 1) for n, frame in frames)
        bits = self._file.array("audit/bits_per_symbol", int, senders)
        if not np.isin(bits, (2, 4, 6, 8)).all():
            raise TraceError("/audit/bits_per_symbol should hold 2, 4, 6 or 8")
        kinds = {"groups": int, "suspects": bool, "unanswered": bool}
        groups, suspects, unanswered = (
            self._file.array(f"audit/{name}", kind, senders)
            if self._file.has(f"audit/{name}")
            else np.zeros(senders, kind)
            for name, kind in kinds.items()
        )
        of = dict(zip(self._senders.tolist(), groups.tolist(), strict=True))
        heard = ({of.get(k, -1) for k in one.senders.tolist()} for one in bursts)
        if groups.max() >= senders or any(len(own) > 1 or min(own) < 0 for own in heard):
            raise TraceError("/audit/groups does not fit the bursts' senders")
        return Audit(str(reason), bits, bursts, groups, suspects, unanswered)

    def truth(self, model: ModelState, senders: int) -> Truth:
        file, count = self._file, -(-len(model.weights) // 2)
        sent = file.has("truth/symbols") and file.has("truth/levels")
        ideal = self.model("truth/ideal_model", model) if file.has("truth/ideal_model") else None
        links = [name for name in file.datasets if name.startswith("truth/channel/")]
        scores = file.json("truth/scores")
        return Truth(
            ideal_model=ideal,
            ideal_scores=Scores(scores["ideal_accuracy"], scores.get("ideal_metric")),
            symbols=file.array("truth/symbols", complex, senders, count) if sent else None,
            levels=file.array("truth/levels", int, senders, 2 * count) if sent else None,
            updates=self._optional("truth/updates", float, senders, len(model.weights)),
            memories=read_memories(file, "truth/memories"),
            channel={name.rpartition("/")[2]: file.read(name) for name in links},
        )

    def result(self) -> RoundResult:
        values = self._file.json("result")
        if self._file.has("truth/scores"):
            scores = self._file.json("truth/scores")
            for device, exact in zip(values["devices"], scores.pop("exact"), strict=True):
                device["exact"] = exact
            values |= scores
        return RoundResult.model_validate(values)


def _check_version(file: Hdf5) -> None:
    name = file.attributes.get("format")
    if not isinstance(name, bytes | str) or name not in (FORMAT, FORMAT.encode()):
        raise TraceError("it is not an airfl round file; `airfl import` takes other captures")
    found = int(file.attributes["version"])
    if found > VERSION:
        raise TraceError(
            f"its format version {found} is newer than this airfl reads ({VERSION}). Upgrade airfl"
        )


def read_round(path: Path, captures: bool = True) -> Round:
    """Read a round file. Without `captures`, every `iq` is left empty, which is much quicker.

    Raises:
        TraceError: The file is damaged, too new, too large or reaches outside itself.
    """
    with open_hdf5(path) as file:
        _check_version(file)
        reader, about = _Reader(file, captures), file.json("about")
        before = reader.carryover("before")
        uplink = reader.uplink(before.model) if file.has("plan") else None
        senders = len(uplink.declared.devices) if uplink else 0
        shown = [name for name in file.datasets if name.startswith("constellations/device-")]
        return Round(
            config=reader.config,
            panel=reader.panel,
            own_task=bool(about["own_task"]),
            before=before,
            after=reader.carryover("after", before.model),
            uplink=uplink,
            audit=reader.audit(senders) if uplink else None,
            repeat=reader.repeat(before.model, uplink) if uplink else None,
            result=reader.result(),
            truth=reader.truth(before.model, senders) if file.has("truth/scores") else None,
            inputs=dict(about.get("inputs", {})),
            constellations={
                int(name.rpartition("-")[2]): file.array(name, complex, 2, None) for name in shown
            },
            radios=about["radios"],
            stage_s=about["stage_s"],
            trusted=read_memories(file, "trusted") or None,
            gradient_norm=float(about.get("gradient_norm", 1)),
        )
