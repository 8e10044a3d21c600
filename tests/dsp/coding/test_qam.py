import numpy as np
import pytest
from scipy.special import logsumexp

from airfl.dsp.coding import demodulate, modulate
from airfl.dsp.coding.link import mutual_information

pytestmark = pytest.mark.parametrize("order", [2, 4, 6, 8])


def all_labels(order):
    return ((np.arange(2**order)[:, None] >> np.arange(order)[::-1]) & 1).astype(np.uint8)


def test_constellation_is_sionnas_5g_qam_with_unit_power(order):
    mapping = pytest.importorskip("sionna.phy.mapping")
    points = modulate(all_labels(order).ravel(), order)
    np.testing.assert_allclose(points, np.asarray(mapping.qam(order)), atol=1e-6)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)


def test_llrs_match_a_sum_over_every_point(rng, order):
    labels = all_labels(order)
    received = rng.normal(size=(2, 2500)) + 1j * rng.normal(size=(2, 2500))
    variance = rng.uniform(0.3, 3, 2500)
    metric = -(abs(received[..., None] - modulate(labels.ravel(), order)) ** 2) / variance[:, None]
    expected = [
        logsumexp(metric[..., bit == 0], axis=-1) - logsumexp(metric[..., bit == 1], axis=-1)
        for bit in labels.T
    ]
    llrs = demodulate(received, variance, order)
    assert llrs.dtype == np.float32
    np.testing.assert_allclose(llrs, np.stack(expected, -1).reshape(2, -1), atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_no_noise_gives_finite_llrs_and_erasures_give_zeros(order):
    bits = all_labels(order).ravel()
    llrs = demodulate(modulate(bits, order), 0, order)
    assert np.isfinite(llrs).all()
    np.testing.assert_array_equal(llrs < 0, bits)
    symbols, variances = np.array([1 + 1j, np.nan, np.inf, 1]), np.array([np.inf, 1, 1, np.nan])
    assert not demodulate(symbols, variances, order).any()


def test_mutual_information_matches_monte_carlo(rng, order):
    bits = rng.integers(0, 2, 40_000 * order, dtype=np.uint8)
    sinr = 2 ** (order / 2)
    noise = rng.normal(size=80_000).view(complex) / np.sqrt(2 * sinr)
    llrs = demodulate(modulate(bits, order) + noise, 1 / sinr, order)
    measured = order * (1 - np.logaddexp(0, llrs * (2.0 * bits - 1)).mean() / np.log(2))
    assert mutual_information(order, sinr) == pytest.approx(measured, rel=0.01)


def test_bad_arguments_are_named(order):
    with pytest.raises(ValueError, match="do not fill"):
        modulate(np.zeros(order + 1, np.uint8), order)
    with pytest.raises(ValueError, match="0 or 1"):
        modulate(np.full(order, 2), order)
    with pytest.raises(ValueError, match="2, 4, 6 or 8"):
        demodulate(np.ones(3), 1, order + 1)
    with pytest.raises(ValueError, match="negative"):
        demodulate(np.ones(3), -1, order)
