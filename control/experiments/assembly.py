"""Putting the base station, the RIS, the radios and the devices together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from threadpoolctl import threadpool_limits

from ...dsp.arrays import ComplexArray
from ...dsp.channel.estimation import Estimate
from ...dsp.waveform.frame import OCCUPANCY
from ...hil.frontend import FrontEnd
from ...hil.software import SoftwareChannel
from ..config import Config
from ..device.device import Device, Fleet
from ..device.update import Learner
from ..errors import InputError
from ..messages.commands import sent_count
from ..schemes.choice import in_effect, scheme_of
from ..station.build import Station, live_station, sounding_plan
from ..station.link.frames import FrameLayout
from ..station.link.limits import check_payload, check_sounding
from ..station.link.ris import Surface, open_surface
from ..station.pool.pool import MOST_PARTS
from ..station.pool.remote import RemoteRig
from ..station.stages import NamedStages, design_stage, selection_stage
from ..station.warming import load_kernels
from .distributed import open_remote
from .rig import Ends, check_rig, open_radios

if TYPE_CHECKING:
    from ..learning.trainer import Trainer

FrontEndFactory = Callable[[Callable[[], ComplexArray]], FrontEnd]


class Assembly(NamedTuple):
    """Both ends of the link. Its settings have the size of the panel that was found."""

    config: Config
    station: Station
    devices: list[Device]
    front_end: FrontEnd


def _error_model(channel: SoftwareChannel, nmse: float, devices: Sequence[int]) -> list[Estimate]:
    """Return the paper's noisy estimate, the one thing that the station is told of the truth."""
    told, rows = channel.report(nmse), list(devices)
    links = told.H_d[rows], told.H_r[rows], told.G
    variances = told.var_d[rows], told.var_r[rows], told.var_g
    return [Estimate(*links, *variances, told.noise * OCCUPANCY)]


def check_size(config: Config, surface: Surface, weights: int) -> None:
    """Refuse a sounding, or a payload of so many weights, that would not fit in memory."""
    scheme = scheme_of(config)
    config, sent = in_effect(config, scheme.traits), sent_count(config.payload, weights)
    if (parts := -(-sent // config.payload.part_weights)) > MOST_PARTS:
        raise InputError(
            f"The payload would go in {parts:,} parts; the limit is {MOST_PARTS:,}. Raise "
            "payload.part_weights."
        )
    frames = FrameLayout.of(config, wideband=config.sounding.echoes == "always")
    rx = config.scene.rx_antennas
    if scheme.traits.coherent and config.sounding.source == "pilots":
        bursts = len(sounding_plan(config, surface.panel, drifts=True).patterns)
        check_sounding(frames.pilots(), bursts, rx)
    check_payload(frames.payload(sent // parts // 2 + 1, True), rx)


def check_front_end(config: Config, front_end: FrontEndFactory | None) -> None:
    """Refuse settings that the front end cannot run on, without touching a radio."""
    if front_end is None:
        check_rig(config)
    elif config.network.endpoint is not None:
        raise InputError(
            "A front end of your own drives every transmitter. Unset network.endpoint."
        )


@contextmanager
def assemble(
    config: Config,
    learners: Sequence[Learner],
    front_end: FrontEndFactory | None,
    trainer: "Trainer | None" = None,
    scratch: Path | None = None,
) -> Iterator[Assembly]:
    """Start the RIS controller and open the radios.

    Args:
        trainer: Of the model that is to be sent, if that is known yet.
        scratch: The folder in which a large payload's captures wait.
    """
    # A stage that cannot be found is named before any radio is opened.
    stages = NamedStages.of(config, scheme_of(config))
    design_stage(config)
    selection_stage(config)
    tx, apart = config.scene.tx_antennas, config.network.endpoint is not None
    with ExitStack() as stack:
        # The matrices are small, and threads would change the last bits of the result.
        stack.enter_context(threadpool_limits(1, "blas"))
        ris = stack.enter_context(open_surface(config.ris, config.scene.panel_write_s))
        sized = config.ris.model_copy(update={"elements": ris.panel.elements})
        config = config.model_copy(update={"ris": sized})
        check_size(config, ris, len(trainer.initial().weights) if trainer else 1)
        if front_end is not None or config.radios.front_end == "hardware":
            load_kernels(config, ris.panel)
        radios: FrontEnd
        if apart:
            radios = stack.enter_context(open_remote(config, trainer))
        elif front_end is None:
            radios = stack.enter_context(open_radios(config, ris))
        else:
            radios = front_end(ris.reflection)
            stack.callback(radios.stop)
        if isinstance(radios, SoftwareChannel):
            ris.allow_playing(radios.play)
        elif front_end is None:  # Real radios see what the panel does. A user's own may not.
            ris.allow_playing(lambda *_: None)
        told = None
        if config.sounding.source == "error-model":
            if not isinstance(radios, SoftwareChannel):
                raise InputError('sounding.source "error-model" needs the software channel.')
            told = partial(_error_model, radios, config.sounding.nmse)
        ends, shared = Ends(radios), config.radios.mode == "sequential"
        devices = [
            Device(k, tx, ends.transmitter(0 if shared else k), learner, not radios.rig.aligned)
            for k, learner in enumerate(learners)
        ]
        remote = radios if isinstance(radios, RemoteRig) else None
        fleet = remote or Fleet(devices)
        station = live_station(config, stages, remote or ends, fleet, ris, told, scratch)
        yield Assembly(config, station, devices, radios)
