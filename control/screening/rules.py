"""The built-in ways to combine updates, each given as a row. They have the signature of a user's.

A rule that picks some rows returns them beside the step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...dsp.arrays import BoolArray, IntArray, RealArray
from ...dsp.waveform.sequences import signs
from ..errors import InputError
from ..learning.trusted import Trusted
from . import thresholds
from .outliers import MIN_DEVICES

AVERAGING = ("outlier", "none")  # The air's own sum is these rules' answer.
_ITERATIONS = 1000

# The sizes of `recommended`.
_SKETCH = 2048  # The values that it keeps of an update. A cosine is then right to about 0.02.
_FEWEST_WITNESSES = 4  # Fewer others may see two honest updates alike by chance.
_TILTS = 4  # Steps on the trusted loss.


def mean(updates: RealArray, weights: RealArray) -> RealArray:
    """Return the weighted mean."""
    return np.asarray(np.average(updates, axis=0, weights=weights))


def median(updates: RealArray, weights: RealArray) -> RealArray:
    """Return each coordinate's median.

    >>> median(np.array([[1.0], [2.0], [90.0]]), np.ones(3) / 3)
    array([2.])
    """
    return np.asarray(np.median(updates, axis=0))


def trimmed_mean(updates: RealArray, weights: RealArray, attackers: int) -> RealArray:
    """Return each coordinate's mean without its `attackers` highest and lowest values."""
    return np.asarray(np.sort(updates, axis=0)[attackers : len(updates) - attackers].mean(axis=0))


def krum_scores(updates: RealArray, attackers: int) -> RealArray:
    """Return each update's summed squared distance to its K - f - 2 nearest others."""
    gram = updates @ updates.T
    squared = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    return np.asarray(np.sort(squared, axis=1)[:, 1 : len(updates) - attackers - 1].sum(axis=1))


def krum(updates: RealArray, weights: RealArray, attackers: int) -> tuple[RealArray, list[int]]:
    """Return the most central update, and its row."""
    row = int(krum_scores(updates, attackers).argmin())
    return updates[row], [row]


def multi_krum(
    updates: RealArray, weights: RealArray, attackers: int
) -> tuple[RealArray, list[int]]:
    """Return the weighted mean of the K - f most central updates, and their rows."""
    ranked = np.argsort(krum_scores(updates, attackers), kind="stable")
    rows = sorted(ranked[: len(updates) - attackers].tolist())
    return mean(updates[rows], weights[rows]), rows


def geometric_median(updates: RealArray, weights: RealArray) -> RealArray:
    """Return the point with the least weighted sum of distances to the updates.

    Weiszfeld's iteration moves among their weighted means, so it needs only inner products.
    """
    centred = updates - np.median(updates, axis=0)  # One huge update must not blur the others.
    gram, shares = centred @ centred.T, weights / weights.sum()
    floor = 1e-14 * np.median(np.diag(gram)) + 1e-200
    for _ in range(_ITERATIONS):
        pull = gram @ shares
        nearness = weights / np.sqrt(np.maximum(np.diag(gram) - 2 * pull + shares @ pull, floor))
        before, shares = shares, nearness / nearness.sum()
        if np.allclose(shares, before, rtol=1e-9, atol=0):
            break
    return np.asarray(shares @ updates)


def centred_clipping(
    updates: RealArray,
    weights: RealArray,
    memory: dict[str, Any],
    radius: float | None = None,
    iterations: int = 3,
) -> RealArray:
    """Move from the last step by the mean of the clipped differences (Karimireddy et al., 2021).

    Args:
        radius: The longest difference. None takes their median, whatever the model's scale.
    """
    centre = memory.get("step", np.zeros(updates.shape[1]))
    for _ in range(iterations):
        differences = updates - centre
        lengths = np.linalg.norm(differences, axis=1) + 1e-200
        longest = np.median(lengths) if radius is None else radius
        centre = centre + (weights * np.minimum(1, longest / lengths)) @ differences
    memory["step"] = centre
    return np.asarray(centre)


