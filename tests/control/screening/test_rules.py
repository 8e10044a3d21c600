import numpy as np
import pytest
import scipy.optimize

from airfl.control import replay, run
from airfl.control.learning.trusted import Trusted
from airfl.control.screening import attacks, rules

SIZE = 3000
CLEAR_LINK = {
    "scene.devices": 7,
    "scene.rx_antennas": 12,
    "scene.tx_antennas": 1,
    "scene.blockage_db": 0,
    "ris.elements": 0,
    "design.sic": False,
    "audit.every": 0,
    "audit.on_suspicion": False,
    "learning.compare_ideal": False,
    "learning.dirichlet_alpha": 0.5,
    "screening.rule": "recommended",
}


class Bowl:
    """Trusted examples whose loss is half the squared distance to a point."""

    def __init__(self, bottom):
        self.bottom = np.asarray(bottom, float)

    def update(self):
        return self.bottom

    def gradient(self, step):
        return np.sum((step - self.bottom) ** 2) / 2, step - self.bottom


def trusting(bottom):
    return Trusted(lambda: Bowl(bottom))


def even(count):
    return np.full(count, 1 / count)


@pytest.mark.parametrize("outlier", [3, 1e12])
def test_the_geometric_median_is_where_the_weighted_unit_pulls_cancel(rng, outlier):
    updates, weights = rng.standard_normal((7, 4)), rng.dirichlet(np.full(7, 5))
    updates[0] *= outlier

    def pull(point):
        return weights @ ((updates - point) / np.linalg.norm(updates - point, axis=1)[:, None])

    wanted = scipy.optimize.root(pull, np.median(updates, axis=0)).x
    np.testing.assert_allclose(rules.geometric_median(updates, weights), wanted, atol=1e-5)


def test_the_geometric_median_of_a_majority_of_copies_is_that_copy():
    updates = np.array([[1.0, 2.0]] * 3 + [[50.0, 0.0], [0.0, 9.0]])
    np.testing.assert_allclose(rules.geometric_median(updates, even(5)), [1, 2], atol=1e-6)


def test_centred_clipping_starts_from_the_last_step_and_bounds_each_pull():
    updates, memory = np.array([[11.0], [12.0], [1e9]]), {"step": np.array([10.0])}
    step = rules.centred_clipping(updates, even(3), memory, iterations=1)
    assert step == memory["step"] == pytest.approx(10 + (1 + 2 + 2) / 3)


def test_fltrust_weighs_by_cosine_at_the_trusted_length():
    updates = np.array([[30.0, 40.0], [0.1, 0.0], [-1.0, 5.0]])
    step, rows = rules.fltrust(updates, even(3), trusting([2, 0]))
    np.testing.assert_allclose(step, 2 * (0.6 * np.array([0.6, 0.8]) + [1, 0]) / 1.6)
    assert rows == [0, 1]


def test_rules_and_attacks_agree_with_byzfl(rng):
    theirs = pytest.importorskip("byzfl")
    updates, weights, memory = 1 + rng.standard_normal((10, 50)), even(10), {}
    clipping = theirs.CenteredClipping(L=3, tau=5.0)
    pairs = [
        (rules.geometric_median(updates, weights), theirs.GeometricMedian(1e-9, 500)(updates)),
        (rules.krum(updates, weights, 2)[0], theirs.Krum(3)(updates)),  # It counts one more.
        (rules.trimmed_mean(updates, weights, 3), theirs.TrMean(3)(updates)),
        (rules.median(updates, weights), theirs.Median()(updates)),
        *(
            (rules.centred_clipping(u, weights, memory, 5), clipping(u))
            for u in (updates, -updates)
        ),
        (attacks.alie(None, updates, rng), theirs.ALittleIsEnough(-1.5)(updates)),
        (attacks.ipm(None, updates, rng), theirs.InnerProductManipulation(2.0)(updates)),
    ]
    for ours, wanted in pairs:
        np.testing.assert_allclose(ours, wanted, atol=1e-8)


def left_out(rng, lie=None, devices=10, liars=3, senders=None, rounds=6):
    """Return who `recommended` leaves out in each round, as devices descend bowls of their own."""
    classes = rng.standard_normal((6, SIZE))
    bottoms = rng.dirichlet(np.full(6, 0.5), devices) @ classes
    bottoms += 0.3 * rng.standard_normal(bottoms.shape)
    model, memory, found = 2 * rng.standard_normal(SIZE), {}, []
    for index in range(rounds):
        updates = 0.3 * (bottoms - model) + 0.03 * rng.standard_normal(bottoms.shape)
        for liar in range(liars if lie else 0):
            updates[liar] = lie(updates[liar], updates[liars:], rng, index)
        chosen = np.sort(rng.permutation(devices)[:senders])
        step, rows = rules.recommended(updates[chosen], even(len(chosen)), chosen, memory)
        model += step
        found.append(np.delete(chosen, rows).tolist())
    return found


