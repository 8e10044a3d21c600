"""Import: another tool's capture takes the place of one of a round's, in a new round file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.sync.detection import FrameError
from ...errors import InputError
from ...messages.records import FrameCapture, Round, Uplink
from ...messages.results import ReplayResult
from ...traces.exchange.captures import read_capture
from ...traces.exchange.layout import Layout, Recording
from ...traces.exchange.search import Found, Progress, locate
from ...traces.roundfile import read_captures, write_round
from ..recorded_round import run_recorded
from ..replaying import replay, replay_config
from .units import choose_gain
from .waveforms import part_name

_CLEARLY_CLOSER = 0.2  # In correlation. Shared pilots give all parts about the same.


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


def _target(
    source: Path, played: Round, burst: int | None, part: int | None
) -> tuple[Uplink, FrameCapture]:
    if played.uplink is None:
        raise InputError(
            f"{source}: this round was {played.result.status} without a payload, so it has no "
            "frame plan or control messages to read a capture by."
        )
    if burst is not None and part is not None:
        raise InputError("Give --part or --audit-burst, not both.")
    if burst is None and not played.uplink.payload.iq.size:
        raise InputError(
            f"{source}: its devices sent one at a time. Name a burst by --audit-burst."
        )
    parts = played.uplink.parts
    if part is not None and not 1 <= part <= len(parts):
        has = f"parts 1 to {len(parts)}" if parts[1:] else "one part"
        raise InputError(f"--part is {part}, but the payload of {source} has {has}.")
    if burst is None:
        uplink = parts[(part or 1) - 1]
        return uplink, uplink.payload
    bursts = played.audit.bursts if played.audit else ()
    if not 1 <= burst <= len(bursts):
        has = f"audit bursts 1 to {len(bursts)}" if bursts else "no audit bursts"
        raise InputError(f"--audit-burst is {burst}, but {source} has {has}.")
    return parts[-1], bursts[burst - 1]


def _with(played: Round, old: FrameCapture, new: FrameCapture, record: dict[str, Any]) -> Round:
    """Return the round with one capture replaced, and that import added to its record."""
    uplink, audit = played.uplink, played.audit
    assert uplink is not None
    later = tuple(replace(x, payload=new) if x.payload is old else x for x in uplink.later)
    uplink = replace(uplink, payload=new if uplink.payload is old else uplink.payload, later=later)
    if audit is not None:
        audit = replace(audit, bursts=tuple(new if one is old else one for one in audit.bursts))
    radios = played.radios | {"imported": [*played.radios.get("imported", []), record]}
    return replace(played, uplink=uplink, audit=audit, radios=radios)


def _likeness(first: ComplexArray, second: ComplexArray) -> float:
    """Return the correlation of two captures, from 0 to 1, however their antennas are mixed."""
    length = min(first.shape[1], second.shape[1])
    a, b = (np.asarray(one[:, :length], complex) for one in (first, second))
    own = math.sqrt(np.linalg.norm(a @ a.conj().T) * np.linalg.norm(b @ b.conj().T))
    return float(np.linalg.norm(a @ b.conj().T)) / (own or 1.0)


def _check_part(
    played: Round, heard: FrameCapture, iq: ComplexArray, part: int | None
) -> list[str]:
    """Refuse a capture whose data are those of another part, whose pilots are the same."""
    assert played.uplink is not None
    if not played.uplink.later:
        return []
    likeness = [_likeness(iq, np.asarray(one.payload.iq)) for one in played.uplink.parts]
    best, others = int(np.argmax(likeness)), sorted(likeness)[-2]
    if likeness[best] < others + _CLEARLY_CLOSER:
        taken = f"The capture was taken for part 1 of {len(likeness)}. Name another by --part."
        return [taken] if part is None else []
    if best != heard.part:
        raise InputError(
            f"The capture holds part {best + 1} of the payload, not part {heard.part + 1}. "
            f"Import it with --part {best + 1}."
        )
    return []


def _located(
    iq: ComplexArray, heard: FrameCapture, tx: int, start: int | None, progress: Progress | None
) -> Found:
    """Return the frame in a capture. If there is none, look whether its spectrum is mirrored."""
    search = partial(locate, frame=heard.frame, streams=heard.streams(tx), near=start)
    try:
        return search(iq, progress=progress)
    except FrameError as error:
        try:
            search(iq.conj(), progress=progress)
        except FrameError:
            raise error from None
    raise InputError(
        "The capture's spectrum is mirrored, as when I and Q are swapped: only its conjugate holds "
        "the frame. Add --conjugate, or leave it out if it was given."
    )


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
    part: int | None = None,
    conjugate: bool = False,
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
        part: Which part of the payload, counted from 1; None for the first.
        conjugate: The capture's spectrum is mirrored.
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
    uplink, heard = _target(source, played, audit_burst, part)
    rate_hz = config.radios.sample_rate_hz
    recording = read_capture(captures, config.scene.rx_antennas, rate_hz, layout or Layout())
    doubts = _doubts(recording, played)
    try:
        samples = recording.iq.conj() if conjugate else recording.iq
        found = _located(samples, heard, config.scene.tx_antennas, start, progress)
    except FrameError as error:
        notes = [f"{captures[0]}: {error}.", f"It was read as {recording.form}.", *doubts]
        raise FrameError(" ".join(notes)) from None
    if audit_burst is None:
        doubts += _check_part(played, heard, found.iq, part)
    gain = choose_gain(played, uplink, heard, found, scale, recording.scale)
    if not 1e-15 < abs(gain.value) * float(np.abs(found.iq).max()) < 1e15:
        raise InputError(f"A scale of {abs(gain.value):g} takes the samples past single precision.")
    record = {
        "replaces": f"audit/burst-{audit_burst:03d}"
        if audit_burst
        else part_name("payload", heard),
        "round_file": source.name,
        "files": [capture.name for capture in captures],
        "read_as": recording.form + ", conjugated" * conjugate,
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
