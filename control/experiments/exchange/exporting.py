"""Export: a round's captures and waveforms as SigMF, and its estimate as a problem file."""

import os
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .... import __version__
from ....dsp.arrays import ComplexArray
from ....dsp.sync.detection import FrameError, find_frame
from ....dsp.waveform.frame import Frame, antenna_streams
from ....firmware_ris import Panel
from ...errors import InputError, RunError
from ...messages.records import FrameCapture, Probes, Round, Sounding, Uplink
from ...station.build import basis_of
from ...station.design.problem import problem_from
from ...station.link.ris import live_elements
from ...traces.exchange.sigmf_files import Segment, write_sigmf
from ...traces.roundfile import read_captures
from .waveforms import Transmitters, part_name

PROBLEM_NAME = "problem.npz"


@dataclass(frozen=True)
class Exported:
    """What an export wrote.

    Attributes:
        solve_options: What `solve` needs besides the problem: bits, or keys of the file.
        notes: What is missing, and what to know before using the rest.
    """

    folder: Path
    round: int
    files: list[str]
    solve_options: dict[str, int | str]
    notes: list[str]


class _Recordings:
    """Writes one round's SigMF recordings into a folder."""

    def __init__(self, played: Round, folder: Path) -> None:
        self._played, self._folder, self._radios = played, folder, played.config.radios

    def _segment(
        self, label: str, frame: Frame, iq: ComplexArray, start: int | None, **capture: Any
    ) -> Segment:
        marked = {
            "core:sample_start": start,
            "core:sample_count": frame.samples,
            "core:label": label,
            "airfl:frame": asdict(frame),
        }
        fields = {f"core:{key}": value for key, value in capture.items()}
        return (
            iq,
            {"core:frequency": self._radios.carrier_hz, **fields},
            marked if start is not None else {},
        )

    def _write(self, name: str, what: str, segments: list[Segment], **own: Any) -> None:
        index = self._played.result.round
        about = {
            "core:sample_rate": self._radios.sample_rate_hz,
            "core:description": f"Round {index}: {what}.",
            "core:recorder": f"airfl {__version__}",
            "airfl:round": index,
            "airfl:mode": self._radios.mode,
            **{f"airfl:{key}": value for key, value in own.items()},
        }
        write_sigmf(self._folder / name, about, segments)

    def pilots(self, name: str, each: str, sent: Sounding | Probes, devices: list[int]) -> None:
        streams = antenna_streams(devices, self._played.config.scene.tx_antennas)
        start = _start(sent.iq[:4], sent.frame, streams)
        indices = (sent.times - sent.times.min()).tolist()
        segments = [
            self._segment(f"{name} {place}", sent.frame, iq, start, global_index=index)
            for place, (iq, index) in enumerate(zip(sent.iq, indices, strict=True), 1)
        ]
        what = f"the {name} as captured, a segment for each {each}"
        self._write(name, what, segments, scale=1.0, devices=devices)

    def heard(self, name: str, label: str, heard: FrameCapture) -> None:
        senders, streams = (
            heard.senders.tolist(),
            heard.streams(self._played.config.scene.tx_antennas),
        )
        iq = np.asarray(heard.iq)
        segment = self._segment(label, heard.frame, iq, _start(iq, heard.frame, streams))
        self._write(name, f"{label} as captured", [segment], scale=1.0, devices=senders)

    def sent(self, transmitters: Transmitters) -> None:
        for number, stage, waves in transmitters.waves():
            segments = [self._segment(*wave, start=0) for wave in waves]
            what = f"device {number}'s {stage} waveform, where a mean power of 1 is its limit"
            self._write(f"tx-{stage}-device-{number}", what, segments, devices=[number])


def _start(iq: ComplexArray, frame: Frame, streams: list[int]) -> int | None:
    try:
        return find_frame(iq, frame, streams)
    except FrameError:
        return None