def fltrust(
    updates: RealArray, weights: RealArray, trusted: Trusted | None
) -> tuple[RealArray, list[int]]:
    """Return FLTrust's step (Cao et al., 2021), and the rows that it trusts at all.

    Each update is scaled to the length of the trusted examples' own, and weighted by its cosine
    to that. Sizes do not count. If none is trusted, there is no step.
    """
    if trusted is None:
        raise InputError("It needs trusted examples; pass a task that has some.")
    own, lengths = trusted.update(), np.linalg.norm(updates, axis=1) + 1e-200
    if not np.isfinite(own).all():
        return np.zeros_like(own), []
    trust = np.maximum(updates @ own / lengths, 0)
    step = np.linalg.norm(own) * (trust / lengths) @ updates / (trust.sum() or 1.0)
    return step, np.flatnonzero(trust).tolist()


def _directions(rows: RealArray) -> RealArray:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-200))


def _weighted_median(values: RealArray, weights: RealArray) -> float:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return float(values[order[np.argmax(total >= (0.5 - 1e-9) * total[-1])]])


def _sketches(updates: RealArray) -> RealArray:
    """Return the updates folded onto a few values with random signs, which keeps inner products."""
    size = updates.shape[1]
    flipped = np.pad(updates * signs("sketch", size), ((0, 0), (0, -size % min(size, _SKETCH))))
    return np.asarray(flipped.reshape(len(updates), -1, min(size, _SKETCH)).sum(axis=1))


def _nearest(products: RealArray, less: RealArray | float = 0.0) -> RealArray:
    """Return each row's least <x_i - x_j, y_i - y_j> - less_ij, from the products <x_i, y_j>."""
    own = np.diag(products)
    distances = own[:, None] + own - products - products.T - less
    return np.asarray(np.min(distances + np.diag(np.full(len(own), np.inf)), axis=1))


def _alike_to_others(directions: RealArray, weights: RealArray) -> BoolArray:
    """Return which updates have a twin with the same cosines to all the others.

    Noise moves two copies apart, but at right angles to everyone else.
    """
    if len(weights) < _FEWEST_WITNESSES + 2:
        return np.zeros(len(weights), bool)
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    nearest = np.maximum(_nearest(cosines @ cosines, 2 * cosines**2), 1e-12)
    return np.asarray(nearest < thresholds.TWIN_TO_OTHERS * _weighted_median(nearest, weights))


def _alike_again(now: RealArray, last: RealArray, weights: RealArray) -> BoolArray:
    """Return which updates have a twin from which they do not differ as they did the last time.

    Two devices' data make a difference that lasts. Fresh noise, of any size or shape, does not.
    """
    nearest = _nearest(now @ last.T)
    usual = _weighted_median(nearest, weights)
    telling = usual > thresholds.LASTING * _weighted_median(_nearest(now @ now.T), weights) + 1e-6
    return np.asarray((nearest < thresholds.TWIN_AGAIN * usual) & telling)


def _agreements(changes: RealArray) -> RealArray:
    """Return each row's cosine to the way that the others go.

    That is their sum, or the axis that they lie along most, whichever the median row agrees with
    more. Rows that oppose a majority can cancel its sum, but they lie along its axis.
    """
    cosines = _directions(changes) @ _directions(changes).T
    others = cosines - np.diag(np.diag(cosines))
    camps, found = np.sign(np.linalg.eigh(others)[1][:, -1]), []
    for sides in (np.ones(len(camps)), camps * np.sign(camps.sum())):
        along = others @ sides
        rest = sides @ cosines @ sides - 2 * sides * along - sides**2 * np.diag(cosines)
        found.append(along / np.sqrt(np.maximum(rest, 1e-12)))
    return np.asarray(found[np.median(found, axis=1).argmax()])


