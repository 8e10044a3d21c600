"""`airfl calibrate`."""

from dataclasses import asdict
from typing import Annotated

import typer

from .output import JsonFlag, SetOption, out, print_json, print_table

_COLUMNS = {
    "offset_samples": ("offset\n(samples)", "+.2f"),
    "offset_hz": ("carrier\n(Hz)", "+,.1f"),
    "offset_ppm": ("crystal\n(ppm)", "+.3f"),
    "snr_db": ("SNR\n(dB)", ".1f"),
    "drift_deg": ("drift\n(degrees)", ".1f"),
}


def calibrate(
    source: Annotated[
        str, typer.Argument(metavar="[PRESET|FILE.toml]", help="The rig's settings.")
    ] = "demo",
    changes: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure offsets, noise and drift, and say how the rig can run. This transmits."""
    from ..config import load_config, parse_overrides

    config = load_config(source, parse_overrides(changes or []))

    from ..experiments import calibration

    found = calibration.calibrate(config)
    if as_json:
        print_json(asdict(found))
    else:
        rows = [
            [str(number)]
            + [format(getattr(one, k), f) if one.found else "-" for k, (_, f) in _COLUMNS.items()]
            for number, one in enumerate(found.transmitters)
        ]
        print_table(["transmitter", *(header for header, _ in _COLUMNS.values())], rows)
        level = f"peaks at {found.peak:.0%} of the converter's range" if found.peak else "is ideal"
        out.print(f"Noise {found.noise_db:.1f} dB and DC {found.dc_db:.1f} dB, in capture units.")
        out.print(f"The receiver {level}, and does not clip.")
        out.print(f"One loop takes {1e3 * found.loop_s:.0f} ms. {found.verdict}")
    raise typer.Exit(0 if found.sustains else 1)
