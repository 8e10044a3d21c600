"""Import: another tool's capture takes the place of one of a round's, in a new round file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ....dsp.sync.detection import FrameError
from ...errors import InputError
from ...messages.records import FrameCapture, Round, Uplink
from ...messages.results import ReplayResult
from ...traces.exchange.captures import read_capture
from ...traces.exchange.layout import Layout, Recording
from ...traces.exchange.search import Progress, locate
from ...traces.roundfile import read_captures, write_round
from ..recorded_round import run_recorded
from ..replaying import replay, replay_config
from .units import choose_gain


@dataclass(frozen=True)
class Imported:
    """The new round file, what it records of the import, and its replay."""

    path: Path
    record: dict[str, Any]
    replayed: ReplayResult


def _destination(source: Path, out: Path | None) -> Path:
    if out is None:
        stems = (f"{source.stem}-imported" + f"-{number}" * (number > 1) for number in count(1))
        return next(path for stem in stems if not (path := source.with_name(f"{stem}.h5")).exists())
    if out.exists():
        raise InputError(f"{out} exists already. Name a new file with --out.")
    if not out.parent.is_dir():
        raise InputError(f"{out}: the folder {out.parent} does not exist.")
    return out


def _target(source: Path, played: Round, burst: int | None) -> tuple[Uplink, FrameCapture]:
    if played.uplink is None:
        raise InputError(
            f"{source}: this round was {played.result.status} without a payload, so it has no "
            "frame plan or control messages to read a capture by."
        )
    if burst is None and not played.uplink.payload.iq.size:
        raise InputError(
            f"{source}: its devices sent one at a time. Name a burst by --audit-burst."
        )
    if burst is None:
        return played.uplink, played.uplink.payload
    bursts = played.audit.bursts if played.audit else ()
    if not 1 <= burst <= len(bursts):
        has = f"audit bursts 1 to {len(bursts)}" if bursts else "no audit bursts"
        raise InputError(f"--audit-burst is {burst}, but {source} has {has}.")
    return played.uplink.parts[-1], bursts[burst - 1]


def _with(played: Round, old: FrameCapture, new: FrameCapture, record: dict[str, Any]) -> Round:
    """Return the round with one capture replaced, and that import added to its record."""
    uplink, audit = played.uplink, played.audit
    if uplink is not None and uplink.payload is old:
        uplink = replace(uplink, payload=new)
    elif audit is not None:
        audit = replace(audit, bursts=tuple(new if one is old else one for one in audit.bursts))
    radios = played.radios | {"imported": [*played.radios.get("imported", []), record]}
    return replace(played, uplink=uplink, audit=audit, radios=radios)


def _doubts(recording: Recording, played: Round) -> list[str]:
    """Return what the capture's own files say that does not fit the round."""
    found, rate_hz = [], played.config.radios.sample_rate_hz
    if (stated := recording.sample_rate_hz) and not math.isclose(stated, rate_hz, rel_tol=1e-6):
        found.append(f"The capture is at {stated:,.0f} S/s, the round at {rate_hz:,.0f} S/s.")
    if recording.round not in (None, played.result.round):
        found.append(
            f"The capture is from round {recording.round}, not {played.result.round}, and each "
            "round rotates its updates differently."
        )
    return found


def import_into(
    source: Path,
    captures: Sequence[Path],
    out: Path | None = None,
    *,
    layout: Layout | None = None,
    audit_burst: int | None = None,
    start: int | None = None,
    scale: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Imported:
    """Write a copy of a round file with an imported capture, and replay it.

    The copy keeps the live round's result, so that any replay shows the two side by side. Nothing
    is written unless the receiver can use the capture.

    Args:
        captures: One capture, in one file or in several that share its antennas.
        audit_burst: Which burst to replace, counted from 1; None for the payload.
        start: About where the frame starts, in a capture that holds several.
        scale: Multiplies the samples, in place of a gain found from the pilots.
        overrides: Receiver settings for the replay.
        progress: Called with the windows searched and their total, if the capture is long.

    Raises:
        FrameError: The capture holds no whole frame.
    """
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"--scale must be a number above 0, not {scale:g}.")
    played, path = read_captures(source), _destination(source, out)
    config = replay_config(played, overrides or {})
    uplink, heard = _target(source, played, audit_burst)
    rate_hz = config.radios.sample_rate_hz
    recording = read_capture(captures, config.scene.rx_antennas, rate_hz, layout or Layout())
    doubts = _doubts(recording, played)
    try:
        found = locate(
            recording.iq, heard.frame, heard.streams(config.scene.tx_antennas), start, progress
        )
    except FrameError as error:
        notes = [f"{captures[0]}: {error}.", f"It was read as {recording.form}.", *doubts]
        raise FrameError(" ".join(notes)) from None
    gain = choose_gain(played, uplink, heard, found, scale, recording.scale)
    if not 1e-15 < abs(gain.value) * float(np.abs(found.iq).max()) < 1e15:
        raise InputError(f"A scale of {abs(gain.value):g} takes the samples past single precision.")
    record = {
        "replaces": "payload" if audit_burst is None else f"audit/burst-{audit_burst:03d}",
        "round_file": source.name,
        "files": [capture.name for capture in captures],
        "read_as": recording.form,
        "samples": recording.iq.shape[1],
        "frame_start": found.start,
        "scale": abs(gain.value),
        "phase_rad": float(np.angle(gain.value)),
        "scale_from": gain.source,
        "channel_match": gain.match,
        "warnings": [*doubts, *gain.warnings],
    }
    iq = (found.iq * np.complex128(gain.value)).astype(np.complex64)
    changed = _with(played, heard, replace(heard, iq=iq), record)
    try:
        run_recorded(changed, config)
    except FrameError as error:
        raise FrameError(f"{source} does not replay with {captures[0]} in it: {error}.") from None
    write_round(path, changed)
    return Imported(path, record, replay(path, overrides))