def _suspects(
    updates: RealArray, weights: RealArray, devices: IntArray, memory: dict[str, Any]
) -> BoolArray:
    """Return which updates to leave out, and bring the devices' records up to date."""
    directions = _directions(updates)
    now, rows = _directions(_sketches(directions)), np.arange(len(devices))
    blank = {"last": now[0].astype(np.float32), "length": 0.0, "doubt": 0.0, "agreement": 0.0}
    for name, like in blank.items():  # Each has a row for every device up to the highest yet.
        old = memory.get(name, np.zeros_like([like]))
        more = max(int(devices.max()) + 1 - len(old), 0)
        memory[name] = np.pad(old, [(0, more)] + [(0, 0)] * (old.ndim - 1))
    last, length, doubt, agreement = (memory[name][devices].astype(float) for name in blank)
    lengths, back = np.linalg.norm(updates, axis=1), np.flatnonzero(length)

    alike, opposed = _alike_to_others(directions, weights), np.zeros(len(rows), bool)
    if len(back) >= MIN_DEVICES:
        alike[back] |= _alike_again(now[back], last[back], weights[back])
    doubt = thresholds.RULE_EVIDENCE_KEPT * doubt + (1 - thresholds.RULE_EVIDENCE_KEPT) * alike
    # Honest updates change alike as the model moves, whatever their classes. Until most devices
    # have a past, the model is far from trained, and the updates themselves agree.
    changes = lengths[:, None] * now - length[:, None] * last
    rows, changes = (back, changes[back]) if 2 * len(back) > len(rows) else (rows, now)
    if len(rows) >= MIN_DEVICES:
        agreement[rows] = thresholds.RULE_EVIDENCE_KEPT * agreement[rows] + (
            1 - thresholds.RULE_EVIDENCE_KEPT
        ) * _agreements(changes)
        usual = np.median(agreement[rows])
        opposed[rows] = (agreement[rows] < -thresholds.RULE_OPPOSED * usual) & (usual > 0)
    for name, values in zip(blank, (now, lengths, doubt, agreement), strict=True):
        memory[name][devices] = values

    # The honest hold most of the weight. If more is suspected, those who agree least go first.
    suspects, order = (
        alike | opposed | (doubt > thresholds.TWIN_DOUBT),
        np.argsort(agreement, kind="stable"),
    )
    suspects[order] &= np.cumsum((weights * suspects)[order]) < 0.5 - 1e-9
    return np.asarray(suspects)


def _tilted(updates: RealArray, weights: RealArray, trusted: Trusted) -> RealArray:
    """Return the weights after a few steps of mirror descent on the trusted examples' loss.

    A few examples can rank the updates, though they could not train the model.
    """
    shares, scale = weights, 1e-200
    for _ in range(_TILTS):
        _, slopes = trusted.loss(shares @ updates, updates)
        if not np.isfinite(slopes).all():
            break
        slopes -= shares @ slopes
        scale = max(scale, float(np.sqrt(shares @ slopes**2)))
        shares = shares * np.exp(-thresholds.TILT * np.clip(slopes / scale, -10, 10))
        for _ in range(50):  # What one may not have goes to the rest.
            shares = np.minimum(shares / shares.sum(), thresholds.HEAVIEST * weights)
    return np.where(shares > thresholds.LIGHTEST * weights, shares, 0)


def recommended(
    updates: RealArray,
    weights: RealArray,
    devices: IntArray,
    memory: dict[str, Any],
    trusted: Trusted | None = None,
) -> tuple[RealArray, list[int]]:
    """Return the best step that airfl knows how to make, and its rows.

    Uneven data puts honest updates far apart, so distance is not asked about. It leaves out
    updates that have one source, and those that change against the rest. It clips the others,
    and lets trusted examples, if there are any, shift their weights.
    """
    rows = np.flatnonzero(~_suspects(updates, weights, devices, memory))
    shares, lengths = weights[rows] / weights[rows].sum(), np.linalg.norm(updates[rows], axis=1)
    clipped = updates[rows]
    if len(rows) > 2 or len(rows) < len(updates):  # Of two, neither says what is usual.
        longest = thresholds.CLIP_LENGTH * _weighted_median(lengths, shares)
        clipped *= np.minimum(1, longest / (lengths + 1e-200))[:, None]
    if trusted is not None:
        shares = _tilted(clipped, shares, trusted)
    return shares @ clipped / shares.sum(), rows[shares > 0].tolist()


def fewest_updates(rule: str, attackers: int) -> int:
    """Return how many updates a rule needs to withstand this many attackers."""
    needs = {"krum": 2 * attackers + 3, "multi-krum": 2 * attackers + 3}
    return (needs | {"trimmed-mean": 2 * attackers + 1}).get(rule, 1)


RULES: dict[str, Callable[..., object]] = {
    "outlier": mean,
    "none": mean,
    "recommended": recommended,
    "median": median,
    "trimmed-mean": trimmed_mean,
    "krum": krum,
    "multi-krum": multi_krum,
    "geometric-median": geometric_median,
    "centred-clipping": centred_clipping,
    "fltrust": fltrust,
}
