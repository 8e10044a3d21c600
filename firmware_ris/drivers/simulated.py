"""A panel that exists only in memory."""

from collections.abc import Callable

import numpy as np

from ..panel import Panel, Pattern, Reflection


class SimulatedDriver:
    """Starts with every element at code 0, or at phase 0.

    Args:
        on_change: Called with the new reflection, in the controller's thread, before each
            change is acknowledged.
    """

    name = "simulated"

    def __init__(
        self, panel: Panel, on_change: Callable[[Reflection], object] | None = None
    ) -> None:
        self.panel = panel
        self._on_change = on_change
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

    def close(self) -> None:
        """There is no port to let go of."""
