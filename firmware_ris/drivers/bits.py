"""Between a pattern's codes and the bytes that a chain of shift registers holds."""

import numpy as np

from ..errors import PanelFaultError, RisInputError
from ..panel import Codes, Panel


class BitLayout:
    """Elements in wiring order, each code with its top bit first, then zeros up to a whole byte.

    >>> BitLayout(Panel.ideal(3, bits=2)).pack(np.array([2, 1, 3], dtype=np.uint8)).hex()
    '9c'
    """

    def __init__(self, panel: Panel) -> None:
        if panel.states is None:
            raise RisInputError("A switched panel needs its states: give bits or states.")
        self._states = panel.states.size
        self._width = (self._states - 1).bit_length()
        self._order = np.array(panel.wiring or range(panel.elements), dtype=np.intp)
        self.size_bytes = -(-panel.elements * self._width // 8)

    def pack(self, codes: Codes) -> bytes:
        """Return the bytes for codes that are in element order."""
        bits = np.unpackbits(codes[self._order, None], axis=1)[:, -self._width :]
        return np.packbits(bits).tobytes()

    def unpack(self, data: bytes) -> Codes:
        """Return the codes, in element order, that a panel's bytes stand for."""
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=self._order.size * self._width)
        codes = np.empty(self._order.size, np.uint8)
        codes[self._order] = np.packbits(bits.reshape(-1, self._width), axis=1)[:, 0] >> (
            8 - self._width
        )
        if (codes >= self._states).any():
            raise PanelFaultError(f"The panel holds code {codes.max()}, which has no state.")
        return codes
