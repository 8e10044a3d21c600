"""The round file. docs/formats.md describes it. Each version only adds to the one before."""

import platform
import re
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..messages.records import (
    FrameCapture,
    Round,
    Uplink,
)
from ..messages.stored import OnDisk
from .memories import knowledge_datasets, memory_datasets, read_memories
from .reading import Reader
from .storage import Hdf5, TraceError, open_hdf5, write_hdf5

FORMAT = "airfl-round"
VERSION = 3

# What serves only a replay, and so goes with the IQ.
_FOR_REPLAY = re.compile(r".*/iq|truth/(symbols|levels|updates)|(memories|known)/before/.*")
_SUMS = {"received": "sum/received", "audited": "sum/audited", "truly": "truth/sum"}


class NoIqError(TraceError):
    """A round was recorded without its captures."""


@cache
def _software() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "torch", "h5py")}
    return {"airfl": __version__, "python": platform.python_version(), **libraries}


def _arrays(group: str, record: object) -> dict[str, Any]:
    """Name a record's arrays after its fields. Frames and single numbers go into JSON."""
    fields = vars(record).items()
    return {
        f"{group}/{name}": value for name, value in fields if isinstance(value, np.ndarray | OnDisk)
    }


def _capture(group: str, capture: FrameCapture) -> dict[str, Any]:
    """Return the datasets of a data frame, and of the retransmissions of what was hit in it."""
    datasets = _arrays(group, capture)
    for number, resent in enumerate(capture.resent, 1):
        inner = f"{group}/resent-{number:03d}"
        datasets |= _arrays(inner, resent) | {f"{inner}/plan": asdict(resent.frame)}
    return datasets


def _aiming(uplink: Uplink) -> dict[str, Any]:
    """Return the datasets on how one part of a payload was aimed: its probes and its design."""
    design, probes, ahead = uplink.design, uplink.probes, uplink.forecast
    plan = {"payload": asdict(uplink.payload.frame), "probes": probes and asdict(probes.frame)}
    numbers: dict[str, Any] = {"feasible": design.feasible, "ris_sequence": design.sequence}
    datasets = _arrays("design", design)
    if probes and ahead:
        numbers["probes"] = {
            "payload_at": probes.payload_at,
            "start": probes.start,
            "offset": probes.offset,
            "noise": ahead.noise,
            "jitter": ahead.jitter,
        }
        datasets |= _arrays("probes", probes) | _arrays("forecast", ahead)
    return {"plan": plan, "uplink": numbers} | datasets


def _under(group: str, datasets: dict[str, Any]) -> dict[str, Any]:
    return {f"{group}/{name}": value for name, value in datasets.items()}


def _repeat(repeat: Uplink) -> Iterator[dict[str, Any]]:
    yield _arrays("repeat/messages", repeat.declared)
    for number, part in enumerate(repeat.parts, 1):
        group = f"repeat/part-{number:03d}" if number > 1 else "repeat"
        yield _capture(group, part.payload)
        if number > 1:
            yield {f"{group}/plan": asdict(part.payload.frame)}
        if part.probes:  # Otherwise it went through the payload's last precoders.
            yield _under(f"{group}/aim", _aiming(part))


