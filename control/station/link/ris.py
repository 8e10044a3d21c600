"""The RIS as a round uses it: through its controller, and in the estimator's terms."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ....firmware_ris import Panel, RisClient, load_panel
from ....firmware_ris.local import LocalController
from ....firmware_ris.panel import Pattern
from ...config.uplink import MAX_ELEMENTS, RisSettings
from ...errors import InputError

_PAUSE_S = 1.0

PlayListener = Callable[[ComplexArray, float, float], None]


@dataclass(frozen=True)
class Basis:
    """Writes a panel's states as centre + swing * value.

    Sounding switches between the two states that are furthest apart, whose values are +1 and -1.
    What all states reflect in common cannot be told from the direct path, so it is counted as part
    of it. The errors of the estimates then stay independent, as Lemma 2 needs.
    """

    centre: complex = 0
    swing: complex = 1
    pair: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, panel: Panel) -> "Basis":
        if panel.states is None:
            return cls()
        gaps = np.round(np.abs(panel.states[:, None] - panel.states), 12)
        first, second = divmod(int(gaps.argmax()), len(gaps))
        high, low = panel.states[first], panel.states[second]
        return cls((high + low) / 2, (high - low) / 2, (first, second))

    def values(self, reflection: ComplexArray) -> ComplexArray:
        """Return the values of some reflections."""
        return np.asarray((reflection - self.centre) / self.swing)


def live_elements(panel: Panel) -> BoolArray:
    """Return which elements can be switched."""
    return ~np.isin(np.arange(panel.elements), panel.dead)


class Surface:
    """A panel behind its controller. Without elements there is no controller, and nothing to do.

    Args:
        revive: If the controller is the run's own: starts it anew if it has died, and then returns
            the new client.
    """

    def __init__(
        self,
        panel: Panel,
        client: RisClient | None,
        revive: Callable[[], RisClient | None] | None = None,
    ) -> None:
        self.panel, self._client, self._revive = panel, client, revive
        self._shown: PlayListener | None = None

    def revive(self) -> bool:
        """Start the run's own controller anew if it has died, and return whether it had."""
        client = self._revive() if self._revive else None
        self._client = client or self._client
        return client is not None

    def pause(self) -> None:
        """After a fault, let a panel or a controller that is not the run's own come back."""
        if self._revive is None:
            time.sleep(_PAUSE_S)

    def reflection(self) -> ComplexArray:
        """Return what the controller last acknowledged."""
        if self._client is None:
            return np.zeros(0, np.complex128)
        return (self._client.last or self._client.read()).reflection

    def load(self, patterns: ComplexArray) -> ComplexArray:
        """Store configurations, given as values, in the controller. Return their reflections."""
        if self._client is None:
            return np.zeros(patterns.shape, complex)
        if self.panel.states is None:
            return self._client.load_codebook(phases=np.angle(patterns))
        codes = np.where(patterns.real > 0, *Basis.of(self.panel).pair)
        return self._client.load_codebook(codes=codes)

    def store(self, patterns: Pattern) -> None:
        """Store configurations as the panel takes them: codes, or else phases in radians."""
        assert self._client is not None
        if self.panel.states is None:
            self._client.load_codebook(phases=patterns)
        else:
            self._client.load_codebook(codes=patterns)

    def allow_playing(self, shown: PlayListener) -> None:
        """Say that the radios will see a codebook being played, and whom to tell as it begins."""
        self._shown = shown

    def shortest_dwell_s(self, rows: int) -> float | None:
        """Return how fast this many configurations can be played; None if they cannot be."""
        return self._client.shortest_dwell_s(rows) if self._client and self._shown else None

    def play(self, reflections: ComplexArray, dwell_s: float, delay_s: float) -> None:
        """Start playing what `load` has stored and returned, after `delay_s`."""
        assert self._client is not None
        assert self._shown is not None
        self._shown(reflections, dwell_s, delay_s)
        self._client.play(dwell_s, delay_s)

    def played(self) -> tuple[ComplexArray, RealArray]:
        """Wait for the play's end. Return the confirmed reflections, and when each began."""
        assert self._client is not None
        done = self._client.played()
        return done.reflections, done.times_s

    def step(self, index: int) -> ComplexArray:
        """Apply a stored configuration, and return what was acknowledged."""
        return self._client.step(index).reflection if self._client else self.reflection()

    def apply(self, phases: RealArray, codes: IntArray | None) -> tuple[ComplexArray, int]:
        """Set the panel, and return the acknowledged reflection and its sequence number."""
        if self._client is None:
            return self.reflection(), 0
        applied = (
            self._client.set_phases(phases) if codes is None else self._client.set_codes(codes)
        )
        return applied.reflection, applied.sequence

    def verify(self) -> None:
        """Raise `StateLostError` unless the panel has kept the acknowledged state."""
        if self._client:
            self._client.verify()


def _check(panel: Panel, settings: RisSettings, source: object) -> None:
    if "elements" in settings.model_fields_set and settings.elements != panel.elements:
        raise InputError(
            f"ris.elements is {settings.elements}, but {source} has {panel.elements} elements."
        )
    count = None if panel.states is None else len(panel.states)
    if settings.bits and count != 2**settings.bits:
        found = f"{count} states" if count else "continuous phases"
        raise InputError(f"ris.bits is {settings.bits}, but {source} has {found}.")
    if panel.elements > MAX_ELEMENTS:
        raise InputError(f"{source} has {panel.elements} elements; a run takes {MAX_ELEMENTS}.")


def simulated_panel(settings: RisSettings) -> Panel:
    """Return the panel that the settings describe when they name no controller."""
    if settings.panel_file is None:
        return Panel.ideal(settings.elements, settings.bits or None)
    panel = load_panel(settings.panel_file)
    _check(panel, settings, settings.panel_file)
    return panel


@contextmanager
def open_surface(settings: RisSettings, switch_s: float | None = None) -> Iterator[Surface]:
    """Connect to the configured controller, or start one in its own process on loopback.

    Args:
        switch_s: What a switch of the simulated panel takes, if it is to play codebooks.
    """
    with ExitStack() as stack:
        if settings.endpoint is not None:
            client = RisClient(
                settings.endpoint,
                timeout_s=settings.timeout_s,
                server_key=settings.server_key,
                client_key=settings.client_key,
            )
            panel = stack.enter_context(client).describe()
            _check(panel, settings, f"the panel at {settings.endpoint}")
            yield Surface(panel, client)
        elif (panel := simulated_panel(settings)).elements:
            own: LocalController | None = None

            def revive() -> RisClient | None:
                nonlocal own
                if own is not None and own.alive:
                    return None
                stack.close()
                own = stack.enter_context(LocalController(panel, switch_s))
                # This controller is slow only when the computer is busy, so it gets more patience.
                timeout_s = max(settings.timeout_s, 5.0)
                return stack.enter_context(RisClient(own.endpoint, timeout_s=timeout_s))

            yield Surface(panel, revive(), revive)
        else:
            yield Surface(panel, None)
