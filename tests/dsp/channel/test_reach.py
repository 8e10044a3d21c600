import numpy as np
import pytest

from airfl.dsp.channel.reach import lowest_mse
from airfl.optimizer import Problem, solve


@pytest.mark.parametrize(("devices", "rx", "most_db"), [(3, 2, 1), (6, 1, 0.1), (100, 16, 3)])
def test_the_quick_mse_is_near_the_solvers(rng, devices, rx, most_db):
    channels = 5 * rng.normal(size=(3, devices, rx, 2)).view(complex)
    rest = {"H_r": np.zeros((devices, 0, 1)), "G": np.zeros((0, rx)), "noise": 1, "p_max": 1}
    rest |= {"var_d": 0, "var_r": 0, "var_g": 0, "sinr_min": 0.4, "p_gap": 0.05}
    best = [solve(Problem(H_d=one, **rest), sic=False).mse for one in channels]
    assert np.abs(10 * np.log10(lowest_mse(channels) / best)).max() < most_db
