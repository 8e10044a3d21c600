"""The kernels' derivatives and linear algebra, against finite differences and scipy."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from airfl.optimizer import combiner, mse
from airfl.optimizer import model as kernels
from airfl.optimizer.panel import describe_panel
from airfl.optimizer.scaled import Scaled
from airfl.optimizer.sic.linalg import blocked_cholesky, box_qp
from airfl.optimizer.sic.relaxed import log_mse

GROUPS = [0, 1, 1, 2, 3, 0]
ORDER = np.array([2, 0, 1])


def differences(function, x, step=1e-5):
    """Return the Jacobian by central differences, with a column for each entry of x."""
    shifts = step * np.eye(len(x))
    return np.array([function(x + d) - function(x - d) for d in shifts]).T / (2 * step)


@pytest.fixture
def scaled(draw):
    problem = draw("blocked", 1, rx=3, elements=6, nmse=0.5)
    return Scaled(problem, describe_panel(6, None, None, GROUPS, None))


def features_of(model, x):
    """The features from their definitions, for x = (phi, z)."""
    z = x[4:].copy().view(complex)
    a, w = z[:6].reshape(3, 2), z[6:].reshape(2, 3)
    H = model.direct + model.from_ris.T @ (np.exp(1j * x[model.group])[:, None] * model.to_ris)
    y = ((w.conj() @ H).reshape(2, 3, 2) * a).sum(axis=2)
    power = (abs(a) ** 2).sum(axis=1)
    Q = (1 + np.einsum("kt,kts,ks", a.conj(), model.C, a)) * np.eye(3) + model.d @ power * model.R
    floors = np.einsum("jr,rs,js->j", w.conj(), Q, w).real
    return np.concatenate([y.ravel().view(float), floors, power])


def test_gradient_of_the_log_mse_matches_finite_differences(scaled, rng):
    space, x = scaled.free(), rng.normal(size=16)

    def evaluate(x):
        z, gradient = np.zeros(12, complex), np.zeros(16)
        return log_mse(space.model, x, z, np.zeros(99, complex), gradient, x.copy()), gradient, z

    def scored(x):
        a, reflection = scaled.transmit(evaluate(x)[2]), scaled.reflection(space, x[12:])
        return np.log(mse(scaled.problem, a, combiner(scaled.problem, a, reflection), reflection))

    value, gradient, _ = evaluate(x)
    assert value == pytest.approx(scored(x))
    assert np.allclose(gradient, differences(scored, x), rtol=1e-6, atol=1e-9)


def test_jacobian_and_hessian_of_the_features_match_finite_differences(scaled, rng):
    model, x, weights = scaled.free().model, rng.normal(size=28), rng.normal(size=17)
    z, reflected, H = x[4:].copy().view(complex), np.zeros((6, 6), complex), model.direct.copy()
    kernels.cascade(model, x[:4].copy(), reflected, H)
    jacobian, hessian = kernels.beam_derivatives(model, H, z, 2, weights)
    rows = kernels.phase_derivatives(model, reflected, z, 2, weights, 4)

    def slopes(x):
        return differences(lambda x: features_of(model, x), x, 1e-4)

    first, second = slopes(x), differences(lambda x: weights @ slopes(x), x, 1e-4)
    assert np.allclose(jacobian, first[:, 4:], atol=1e-5)
    assert np.allclose(rows[:, :12].T, first[:12, :4], atol=1e-5)
    assert np.allclose(np.triu(hessian), np.triu(second[4:, 4:]), atol=1e-4)
    assert np.allclose(rows[:, 12:], second[:4, 4:], atol=1e-4)


def test_derivatives_of_the_constraints_match_finite_differences(rng):
    features, multipliers = rng.uniform(0.5, 2, 17), rng.random(8)
    features[1:6:2] = 0  # as `measure` leaves them

    def constraints(features):
        values = np.zeros(8)
        kernels.constrain(features, ORDER, 0.4, values)
        return values

    def lagrangian(features):
        error = (abs(features[:6].copy().view(complex) - 1) ** 2).sum() + features[12]
        return error / 0.3 + multipliers @ constraints(features)

    _, jacobian, gradient, hessian = kernels.outer_derivatives(features, ORDER, 0.3, multipliers)
    assert np.allclose(jacobian, differences(constraints, features), atol=1e-7)
    assert np.allclose(gradient, differences(lagrangian, features), atol=1e-7)
    numerical = differences(lambda x: differences(lagrangian, x, 1e-4), features, 1e-4)
    assert np.allclose(hessian, numerical, atol=1e-5)


@pytest.mark.parametrize("size", [1, 8, 21])
def test_cholesky_matches_scipy_and_refuses_an_indefinite_matrix(rng, size):
    root, border = rng.normal(size=(size, size + 2)), rng.normal(size=(size, 3))
    matrix, lower = np.hstack([root @ root.T, border]), np.linalg.cholesky(root @ root.T)
    indefinite = matrix.copy()
    indefinite[-1, size - 1] -= 1.01 * lower[-1, -1] ** 2
    assert blocked_cholesky(matrix)
    assert np.allclose(np.triu(matrix[:, :size]), lower.T)
    assert np.allclose(matrix[:, size:], solve_triangular(lower, border, lower=True))
    assert not blocked_cholesky(indefinite)


def test_box_qp_matches_bounded_least_squares(rng):
    for _ in range(30):
        A, y, upper = rng.normal(size=(9, 7)), 3 * rng.normal(size=9), rng.uniform(0.2, 2, 7)
        x = upper * rng.integers(0, 3, 7) / 2
        box_qp(A.T @ A, A.T @ y, upper, x)
        assert np.allclose(x, lsq_linear(A, y, (0, upper), method="bvls").x, atol=1e-6)
