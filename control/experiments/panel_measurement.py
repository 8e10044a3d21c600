"""Measuring a panel over the air: its true states and its dead elements, from pilots alone."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ...dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ...dsp.channel.dead_elements import ElementEvidence
from ...dsp.channel.panel_states import StateFit, StateLooks, fit_states, with_anchors
from ...firmware_ris import Panel
from ...firmware_ris.panel import Pattern
from ..config import Config
from ..config.random_streams import RandomStream
from ..errors import RunError
from ..station.link.ris import Basis, live_elements
from .assembly import FrontEndFactory
from .panel_probing import SEQUENCE, PanelProber, Progress, open_prober

_log = logging.getLogger(__name__)

_SECTIONS, _LONG_SECTIONS = 16, 128  # Of pilots in a burst: at first, and against thermal noise.
_NULLS = 24  # Probes that switch nothing, to show the noise.
_FALSE_ALARM = 1e-6  # That noise passes for a panel in the air.
_LOOKS = (SEQUENCE - 3) // 2  # At codes, in one sequence.
_FEWEST_LOOKS, _MOST_LOOKS = 12, 96  # At each code.
_ENOUGH_LOOKS = 768  # In all. With many codes, each then has only the fewest.
_AIM_DB, _ROUGH_DB, _USELESS_DB = -32.0, -25.0, -15.0
_PASSES = 4  # Over the elements that are still undecided.
_PASS_PROBES = 24  # A few undecided elements are each switched several times.


@dataclass(frozen=True)
class PanelMeasurement:
    """What the air showed of a panel.

    The states are known only up to a common complex gain and offset. They are given the mean and
    the spread of the description's states, and are turned to lie closest to those.

    Attributes:
        panel: The description, with the measured states and dead elements.
        described: The description as the controller gave it.
        state_errors: Each state's standard error. None for two states, which a gain and an offset
            can put anywhere: `states` are then the description's. None for continuous phases too.
        error_db: The states' expected squared error over their variance; None likewise.
        undecided: The elements that were shown neither to switch nor to be dead.
        devices: Whose pilots were used.
        warnings: What could not be measured, or only roughly.
    """

    panel: Panel
    described: Panel
    state_errors: RealArray | None
    error_db: float | None
    undecided: tuple[int, ...]
    devices: tuple[int, ...]
    bursts: int
    warnings: tuple[str, ...]

    @property
    def states(self) -> ComplexArray | None:
        """The complex reflection of each code. None for continuous phases, which have no codes."""
        return self.panel.states

    @property
    def dead(self) -> tuple[int, ...]:
        """The elements that were shown not to switch, and those that the description calls dead."""
        return self.panel.dead


def _opposites(panel: Panel) -> Pattern:
    """Return the two codes whose states are furthest apart, or else two opposite phases."""
    return np.array([0, np.pi] if panel.states is None else Basis.of(panel).pair)


def _gratings(panel: Panel) -> BoolArray:
    """Return the sets of elements that each reflect one plane wave in phase, shape (sets, M)."""
    rows, columns = np.indices((panel.rows, panel.columns)).reshape(2, -1)
    turns = rows[:, None] * rows / panel.rows + columns[:, None] * columns / panel.columns
    mirror = -rows % panel.rows * panel.columns + -columns % panel.columns
    # A set serves a wave and its mirror image. The shift keeps elements off a stripe's edge.
    return np.asarray(np.cos(2 * np.pi * turns[mirror >= np.arange(panel.elements)] + 0.1) > 0)


def _strongest_set(prober: PanelProber, pair: Pattern) -> BoolArray:
    """Return the elements whose switching from `pair[0]` to `pair[1]` moves the channel most."""
    sets, (rest, other) = _gratings(prober.panel), pair
    null = np.arange(len(sets) + _NULLS // 3) >= len(sets)
    probes = np.full((len(null), prober.panel.elements), rest)
    probes[~null] = np.where(sets, other, rest)
    seen = prober.probe("Looking for a beam", probes[-1], probes, _SECTIONS)
    return np.asarray(sets[np.argmax(seen.powers()[~null] @ seen.weights(null))])


def _furthest_code(
    prober: PanelProber, chosen: BoolArray, pair: Pattern, rng: np.random.Generator
) -> int:
    """Return the code that differs most from `pair[0]` in the air. Phases count as their pair.

    Raises:
        RunError: No code changes the channel by more than its noise does.
    """
    states = prober.panel.states
    patterns, rest = (pair, 0) if states is None else (np.arange(len(states)), int(pair[0]))
    others = np.delete(np.arange(len(patterns)), rest)
    switched = np.resize(others, max(_NULLS, 2 * len(others)))
    for sections in (_SECTIONS, _LONG_SECTIONS):
        codes = rng.permutation(np.append(switched, np.full(_NULLS, rest)))
        probes, null = patterns[np.where(chosen, codes[:, None], rest)], codes == rest
        seen = prober.probe("Trying each code", probes[null][0], probes, sections)
        # An F test for each device, as one may not face the panel. It credits a probe with one
        # degree of freedom, the least that it has.
        ratios = seen.powers()[~null].mean(axis=0) * seen.weights(null)
        if scipy.special.fdtrc(len(switched), _NULLS, ratios.max()) < _FALSE_ALARM / len(ratios):
            powers = seen.powers() @ seen.weights(null)
            return int(max(others, key=lambda code: powers[codes == code].mean()))
    raise RunError(
        "The panel's patterns change nothing in the air that stands out of the noise and the "
        "channel's own motion, so it cannot be measured. Check that it has power, that it faces "
        "the antennas, and that the carrier is in its band; or weaken the direct path."
    )


def _measure_states(
    prober: PanelProber, chosen: BoolArray, rest: int, anchor: int, rng: np.random.Generator
) -> StateFit:
    """Look at every code until the states are known well enough, or the bursts are used up."""
    described, looks = prober.panel.states, list[StateLooks]()
    assert described is not None
    count, reference = len(described), np.full(prober.panel.elements, rest)
    most = min(_MOST_LOOKS, max(_ENOUGH_LOOKS // count, _FEWEST_LOOKS))
    sections = _SECTIONS
    for _ in range(most // _FEWEST_LOOKS):
        noise_limited = []
        order = np.concatenate([rng.permutation(count) for _ in range(_FEWEST_LOOKS)])
        for codes in np.array_split(order, -(-len(order) // _LOOKS)):
            probes = np.where(chosen, with_anchors(codes, anchor)[:, None], rest)
            seen = prober.probe("Measuring the states", reference, probes, sections)
            looks.append(StateLooks.of(codes, seen))
            if (null := with_anchors(codes, anchor) == rest).any():
                noise_limited.append(seen.is_noise_limited(null))
        if (fit := fit_states(looks, count)).error_db <= _AIM_DB:
            break
        sections = _LONG_SECTIONS if np.mean(noise_limited) > 0.5 else sections
    if not fit.error_db <= _USELESS_DB:
        raise RunError(
            f"The panel changes the channel, but its states came out uncertain by "
            f"{fit.error_db:.0f} dB, too much to use. Weaken the direct path, raise the power, "
            "keep the room still, or use a second receive antenna."
        )
    return fit.placed_like(described)


def _survey_elements(
    prober: PanelProber, pair: Pattern, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Switch each element alone between two codes. Return the dead ones and the undecided ones."""
    live = np.flatnonzero(live_elements(prober.panel))
    undecided, evidence, sections = np.arange(len(live)), None, _SECTIONS
    for _ in range(_PASSES):
        tried = np.tile(undecided, max(_PASS_PROBES // len(undecided), 1))
        order = rng.permutation(np.append(tried, np.full(_NULLS, -1)))
        null, sides = order < 0, rng.integers(2, size=prober.panel.elements)
        flipped = (live[order, None] == np.arange(len(sides))) & ~null[:, None]
        seen = prober.probe("Switching each element", pair[sides], pair[sides ^ flipped], sections)
        if evidence is None:
            weights = seen.weights(null)
            snrs = seen.powers()[~null].mean(axis=0) * weights
            # One device that is much stronger than the others leaves no diversity.
            evidence = ElementEvidence(len(live), float(snrs.sum() ** 2 / (snrs @ snrs)))
        powers = seen.powers() @ weights
        evidence.add(order[~null], powers[~null], powers[null])
        sections = _LONG_SECTIONS if seen.is_noise_limited(null) else sections
        dead = evidence.dead()
        if not len(undecided := np.flatnonzero(~dead & ~evidence.responding())):
            break
    return live[dead], live[undecided]


def _warnings(described: Panel, fit: StateFit | None, undecided: IntArray) -> tuple[str, ...]:
    found = []
    if described.states is None:
        found.append(
            "This panel takes continuous phases, so it has no states to measure. Only its dead "
            "elements were looked for."
        )
    elif fit is None:
        found.append(
            "The states were not measured, and are the description's: a common gain and offset "
            "can put two states anywhere, so the air shows only that they differ."
        )
    elif fit.error_db > _ROUGH_DB:
        found.append(
            f"The states are only rough, with an error of {fit.error_db:.0f} dB. Weaken the direct "
            "path, raise the power, or use a second receive antenna."
        )
    if len(undecided):
        found.append(
            f"{len(undecided)} of {described.elements} elements showed little or no response, but "
            "noise or a fade could be the cause, so they are not called dead. More power, antennas "
            "or devices, or a weaker direct path, would tell."
        )
    if described.dead:
        found.append(
            f"The description calls {len(described.dead)} of the elements dead. The controller "
            "does not switch those, so they were not tested and stay in the list."
        )
    return tuple(found)


def measure_panel(
    config: Config, front_end: FrontEndFactory | None = None, *, progress: Progress | None = None
) -> PanelMeasurement:
    """Measure the panel's states and find its dead elements. This transmits.

    All elements are taken to share one set of states, and not to affect each other.

    Args:
        front_end: As for `run`.
        progress: Is told the step under way, and the number of bursts so far.

    Raises:
        InputError: There is no panel.
        RunError: The panel changes nothing in the air, or too little to measure its states.
    """
    rng = RandomStream.PANEL.generator(config.seed)
    with open_prober(config, front_end, progress) as prober:
        described, fit = prober.panel, None
        pair = _opposites(described)
        chosen = _strongest_set(prober, pair)
        anchor = _furthest_code(prober, chosen, pair, rng)
        if described.states is not None and len(described.states) > 2:
            fit = _measure_states(prober, chosen, int(pair[0]), anchor, rng)
        panel = replace(described, states=fit.states.astype(complex)) if fit else described
        dead, undecided = _survey_elements(prober, _opposites(panel), rng)
    warnings = _warnings(described, fit, undecided)
    for warning in warnings:
        _log.warning(warning)
    return PanelMeasurement(
        panel=replace(panel, dead=(*described.dead, *dead.tolist())),
        described=described,
        state_errors=np.sqrt(fit.variances) if fit else None,
        error_db=fit.error_db if fit else None,
        undecided=tuple(undecided.tolist()),
        devices=tuple(prober.devices),
        bursts=prober.bursts,
        warnings=warnings,
    )
