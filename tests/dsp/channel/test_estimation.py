import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfl.dsp.channel.drift import remove_drift
from airfl.dsp.channel.estimation import estimate_channels
from airfl.dsp.channel.sounding import Observed, observe, pilot_burst, plan_sounding
from airfl.dsp.sync.detection import FrameError
from airfl.dsp.waveform.frame import OCCUPANCY, Frame


def through(H_d, H_r, G, patterns):
    return H_d + np.einsum("mr,lm,kmt->lkrt", G.conj(), patterns, H_r)


def reported_error(estimate):
    """Return Lemma 2's variance of one entry of the whole channel, averaged over the devices."""
    e, (_, elements, tx), rx = estimate, estimate.H_r.shape, estimate.G.shape[1]
    by_g = e.var_g * np.sum(np.abs(e.H_r) ** 2, axis=(1, 2)) / tx
    return np.mean(e.var_d + by_g + e.var_r * (elements * e.var_g + np.sum(np.abs(e.G) ** 2) / rx))


@given(elements=st.integers(0, 300), count=st.none() | st.integers(1, 300), binary=st.booleans())
def test_configurations_resolve_every_group(elements, count, binary):
    live = np.arange(elements) % 11 != 3
    plan = plan_sounding(live, count, binary, reference_every=0)
    first = [np.flatnonzero(plan.groups == g)[0] for g in range(plan.groups.max(initial=-1) + 1)]
    columns = np.c_[np.ones(len(plan.patterns)), plan.patterns[:, first]]
    assert np.linalg.cond(columns) < 2
    assert len(plan.patterns) == (count or len(plan.patterns))
    assert count or len(first) == live.sum()
    assert (plan.groups[~live] == -1).all()
    assert not binary or np.isin(plan.patterns, (1, -1)).all()


@pytest.mark.parametrize(
    ("rx", "tx", "count"), [(16, 2, None), (2, 1, None), (1, 1, None), (4, 2, 9)]
)
@pytest.mark.parametrize("snr_db", [-10, 0, 10, 30])
def test_reported_variances_are_within_1_db_of_the_errors(gaussian, rng, rx, tx, count, snr_db):
    plan = plan_sounding(np.ones(40, bool), count, binary=False, reference_every=0)
    variance, errors, reports = len(plan.patterns) * 10 ** (-snr_db / 10), [], []
    for _ in range(25):
        links = 10 * gaussian(3, rx, tx), gaussian(3, 40, tx), gaussian(40, rx)
        seen = through(*links, plan.patterns)
        observed = Observed(seen + np.sqrt(variance) * gaussian(*seen.shape), variance, 1.0)
        e = estimate_channels(observed, plan.patterns, plan.groups)
        fresh = np.exp(2j * np.pi * rng.random((8, 40)))[:, plan.groups]
        errors.append(
            np.mean(np.abs(through(e.H_d, e.H_r, e.G, fresh) - through(*links, fresh)) ** 2)
        )
        reports.append(reported_error(e))
    assert abs(10 * np.log10(np.mean(errors) / np.mean(reports))) < 1


def sound(links, plan, frame, noise, gaussian):
    devices, _, tx = links[0].shape
    bursts = np.stack([pilot_burst(frame, k, tx) for k in range(devices)])
    iq = np.einsum("lkrt,ktn->lrn", through(*links, plan.patterns), bursts)
    iq = np.pad(iq, ((0, 0), (0, 0), (13, 30)))
    return (iq + np.sqrt(noise / OCCUPANCY) * gaussian(*iq.shape)).astype(np.complex64)


@pytest.mark.parametrize("shrink", [True, False])
def test_estimates_from_iq_are_within_3_db_of_the_cramer_rao_bound(gaussian, shrink):
    rx, tx, elements, noise = 8, 2, 43, 20.0
    plan, frame = plan_sounding(np.ones(elements, bool), None, True, 0), Frame.of_pilots(6, 2)
    H_d, H_r, G = links = gaussian(3, rx, tx), gaussian(3, elements, tx), gaussian(elements, rx)
    observed = observe(sound(links, plan, frame, noise, gaussian), frame, range(3), tx)
    e = estimate_channels(observed, plan.patterns, plan.groups, shrink)
    # Each antenna sends 192 symbols' worth of pilots at half power, under 44 configurations.
    per_unknown = noise / (44 * 192 / tx)
    cascade = np.einsum("mr,kmt->mkrt", e.G.conj(), e.H_r) - np.einsum(
        "mr,kmt->mkrt", G.conj(), H_r
    )
    assert e.noise == pytest.approx(noise, rel=0.05)
    assert 0.5 < np.mean(np.abs(e.H_d - H_d) ** 2) / per_unknown < 2
    assert 0.5 < np.sum(np.abs(cascade) ** 2) / (per_unknown * elements * (rx + 3 * tx - 1)) < 2


@pytest.mark.parametrize("slip", [1, 5, 25])
def test_a_sounding_burst_that_slipped_is_refused(gaussian, slip):
    plan, frame = plan_sounding(np.ones(19, bool), None, True, 0), Frame.of_pilots(3, 2)
    iq = sound((gaussian(3, 2, 1), gaussian(3, 19, 1), gaussian(19, 2)), plan, frame, 0.1, gaussian)
    iq[15:] = np.roll(iq[15:], slip, axis=-1)
    with pytest.raises(FrameError, match="burst 16 is damaged"):
        observe(iq, frame, range(3), 1)


def test_drift_is_removed_although_the_direct_path_is_50_db_above_an_element(gaussian, rng):
    plan = plan_sounding(np.ones(256, bool), None, True, reference_every=4)
    times, errors, reports, untreated = np.arange(len(plan.patterns), dtype=float), [], [], []
    for _ in range(6):
        links = 316 * gaussian(3, 2, 1), gaussian(3, 256, 1), gaussian(256, 2)
        true = through(*links, plan.patterns)
        drift = np.cumsum(0.02 + 0.005 * rng.normal(size=(len(times), 3)), axis=0)
        seen = Observed(
            true * np.exp(1j * drift)[..., None, None] + gaussian(*true.shape), 1.0, 1.0
        )
        for observed, found in (
            (seen, untreated),
            (remove_drift(seen, times, plan.reference), errors),
        ):
            e = estimate_channels(observed, plan.patterns, plan.groups)
            fresh = rng.choice([-1, 1], (8, 256))
            guess, wanted = through(e.H_d, e.H_r, e.G, fresh), through(*links, fresh)
            phase = np.angle(np.einsum("lkrt,lkrt->k", guess.conj(), wanted))[:, None, None]
            found.append(np.mean(np.abs(guess * np.exp(1j * phase) - wanted) ** 2))
        reports.append(reported_error(e))
    assert np.mean(errors) < 0.02 * 256 < np.mean(untreated) / 100
    assert abs(10 * np.log10(np.mean(errors) / np.mean(reports))) < 1
