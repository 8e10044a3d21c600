import importlib.util
from pathlib import Path

import numpy as np
import pytest

_spec = importlib.util.spec_from_file_location(
    "optimizer_draws", Path(__file__).resolve().parents[2] / "benchmarks" / "optimizer_draws.py"
)
_draws = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_draws)


@pytest.fixture(scope="session")
def draw():
    """Return a problem of a named family: draw(family, seed, **changes)."""
    return _draws.draw


@pytest.fixture(scope="session")
def reference_mse():
    """Multi-start SLSQP, which shares no code with the solvers."""
    return _draws.reference_mse


@pytest.fixture(scope="session")
def audit():
    """Score a design term by term from the paper's equations, and assert every constraint."""

    def check(p, design, sic=True):
        theta, weights = np.diag(design.reflection), np.diag(abs(design.reflection) ** 2)
        h, floor = [], p.noise * np.eye(len(design.b), dtype=complex)
        for k, a in enumerate(design.a):
            power, incident = np.vdot(a, a).real, p.H_r[k] @ a
            assert power <= p.p_max
            h.append((p.H_d[k] + p.G.conj().T @ theta @ p.H_r[k]) @ a)
            white = p.var_d[k] * power + p.var_g * np.vdot(incident, weights @ incident)
            white += weights.trace() * p.var_r[k] * p.var_g * power
            floor += white * np.eye(len(floor)) + p.var_r[k] * power * p.G.conj().T @ weights @ p.G
        mse = sum(abs(np.vdot(design.b, g) - 1) ** 2 for g in h)
        mse += np.vdot(design.b, floor @ design.b).real
        assert design.mse == pytest.approx(mse, rel=1e-8)
        assert design.history[-1] == design.mse
        assert sorted(design.order) == list(range(len(h)))
        assert ((design.phases >= 0) & (design.phases < 2 * np.pi)).all()
        assert np.allclose(abs(design.reflection) * np.exp(1j * design.phases), design.reflection)
        heard = [abs(np.vdot(design.f, h[k])) ** 2 for k in design.order]
        holds = True
        for place, k in enumerate(design.order):
            later = sum(heard[place + 1 :])
            sinr = heard[place] / (later + np.vdot(design.f, floor @ design.f).real)
            assert design.sinr[k] == pytest.approx(sinr, rel=1e-8)
            holds &= sinr >= p.sinr_min
            holds &= place == len(h) - 1 or heard[place] - later >= p.p_gap
        assert design.feasible == holds
        assert holds or not sic
        return design

    return check