def alie(own, honest, rng, _):
    return attacks.alie(own, honest, rng)


def alie_in_loud_noise(own, honest, rng, _):
    return attacks.noise(attacks.alie(own, honest, rng), honest, rng, 1)


def alie_amid_the_honest(own, honest, rng, _):
    spread = rng.standard_normal(len(honest)) @ (honest - honest.mean(axis=0))
    return attacks.alie(own, honest, rng) + 0.2 * spread


def own_less_the_mean(own, honest, rng, _):
    return own - 3 * honest.mean(axis=0)


@pytest.mark.parametrize(
    ("devices", "senders"), [(1, None), (2, None), (3, None), (10, 7), (40, 12)]
)
def test_recommended_keeps_honest_devices_with_uneven_classes(rng, devices, senders):
    assert left_out(rng, devices=devices, senders=senders) == [[]] * 6


@pytest.mark.parametrize(
    ("lie", "first"),
    [(alie, 0), (alie_in_loud_noise, 1), (alie_amid_the_honest, 3), (own_less_the_mean, 0)],
)
def test_recommended_leaves_out_the_colluders_alone(rng, lie, first):
    assert left_out(rng, lie)[first:] == [[0, 1, 2]] * (6 - first)


def test_recommended_sees_one_of_three_turn_against_the_others(rng):
    def late(own, honest, rng, index):
        return -own if index else own

    assert left_out(rng, late, devices=3, liars=1)[-1] == [0]


def test_recommended_finds_a_minority_that_outweighs_the_others_sum(rng):
    axis, noise = rng.standard_normal(SIZE), rng.standard_normal((5, SIZE))
    updates = np.outer([0.7, 0.7, 0.7, -9, -9], axis) + noise
    assert rules.recommended(updates, even(5), np.arange(5), {})[1] == [0, 1, 2]


def test_recommended_never_suspects_half_of_the_weight(rng):
    updates, memory = 1 + rng.standard_normal((6, SIZE)), {"doubt": np.ones(6)}
    assert len(rules.recommended(updates, even(6), np.arange(6), memory)[1]) == 4


def test_recommended_is_the_weighted_mean_but_for_an_update_that_is_too_long():
    updates, weights = np.diag([1.0, 1.2, 100.0]), np.array([0.2, 0.5, 0.3])
    step, rows = rules.recommended(updates, weights, np.arange(3), {})
    np.testing.assert_allclose(step, weights * [1, 1.2, 1.5 * 1.2])
    assert rows == [0, 1, 2]


def test_trusted_examples_shift_the_weights_towards_their_loss_within_a_limit():
    step, _ = rules.recommended(np.eye(5), even(5), np.arange(5), {}, trusting([9, 0, 0, 0, -9]))
    assert step.sum() == pytest.approx(1)
    assert step[0] == pytest.approx(2 / 5)
    assert step[4] < 0.05 < step[1] < step[0]


def test_a_run_leaves_colluders_out_and_resumes_and_replays_exactly(small, tmp_path):
    team = {"attack.kind": "alie", "attack.devices": [1, 4], "attack.noise": 0.5, "rounds": 3}
    whole = run(small(CLEAR_LINK | team))
    assert [k for k, one in enumerate(whole.rounds[-1].devices) if not one.included] == [1, 4]
    run(small(CLEAR_LINK | team | {"rounds": 2}), tmp_path)
    resumed = run(small(CLEAR_LINK | team), tmp_path, resume=True)
    (alone,) = replay(tmp_path / "round-0003.h5").rounds
    assert whole.rounds[-1].model_sha256 == resumed.rounds[-1].model_sha256 == alone.model_sha256


def test_recommended_says_when_it_has_no_trusted_examples(small, tmp_path):
    result = run(small(CLEAR_LINK | {"learning.trusted_examples": 0, "rounds": 1}), tmp_path)
    for warnings in (result.warnings, replay(tmp_path).warnings):
        assert "recommended works without trusted examples" in warnings[0]
    assert result.rounds[0].status == "done"