def _air(played: Round, uplink: Uplink) -> Iterator[dict[str, Any]]:
    estimate, audit, repeat, first = uplink.estimate, played.audit, played.repeat, _aiming(uplink)
    bursts = audit.bursts if audit else ()
    first["plan"] |= {
        "sounding": asdict(uplink.sounding.frame) if uplink.sounding else None,
        "audit": [asdict(burst.frame) for burst in bursts],
        "repeat": asdict(repeat.payload.frame) if repeat else None,
    }
    first["uplink"] |= {
        "unit": uplink.declared.unit,
        "var_g": estimate and estimate.var_g,
        "noise": estimate and estimate.noise,
        "audit_reason": audit.reason if audit else None,
        "audit_parts": [burst.part for burst in bursts],
        "each_seen": uplink.sounding.each_seen if uplink.sounding else None,
        "repeat_unit": repeat.declared.unit if repeat else None,
    }
    yield first | _capture("payload", uplink.payload)
    yield _under("estimate/by_tone", uplink.by_tone)
    yield _arrays("messages", uplink.declared) | _arrays("messages", played.codec)
    for group, record in {
        "estimate": estimate,
        "sounding": uplink.sounding,
        "audit": audit,
    }.items():
        if record:
            yield _arrays(group, record)
    for number, burst in enumerate(bursts, 1):
        yield _capture(f"audit/burst-{number:03d}", burst)
    for number, part in enumerate(uplink.later, 2):
        yield _under(f"part-{number:03d}", _aiming(part) | _capture("payload", part.payload))
    if repeat:
        yield from _repeat(repeat)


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
        "has_iq": played.has_iq,
        "scheme": asdict(played.traits),
    }
    reputations = {
        "before": [asdict(one) for one in played.before.reputations],
        "after": [asdict(one) for one in played.after.reputations],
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
        "standings": reputations,
        **_arrays("model/before", played.before.model),
        **_arrays("model/after", played.after.model),
        **memory_datasets("memories/before", played.before.memories),
        **memory_datasets("memories/after", played.after.memories),
        **memory_datasets("trusted", played.trusted or {}),
        **knowledge_datasets("known/before", played.before.known),
        **knowledge_datasets("known/after", played.after.known),
    }
    for device, rows in played.constellations.items():
        datasets[f"constellations/device-{device}"] = rows[:2]
        datasets |= {f"constellations/sent-{device}": sent for sent in rows[2:]}
    datasets |= {_SUMS[kind]: symbols for kind, symbols in played.sums.items()}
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
        datasets |= memory_datasets("truth/ideal_memories", truth.ideal_memories)
        datasets |= _arrays("truth/ideal_model", truth.ideal_model) if truth.ideal_model else {}
        datasets |= {f"truth/channel/{name}": value for name, value in truth.channel.items()}
    attributes = {"format": FORMAT, "version": VERSION, "round": played.result.round}
    if played.codec and played.codec.parts > 1:
        attributes["parts"] = played.codec.parts
    if not played.has_iq:
        datasets = {name: one for name, one in datasets.items() if not _FOR_REPLAY.fullmatch(name)}
    write_hdf5(path, attributes, datasets)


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
    """Read a round file. Without `captures`, all IQ and what the devices sent is left out.

    Raises:
        TraceError: The file is damaged, too new, too large or reaches outside itself.
    """
    with open_hdf5(path) as file:
        _check_version(file)
        about = file.json("about")
        has_iq = bool(about.get("has_iq", True))
        reader = Reader(file, captures and has_iq)
        before = reader.carryover("before")
        result = reader.result()
        codec = reader.codec(before.model, result.round) if file.has("plan") else None
        uplink = reader.uplink(before.model, codec) if codec else None
        senders = len(uplink.declared.devices) if uplink else 0
        return Round(
            config=reader.config,
            panel=reader.panel,
            own_task=bool(about["own_task"]),
            before=before,
            after=reader.carryover("after", before.model),
            uplink=uplink,
            audit=reader.audit(senders, codec) if codec else None,
            repeat=reader.repeat(before.model, uplink, codec) if uplink and codec else None,
            result=result,
            truth=reader.truth(before.model, senders, codec) if file.has("truth/scores") else None,
            inputs=dict(about.get("inputs", {})),
            constellations=reader.constellations(),
            radios=about["radios"],
            stage_s=about["stage_s"],
            trusted=read_memories(file, "trusted") or None,
            gradient_norm=None if (norm := about.get("gradient_norm", 1)) is None else float(norm),
            codec=codec,
            has_iq=has_iq,
            traits=reader.scheme.traits,
            sums={
                k: file.array(name, complex, None) for k, name in _SUMS.items() if file.has(name)
            },
        )


def read_captures(path: Path) -> Round:
    """Read a round file for work on its IQ, which it must have kept."""
    if not (played := read_round(path)).has_iq:
        raise NoIqError(
            f'{path} holds no IQ, as its run had record.iq = "{played.config.record.iq}".'
        )
    return played
