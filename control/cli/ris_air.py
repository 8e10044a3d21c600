"""`airfl ris measure` and `airfl ris beams`: the panel over the air. Their imports wait too."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, RunError
from .environment import house_matplotlib
from .output import JsonFlag, SetOption, err, out, print_json, print_table

if TYPE_CHECKING:
    from ..experiments.beam_pattern import BeamPattern
    from ..experiments.panel_measurement import PanelMeasurement

_PROGRESS_S = 5.0
_GAUGE = (
    "A common gain and offset of the states cannot be measured over the air, as they merge with "
    "the path loss and the direct path. The states have the mean and the spread of the former "
    "description's, and are turned to lie closest to those. So their levels are not absolute."
)

Source = Annotated[str, typer.Argument(metavar="PRESET|FILE.toml", help="The rig's settings.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that are already there.")]


def _check_writable(path: Path, force: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"--out: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise InputError(f"--out: {path} is not a file.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists. Choose another --out, or give --force to replace it.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"--out: the folder {path.parent} cannot be written to.")


def _save(path: Path, content: bytes, force: bool) -> None:
    """Write a file. If that fails, what is text goes to standard error, so that it is not lost."""
    from ..traces.storage import write_atomically

    try:
        _check_writable(path, force)
        write_atomically(path, content)
    except (OSError, InputError, RunError) as error:
        if path.suffix != ".png":
            err.print(content.decode())
        raise RunError(f"{path} could not be written: {error}") from None
    err.print(f"Wrote {path}.")


def _progress() -> Callable[[str, int], None]:
    """Return a function that shows each new step, and a long one now and then."""
    last_step, last_s = "", 0.0

    def show(step: str, bursts: int) -> None:
        nonlocal last_step, last_s
        if step != last_step or time.monotonic() > last_s + _PROGRESS_S:
            last_step, last_s = step, time.monotonic()
            err.print(f"{step} ({bursts:,} bursts so far)")

    return show


def _listed(elements: tuple[int, ...]) -> str:
    return ", ".join(map(str, elements)) or "none"


def _findings(found: "PanelMeasurement") -> list[str]:
    """Return the sentences that go to the terminal, and to the head of the panel file."""
    lines = [f"Measured in {found.bursts:,} bursts. Devices heard: {_listed(found.devices)}."]
    if found.error_db is not None:
        lines += [f"The states' error is about {found.error_db:.0f} dB of their variance.", _GAUGE]
    if found.undecided:
        lines.append(f"Elements shown to be dead: {_listed(found.dead)}.")
        lines.append(f"Undecided elements: {_listed(found.undecided)}.")
    else:
        lines.append(f"Dead elements: {_listed(found.dead)}.")
    return lines


def _print_states(found: "PanelMeasurement") -> None:
    import numpy as np

    assert found.states is not None
    assert found.state_errors is not None
    assert found.described.states is not None
    polar = [
        (20 * np.log10(np.maximum(abs(states), 1e-10)), np.angle(states, deg=True))
        for states in (found.states, found.described.states)
    ]
    rows = zip(*polar[0], found.state_errors, *polar[1], strict=True)
    print_table(
        ["code", "gain_db", "phase_deg", "standard error", "described gain_db", "phase_deg"],
        [
            (str(code), f"{db:z.2f}", f"{deg:z.1f}", f"{error:.2g}", f"{was:z.2f}", f"{at:z.1f}")
            for code, (db, deg, error, was, at) in enumerate(rows)
        ],
    )


def measure(
    source: Source,
    changes: SetOption = None,
    path: Annotated[
        Path, typer.Option("--out", metavar="FILE.toml", help="The panel file to write.")
    ] = Path("panel-measured.toml"),
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Measure the states and dead elements. This transmits."""
    from ...firmware_ris.panelwriting import panel_text
    from ..config import load_config, parse_overrides

    config = load_config(source, parse_overrides(changes or []))
    _check_writable(path, force)

    from ..experiments.panel_measurement import measure_panel

    found = measure_panel(config, progress=_progress())
    findings = _findings(found)
    if not as_json:
        if found.state_errors is not None:
            _print_states(found)
        out.print("\n".join(findings))
    heading = "\n".join([*findings, *found.warnings])
    _save(path, panel_text(found.panel, heading).encode(), force)
    if as_json:
        print_json(
            {
                "file": str(path),
                "panel": found.panel.to_dict(),
                "state_errors": None if found.state_errors is None else found.state_errors.tolist(),
                "error_db": found.error_db,
                "unidentified": None if found.states is None else "a common gain and offset",
                "undecided": found.undecided,
                "devices": found.devices,
                "bursts": found.bursts,
                "warnings": found.warnings,
            }
        )


def _peak(pattern: "BeamPattern", place: int) -> dict[str, Any]:
    """Return a device's strongest beam. Its values are None if no beam stands out."""
    peak = pattern.peak(place)
    return {
        "device": pattern.devices[place],
        "horizontal_deg": peak and float(pattern.horizontal_deg[peak[1]]),
        "vertical_deg": peak and float(pattern.vertical_deg[peak[0]]),
        "panel_db": peak and float(pattern.panel_db[peak][place]),
        "received_db": peak and float(pattern.received_db[peak][place]),
        "floor_db": float(pattern.floor_db[place]),
    }


def _print_peaks(pattern: "BeamPattern", peaks: list[dict[str, Any]]) -> None:
    def cell(value: float | None) -> str:
        return "-" if value is None else format(value, "z.1f" if isinstance(value, float) else "")

    out.print("Each device's strongest beam:")
    print_table(list(peaks[0]), [[cell(value) for value in one.values()] for one in peaks])
    if lost := tuple(one["device"] for one in peaks if one["panel_db"] is None):
        out.print(
            f"For device {_listed(lost)}, no beam stands out of the floor, so its pattern shows "
            "only noise. Check that the panel has power, and that it faces both ends."
        )
    if pattern.panel.states is not None and len(pattern.panel.states) == 2:
        out.print("With two states, each beam has a mirror image at the opposite angles.")


def beams(
    source: Source,
    changes: SetOption = None,
    horizontal: Annotated[
        int | None, typer.Option(metavar="N", help="Angles across. Default: two for each column.")
    ] = None,
    vertical: Annotated[
        int | None, typer.Option(metavar="N", help="Angles upwards. Default: one for each row.")
    ] = None,
    spacing: Annotated[
        float, typer.Option(metavar="WAVELENGTHS", help="From one element to the next.")
    ] = 0.5,
    path: Annotated[
        Path, typer.Option("--out", metavar="FILE.csv", help="The table; a .png goes beside it.")
    ] = Path("beams.csv"),
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Sweep up to 4,096 steering beams, and write the beam pattern. This transmits."""
    from ..config import load_config, parse_overrides

    config = load_config(source, parse_overrides(changes or []))
    if path.suffix.lower() != ".csv":
        raise InputError(f"--out must name a .csv file, not {path}.")
    figure = path.with_suffix(".png")
    for one in (path, figure):
        _check_writable(one, force)
    house_matplotlib()

    from ..experiments.beam_files import beam_figure, beam_table
    from ..experiments.beam_pattern import sweep_beams

    pattern = sweep_beams(
        config, horizontal=horizontal, vertical=vertical, spacing=spacing, progress=_progress()
    )
    peaks = [_peak(pattern, place) for place in range(len(pattern.devices))]
    if not as_json:
        _print_peaks(pattern, peaks)
    _save(path, beam_table(pattern), force)
    _save(figure, beam_figure(pattern), force)
    if as_json:
        print_json({"table": str(path), "figure": str(figure), "peaks": peaks})
