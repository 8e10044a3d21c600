"""A simulated panel that differs from the description which its controller gives."""

import numpy as np

from ..dsp.arrays import ComplexArray
from ..firmware_ris import RisInputError, load_panel
from ..firmware_ris.panel import Panel
from ..firmware_ris.textfiles import TextFileError
from .settings import Scene, SettingsError

_KEY = "scene.true_panel_file"


def _kind(panel: Panel) -> str:
    states = "continuous phases" if panel.states is None else f"{len(panel.states)} states"
    return f"{panel.rows} x {panel.columns} elements with {states}"


class TruePanel:
    """Turns the reflection that the controller acknowledged into the one that is on the air.

    An element that either the description or the scene's file calls dead reflects nothing.
    """

    def __init__(self, scene: Scene, described: Panel) -> None:
        self._described, self._true = described, None
        if (path := scene.true_panel_file) is None or not described.elements:
            return
        try:
            self._true = load_panel(path)
        except (RisInputError, TextFileError) as error:
            raise SettingsError(f"{_KEY}: {error}") from None
        if _kind(self._true) != _kind(described):
            raise SettingsError(
                f"{_KEY}: {path} has {_kind(self._true)}, but the panel is described as "
                f"{_kind(described)}. Only the states' values and the dead elements may differ."
            )
        if described.states is not None and len(set(described.states)) < len(described.states):
            raise SettingsError(f"{_KEY} needs a description in which no two states are equal.")

    def __call__(self, acknowledged: ComplexArray) -> ComplexArray:
        """Take and return each element's reflection, shape (..., M)."""
        if self._true is None:
            return acknowledged
        reflection = np.array(acknowledged, complex)
        if self._described.states is not None:
            values, places = np.unique(reflection, return_inverse=True)
            codes = np.abs(values[:, None] - self._described.states).argmin(axis=1)
            reflection = self._true.reflection(codes[places].reshape(reflection.shape))
        reflection[..., [*self._described.dead, *self._true.dead]] = 0
        return reflection
