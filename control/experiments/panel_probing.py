"""Pilots on the air under chosen RIS patterns, for the tools that measure the panel itself."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ...dsp.channel.panel_response import Responses, interleaved
from ...dsp.channel.sounding import observe
from ...dsp.sync.detection import FrameError, NoFrameError
from ...dsp.waveform.frame import Frame
from ...firmware_ris import BusyError, Panel, RisError
from ...firmware_ris.panel import Pattern
from ...hil.frontend import FrontEnd, StreamError
from ..config import Config
from ..errors import InputError, RunError
from ..messages.commands import LoadPilots
from ..station.link.frames import FrameLayout
from ..station.link.retry import retry
from ..station.link.ris import Surface, open_surface
from ..station.sync.synchroniser import Synchroniser
from .assembly import FrontEndFactory, check_front_end
from .rig import open_radios, pilots_only, scattering_patterns

SEQUENCE = 27
"""The most probes between two locks of the radios. A fault costs one such sequence."""

_MOST_DEVICES = 8  # More would lengthen the pilots, and show the same panel.
_LONGEST_BURST_S, _MOST_SAMPLES = 0.025, 1 << 18  # The samples are those of all antennas.
_FAULTS = FrameError, StreamError, RisError

Progress = Callable[[str, int], None]
"""Is told the step under way, and the number of bursts so far."""


class PanelProber:
    """Sends sequences of probes, as `panel_response` describes them.

    Attributes:
        devices: Those whose pilots are used, once some probes were sent.
        noise: The power of a data symbol's noise on one antenna, in the last sequence.
        bursts: How many were sent.
    """

    def __init__(
        self, config: Config, surface: Surface, sync: Synchroniser, progress: Progress | None
    ) -> None:
        self._config, self._surface, self._sync, self._progress = config, surface, sync, progress
        self.panel, self.devices = surface.panel, list[int]()
        self.noise, self.bursts = 0.0, 0
        self._attempts, self._running = 0, False

    def probe(self, step: str, reference: Pattern, probes: Pattern, sections: int) -> Responses:
        """Return what each probe (probes, M) does to the channel under `reference`.

        Args:
            step: What it is for, in words.
            sections: Of pilots in a burst, if that does not make it too long.

        Raises:
            RunError: A sequence failed in each of its attempts.
        """
        parts = []
        for some in np.array_split(probes, -(-len(probes) // SEQUENCE)):
            parts.append(self._with_retries(np.vstack([reference, some]), sections))
            if self._progress:
                self._progress(step, self.bursts)
        return Responses.joined(parts)

    def _with_retries(self, patterns: Pattern, sections: int) -> Responses:
        def once(_failures: int) -> Responses:
            if self._running:
                self._surface.store(patterns[:1])
                self._surface.step(0)
                self._sync.lock()
            else:
                self._acquire()
            return self._sync.air.at_one_gain(lambda: self._sequence(patterns, sections))

        def recover(error: Exception, failures: int) -> None:
            if isinstance(error, BusyError):
                raise error
            self._sync.stop()
            self._running = False
            if failures > self._config.radios.retries:
                cause = str(error).rstrip(".")
                raise RunError(f"The panel could not be measured: {cause}.") from None
            if isinstance(error, RisError) and not self._surface.revive():
                self._surface.pause()

        return retry(once, _FAULTS, recover)

    def _acquire(self) -> None:
        """Start the streams. The devices that the first sequence used must all be heard again."""
        attempt = self._attempts
        self._attempts += 1
        self._surface.load(scattering_patterns(self.panel, attempt + 1)[-1:])
        self._surface.step(0)
        known = self.devices if self.noise else []
        wanted = known or range(min(self._sync.air.receiver.rig.transmitters, _MOST_DEVICES))
        found = self._sync.acquire(1, attempt, wanted)
        if not found:
            raise NoFrameError("found no frame from any device; check cables, gains and frequency")
        if lost := [device for device in known if device not in found]:
            raise NoFrameError(f"device {lost[0]} is no longer heard")
        self.devices, self._running = found, True

    def _frame(self, sections: int) -> Frame:
        config = self._config
        frame = FrameLayout.of(config).pilots(self.devices).lengthened(self._sync.beacon_factor)
        samples = min(
            _LONGEST_BURST_S * config.radios.sample_rate_hz,
            _MOST_SAMPLES / config.scene.rx_antennas,
        )
        fitting = int(samples * frame.sections / frame.samples)
        frame = replace(frame, sections=max(frame.sections, min(sections, fitting)))
        return self._sync.air.band.outlasting(frame)

    def _sequence(self, patterns: Pattern, sections: int) -> Responses:
        sync, frame, heard = self._sync, self._frame(sections), []
        self._surface.store(patterns)
        for row in interleaved(len(patterns) - 1):
            self._surface.step(int(row))
            heard.append(sync.send(dict.fromkeys(self.devices, LoadPilots(frame))))
            self.bursts += 1
        self._surface.verify()
        iq, times = np.array([one.iq for one in heard]), np.array([one.due for one in heard], float)
        seen = observe(iq, frame, self.devices, self._config.scene.tx_antennas, sync.start)
        self.noise = seen.noise
        channels = seen.channels.reshape(len(heard), len(self.devices), -1)
        return Responses.of(channels, times, sync.drifts, seen.variance)


@contextmanager
def open_prober(
    config: Config,
    front_end: FrontEndFactory | None,
    progress: Progress | None,
    check: Callable[[Panel], object] | None = None,
) -> Iterator[PanelProber]:
    """Reach the panel and open the radios, and leave every transmitter muted.

    Args:
        check: Raises if the work cannot be done on this panel, before a radio is touched.
    """
    check_front_end(config, front_end)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        surface = stack.enter_context(open_surface(config.ris))
        if not surface.panel.elements:
            raise InputError(
                "There is no panel to measure: ris.elements is 0. Set ris.endpoint to the "
                "controller that `airfl ris serve` runs, or give ris.elements for a simulated one."
            )
        if len(surface.panel.dead) == surface.panel.elements:
            raise InputError("The panel's description calls every element dead, so none switches.")
        if check:
            check(surface.panel)
        radios: FrontEnd
        if front_end is None:
            radios = stack.enter_context(open_radios(config, surface))
        else:
            radios = front_end(surface.reflection)
        stack.callback(radios.stop)
        sync = pilots_only(radios, config, config.radios.mode)
        yield PanelProber(config, surface, sync, progress)
