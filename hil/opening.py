"""Opens the front end that the settings ask for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..dsp.arrays import ComplexArray
from ..firmware_ris.panel import Panel
from .frontend import FrontEnd
from .settings import Impairments, Radios, Scene
from .sizes import check_search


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
        from .radios.plan import plan_units, rig_of
        from .radios.process import RadioProcess

        check_search(rig_of(plan_units(scene, radios), radios), scene, radios, "radios.buffer_s")
        with RadioProcess(scene, radios) as process:
            yield process
        return
    from .software import SoftwareChannel

    channel = SoftwareChannel(scene, impairments, radios, elements, reflection, seed, panel)
    try:
        yield channel
    finally:
        channel.stop()
