"""The software front end: a scene's channels on time-domain samples, ideal or impaired."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import ComplexArray, RealArray
from ..dsp.waveform.frame import CARRIERS, FFT_SIZE
from ..firmware_ris.panel import Panel
from .air import Air
from .amplifier import amplifiers_of
from .antennas import ReceiveArray
from .draws import Draw, generator
from .frontend import Burst, Capture, Rig, StreamError
from .impairments import check_impairments, draw_radios, limits_of
from .levels import BACK_OFF, peak_of
from .links import Channels, Taps
from .medium import Medium
from .patterns import Patterns, Piece, Playlist
from .scene import draw_channels, medium_of, panel_of, watts
from .settings import Impairments, Radios, Scene, SettingsError
from .sizes import check_exchange, check_search
from .true_panel import TruePanel

_ARRIVAL = 32  # The common arrival time is within this many samples.
_LONGEST_ATTEMPT_S = 10.0  # The uncertainty covers the clocks' drift for this long.
_GAIN_RANGE_DB = 60.0


@dataclass(frozen=True)
class ChannelReport:
    """Estimates in the paper's error model, in capture units for a unit-power burst.

    Each true link is its estimate plus an independent Gaussian error, whose entries have the
    variance given here. The shapes are those of a design problem, with a row for each transmitter.
    """

    H_d: ComplexArray
    H_r: ComplexArray
    G: ComplexArray
    var_d: RealArray
    var_r: RealArray
    var_g: float
    noise: float


def _uncertainty(impairments: Impairments, radios: Radios, transmitters: int) -> int:
    *senders, receiver = limits_of(impairments, transmitters)
    seconds = max(
        max(own.late_start_s, receiver.late_start_s)
        - 0.1 * min(own.late_start_s, receiver.late_start_s)
        for own in senders
    )
    if radios.mode != "shared-reference":
        ppm = max(abs(own.crystal_ppm) for own in senders) + abs(receiver.crystal_ppm)
        seconds += 1e-6 * ppm * _LONGEST_ATTEMPT_S
    return _ARRIVAL + 2 + math.ceil(seconds * radios.sample_rate_hz)


class SoftwareChannel:
    """A `FrontEnd` with no radio behind it. Captures are in sqrt(W) at the antenna.

    Block fading depends on (seed, round), and the radios, the noise and the interference on
    (seed, round, attempt). The receive gain returns to its first value in each new round. So a
    round depends on earlier ones only through a room's clock, which `describe` gives and `resume`
    takes back.

    Args:
        reflection: Returns the `elements` complex values that the RIS last acknowledged.
        panel: Their rows, columns and settling time. Unset: as square as can be, and instant.
    """

    def __init__(
        self,
        scene: Scene,
        impairments: Impairments,
        radios: Radios,
        elements: int,
        reflection: Callable[[], ComplexArray],
        seed: int,
        panel: Panel | None = None,
    ) -> None:
        check_impairments(impairments, scene.devices)
        self._scene, self._impairments, self._radios = scene, impairments, radios
        self._panel, self._reflection, self._seed = panel_of(elements, panel), reflection, seed
        self._on_air = TruePanel(scene, self._panel)
        self._noise, self._rate_hz = watts(scene.noise_dbm), radios.sample_rate_hz
        self._room = scene.fading == "room"
        count = radios.transmitters(scene)
        self._medium = medium_of(scene, impairments, self._panel, count, seed)
        self._antennas = ReceiveArray(scene, impairments, self._rate_hz, seed)
        self._amplifiers = amplifiers_of(impairments, count) if impairments.enabled else []
        doubt = _uncertainty(impairments, radios, count) if impairments.enabled else _ARRIVAL
        doubt += self._medium.longest_delay(self._rate_hz) if self._medium else 0
        self.rig = Rig(count, doubt, aligned=not impairments.enabled)
        drift = "" if radios.mode == "shared-reference" else ", impairments.crystal_ppm"
        check_search(self.rig, scene, radios, f"impairments.late_start_s{drift}")
        self._key = (seed, 0, 0)
        self._gain_db = self._time = 0.0
        self.start(1, 0)  # Finds a bad file of measurements before anything else starts.
        self._time, self._running = 0.0, False

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """Take the round's fading, and draw each stream's offsets afresh."""
        scene, count, rate_hz = self._scene, self.rig.transmitters, self._rate_hz
        if round_index != self._key[1]:
            self._gain_db = 0.0
        if self._medium:
            self._medium.begin(round_index, self._time / rate_hz)
        elif round_index != self._key[1]:
            drawn = draw_channels(scene, self._panel.elements, self._seed, round_index)
            self._drawn = drawn.driven(count, watts(scene.power_dbm))
        self._key = (self._seed, round_index, attempt)
        self._antennas.begin(round_index, attempt)
        self._links: Channels | Medium = self._medium or self._drawn
        self._rng, self._timer = (
            generator(use, *self._key) for use in (Draw.STREAMS, Draw.PLAYING)
        )
        # For each transmitter and, last, the receiver: when its sample 0 falls, and its speed.
        self._origins, self._speeds = np.zeros(count + 1), np.ones(count + 1)
        self._origins[:-1] = self._rng.integers(-_ARRIVAL, _ARRIVAL + 1)
        self._air = None
        if self._impairments.enabled:
            rng = generator(Draw.AIR, *self._key)
            antennas = [scene.tx_antennas] * count + [scene.rx_antennas]
            locked = self._radios.mode == "shared-reference"
            models = draw_radios(self._impairments, antennas, locked, rate_hz, rng)
            self._air = Air(
                self._links, self._antennas, models, self._amplifiers, self._radios, rng
            )
            self._origins += [model.late_start(rate_hz, self._rng) for model in models]
            self._speeds += [model.crystal for model in models]
        self._time = self._heard = float(self._origins.max())
        self._playing: tuple[Patterns, list[float]] | None = None
        self._switches: list[float] = []
        self._paid_for: ComplexArray | None = None
        self._heard_under: ComplexArray | None = None
        self._running = True
        return frozenset(range(count))

    def _acknowledged(self) -> ComplexArray:
        return np.array(self._reflection()) if self._panel.elements else np.zeros(0, complex)

    def _shown(self) -> ComplexArray:
        return self._on_air(self._acknowledged())

    def _wait_for_panel(self) -> None:
        """In a room, let the time pass that the panel took to reach its present pattern."""
        if not (self._room and self._panel.elements and self._running) or self._playing:
            return
        reflection = self._acknowledged()
        if self._paid_for is None or not np.array_equal(reflection, self._paid_for):
            self._time += (self._scene.panel_write_s + self._panel.settle_s) * self._rate_hz
            self._paid_for = reflection

    def now(self) -> int:
        """Return the next index of the stream that is furthest on."""
        self._wait_for_panel()
        return math.ceil(float(((self._time - self._origins) * self._speeds).max()))

    def play(
        self,
        reflections: ComplexArray,
        dwell_s: float,
        delay_s: float = 0.0,
        *,
        dropped: Collection[int] = (),
    ) -> None:
        """Let the next exchange see the panel go through `reflections`, shape (L, M).

        Pattern l comes `delay_s + l * dwell_s` after now, and later by the command's latency, the
        timer's jitter and the line. Until the first, the panel stays as `reflection` gives it in
        this call. Later exchanges come after the last, and ask `reflection` again.

        Args:
            dropped: The patterns that never reach the panel, to rehearse a fault.
        """
        if not self._running:
            raise StreamError("The streams are not running.")
        playlist = Playlist(np.array(reflections, complex), dwell_s, delay_s, dropped)
        playlist.check(self._panel.elements)
        self._wait_for_panel()
        self._paid_for = playlist.reflections[-1]
        playlist = Playlist(self._on_air(playlist.reflections), dwell_s, delay_s, dropped)
        patterns = Patterns(self._shown())
        timing = self._rate_hz, self._scene, self._panel.settle_s
        self._playing = patterns, patterns.play(playlist, self._time, *timing, self._timer)

    def _when(self, stream: int, index: float) -> float:
        return float(self._origins[stream] + index / self._speeds[stream])

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """Send `bursts` and capture. Lost samples are not reported: the receiver must notice."""
        if not self._running:
            raise StreamError("The streams are not running.")
        spans = [(k, burst.start, burst.samples.shape[1]) for k, burst in bursts.items()]
        for k in bursts:
            if not 0 <= k < self.rig.transmitters:
                raise ValueError(f"There is no transmitter {k} among {self.rig.transmitters}.")
        spans.append((-1, start, count))
        if min(self._when(stream, first) for stream, first, _ in spans) < self._time - 1e-6:
            raise StreamError(f"A burst or capture was late: the streams are at {self.now()}.")
        check_exchange(self._scene, max(length for *_, length in spans))
        patterns, self._switches = self._playing or (Patterns(self._shown()), [])
        self._playing = None
        if self._air is None:
            capture = self._ideal(bursts, start, patterns.pieces(start, count))
        else:
            capture = self._impaired(self._air, bursts, start, count, patterns)
        self._heard = self._when(-1, start + count / 2)
        self._heard_under = patterns.at(self._heard)
        self._time = max(self._when(stream, first + length) for stream, first, length in spans)
        if self._switches:
            self._time = max(self._time, self._switches[-1] + self._panel.settle_s * self._rate_hz)
        if self._air or self._room:
            self._time += self._impairments.turnaround_s * self._rate_hz
        return capture

    def _ideal(self, bursts: Mapping[int, Burst], start: int, pieces: Sequence[Piece]) -> Capture:
        links, count = self._links, pieces[-1].last
        transmitters, rx, tx = (
            self.rig.transmitters,
            self._scene.rx_antennas,
            self._scene.tx_antennas,
        )
        before, after = links.padding(self._rate_hz) if isinstance(links, Medium) else (0, 0)
        sent = np.zeros((transmitters, tx, before + count + after), np.complex64)
        for k, burst in bursts.items():
            first = burst.start + int(self._origins[k]) - start + before
            low, high = max(first, 0), min(first + burst.samples.shape[1], sent.shape[2])
            if low < high:
                sent[k, :, low:high] = burst.samples[:, low - first : high - first]
        iq = self._antennas.noise(self._rng, count)
        if isinstance(links, Medium):
            active = {k: sent[k] for k in bursts}
            links.carry(active, start / self._rate_hz, self._rate_hz, pieces, iq)
            return Capture(self._antennas.collect(iq, start))
        for low, high, reflection in pieces:
            mixing = links.through(reflection).transpose(1, 0, 2).reshape(rx, -1)
            part = sent.reshape(transmitters * tx, count)[:, low:high]
            iq[:, low:high] += mixing.astype(np.complex64) @ part
        return Capture(self._antennas.collect(iq, start))

    def _impaired(
        self,
        air: Air,
        bursts: Mapping[int, Burst],
        start: int,
        count: int,
        patterns: Patterns,
    ) -> Capture:
        seconds = count / self._rate_hz
        for k, model in enumerate(air.transmitters):
            gap = model.gap(seconds, self._rng)
            if k in bursts:
                dac = BACK_OFF * bursts[k].samples
                if gap:  # An underflow: the rest of the stream comes late.
                    check_exchange(self._scene, dac.shape[1], gap)
                    cut = self._rng.integers(dac.shape[1] + 1)
                    dac = np.hstack([dac[:, :cut], np.zeros((len(dac), gap)), dac[:, cut:]])
                air.emit(k, self._when(k, bursts[k].start), dac)
            self._origins[k] += gap / self._speeds[k]
        gap = air.receiver.gap(seconds, self._rng)
        check_exchange(self._scene, count, gap)
        time = self._when(-1, start)
        signal = air.receive(time, patterns.pieces(time, count + gap, 1 / self._speeds[-1]))
        if gap:  # An overflow: the rest of the stream closes up.
            cut = self._rng.integers(count + 1)
            signal = np.hstack([signal[:, :cut], signal[:, cut + gap :]])
            self._origins[-1] += gap / self._speeds[-1]
        full_scale = math.sqrt(watts(self._impairments.full_scale_dbm - self._gain_db))
        adc = air.digitise(signal, full_scale)
        peak = peak_of(adc) if self._has_converter() else 0.0
        adc *= full_scale
        return Capture(adc, peak)

    def _has_converter(self) -> bool:
        if self._air is None:
            return False
        limits = self._air.receiver.limits
        return bool(limits.converter_bits or limits.clipping)

    def change_gain(self, step_db: float) -> float:
        """Move the gain in whole decibels. Without a converter there is no gain to move."""
        if not self._has_converter():
            return 0.0
        before = self._gain_db
        self._gain_db = float(np.clip(np.rint(before + step_db), -_GAIN_RANGE_DB, _GAIN_RANGE_DB))
        return self._gain_db - before

    def stop(self) -> None:
        """End the streams. The round's truth stays readable."""
        self._running = False

    def describe(self) -> dict[str, Any]:
        """Return the settings in force, and a room's clock."""
        described: dict[str, Any] = {
            "front_end": "software",
            "mode": self._radios.mode,
            "sample_rate_hz": self._rate_hz,
            "frequency_hz": self._radios.carrier_hz,
            "impaired": self._impairments.enabled,
            "rx_gain_db": self._gain_db,
        }
        if self._room and self._medium:
            seconds = self._medium.epoch_s + self._time / self._rate_hz
            described["room"] = {"round": self._medium.round, "clock_s": seconds}
        return described

    def resume(self, described: Mapping[str, Any]) -> None:
        """Go on from what `describe` gave after an earlier round. Only a room needs this."""
        if not (self._room and self._medium):
            return
        match described.get("room"):
            case {"round": int(index), "clock_s": float(seconds)} if 0 <= seconds < math.inf:
                self._medium.round, self._medium.epoch_s = index, seconds
                self._time, self._running = 0.0, False
            case _:
                raise SettingsError(
                    "The last round did not record the room's clock to resume from."
                )

    def report(self, nmse: float) -> ChannelReport:
        """Hand out the links at the carrier as estimates, and add their errors on the air."""
        rng = generator(Draw.ERROR, *self._key)
        if self._medium:
            told = self._medium.misreport(self._time / self._rate_hz, nmse, rng)
        else:
            told, self._links = self._drawn, self._drawn.with_error(nmse, rng)
            if self._air and not isinstance(self._air.fading, Medium):
                self._air.fading.channels = self._links
        told, gain = self._antennas.behind(told), float(np.mean(self._antennas.gains**2))
        variances = nmse * gain * told.power_d, nmse * told.power_r, nmse * gain * told.power_g
        return ChannelReport(told.H_d, told.H_r, told.G, *variances, self._noise)

    def arrival(self, transmitter: int, index: float) -> float:
        """For scoring only: the receiver's index at which a transmitter's sample arrives."""
        return float((self._when(transmitter, index) - self._origins[-1]) * self._speeds[-1])

    def _taps(self) -> Taps:
        """Return the links in the middle of the last capture."""
        if self._air:
            taps = self._air.taps_at(self._heard)
        elif isinstance(self._links, Medium):
            taps = self._links.taps(self._heard / self._rate_hz)
        else:
            taps = Taps.flat(self._links)
        return self._antennas.behind(taps)

    def tone_links(self) -> dict[str, ComplexArray]:
        """For scoring only: `truth`'s H_d, H_r and G, with a first axis of the frame's carriers."""
        return self._taps().on_tones(CARRIERS / FFT_SIZE * self._rate_hz)

    def truth(self) -> dict[str, NDArray[Any]]:
        """For scoring only: the links in the middle of the last capture, and the offsets.

        `H_d`, `H_r` and `G` are at the carrier. `H_tones` is each whole H_k under the reflection of
        that instant, on the frame's carriers: (48, transmitters, rx, tx). They include the
        antennas' gains, but no radio's offsets, amplifier or filters.

        `offset_samples` is the arrival of a transmitter's sample 0. `clock_error` is the
        fraction by which its clock outruns the receiver's. `phase_rad` is its carrier's phase over
        the receiver's when the streams were started. After `play`, `switch_samples` has the
        receiver's index at which each pattern was due at the panel.
        """
        air, senders, taps = self._air, range(self.rig.transmitters), self._taps()
        links = self._antennas.behind(air.channels_at(self._heard)) if air else taps.at_carrier()
        reflection = self._shown() if self._heard_under is None else self._heard_under
        tones = taps.through(reflection, CARRIERS / FFT_SIZE * self._rate_hz)
        switches = (np.array(self._switches) - self._origins[-1]) * self._speeds[-1]
        return {
            "H_d": links.H_d,
            "H_r": links.H_r,
            "G": links.G,
            "H_tones": tones.astype(np.complex64),
            **({"switch_samples": switches} if self._switches else {}),
            "noise": np.array(self._noise),
            "offset_samples": np.array([self.arrival(k, 0) for k in senders]),
            "clock_error": self._speeds[:-1] / self._speeds[-1] - 1,
            "carrier_offset_hz": np.array(
                [air.carrier_offset_hz(k) if air else 0.0 for k in senders]
            ),
            "phase_rad": np.array(
                [
                    air.transmitters[k].phase_rad - air.receiver.phase_rad if air else 0.0
                    for k in senders
                ]
            ),
        }
