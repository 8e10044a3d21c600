"""A table of states as an ellipse, around which a group's reflection can move smoothly.

Evenly spaced phases give their circle. Two states give the line between them, which unlike a
circle promises nothing that a mix of the states cannot do.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Indices, Real
from ..scaled import Scaled
from .batch import BatchedModel, Losses

_ENTRIES = 2**20  # The most distances that are held at once.


@dataclass(frozen=True)
class Ellipse:
    """The reflections centre + axis (cos + j squash sin). A *turn* is cos + j sin.

    Attributes:
        table: The states less the centre, over the axis.
    """

    centre: complex
    axis: complex
    squash: float
    table: Complex

    @classmethod
    def around(cls, states: Complex) -> "Ellipse":
        """Return the ellipse that spans the states, of which two must differ."""
        offsets = states - states.mean()
        reach = np.abs(offsets)
        direction = np.exp(1j * np.angle(offsets[(reach > 0.999 * reach.max()).argmax()]))
        along, across = (offsets / direction).real, (offsets / direction).imag
        middle = complex(along.max() + along.min(), across.max() + across.min()) / 2
        centre, axis = states.mean() + direction * middle, direction * np.ptp(along) / 2
        squash = round(float(np.ptp(across) / np.ptp(along)), 6)
        return cls(complex(centre), complex(axis), squash, (states - centre) / axis)

    def nearest(self, turns: Complex) -> tuple[Indices, Real]:
        """Return the code of the state that is nearest to each turn, and its distance."""
        values = turns.real + 1j * self.squash * turns.imag
        parts = np.array_split(values, 1 + values.size * len(self.table) // _ENTRIES)
        codes = np.concatenate([np.abs(x[..., None] - self.table).argmin(axis=-1) for x in parts])
        return codes, np.abs(values - self.table[codes])

    def turns(self, codes: Indices) -> Complex:
        """Return the turns that stand for states. They need not be on the ellipse."""
        values = self.table[codes]
        return np.asarray(values.real + 1j * values.imag / (self.squash or np.inf), complex)

    def landscape(self, scaled: Scaled) -> BatchedModel:
        """Return the problem with its groups free to move around this ellipse."""
        radius, var_g = abs(self.axis), scaled.problem.var_g
        model, losses = scaled.free(self.centre, radius).model, None
        typical = abs(self.centre) ** 2 + radius**2
        more = np.abs(self.centre + self.axis * self.table) ** 2 / typical - 1
        if np.abs(more).max() > 1e-3 and (var_g or scaled.var_r.any()):
            turns = self.turns(np.arange(len(self.table)))
            terms = np.column_stack([np.ones(len(turns)), turns.real, turns.imag])
            incident = np.abs(model.to_ris.T.reshape(scaled.devices, scaled.tx, -1) / radius) ** 2
            white = var_g * typical * (incident.mean(axis=1) + scaled.var_r[:, None])
            losses = Losses(
                typical, np.asarray(np.linalg.lstsq(terms, more, rcond=None)[0], float), white
            )
        turned = model._replace(to_ris=model.to_ris * (self.axis / radius))
        return BatchedModel(turned, self.squash, losses)
