"""Builds a virtual lab for a rig's settings."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from ...dsp.arrays import ComplexArray
from ...firmware_ris import Panel, SimulatedDriver, threaded_controller
from ..air import Air
from ..amplifier import amplifiers_of
from ..antennas import ReceiveArray
from ..draws import Draw, generator
from ..impairments import RadioModel, check_impairments, draw_radios
from ..radios.plan import Port, ports_of
from ..scene import draw_channels, medium_of, watts
from ..settings import Impairments, Radio, Radios, Scene, SettingsError
from .bench import Bench, Site, WallBench
from .pluto import VirtualPluto
from .server import VirtualRadio
from .usrp import VirtualUsrp
from .usrp_models import usrp_model

_PLUTO_GAIN_DB = -20.0


@dataclass(frozen=True)
class VirtualLab:
    """A running lab.

    Attributes:
        radios: The settings that reach it, with every address, gain and the frequency filled in.
        ris_endpoint: Its RIS controller.
        devices, receiver: The virtual radio behind each transmitter, and the base station's.
    """

    radios: Radios
    ris_endpoint: str
    devices: tuple[VirtualRadio, ...]
    receiver: VirtualRadio
    bench: Bench

    @property
    def muted(self) -> bool:
        """Whether every transmitter is silent."""
        return all(device.muted for device in self.devices)


def _gain_db(port: Port) -> float:
    """Return the gain at which a transmitter gives the scene's power."""
    radio = port.radio
    if radio.gain_db is not None:
        return radio.gain_db
    return _PLUTO_GAIN_DB if radio.kind == "pluto" else usrp_model(radio.model).nominal_db[0]


def _groups(ports: list[Port]) -> list[list[int]]:
    """Return which ports share a radio: those that were given the same address."""
    groups: dict[object, list[int]] = {}
    for index, port in enumerate(ports):
        groups.setdefault((port.radio.kind, port.radio.address or index), []).append(index)
    return list(groups.values())


def _site(ports: list[Port], model: RadioModel) -> Site:
    senders = {port.transmitter: port for port in ports if port.transmitter is not None}
    return Site(
        model=model,
        wiring={k: port.channels for k, port in senders.items()},
        antennas=next((port.channels for port in ports if port.transmitter is None), ()),
        nominal_db={c: _gain_db(port) for port in senders.values() for c in port.channels},
    )


def _usrp(bench: Bench, site: Site, ports: list[Port], booted: float, quirks: bool) -> VirtualUsrp:
    """Return the USRP that serves these ports, with more motherboards if its family allows it."""
    widest = max(ports, key=lambda port: port.channels[-1])
    width = widest.channels[-1] + 1
    model = usrp_model(widest.radio.model, width)
    if width > model.channels and model.family == "b200":
        raise SettingsError(
            f"{widest.name} needs channels up to {width - 1}, but a {model.name} has "
            f"{model.channels}, counted from 0. Use fewer antennas, or another model."
        )
    boards = math.ceil(width / model.channels)
    return VirtualUsrp(bench, site, model if quirks else model.without_quirks(), boards, booted)


def _with_every_radio(scene: Scene, radios: Radios) -> Radios:
    """Add a radio like the last one for each device that has none."""
    receiver = radios.receiver or Radio(kind="pluto" if scene.rx_antennas <= 2 else "usrp")
    usual = receiver.kind if scene.tx_antennas <= 2 else "usrp"
    last = radios.devices[-1] if radios.devices else Radio(kind=usual)
    spare = Radio(kind=last.kind, model=last.model)
    devices = (*radios.devices, *[spare] * scene.devices)[: radios.transmitters(scene)]
    return radios.model_copy(update={"receiver": receiver, "devices": devices})


