"""Comparing updates by length and direction. It takes an honest majority, so three devices or more.

A ratio is 1 for an update that honest training explains. Each test asks two things: whether the
update is far from the usual one, and whether the devices' steps and SGD's noise leave that
unexplained.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import BoolArray, RealArray
from ..config.poisoning import ScreeningSettings
from . import thresholds
from .sgd_noise import SgdNoise

MIN_DEVICES = 3
_COLUMNS = 1 << 16


@dataclass(frozen=True)
class Comparison:
    """How each update stands among the others.

    Attributes:
        walks: Its length in random walks. Within a few, the tests can tell little.
        norm_ratios: Its length over the nearest one that honest training explains.
        distances: The radius around its direction that holds more than half of all updates.
        distance_ratios: That, or the distance to its mirror image, over the usual radius; 1 if
            honest training explains it.
    """

    walks: RealArray
    norm_ratios: RealArray
    distances: RealArray
    distance_ratios: RealArray


def _majority(values: RealArray) -> RealArray:
    """Return the least value that more than half along the last axis do not exceed."""
    return np.asarray(np.sort(values)[..., values.shape[-1] // 2])


def _lower_median(values: RealArray, weights: RealArray) -> RealArray:
    """Return each row's weighted median, and the lower one of a tie."""
    order = np.argsort(values)
    total = np.take_along_axis(weights, order, 1).cumsum(axis=1)
    middle = (2 * total >= total[:, -1:]).argmax(axis=1)
    return np.asarray(np.take_along_axis(values, order, 1)[np.arange(len(values)), middle])


def _over_usual(lengths: RealArray, sgd: SgdNoise, growth: float | None = None) -> RealArray:
    """Return each length over the median, as if all had taken as many steps."""
    growth = growth or thresholds.GROWTH
    level = np.maximum(lengths, 1e-60) / sgd.steps**growth
    return np.asarray(level / np.median(level))


def _length_ratios(
    lengths: RealArray, sgd: SgdNoise, limit: float, drifts: RealArray | None = None
) -> RealArray:
    """Return each length over the range that the other devices' lengths allow it.

    From device j to device k a length may stay level, as near a minimum, or change as the walk or
    the steps do. Devices that are out of line have no say, and few steps have little.

    Args:
        drifts: The share of each update's energy that is drift. It narrows the range from above.
    """
    steps, walk = sgd.steps[:, None] / sgd.steps, sgd.walk[:, None] / sgd.walk
    most, least = np.maximum(1, np.maximum(steps, walk)), np.minimum(1, np.minimum(steps, walk))
    if drifts is not None:
        # A drift slows as it goes, and a walk levels off once little drift is left.
        drifted = drifts * np.maximum(steps**2, steps ** (2 * thresholds.LEAST_DRIFT_GROWTH))
        walked = (1 - drifts) * np.maximum(walk**2, walk ** (2 * drifts))
        most = np.minimum(most, np.sqrt(drifted + walked))
    usual = _over_usual(lengths, sgd)
    in_line = (usual <= limit * _majority(usual)) & (limit * usual >= -_majority(-usual))
    say = np.minimum.outer(sgd.steps, sgd.steps) * in_line * (1 - np.eye(len(lengths)))
    longest = np.hypot(_lower_median(lengths * most, say), thresholds.LONGER_WALKS * sgd.walk)
    shortest = np.maximum(-_lower_median(-lengths * least, say), 1e-60)
    over, under = (
        lengths / longest,
        np.hypot(lengths, thresholds.SHORTER_WALKS * sgd.walk) / shortest,
    )
    # A short update does little harm, so it has the benefit of the doubt about the growth.
    under = np.maximum(under, _over_usual(lengths, sgd, 0.5))
    return np.asarray(np.clip(usual, np.minimum(under, 1), np.maximum(over, 1)))


def out_of_line(length_ratio: float, rules: ScreeningSettings) -> bool:
    """Return whether a length is too far from one that honest training explains."""
    return not 1 / rules.norm_ratio <= length_ratio <= rules.norm_ratio


def scale_ratios(lengths: RealArray, sgd: SgdNoise, rules: ScreeningSettings) -> RealArray:
    """Return each declared length over the nearest one that honest training explains.

    >>> sgd = SgdNoise(steps=np.array([10.0, 10.0, 20.0]), walk=np.full(3, 0.01))
    >>> scale_ratios(np.array([1.0, 1.0, 8.0]), sgd, ScreeningSettings()).round(2).tolist()
    [1.0, 1.0, 4.0]
    """
    if len(lengths) < MIN_DEVICES:
        return np.ones(len(lengths))
    ratios = _length_ratios(lengths, sgd.beside(lengths), rules.norm_ratio)
    return np.where(_over_usual(lengths, sgd) < thresholds.IDLE, 1.0, ratios)


def least_caught(lengths: RealArray, sgd: SgdNoise, rules: ScreeningSettings) -> float:
    """Return how many times the usual length an update may be, just by the noise allowed for."""
    walks = np.median(sgd.beside(lengths).walk / np.maximum(lengths, 1e-60))
    return float(rules.norm_ratio * thresholds.LONGER_WALKS * walks)


