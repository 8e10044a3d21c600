"""Opens the front end that the settings ask for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..dsp.arrays import ComplexArray
from ..firmware_ris.panel import Panel
from .frontend import FrontEnd
from .radios.plan import Part
from .radios.process import RadioProcess
from .settings import Impairments, Radios, Scene
from .sizes import check_search


def open_radio_part(
    scene: Scene, radios: Radios, part: Part, patience_s: float | None = None
) -> RadioProcess:
    """Return this computer's radios, to be entered. They mute after `patience_s` without a call."""
    process = RadioProcess(scene, radios, part, patience_s)
    check_search(process.rig, scene, radios, "radios.buffer_s")
    return process


@contextmanager
def open_front_end(
    scene: Scene,
    impairments: Impairments,
    radios: Radios,
    elements: int,
    reflection: Callable[[], ComplexArray],
    seed: int,
    panel: Panel | None = None,
) -> Iterator[FrontEnd]:
    """Yield the software channel or the radios, and mute and close them however the block ends.

    `reflection` returns the values that the RIS last acknowledged. Radios use only the scene's
    numbers of devices and antennas, and `radios`. `panel` gives the software channel the rows,
    columns and settling time of its `elements`.
    """
    if radios.front_end == "hardware":
        with open_radio_part(scene, radios, None) as process:
            yield process
        return
    from .software import SoftwareChannel

    channel = SoftwareChannel(scene, impairments, radios, elements, reflection, seed, panel)
    try:
        yield channel
    finally:
        channel.stop()
