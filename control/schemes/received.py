"""What a scheme's `decode` is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ...dsp.arrays import ComplexArray, IntArray, RealArray


class Antennas(Protocol):
    """A payload as the antennas received it. `Received` describes what each method returns."""

    def symbols(self) -> ComplexArray: ...
    def noise(self) -> ComplexArray: ...
    def gains(self) -> ComplexArray | None: ...
    def symbol_gains(self) -> ComplexArray | None: ...


@dataclass(frozen=True)
class Received:
    """One payload of S symbols, from K devices at N_r antennas:

        symbols[:, s] = sum over k of symbol_gains[s, k] * (device k's symbol s) + noise

    The large arrays are worked out when they are first read. What takes knowledge of the channel
    is None unless the scheme is coherent.

    Attributes:
        size: The length n of the step that is wanted.
        devices: The numbers of those that sent, shape (K,).
        weights: Their shares of the data, which sum to 1.
        scales: The number that each one's `encode` returned beside its symbols, or 1.
        sum: The estimate of the sum of the devices' symbols, shape (S,). If the scheme is
            weighted, `unit` times it is that of weight times scale times symbols.
    """

    size: int
    devices: IntArray
    weights: RealArray
    scales: RealArray
    sum: ComplexArray | None
    unit: float
    _antennas: Antennas

    @cached_property
    def symbols(self) -> ComplexArray:
        """What each antenna received, shape (N_r, S)."""
        return self._antennas.symbols()

    @cached_property
    def noise(self) -> ComplexArray:
        """The covariance of the noise in one column of `symbols`, shape (N_r, N_r)."""
        return self._antennas.noise()

    @cached_property
    def gains(self) -> ComplexArray | None:
        """The mean of `symbol_gains` over the payload, shape (K, N_r)."""
        return self._antennas.gains()

    @cached_property
    def symbol_gains(self) -> ComplexArray | None:
        """Each device's channel through its precoder, for each symbol; shape (S, K, N_r)."""
        return self._antennas.symbol_gains()