def _write_problem(played: Round, uplink: Uplink, path: Path) -> dict[str, int | str]:
    """Write the problem as the round solved it, and return what `solve` needs besides.

    The states are given in the estimator's terms, in which the errors are independent. There any
    two states are +1 and -1, so every 1-bit panel is solved exactly by `bits=1`.
    """
    assert uplink.estimate is not None
    panel, live = played.panel, live_elements(played.panel)
    problem = problem_from(uplink.estimate, played.config.design)
    problem = replace(problem, G=problem.G * live[:, None], H_r=problem.H_r * live[:, None])
    extras: dict[str, Any] = {"devices": uplink.declared.devices}
    options: dict[str, int | str] = {}
    if panel.states is not None and panel.elements:
        extras["states"] = states = basis_of(played.config, panel).values(panel.states)
        bits = len(states).bit_length() - 1
        even = Panel.ideal(1, bits).states
        ideal = even is not None and len(even) == len(states) and np.allclose(states, even)
        options |= {"bits": bits} if ideal else {"states": "states"}
    if uplink.sounding and len(np.unique(uplink.sounding.groups[live])) < live.sum():
        extras["groups"] = np.maximum(uplink.sounding.groups, 0)
        options["groups"] = "groups"
    with path.open("wb") as file:
        np.savez(file, **vars(problem), **extras)
    return options


def _notes(transmitters: Transmitters, uplink: Uplink, options: dict[str, int | str]) -> list[str]:
    notes = []
    if uplink.estimate is None:
        notes.append("The scheme was not coherent, so the round has no sounding and no problem.")
    elif uplink.sounding is None:
        notes.append("The round used the paper's error model, so it has no sounding.")
    if uplink.by_tone:
        notes.append(
            "The round was sent tone by tone, and the problem is that of the band's middle. The "
            "round file has other tones under /estimate/by_tone."
        )
    if unknown := transmitters.unknown:
        notes.append(
            f"There are no payload or audit waveforms of device {', '.join(map(str, unknown))}: "
            "they need the round's /truth, or an audit that decoded the update."
        )
    if transmitters.decoded and len(unknown) < len(uplink.declared.devices):
        notes.append(
            "The round has no /truth, so payload waveforms are rebuilt from the decoded updates. "
            "A device that cheated may have sent something else."
        )
    if "groups" in options:
        notes.append(
            "The RIS was sounded in groups, so the estimate holds only while each group switches "
            "together. A design that ignores the file's `groups` is wrong."
        )
    if "states" in options:
        notes.append(
            "The estimate holds for the file's `states`, which are the panel's in the estimator's "
            "terms. Solve with those, and send the design's `codes` to the panel."
        )
    return notes


def _write_all(
    played: Round, uplink: Uplink, folder: Path
) -> tuple[dict[str, int | str], list[str]]:
    recordings, transmitters = _Recordings(played, folder), Transmitters(played, uplink)
    devices = uplink.declared.devices.tolist()
    reflections = {"payload": uplink.design.reflection}
    if uplink.sounding is not None:
        recordings.pilots("sounding", "RIS configuration", uplink.sounding, devices)
        reflections["sounding"] = uplink.sounding.reflections
    if uplink.probes is not None:
        recordings.pilots("probes", "probe", uplink.probes, devices)
    for heard in (one.payload for one in uplink.parts if one.payload.iq.size):
        recordings.heard(part_name("payload", heard), "payload", heard)
    for place, heard in enumerate(played.audit.bursts if played.audit else (), 1):
        recordings.heard(f"audit-{place:03d}", f"audit burst {place}", heard)
    for heard in (one.payload for one in (played.repeat.parts if played.repeat else ())):
        recordings.heard(part_name("repeat", heard), "repeated payload", heard)
    recordings.sent(transmitters)
    if played.panel.elements:
        np.savez(folder / "ris.npz", **reflections)  # type: ignore[arg-type]
    options = _write_problem(played, uplink, folder / PROBLEM_NAME) if uplink.estimate else {}
    return options, _notes(transmitters, uplink, options)


def export_round(source: Path, folder: Path | None = None) -> Exported:
    """Export a round file into a new or empty folder, which is filled whole or not at all."""
    played = read_captures(source)
    if played.uplink is None:
        raise InputError(
            f"{source}: this round was {played.result.status} without a payload, so it holds no "
            "captures and no estimate."
        )
    folder = folder or source.with_name(f"{source.stem}-export")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Name a new or empty folder with --out.")
    scratch = folder / f".partial-{os.getpid()}"
    try:
        scratch.mkdir(parents=True)
        options, notes = _write_all(played, played.uplink, scratch)
        names = sorted(path.name for path in scratch.iterdir())
        for name in names:
            (scratch / name).rename(folder / name)
    except OSError as error:
        raise RunError(f"{folder} cannot be written: {error.strerror}.") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return Exported(folder, played.result.round, names, options, notes)
