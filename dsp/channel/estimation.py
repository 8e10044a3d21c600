"""From sounded channels to H_d, H_r, G and the variances of their errors.

Under configuration l, device k has H_d[k] + sum_m theta[l, m] conj(G[m]) H_r[k, m]^T. Least squares
separates the terms. Each element's term, over all devices, has rank one because G is shared.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import ComplexArray, IntArray, RealArray
from .sounding import Observed


@dataclass(frozen=True)
class Estimate:
    """Channels and error variances in the paper's conventions.

    G and H_r are known only up to a scale for each element; the true G is taken to have unit
    power. The rows of a group of elements are a factorisation of that group's summed term, so they
    hold only while the group switches together.

    Attributes:
        H_d: Shape (K, rx, tx).
        H_r: Shape (K, M, tx).
        G: Shape (M, rx).
        noise: Noise power of a data symbol on one antenna.
    """

    H_d: ComplexArray
    H_r: ComplexArray
    G: ComplexArray
    var_d: RealArray
    var_r: RealArray
    var_g: float
    noise: float

    def only(self, rows: list[int]) -> "Estimate":
        """Return the estimate of some of the devices."""
        own = {name: getattr(self, name)[rows] for name in ("H_d", "H_r", "var_d", "var_r")}
        return replace(self, **own)

    def behind(self, matrix: ComplexArray, amplitudes: RealArray) -> "Estimate":
        """Return the estimate behind a matrix over the antennas, with each device turned down."""
        power, scale = float(np.sum(np.abs(matrix) ** 2)) / len(matrix), amplitudes[:, None, None]
        links = matrix @ self.H_d * scale, self.H_r * scale, self.G @ matrix.conj().T
        variances = self.var_d * power * amplitudes**2, self.var_r * amplitudes**2
        return Estimate(*links, *variances, self.var_g * power, self.noise)


def _element_snr(cascades: ComplexArray, variance: float) -> RealArray:
    """Return each term's energy over `variance`, drawn towards their mean when it is noisy."""
    entries = cascades[0].size
    raw = (np.abs(cascades) ** 2).sum(axis=(1, 2)) / variance - entries
    mean = max(float(raw.mean()), 1e-3)
    trust = max(1 - (entries + 2 * mean) / max(float(raw.var()), 1e-9), 0) if len(raw) > 3 else 1
    return np.asarray(np.maximum(mean + trust * (raw - mean), 1e-3))


def _rank_one(
    cascades: ComplexArray, variance: float, shrink: bool
) -> tuple[ComplexArray, ComplexArray, float, RealArray]:
    """Factor terms (M, rx, streams) into G, H_r, G's variance and each stream's variance of H_r.

    Noise turns a matrix's leading singular vectors away from the true ones by angles that the
    spiked-matrix model predicts. Shrinking each by its cosine leaves an error that is
    uncorrelated with the estimate, which is what the robust design assumes.
    """
    _, rx, streams = cascades.shape
    left, values, right = np.linalg.svd(cascades, full_matrices=False)
    left, top, right = left[:, :, 0], values[:, 0], right[:, 0]
    snr = _element_snr(cascades, variance)
    if not shrink:
        var_g = (rx - 1) * variance / float(np.mean(top**2))
        H_r = right * (top / rx**0.5)[:, None]
        return left.conj() * rx**0.5, H_r, var_g, np.full(streams, variance / rx)
    signal = np.maximum(snr**2 - (rx - 1) * (streams - 1), 0)
    weight = signal / ((snr + rx - 1) * (snr + streams - 1) + snr)
    cos2_g = np.minimum(signal / (snr * (snr + (rx - 1))), 1)
    cos2_h = np.minimum(weight * (snr + (rx - 1)) / snr, 1)
    norm_g = np.sqrt(rx * cos2_g)
    H_r = right * (weight * top / np.maximum(norm_g, 1e-30))[:, None]

    power = np.maximum(np.mean(np.abs(cascades) ** 2, axis=(0, 1)) - variance, 1e-9 * variance)
    missed = variance * snr * (1 - cos2_h) / (rx * streams)
    # What shrinking takes away follows a stream's own power; the noise let through does not.
    var_r = np.mean(missed * (1 - cos2_h)) * power / power.mean() + np.mean(missed * cos2_h)
    var_g = float(np.average(1 - cos2_g, weights=snr))
    return left.conj() * norm_g[:, None], H_r, var_g, var_r


def _low_rank(
    cascade: ComplexArray, elements: int, variance: float, snr: float | None
) -> tuple[ComplexArray, ComplexArray, float]:
    """Factor one group's term into a row of G and H_r for each element, and give its variance."""
    rx, streams = cascade.shape
    rank = min(elements, rx, streams)
    kept = rank * (rx + streams - rank)
    weight = 1.0 if snr is None else snr / (snr + kept)
    left, values, right = np.linalg.svd(cascade, full_matrices=False)
    spare = ((0, elements - rank), (0, 0))
    G = np.pad(left[:, :rank].conj().T * rx**0.5, spare)
    H_r = np.pad(right[:rank] * (weight * values[:rank, None] / rx**0.5), spare)
    return G, H_r, weight * variance * kept / cascade.size


def estimate_channels(
    observed: Observed, patterns: ComplexArray, groups: IntArray, shrink: bool = True
) -> Estimate:
    """Estimate every link from one sounding.

    Args:
        patterns: The values that the elements really had, shape (bursts, M).
        groups: Each element's group, from 0 up; -1 for a dead one, which joins the direct path.
        shrink: Approach the MMSE estimate. Otherwise use plain least squares, whose error is not
            independent of the estimate.
    """
    bursts, devices, rx, tx = observed.channels.shape
    members = [np.flatnonzero(groups == label) for label in range(groups.max(initial=-1) + 1)]
    columns = np.stack([np.ones(bursts), *(patterns[:, group[0]] for group in members)], axis=1)
    inverse = np.linalg.inv(columns.conj().T @ columns)
    terms = inverse @ (columns.conj().T @ observed.channels.reshape(bursts, -1))
    terms = terms.reshape(-1, devices, rx, tx)
    variances = observed.variance * np.diag(inverse).real

    power = np.maximum(np.mean(np.abs(terms[0]) ** 2, axis=(1, 2)), 1.1 * variances[0])
    weight = 1 - variances[0] / power if shrink else np.ones(devices)
    var_d, var_r, var_g = weight * variances[0], np.zeros(devices * tx), 0.0
    G = np.zeros((len(groups), rx), np.complex128)
    H_r = np.zeros((len(groups), devices * tx), np.complex128)
    if members:
        cascades = terms[1:].transpose(0, 2, 1, 3).reshape(len(members), rx, -1)
        variance = float(variances[1:].mean())
        if max(map(len, members)) == 1:
            live = np.concatenate(members)
            G[live], H_r[live], var_g, var_r = _rank_one(cascades, variance, shrink)
        else:
            snr = _element_snr(cascades, variance)
            for group, cascade, own in zip(members, cascades, snr, strict=True):
                G[group], H_r[group], error = _low_rank(
                    cascade, len(group), variance, own if shrink else None
                )
                var_d = var_d + error
    return Estimate(
        H_d=terms[0] * weight[:, None, None],
        H_r=H_r.reshape(len(groups), devices, tx).transpose(1, 0, 2),
        G=G,
        var_d=var_d,
        var_r=var_r.reshape(devices, tx).mean(axis=1),
        var_g=var_g,
        noise=observed.noise,
    )
