"""Measuring a rig, and judging which ways to run it can sustain."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.sync.detection import FrameError
from ...dsp.sync.offsets import PROBE_SECTIONS
from ...dsp.waveform.frame import WIDTH, Frame
from ...hil.frontend import FrontEnd, StreamError, XrunError
from ..config import Config, change_config
from ..errors import RunError
from ..station.link.frames import FrameLayout
from ..station.link.ris import Surface, open_surface
from ..station.sync.synchroniser import Synchroniser
from .listening import BandReport, listen
from .margin import Margin, measure_margin
from .rig import check_rig, open_radios, pilots_only, scattering_patterns

_TRIALS = 8
_PAYLOAD_SYMBOLS = 7955  # The paper's model.
_LOCKED_HZ = 10.0
# RMS phase drift in one loop time. At the first, a fixed combiner's error is 15 dB below the
# signal. At the second, drift between pilots starts to outweigh the noise of a 20 dB link.
_COHERENT_DEG, _TRACKABLE_DEG = 10.0, 15.0
_LOW_SNR_DB = -10.0
_PATTERNS = 16  # On one antenna, the mean of so many fades is 5 dB low once in 12,000 times.
_WEAK_DB = 10.0  # Below the other transmitters.


@dataclass(frozen=True)
class TransmitterReport:
    """One transmitter against the receiver. All but `found` are None if it was not heard.

    `snr_db` is the mean over some fixed patterns of the RIS, which scatter.
    """

    found: bool
    offset_samples: float | None = None
    offset_hz: float | None = None
    offset_ppm: float | None = None
    snr_db: float | None = None
    drift_deg: float | None = None


@dataclass(frozen=True)
class Calibration:
    """What a rig was measured to do.

    Attributes:
        noise_db, dc_db: With no transmitter sending, in capture units, for the worst antenna.
        peak: The highest sample after the gain was set, over the converter's range.
        loop_s: From measuring the phases to the end of a payload; `drift_deg` is over this time.
        sustains: The ways to run that should work, best first.
        margin: None without radios that keep real time.
        radios: What the front end said of itself, and each transmitter's offsets.
        failures: What ended each earlier attempt.
        band: What was heard before any transmitter sent.
        comments: One for each transmitter that is much weaker than the others.
    """

    transmitters: list[TransmitterReport]
    noise_db: float
    dc_db: float
    peak: float
    loop_s: float
    mode: str
    sustains: list[str]
    verdict: str
    margin: Margin | None = None
    radios: dict[str, Any] = field(default_factory=dict)
    failures: tuple[str, ...] = ()
    band: BandReport | None = None
    comments: tuple[str, ...] = ()


def _db(power: float) -> float:
    return 10 * math.log10(max(power, 1e-30))


def _drift(
    sync: Synchroniser, precoders: Mapping[int, ComplexArray], span: int, tracking: bool
) -> tuple[dict[int, float], float]:
    """Close the loop, then leave it for `span` samples. Return phase changes and the time.

    What a run predicts from its probes does not count: a steady change with tracking, and a
    steady turn of free oscillators, or what they all share.
    """
    sync.align(precoders, None)
    steered = sync.steers and len(precoders) > 1
    looks = [sync.probe(precoders) for _ in range(4 if steered else 1 + tracking)]
    (earlier, before), (first, began) = looks[0], looks[-1]
    last, at = sync.probe(precoders)
    end = at + span  # A payload would have started where this probe did.
    while at < end:
        last, at = sync.probe(precoders)
    ahead, phases = (at - began) / max(began - before, 1), {}
    for t in precoders:
        then, now, later = (one[t].channel for one in (earlier, first, last))
        turned = np.exp(1j * np.angle(np.vdot(then, now)) * ahead)
        expected = now * turned if steered else now + (now - then) * ahead
        phases[t] = float(np.angle(np.vdot(expected, later)))
    if steered:
        common, spread = (
            np.mean(list(phases.values())),
            (len(precoders) / (len(precoders) - 1)) ** 0.5,
        )
        phases = {t: float((phase - common) * spread) for t, phase in phases.items()}
    return phases, at - began


def _snrs(
    sync: Synchroniser, surface: Surface, precoders: Mapping[int, ComplexArray]
) -> dict[int, float]:
    """Return each probe's SNR, as the mean over the patterns that are stored.

    The best pattern for the weakest transmitter is left on, so that no fade passes for drift.
    """

    def under(row: int) -> list[float]:
        surface.step(row)
        seen = sync.probe(precoders)[0]
        return [seen[t].snr for t in precoders]

    snrs: RealArray = np.array([under(row) for row in range(_PATTERNS)])
    surface.step(int(snrs.min(axis=1).argmax()))
    return dict(zip(precoders, snrs.mean(axis=0).tolist(), strict=True))


def _weak_transmitters(reports: list[TransmitterReport]) -> tuple[str, ...]:
    snrs_db = {t: one.snr_db for t, one in enumerate(reports) if one.snr_db is not None}
    comments = []
    for t, own_db in snrs_db.items():
        others = [snr_db for other, snr_db in snrs_db.items() if other != t]
        if others and (short_db := float(np.median(others)) - own_db) >= _WEAK_DB:
            comments.append(
                f"Transmitter {t} is {short_db:.0f} dB weaker than the others, and the weakest "
                "device sets the error of the sum. Check its antenna and cable, raise its gain, "
                "or move it."
            )
    return tuple(comments)


def _judge(config: Config, reports: list[TransmitterReport], locked: bool) -> tuple[list[str], str]:
    if missing := [str(t) for t, one in enumerate(reports) if not one.found]:
        return [], f"Transmitter {', '.join(missing)} was not heard. Check its cable and gain."
    if min(one.snr_db or 0 for one in reports) < _LOW_SNR_DB:
        return [], "A link is too weak to sound. Raise its gain or shorten it."
    drift = max(one.drift_deg or 0 for one in reports)
    several = len(reports) == config.scene.devices
    followed = config.scene.rx_antennas >= config.scene.devices
    ways = {
        "shared-reference": several and locked and drift <= _COHERENT_DEG,
        "free-running": several and drift <= (_TRACKABLE_DEG if followed else _COHERENT_DEG),
        "sequential": (reports[0].drift_deg or 0) <= _TRACKABLE_DEG,
    }
    sustains = [way for way, possible in ways.items() if possible]
    facts = f"The carriers are {'' if locked else 'not '}locked, and drift by {drift:.1f} degrees"
    if not sustains:
        fix = "Shorten the loop, or keep the room still." if locked else "Share a reference clock."
        return [], f"{facts} in a loop time, too fast for any way to run. {fix}"
    fits = config.radios.mode in sustains
    advice = "is sustained" if fits else f'is not sustained: set it to "{sustains[0]}"'
    return sustains, f'{facts} in a loop time. radios.mode "{config.radios.mode}" {advice}.'


def _measure(config: Config, front_end: FrontEnd, surface: Surface, attempt: int) -> Calibration:
    radios, tx = config.radios, config.scene.tx_antennas
    numbers = range(front_end.rig.transmitters)
    surface.load(scattering_patterns(surface.panel, _PATTERNS))
    surface.step(attempt % _PATTERNS)
    # Whatever the settings claim, the first look assumes nothing about the clocks.
    sync = pilots_only(front_end, config, "free-running")
    found = sync.acquire(1, attempt, numbers)
    if not found:
        raise FrameError("found no frame from any transmitter; check cables, gains and frequency")
    offsets_hz = {t: clock.frequency * radios.sample_rate_hz for t, clock in sync.clocks.items()}
    locked = all(abs(offset) < _LOCKED_HZ for offset in offsets_hz.values())
    if locked:
        front_end.stop()
        sync = pilots_only(front_end, config, "shared-reference")
        found = sync.acquire(1, attempt, found)
    quiet = front_end.exchange({}, front_end.now(), 8192).iq.astype(np.complex128)

    precoders = dict.fromkeys(found, np.eye(tx, dtype=np.complex64)[0])
    span = FrameLayout.of(config).payload(_PAYLOAD_SYMBOLS, sync.drifts).samples
    snrs = _snrs(sync, surface, precoders)
    phases, loops = zip(
        *(_drift(sync, precoders, span, config.sounding.tracking) for _ in range(_TRIALS)),
        strict=True,
    )
    probe = Frame.of_pilots(len(numbers), PROBE_SECTIONS)
    gain = probe.sections * probe.pilot_symbols * WIDTH * config.scene.rx_antennas
    reports = [
        TransmitterReport(
            found=True,
            offset_samples=sync.clocks[t].offset if t in sync.clocks else 0.0,
            offset_hz=offsets_hz.get(t, 0.0),
            offset_ppm=1e6 * offsets_hz.get(t, 0.0) / radios.carrier_hz,
            snr_db=_db(snrs[t] / gain),
            drift_deg=math.degrees(math.sqrt(np.mean([one[t] ** 2 for one in phases]))),
        )
        if t in found
        else TransmitterReport(found=False)
        for t in numbers
    ]
    sustains, verdict = _judge(config, reports, locked)
    return Calibration(
        transmitters=reports,
        noise_db=_db(quiet.var(axis=1).max()),
        dc_db=_db(np.abs(quiet.mean(axis=1)).max() ** 2),
        peak=sync.air.peak,
        loop_s=float(np.mean(loops)) / radios.sample_rate_hz,
        mode=radios.mode,
        sustains=sustains,
        verdict=verdict,
        margin=measure_margin(sync, config, found),
        radios=sync.describe(),
        comments=_weak_transmitters(reports),
    )


def calibrate(config: Config) -> Calibration:
    """Listen, send pilots from each radio under fixed RIS patterns, and report on the rig.

    Streams that lose samples get longer buffers, so that the computer's delays can be measured.
    """
    check_rig(config)
    failures, band = list[str](), None
    with open_surface(config.ris) as surface, ExitStack() as opened:
        front_end = opened.enter_context(open_radios(config, surface))
        for attempt in range(config.radios.retries + 1):
            try:
                rate_hz, rx = config.radios.sample_rate_hz, config.scene.rx_antennas
                band = band or listen(front_end, rate_hz, rx, attempt)
                found = _measure(config, front_end, surface, attempt)
                return replace(found, failures=tuple(failures), band=band)
            except (FrameError, StreamError) as error:
                failures.append(str(error).rstrip("."))
                too_slow = isinstance(error, XrunError)
            finally:
                front_end.stop()
            if too_slow and not config.network.endpoint:
                longer = min(3 * config.radios.buffer_s, 0.25)
                config = change_config(config, {"radios.buffer_s": longer})
                opened.close()
                front_end = opened.enter_context(open_radios(config, surface))
    heard = f" {band.summary()}." if band else ""
    raise RunError(f"Calibration failed: {failures[-1]}.{heard}")