def _tolerances(steps: RealArray, blur: RealArray) -> RealArray:
    """Return how far apart the directions of each two honest updates may be.

    A few steps follow the first gradient while many follow a curve, and an update that is hardly
    longer than its random walk may point anywhere.

    Args:
        blur: Each update's walk, over its length.
    """
    unequal = 2 * (1 - np.sqrt(np.minimum.outer(steps, steps) / np.maximum.outer(steps, steps)))
    noisy = thresholds.WALKS_APART**2 * np.outer(blur, blur)
    return np.asarray(np.sqrt(thresholds.AGREEMENT**2 + np.hypot(unequal, noisy)))


def _columns(updates: RealArray) -> Iterator[RealArray]:
    """Yield some columns at a time in double precision, so that no large model is copied whole."""
    for first in range(0, updates.shape[1], _COLUMNS):
        yield updates[:, first : first + _COLUMNS].astype(np.float64, copy=False)


def _whitened_cosines(updates: RealArray, lengths: RealArray, energy: RealArray) -> RealArray:
    """Return the cosines once every parameter is given the same weight.

    A class pulls hard on a few parameters, so what uneven classes do to two updates then fades.
    """
    floor = thresholds.WHITENING_FLOOR * np.mean(energy / lengths**2) / updates.shape[1] + 1e-60
    gram = np.zeros(1)
    for some in _columns(updates):
        even = some / lengths[:, None]
        even /= np.sqrt(np.mean(even**2, axis=0) + floor)
        gram = gram + even @ even.T
    norms = np.sqrt(np.diag(gram)) + 1e-60
    return np.asarray(gram / np.outer(norms, norms))


def _beyond_classes(
    cosines: RealArray, even: RealArray, blur: RealArray, sgd: SgdNoise
) -> BoolArray:
    """Return which of three updates differs from the others by more than its classes explain.

    Two devices may hold like classes by chance, and would then outvote the third.
    """
    walks_apart = np.sqrt(2 - 2 * cosines) / np.hypot.outer(blur, blur)
    steps = sgd.steps
    alike = (
        not sgd.is_relative
        and _majority(_majority(walks_apart)) < thresholds.EVEN_APART
        and 1 / np.median(blur) < thresholds.EVEN_LENGTH
    )
    opposed = (cosines.sum(axis=1) - 1) / 2 < (
        thresholds.OPPOSED_IF_EVEN if alike else thresholds.OPPOSED
    )
    closest = -_majority(-even)
    # Classes count most in the first steps, and unequal steps bring all cosines nearer to 0.
    gap = min(thresholds.GAP + thresholds.GAP_STEPS / steps.max(), thresholds.MOST_GAP)
    gap *= (steps.min() / steps.max()) ** thresholds.GAP_POWER
    return np.asarray(opposed | (np.median(closest) - closest > gap))


def compare(
    updates: RealArray,
    noise: RealArray,
    rounding: RealArray,
    sgd: SgdNoise,
    rules: ScreeningSettings,
) -> Comparison:
    """Compare three updates or more.

    A colluding minority cannot shrink the radius that holds a majority, and the median of those
    radii is an honest device's.

    Args:
        updates: Shape (devices, size).
        noise: The expected energy of each row's estimation error.
        rounding: The expected energy of each row's rounding error.
    """
    gram = np.sum([some @ some.T for some in _columns(updates)], axis=0)
    energy = np.diag(gram) + 1e-120
    lengths = np.sqrt(np.maximum(energy - noise - rounding, energy / 4))
    cosines = np.clip(gram / np.outer(lengths, lengths), -1, 1)
    np.fill_diagonal(cosines, 1)
    apart = np.sqrt(2 - 2 * cosines)
    radii = _majority(apart)
    usual, sgd = max(float(_majority(radii)), 1e-6), sgd.beside(lengths)
    blur = sgd.blur(lengths, usual)

    drifts = np.maximum(1 - radii**2 / 2, 0) * np.maximum(
        1 - (thresholds.WALKS_APART * blur) ** 2, 0
    )
    norms = _length_ratios(lengths, sgd, rules.norm_ratio, drifts)
    # Honest updates are peaky, so noise in every parameter shows most in the mean magnitude.
    magnitude = np.sum([np.abs(some).sum(axis=1) for some in _columns(updates)], axis=0)
    flatness = magnitude / np.sqrt(updates.shape[1] * energy)
    broad = _length_ratios(lengths * flatness, sgd, rules.norm_ratio, drifts)
    norms = np.where(norms > 1, np.maximum(norms, broad), norms)

    ratios = radii / usual
    unexplained = _majority(apart / _tolerances(sgd.steps, blur)) > 1
    even = _whitened_cosines(updates, lengths, energy)
    # One of two mirror images is false, so a slight lean of the majority says which.
    mirrored = (even.min(axis=1) < thresholds.MIRRORED) & (2 * thresholds.WALKS_APART * blur < 1)
    mirrored &= ratios**2 > rules.distance_ratio
    if len(updates) == MIN_DEVICES:
        glaring = ratios > thresholds.GLARING_DISTANCE * rules.distance_ratio
        glaring |= mirrored | (norms > thresholds.GLARING_NORM)
        unexplained &= glaring | _beyond_classes(cosines, even, blur, sgd)
    ratios = np.where(mirrored, apart.max(axis=1) / usual, ratios)
    # An honest update that is next to nothing is no small copy of the others'.
    idle = (_over_usual(lengths, sgd) < thresholds.IDLE) & (radii > thresholds.AGREEMENT)
    idle |= energy < thresholds.ROUNDING_ENERGIES * rounding
    norms, ratios = np.where(idle, 1.0, norms), np.where(unexplained & ~idle, ratios, 1.0)
    return Comparison(1 / blur, norms, radii, ratios)
