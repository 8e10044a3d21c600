"""`airfl ris`: run a panel's controller and talk to it. It must stay light, for a Pi."""

import logging
import os
import signal
from contextlib import closing
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from . import ris_air
from .output import JsonFlag, err, out, print_json, print_table

if TYPE_CHECKING:
    from ...firmware_ris import Driver, Panel

app = typer.Typer(
    help="Run an RIS controller, or talk to one.", no_args_is_help=True, rich_markup_mode=None
)

Endpoint = Annotated[str, typer.Argument(help="The controller, such as tcp://127.0.0.1:5555.")]
ServerKey = Annotated[Path | None, typer.Option(help="The controller's .key file.")]
ClientKey = Annotated[Path | None, typer.Option(help="Your .key_secret file.")]


class DriverName(StrEnum):
    SIMULATED = "simulated"
    OPENSOURCERIS = "opensourceris"
    OPENRIS = "openris"
    SPI = "spi"


def _panel(
    file: Path | None, elements: int | None, bits: int | None, driver: DriverName
) -> "Panel":
    from ...firmware_ris import Panel, load_panel
    from ...firmware_ris.panel import MAX_BITS, MAX_ELEMENTS, whole_number

    if bits is not None:
        whole_number("--bits", bits, 0, MAX_BITS)
    if file is not None:
        panel = load_panel(file)
        if elements not in (None, panel.elements):
            raise InputError(f"--elements is {elements}, but {file} has {panel.elements}.")
        states = 1 if panel.states is None else panel.states.size
        if bits is not None and states != 2**bits:
            wanted = f"{2**bits} states" if bits else "continuous phases"
            raise InputError(f"--bits is {bits}, but {file} does not have {wanted}.")
        return panel
    if elements is None:
        raise InputError("Describe the panel with --elements M or --panel FILE.toml.")
    whole_number("--elements", elements, 1, MAX_ELEMENTS)
    usual = int(driver is not DriverName.SIMULATED)
    panel = Panel.ideal(elements, (usual if bits is None else bits) or None)
    if driver is DriverName.OPENRIS and elements % 256 == 0:
        return Panel(16, elements // 16, panel.states)
    return panel


def _driver(name: DriverName, panel: "Panel", port: str | None, unconfirmed: bool) -> "Driver":
    if unconfirmed and name is not DriverName.SPI:
        raise InputError("--unconfirmed is for --driver spi alone.")
    if name is DriverName.SIMULATED:
        from ...firmware_ris import SimulatedDriver

        if port is not None:
            raise InputError("--port is for a real panel, so name its --driver too.")
        return SimulatedDriver(panel)
    if not port:
        example = {"opensourceris": "/dev/ttyUSB0", "openris": "HOST", "spi": "/dev/spidev0.0"}
        raise InputError(f"--driver {name} needs --port, such as --port {example[name]}.")
    if name is DriverName.OPENSOURCERIS:
        from ...firmware_ris.drivers.opensourceris import OpenSourceRisDriver

        return OpenSourceRisDriver(panel, port)
    if name is DriverName.OPENRIS:
        from ...firmware_ris.drivers.openris import OpenRisDriver

        return OpenRisDriver(panel, port)
    from ...firmware_ris.drivers.spi import SpiDriver

    return SpiDriver(panel, port, confirmed=not unconfirmed)


def _summary(panel: "Panel") -> str:
    states = "continuous phases" if panel.states is None else f"{panel.states.size} states"
    name = "".join(c for c in panel.name if c.isprintable())
    dead = f"{len(panel.dead)} dead" if panel.dead else ""
    return ", ".join(filter(None, [name, f"{panel.rows} x {panel.columns} elements", states, dead]))


def _clock(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s).astimezone().isoformat(" ", "seconds")


@app.command()
def serve(
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where to listen; port * takes a free one.")
    ] = "tcp://127.0.0.1:5555",
    elements: Annotated[
        int | None, typer.Option(metavar="M", help="Size of an ideal panel.")
    ] = None,
    bits: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Its bits; 0 for continuous. Default: 1, or 0 if simulated."
        ),
    ] = None,
    panel: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="A panel file, in place of those two.")
    ] = None,
    driver: Annotated[
        DriverName, typer.Option(case_sensitive=False, help="The kind of panel.")
    ] = DriverName.SIMULATED,
    port: Annotated[
        str | None, typer.Option(help="The panel's serial device, SPI device or HOST[:PORT].")
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Admit only the clients with keys here.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback with no keys.")
    ] = False,
    unconfirmed: Annotated[
        bool, typer.Option("--unconfirmed", help="Trust an SPI chain that has no wire to MISO.")
    ] = False,
) -> None:
    """Run a controller until it is stopped. The panel keeps its pattern afterwards."""
    from ...firmware_ris.keys import load_server_keys
    from ...firmware_ris.server import Server, checked_bind

    checked_bind(bind, secured=keys is not None, insecure=insecure)
    server_keys = None if keys is None else load_server_keys(keys)
    description = _panel(panel, elements, bits, driver)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    with closing(_driver(driver, description, port, unconfirmed)) as opened:
        opened.read()  # A wrong port should stop the command, not wait for the first client.
        with Server(opened, bind, keys=server_keys, insecure=insecure) as server:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.stop())
            print(f"Serving {_summary(description)} ({driver}) on {server.endpoint}", flush=True)
            server.serve()


