import numpy as np
import pytest

from airfl.dsp.channel.dead_elements import ElementEvidence, _deepest_fade
from airfl.dsp.channel.panel_response import Responses, interleaved
from airfl.dsp.channel.panel_states import StateLooks, fit_states, with_anchors

STATES = np.array([0.9, 0.55 * np.exp(0.9j), 0.4 * np.exp(3.6j), 0.85 * np.exp(4.3j)])


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def test_a_fading_direct_path_cancels_under_a_cfo_and_a_phase_walk(rng):
    times = 0.05 * np.arange(len(interleaved(25)))
    shifts_hz = 0.5 * np.cos(rng.uniform(0, np.pi, (20, 2, 8)))
    paths = gaussian(rng, 20, 2, 8) * np.exp(2j * np.pi * shifts_hz * times[:, None, None, None])
    phases = np.cumsum(rng.normal(0.5, 0.07, (len(times), 20, 1)), axis=0)
    seen = Responses.of(paths.sum(axis=-1) / 4 * np.exp(1j * phases), times, True, 0)
    assert 10 * np.log10(seen.powers().mean()) < -60


def test_noisy_states_are_unbiased_and_as_uncertain_as_stated(rng):
    def fitted():
        codes = np.concatenate([rng.permutation(4) for _ in range(100)])
        probes = with_anchors(codes, 2)
        bursts = np.append(0, probes)[interleaved(len(probes))]
        channels = 5 + STATES[bursts, None, None] + 0.7 * gaussian(rng, len(bursts), 2, 1)
        seen = Responses.of(channels, np.arange(len(bursts), dtype=float), False, 0.49)
        return fit_states([StateLooks.of(codes, seen)], 4).placed_like(STATES)

    fits = [fitted() for _ in range(30)]
    errors = np.array([one.states - STATES for one in fits])
    stated = np.mean([one.variances for one in fits])
    # The gain and the offset take two of the four degrees of freedom.
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(stated / 2, rel=0.4)
    assert np.abs(errors.mean(axis=0)).max() < 0.03


def evidence_of(rng, gains, noise):
    found, count = ElementEvidence(len(gains)), len(gains)
    powers = np.abs(np.append(gains, np.zeros(24)) + noise * gaussian(rng, count + 24)) ** 2
    found.add(np.arange(count), powers[:count], powers[count:])
    return found


def test_an_element_is_dead_only_if_neither_noise_nor_a_fade_explains_it(rng):
    steady = (1 + 0.1 * gaussian(rng, 64)) * (np.arange(64) != 7)
    assert np.flatnonzero(evidence_of(rng, steady, 0.02).dead()).tolist() == [7]
    assert not evidence_of(rng, steady, 0.3).dead().any()
    faded = [evidence_of(rng, gaussian(rng, 64), 0.003).dead().any() for _ in range(200)]
    assert sum(faded) <= 2


@pytest.mark.parametrize(("sight", "links"), [(2, 1), (1.5, 3), (0, 2)])
def test_rician_links_fade_below_the_stated_level_as_often_as_stated(rng, sight, links):
    powers = np.sum(np.abs(sight + gaussian(rng, 200_000, links)) ** 2, axis=1)
    powers /= powers.mean()
    level = _deepest_fade(1 / powers.var(), links, 2e-3)
    assert np.mean(powers < level) == pytest.approx(2e-3, rel=0.2)


def test_an_element_that_plainly_switches_is_not_dead_however_weak(rng):
    shadowed = evidence_of(rng, np.where(np.arange(64) == 7, 0.03, 1), 1e-3)
    assert not shadowed.dead().any()
    assert np.flatnonzero(~shadowed.responding()).tolist() == [7]
    faded = evidence_of(rng, np.sqrt(-np.log(np.arange(0.5, 64) / 64)), 1e-3)
    assert faded.responding().all()
