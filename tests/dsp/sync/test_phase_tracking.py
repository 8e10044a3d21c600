import numpy as np
import pytest

from airfl.dsp.sync.offsets import Clock, Offsets
from airfl.dsp.sync.phase_tracking import common_jitter, follow_phases, have_turned, mean_wander
from airfl.dsp.waveform.frame import Frame, modulate

TIMES = np.array([0, 50, 100, 150])


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def test_the_foretold_phase_errs_as_much_as_is_predicted(rng):
    devices, rate = 4000, 2e-5
    walks = np.cumsum(rate**0.5 * rng.normal(size=(devices, 260)), axis=1)
    receiver = np.cumsum(0.01 * rng.normal(size=260))
    phases = walks + 2 * np.pi * np.outer(rng.uniform(-0.005, 0.005, devices), np.arange(260))
    frequency, walk = follow_phases(np.exp(1j * (phases + receiver))[:, TIMES], TIMES)
    ahead = np.arange(200, 260)
    foretold = phases[:, 150, None] + 2 * np.pi * np.outer(frequency, ahead - 150)
    error = np.var(phases[:, ahead] - foretold, axis=0).mean()
    assert walk.mean() == pytest.approx(rate, rel=0.06)
    assert error == pytest.approx(rate * mean_wander(TIMES, np.array([[200, 260]])), rel=0.06)


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_rooms_motion_is_not_taken_for_a_carrier_offset(rng, antennas):
    def found(turn):
        before = gaussian(rng, 3, antennas)
        after = (before + 0.03 * gaussian(rng, 3, antennas)) * np.exp([[1j * turn], [0], [0]])
        return have_turned(*([Offsets(0, 0, h, 1, 1) for h in one] for one in (before, after)))

    assert sum(found(0) for _ in range(300)) <= 1
    assert sum(found(1.5) for _ in range(100)) >= 75


def test_only_the_jitter_that_all_streams_share_is_counted(rng):
    frame, bursts = Frame.of_pilots(3, 4), 200
    sent = np.array([modulate(frame, stream) for stream in range(3)])

    def measured(common, own):
        phases = common * rng.normal(size=(bursts, 1, 8)) + own * rng.normal(size=(bursts, 3, 8))
        iq = gaussian(rng, 2, 3) @ (sent * np.exp(1j * phases).repeat(80, axis=2))
        return common_jitter(iq + 0.03 * gaussian(rng, *iq.shape), frame, 0, range(3))

    assert measured(0.05, 0.05) == pytest.approx(0.05**2, rel=0.25)
    assert measured(0, 0.05) < 0.2 * 0.05**2


def test_a_new_delay_leaves_the_carriers_phase_alone():
    clock = Clock(at=0, offset=100, frequency=0.12, carrier=2400)
    (start, before), (later, after) = (
        one.precorrect(np.ones((1, 200), np.complex64), 1000)
        for one in (clock, clock.moved(500, delay=0.4))
    )
    assert np.angle(after[0, 100 + start - later] / before[0, 100]) == pytest.approx(0, abs=0.01)