@app.command()
def status(
    endpoint: Endpoint,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    json: JsonFlag = False,
) -> None:
    """Show a controller's state and draw its pattern. It is safe during an experiment."""
    from ...firmware_ris import RisClient
    from ...firmware_ris.picture import draw

    with RisClient(endpoint, server_key=server_key, client_key=client_key) as ris:
        panel, state = ris.describe(), ris.status()
    if json:
        print_json({"endpoint": endpoint, **state, "panel": panel.to_dict()})
    else:
        holder = state["holder"] and f"{state['holder']}, since {_clock(state['held_since'])}"
        rows = {
            "Panel": _summary(panel),
            "Driver": state["driver"],
            "Running for": f"{state['uptime_s']:.0f} s",
            "Held by": holder or "nobody",
            "Codebook": f"{state['codebook']} entries",
            "Last change": f"number {state['sequence']}, at {_clock(state['time'])}",
            "Faults": f"{state['faults']} so far",
        }
        for label, value in rows.items():
            out.print(f"{label:<12} {value}")
        pattern = state["phases"] if panel.states is None else state["codes"]
        out.print("\n" + ("The pattern is unknown." if pattern is None else draw(panel, pattern)))
        if state["fault"]:
            out.print(state["fault"])
    if state["fault"]:
        raise typer.Exit(1)


@app.command("set")
def set_pattern(
    endpoint: Endpoint,
    codes: Annotated[
        str | None,
        typer.Option(metavar="LIST|FILE.csv", help="State codes: one, a row's worth, or all."),
    ] = None,
    phases_deg: Annotated[
        str | None, typer.Option(metavar="LIST|FILE.csv", help="Phases in degrees, likewise.")
    ] = None,
    hex_digits: Annotated[
        str | None, typer.Option("--hex", metavar="DIGITS", help="A bit for each element.")
    ] = None,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    json: JsonFlag = False,
) -> None:
    """Set a pattern by hand, and draw what the panel confirmed."""
    import numpy as np

    from ...firmware_ris import RisClient
    from ...firmware_ris.patterns import parse_hex, parse_values
    from ...firmware_ris.picture import draw

    if [codes, phases_deg, hex_digits].count(None) != 2:
        raise InputError("Give the pattern with one of --codes, --phases-deg and --hex.")
    with RisClient(endpoint, server_key=server_key, client_key=client_key) as ris:
        panel = ris.describe()
        if phases_deg is not None:
            applied = ris.set_phases(np.radians(parse_values(phases_deg, panel)))
        elif codes is not None:
            applied = ris.set_codes(parse_values(codes, panel))
        else:
            applied = ris.set_codes(parse_hex(hex_digits or "", panel))
    phases = np.angle(applied.reflection)
    if json:
        print_json(
            {
                "codes": None if applied.codes is None else applied.codes.tolist(),
                "phases": phases.tolist() if applied.codes is None else None,
                "boot": applied.boot,
                "sequence": applied.sequence,
                "time": applied.time,
            }
        )
    else:
        out.print(draw(panel, phases if applied.codes is None else applied.codes))
        out.print(f"Confirmed as change number {applied.sequence}, at {_clock(applied.time)}.")


@app.command()
def check(
    file: Annotated[Path, typer.Argument(help="A panel file.")], json: JsonFlag = False
) -> None:
    """Read a panel file, and show what it says."""
    import numpy as np

    from ...firmware_ris import load_panel

    panel = load_panel(file)
    if json:
        print_json(panel.to_dict())
        return
    out.print(f"{_summary(panel)}; settles in {panel.settle_s:g} s")
    if panel.states is not None:
        with np.errstate(divide="ignore"):
            polar = zip(
                20 * np.log10(abs(panel.states)), np.angle(panel.states, deg=True), strict=True
            )
        print_table(
            ["code", "gain_db", "phase_deg"],
            [(str(code), f"{db:z.2f}", f"{deg:z.1f}") for code, (db, deg) in enumerate(polar)],
        )


@app.command()
def keygen(
    folder: Annotated[Path, typer.Argument(help="Where the keys go.")] = Path("ris-keys"),
    client: Annotated[str, typer.Option(metavar="NAME", help="Whose key to add.")] = "client",
) -> None:
    """Make a client's CURVE keys, and the server's if there are none."""
    from ...firmware_ris.keys import generate_keys

    if client.lower() == "server":
        raise InputError("The name 'server' belongs to the controller's keys. Choose another.")
    written = list(generate_keys(folder, client))
    if not any((folder / name).exists() for name in ("server.key", "server.key_secret")):
        written += generate_keys(folder, "server")
    for path in written:
        if os.name == "posix" and path.suffix == ".key_secret" and path.stat().st_mode & 0o077:
            err.print(f"Warning: its drive keeps no permissions, so others may read {path}.")
    out.print("Wrote " + ", ".join(map(str, written)))
    if client.startswith("device-"):
        out.print(f"Give the station network.keys = {folder}.")
    else:
        out.print(f"Start the controller with --keys {folder}.")
    out.print(f"The client needs copies of server.key and {client}.key_secret.")


app.command()(ris_air.measure)
app.command()(ris_air.beams)