@contextmanager
def virtual_lab(
    scene: Scene,
    impairments: Impairments,
    radios: Radios,
    panel: Panel,
    seed: int,
    wall_clock: bool = False,
    *,
    quirks: bool = True,
) -> Iterator[VirtualLab]:
    """Serve a virtual radio for each configured one, and a RIS, on loopback.

    The impairments always apply, whatever their master switch says. Block fading is that of the
    scene's first round, and changes only by ageing. On the `wall_clock` the radios wait for nobody,
    as real ones do, and a run no longer repeats. With their `quirks` they behave as the vendors'
    source says; without, each keeps its channels and ranges, and otherwise does as it is told.
    """
    check_impairments(impairments, scene.devices)
    radios = _with_every_radio(scene, radios)
    ports, rng = ports_of(scene, radios), generator(Draw.AIR, seed)
    groups = _groups(ports)
    antennas = [len(port.channels) for port in ports]
    locked = radios.mode == "shared-reference"
    models = draw_radios(impairments, antennas, locked, radios.sample_rate_hz, rng)
    for first, *others in groups:  # One radio has one crystal.
        for index in others:
            models[index] = replace(models[index], crystal=models[first].crystal)
    senders, power = len(ports) - 1, watts(scene.power_dbm)
    medium = medium_of(
        scene, impairments.model_copy(update={"enabled": True}), panel, senders, seed
    )
    if medium:
        medium.padding(
            radios.sample_rate_hz
        )  # Refuses too long an echo before a client is waiting.
    links = medium or draw_channels(scene, panel.elements, seed, 1).driven(senders, power)
    array = ReceiveArray(scene, impairments, radios.sample_rate_hz, seed)
    air = Air(links, array, models, amplifiers_of(impairments, senders), radios, rng)
    air.warm_up()
    sites = [_site([ports[index] for index in group], models[group[-1]]) for group in groups]

    def on_change(reflection: ComplexArray) -> None:
        with bench.lock:
            bench.set_reflection(reflection)

    driver = SimulatedDriver(
        panel, on_change, like=scene.panel_write_s, on_play=lambda *play: bench.play(*play)
    )
    full_scale = math.sqrt(watts(impairments.full_scale_dbm))
    bench = (WallBench if wall_clock else Bench)(
        air, sites, full_scale, scene, panel, generator(Draw.STREAMS, seed)
    )
    with ExitStack() as stack:
        # BLAS's threads spin while they wait, on a core that the lab's clients need.
        stack.enter_context(threadpool_limits(1, "blas"))
        if wall_clock:  # A stream's thread has only a few milliseconds in hand.
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(0.0005)
        served: dict[int, VirtualRadio] = {}
        for group, site in zip(groups, sites, strict=True):
            own = [ports[index] for index in group]
            radio: VirtualRadio
            if own[0].radio.kind == "pluto":
                width = 1 + max(port.channels[-1] for port in own)
                wide = not 325e6 <= radios.carrier_hz <= 3.8e9
                draws = generator(Draw.STREAMS, seed, 1 + group[0]) if quirks else None
                radio = VirtualPluto(bench, site, width, wide, locked, draws)
            else:
                booted = -rng.uniform(10, 100) * radios.sample_rate_hz
                radio = _usrp(bench, site, own, booted, quirks)
            stack.enter_context(radio.serving())
            served |= dict.fromkeys(group, radio)
        *devices, receiver = (served[index] for index in range(len(ports)))
        latest_s = max(model.limits.late_start_s for model in models)
        reaching = {
            "front_end": "hardware",
            "frequency_hz": radios.carrier_hz,
            "lockstep": not wall_clock,
            # In lockstep the queues must cover the difference between the streams' starts.
            "buffer_s": max(radios.buffer_s, latest_s / 2.5),
            "receiver": ports[-1].radio.model_copy(update={"address": receiver.address}),
            "devices": tuple(
                port.radio.model_copy(update={"address": radio.address, "gain_db": _gain_db(port)})
                for port, radio in zip(ports, devices, strict=False)
            ),
        }
        endpoint = stack.enter_context(threaded_controller(driver))
        yield VirtualLab(
            radios.model_copy(update=reaching), endpoint, tuple(devices), receiver, bench
        )
