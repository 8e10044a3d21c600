import numpy as np
import pytest
import scipy.special

from airfl.dsp.channel import quasi_static
from airfl.dsp.channel.prediction import correlation, forecast, observed_motion
from airfl.dsp.waveform.multipath import BASIS, path

ROWS, NOISE, GAP_S = 128, 0.004, 0.05


def gaussian(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def clarke(rng, doppler_hz, shape):
    """Return a function of time with unit power and Clarke's spectrum."""
    gains, shifts = gaussian(rng, *shape, 32) / 32**0.5, np.cos(rng.uniform(0, 7, (*shape, 32)))
    return lambda t: (gains * np.exp(2j * np.pi * doppler_hz * shifts * t)).sum(axis=-1)


class Scene:
    """One device. Its oscillator restarts for each sounding."""

    def __init__(self, rng, doppler_hz, scatter=0.2):
        self.rng, self.scatter, self.time = rng, scatter, 0.0
        self.direct, self.panel = clarke(rng, doppler_hz, (2, 1)), self.place()

    def place(self):
        panel = gaussian(self.rng, ROWS, 2, 1) * 3**0.5
        return panel - panel.mean(axis=0)

    def sound(self, rows, turn=None):
        times = self.time + 0.5 + GAP_S * np.arange(len(rows))
        self.time = times[-1]
        seen = self.panel[rows] + np.array([self.direct(t) for t in times])
        seen += gaussian(self.rng, *seen.shape) * (self.scatter + NOISE) ** 0.5
        return seen * (np.exp(7j * self.rng.random()) if turn is None else turn), rows, NOISE

    def learn(self, rounds, **how):
        learnt = quasi_static.begin(*self.sound(self.rng.permutation(ROWS), turn=1))
        for first in range(rounds):
            rows = self.rng.permutation(np.arange(22 * first, 22 * first + 22) % ROWS)
            learnt = quasi_static.revisit(learnt, *self.sound(rows, **how))
        return learnt

    def error(self, learnt):
        turn = np.exp(1j * np.angle(np.vdot(learnt.panel, self.panel)))
        return np.mean(np.abs(learnt.panel * turn - self.panel) ** 2)


@pytest.mark.parametrize("doppler_hz", [0.5, 2, 4])
def test_revisits_average_the_moving_paths_away_and_know_their_error(rng, doppler_hz):
    scene = Scene(rng, doppler_hz)
    learnt = scene.learn(29)
    # Six visits to each row would leave a sixth of the scatter, with no direct path in the way.
    assert scene.error(learnt) < 0.2 / 6 * (1.6 + doppler_hz)
    assert 0.5 < scene.error(learnt) / learnt.error.mean() < 2
    assert learnt.scatter == pytest.approx(0.2, rel=0.5)
    assert learnt.wander == pytest.approx(1, rel=0.6)


def test_the_direct_path_is_predicted_better_than_by_its_mean(rng):
    scene, errors = Scene(rng, 1), []
    learnt = scene.learn(12, turn=1)
    for _ in range(20):
        learnt = quasi_static.revisit(learnt, *scene.sound(rng.permutation(ROWS)[:22], turn=1))
        soon = scene.panel + scene.direct(scene.time + GAP_S)
        kept = scipy.special.j0(2 * np.pi * GAP_S)  # Clarke's correlation at 1 Hz.
        errors.append([np.mean(np.abs(learnt.channels(one) - soon) ** 2) for one in (kept, 0)])
    predicted, by_mean = np.mean(errors, axis=0)
    assert predicted < by_mean / 2


def test_antennas_whose_phases_restart_apart_are_turned_back_each(rng):
    scene = Scene(rng, 0.5)
    assert scene.error(scene.learn(12, turn=np.exp([[1j], [3j]]))) < 0.12


def test_a_moved_device_is_noticed_and_a_still_one_never_is(rng):
    for _ in range(10):
        scene = Scene(rng, 2)
        learnt = scene.learn(12)
        scene.panel = scene.place()
        assert quasi_static.revisit(learnt, *scene.sound(np.arange(22))) is None


def test_echoes_that_come_back_later_and_turned_are_lined_up(rng):
    tones = gaussian(rng, ROWS, 2, 1, 3) @ path(np.array([-2, 0, 1.5]))
    tones -= tones.mean(axis=0)

    def seen(late):
        return (tones * path(late) * np.exp(1j * late)) @ BASIS.T + gaussian(
            rng, ROWS, 2, 1, len(BASIS)
        )

    first = quasi_static.begin(seen(0), np.arange(ROWS), 1.0)
    second = quasi_static.revisit(first, seen(2.3), np.arange(ROWS), 1.0)
    errors = [np.mean(np.abs(one.panel - tones @ BASIS.T) ** 2) for one in (first, second)]
    assert errors[1] == pytest.approx(errors[0] / 2, rel=0.15)


def forecasts(rng, doppler_hz, rounds=150):
    """Return the mean error of the forecast, what it claimed, and the last probe's own error."""
    channel, motion, rows = clarke(rng, doppler_hz, (2, 1, 1)), None, []
    for start in range(rounds):
        times = 1.7 * start + GAP_S * np.arange(5)
        probes = (
            10 + np.array([channel(t) for t in times[:4]]) + gaussian(rng, 4, 2, 1, 1) * NOISE**0.5
        )
        motion = observed_motion(probes, times[:4], NOISE, motion)
        ahead, claimed = forecast(probes, times[:4], times[4], motion)
        errors = (np.mean(np.abs(one - 10 - channel(times[4])) ** 2) for one in (ahead, probes[-1]))
        rows.append((*errors, claimed))
    return *np.mean(rows[5:], axis=0), motion


@pytest.mark.parametrize(("doppler_hz", "share"), [(0, 0.6), (0.5, 0.7), (2, 0.3), (4, 0.6)])
def test_the_forecast_beats_the_last_probe_and_states_its_error(rng, doppler_hz, share):
    error, held, claimed, _ = forecasts(rng, doppler_hz)
    assert error < share * held
    assert abs(10 * np.log10(claimed / error)) < 2.5


def test_a_fast_room_is_known_to_forget_sooner_than_a_slow_one(rng):
    slower, faster = (correlation(forecasts(rng, hz, 20)[-1], 5) for hz in (0.3, 2))
    assert faster < 0.2 < 0.6 < slower
