"""`airfl virtual-lab` and `airfl doctor`: getting a rig ready, with or without radios."""

import importlib
import platform
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ... import __version__
from ..errors import InputError, RunError
from .device import device_processes, free_endpoint
from .output import JsonFlag, SetOption, err, out, print_json, print_table

if TYPE_CHECKING:
    from ...hil.diagnosis import Check
    from ...hil.radios.plan import Part
    from ..config import Config
    from ..config.uplink import RisSettings

_HEADER = "# Written by `airfl virtual-lab`, which replaces this file each time it starts.\n"
_LIBRARIES = {
    "numpy": "numpy",
    "scipy": "scipy",
    "numba": "numba",
    "cvxpy": "cvxpy",
    "torch": "torch",
    "h5py": "h5py",
    "pyzmq": "zmq",
}

Source = Annotated[str, typer.Argument(metavar="[PRESET|FILE.toml]", help="The rig's settings.")]


def _check_replaceable(path: Path) -> None:
    from ...firmware_ris.textfiles import TextFileError, read_text

    if not path.parent.is_dir():
        raise InputError(f"--write-config: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise InputError(f"--write-config: {path} is not a file.")
    if path.exists() and path.stat().st_size:
        with suppress(TextFileError):
            if read_text(path).startswith(_HEADER):
                return
        raise InputError(f"{path} was not written by the virtual lab. Choose another name.")


def _end(*_details: object) -> None:
    """Begin to close the lab. Another signal would leave that half done, so it kills."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    raise KeyboardInterrupt


def virtual_lab(
    write_config: Annotated[
        Path,
        typer.Option(metavar="FILE.toml", help="Where to write the settings, once it is ready."),
    ],
    source: Source = "pluto",
    changes: SetOption = None,
    wall_clock: Annotated[
        bool, typer.Option("--wall-clock", help="Keep real time, so that buffers can run dry.")
    ] = False,
    devices: Annotated[
        bool, typer.Option("--devices", help="Also run each device in a process of its own.")
    ] = False,
) -> None:
    """Serve virtual radios and a RIS on loopback, until Ctrl-C."""
    from ...hil.lab.virtual import virtual_lab as open_lab
    from ..config import change_config, dump_config, load_config, parse_overrides
    from ..experiments.distributed import check_part
    from ..station.link.ris import simulated_panel
    from ..traces.storage import write_atomically

    config = load_config(source, parse_overrides(changes or []))
    _check_replaceable(write_config)
    write_config.unlink(missing_ok=True)  # Its presence tells a script that the lab is ready.
    panel = simulated_panel(config.ris)
    with open_lab(
        config.scene, config.impairments, config.radios, panel, config.seed, wall_clock
    ) as lab:
        reaching = {
            "radios": lab.radios.model_dump(mode="json"),
            "impairments.enabled": True,
            "ris.elements": panel.elements,
            "ris.endpoint": lab.ris_endpoint if panel.elements else None,
            "ris.timeout_s": max(config.ris.timeout_s, 5.0),  # It shares a computer with the run.
            **dict.fromkeys(("ris.panel_file", "ris.server_key", "ris.client_key")),
        }
        if devices:
            reaching["network.endpoint"] = config.network.endpoint or free_endpoint()
        config = change_config(config, reaching)
        for number in range(config.scene.devices * devices):
            check_part(config, number)
        text = _HEADER + dump_config(config)
        with suppress(KeyboardInterrupt), ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):  # Either is a server's usual end.
                signal.signal(number, _end)
            write_atomically(write_config, text.encode())
            rows = [(f"device {k}", radio.address) for k, radio in enumerate(lab.devices)]
            rows += [("receiver", lab.receiver.address), ("RIS", lab.ris_endpoint)]
            print_table(("Virtual", "Address"), rows)
            if devices:
                ids = stack.enter_context(device_processes(write_config, config.scene.devices))
                out.print(f"The devices are the processes {', '.join(map(str, ids))}.")
            out.print(f"Ready. In another terminal: airfl run {write_config}")
            while True:
                time.sleep(3600)


def libraries() -> Iterator["Check"]:
    from ...hil.diagnosis import Check

    yield Check("airfl", "ok", f"{__version__} on Python {platform.python_version()}")
    for name, module in _LIBRARIES.items():
        try:
            importlib.import_module(module)
            yield Check(name, "ok", version(name))
        except Exception as error:  # A broken binary can raise anything.
            yield Check(name, "failed", f"{error}. Run: pip install --force-reinstall {name}")


def _panel(settings: "RisSettings") -> "Check":
    from ...firmware_ris import RisError
    from ...hil.diagnosis import Check
    from ..station.link.ris import open_surface

    try:
        with open_surface(settings) as surface:
            surface.reflection()  # Reads the panel back, and leaves it as it is.
    except (RisError, InputError) as error:
        return Check("RIS", "failed", str(error))
    where = f"at {settings.endpoint}" if settings.endpoint else "simulated"
    return Check("RIS", "ok", f"{surface.panel.elements} elements, {where}")


def _devices(config: "Config") -> list["Check"]:
    from ...hil.diagnosis import Check
    from ..network.roll import call_roll

    try:
        roll = call_roll(config)
    except (ValueError, RunError) as error:
        return [Check("network", "failed", str(error))]
    return [
        Check(f"device {k}", "ok" if one.joined else "failed", one.detail)
        for k, one in enumerate(roll)
    ]


def doctor(
    source: Source = "demo",
    changes: SetOption = None,
    as_json: JsonFlag = False,
    number: Annotated[
        int | None, typer.Option(metavar="K", help="On a device's computer: check its radio alone.")
    ] = None,
) -> None:
    """Check the libraries, radios, devices and RIS, in silence."""
    from ...hil.diagnosis import Check, diagnose
    from ..config import load_config, parse_overrides
    from ..experiments.distributed import check_part

    config = load_config(source, parse_overrides(changes or []))
    part: Part = "receiver" if number is None and config.network.endpoint else number
    findings = [*libraries(), *diagnose(config.scene, config.radios, part)]
    if part is not None:
        try:
            check_part(config, part)
        except ValueError as error:
            known = any(one.detail == str(error) for one in findings)
            findings += [Check("network", "failed", str(error))] * (not known)
        else:
            findings += _devices(config) if number is None else []
    simulated = config.ris.elements and not config.ris.endpoint
    if number is None:
        findings.append(_panel(config.ris))
    if number is None and config.radios.front_end == "hardware" and simulated:
        findings[-1] = Check(
            "RIS",
            "failed",
            "ris.endpoint is missing, and a simulated panel does nothing to real radios. Start "
            "`airfl ris serve` and give its endpoint, or set ris.elements = 0.",
        )
    failures = sum(finding.status == "failed" for finding in findings)
    if as_json:
        print_json({"ok": not failures, "checks": [asdict(finding) for finding in findings]})
    else:
        print_table(("Check", "Result", "Detail"), [(f.name, f.status, f.detail) for f in findings])
    if failures:
        err.print(f"airfl: {failures} of {len(findings)} checks failed.")
        raise typer.Exit(1)
