"""`airfl calibrate`."""

import os
import platform
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, RunError
from .lab import libraries
from .output import JsonFlag, SetOption, as_json_text, err, out, print_json, print_table

if TYPE_CHECKING:
    from ..config import Config
    from ..experiments.calibration import Calibration

_FORMAT = "airfl-calibration"
_COLUMNS = {
    "offset_samples": ("offset\n(samples)", "+.2f"),
    "offset_hz": ("carrier\n(Hz)", "+,.1f"),
    "offset_ppm": ("crystal\n(ppm)", "+.3f"),
    "snr_db": ("SNR\n(dB)", ".1f"),
    "drift_deg": ("drift\n(degrees)", ".1f"),
}


def _print(found: "Calibration", config: "Config") -> None:
    if found.band:
        out.print(f"{found.band.summary()}.")
    rows = [
        [str(number)]
        + [format(getattr(one, k), f) if one.found else "-" for k, (_, f) in _COLUMNS.items()]
        for number, one in enumerate(found.transmitters)
    ]
    print_table(["transmitter", *(header for header, _ in _COLUMNS.values())], rows)
    for comment in found.comments:
        out.print(comment)
    level = f"peaks at {found.peak:.0%} of the converter's range" if found.peak else "is ideal"
    out.print(f"Noise {found.noise_db:.1f} dB and DC {found.dc_db:.1f} dB, in capture units.")
    out.print(f"The receiver {level}, and does not clip.")
    out.print(f"One loop takes {1e3 * found.loop_s:.0f} ms. {found.verdict}")
    for number, cause in enumerate(found.failures, 1):
        out.print(f"Attempt {number} failed: {cause}.")
    if margin := found.margin:
        out.print(
            f"This computer held a stream up for {1e3 * margin.stall_s:.1f} ms at the most, and "
            f"took {1e3 * margin.preparing_s:.1f} ms to prepare a burst. Set radios.buffer_s = "
            f"{margin.buffer_s:g} and radios.lead_s = {margin.lead_s:g}, or more."
        )
    elif config.radios.lockstep:
        out.print("This computer's margin needs real time: airfl virtual-lab --wall-clock")


def _about(config: "Config", when: datetime) -> dict[str, Any]:
    """Return what a fault report needs besides the measurements. Nothing transmits for it."""
    from ...hil.diagnosis import diagnose

    radios = diagnose(config.scene, config.radios, "receiver" if config.network.endpoint else None)
    return {
        "format": _FORMAT,
        "version": 1,
        "written": when.isoformat(timespec="seconds"),
        "computer": {"platform": platform.platform(), "cores": os.cpu_count()},
        "checks": [asdict(one) for one in (*libraries(), *radios)],
        "config": config.model_dump(mode="json"),
    }


def _check_replaceable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"--out: there is no folder {path.parent}.")
    if path.exists():
        with path.open("rb") as file:
            if _FORMAT.encode() not in file.read(64):
                raise InputError(f"{path} was not written by calibrate. Choose another name.")


def _save(path: Path, report: dict[str, Any]) -> None:
    from ..traces.storage import write_atomically

    try:
        write_atomically(path, as_json_text(report).encode())
    except (OSError, RunError) as error:
        err.print(f"airfl: {path} could not be written: {error}")
    else:
        err.print(f"Wrote {path}. Send it with a fault report; it holds your settings.")


def calibrate(
    source: Annotated[
        str, typer.Argument(metavar="[PRESET|FILE.toml]", help="The rig's settings.")
    ] = "demo",
    changes: SetOption = None,
    as_json: JsonFlag = False,
    path: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE.json", help="The report. Unset: calibration-TIME.json"),
    ] = None,
) -> None:
    """Measure the band, the links and this computer's margin. This transmits."""
    from ..config import load_config, parse_overrides

    config, now = load_config(source, parse_overrides(changes or [])), datetime.now(UTC)
    path = path or Path(f"calibration-{now:%Y%m%d-%H%M%S}.json")
    _check_replaceable(path)

    from ..experiments import calibration
    from ..experiments.rig import check_rig

    check_rig(config)
    about = _about(config, now)
    try:
        found = calibration.calibrate(config)
    except Exception as error:
        _save(path, about | {"error": str(error)})
        raise
    if as_json:
        print_json(asdict(found))
    else:
        _print(found, config)
    _save(path, about | {"calibration": asdict(found)})
    raise typer.Exit(0 if found.sustains else 1)
