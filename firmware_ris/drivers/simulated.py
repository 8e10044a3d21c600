"""A panel that exists only in memory."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from ..errors import RisInputError
from ..panel import MAX_BITS, Panel, Pattern, Reflection
from .timing import Ability, Schedule, serial_switch_s, spi_switch_s

_LINES = {"spi": spi_switch_s, "opensourceris": serial_switch_s}


class SimulatedDriver:
    """Starts with every element at code 0, or at phase 0.

    Args:
        on_change: Called with the new reflection, in the controller's thread, before each
            change is acknowledged.
        like: The driver whose speed it has in playing a codebook, or the seconds that a switch
            takes. A continuous phase counts as 8 bits. With None, it cannot play.
        on_play: For a world with a clock of its own. It is called with the reflections (L, M),
            `dwell_s` and `delay_s` before the client's `play` returns, and the play is then over,
            with the last row showing. `on_change` hears nothing of it. Without `on_play`, each
            row is an ordinary change, on the wall's clock.
    """

    name = "simulated"

    def __init__(
        self,
        panel: Panel,
        on_change: Callable[[Reflection], object] | None = None,
        *,
        like: Literal["spi", "opensourceris"] | float | None = None,
        on_play: Callable[[Reflection, float, float], object] | None = None,
    ) -> None:
        if on_play is not None and like is None:
            raise RisInputError("A simulated panel needs a speed to play: give like with on_play.")
        self.panel = panel
        self._on_change, self._on_play = on_change, on_play
        self._ability = None if like is None else Ability(_switch_s(panel, like))
        self._pattern: Pattern = np.zeros(panel.elements, float if panel.states is None else "u1")

    @property
    def reflection(self) -> Reflection:
        """The present complex value of each element. Any thread may read it."""
        return self.panel.reflection(self._pattern)

    def write(self, pattern: Pattern) -> None:
        self._pattern = pattern.copy()
        if self._on_change is not None:
            self._on_change(self.reflection)

    def read(self) -> Pattern:
        return self._pattern

    def ability(self) -> Ability | None:
        return self._ability

    def play(self, codebook: Pattern, schedule: Schedule) -> Iterable[float]:
        if self._on_play is None:
            return schedule.paced(self.write, codebook)
        self._on_play(self.panel.reflection(codebook), schedule.dwell_s, schedule.delay_s)
        self._pattern = codebook[-1].copy()
        return [schedule.delay_s + row * schedule.dwell_s for row in range(len(codebook))]

    def close(self) -> None:
        """There is no port to let go of."""


def _switch_s(panel: Panel, like: str | float) -> float:
    if like in _LINES:
        bits = MAX_BITS if panel.states is None else (panel.states.size - 1).bit_length()
        return _LINES[str(like)](-(-panel.elements * bits // 8))
    if isinstance(like, str) or not 0 <= like < np.inf:
        raise RisInputError(f'like must be "spi", "opensourceris" or seconds, not {like!r}.')
    return float(like)
