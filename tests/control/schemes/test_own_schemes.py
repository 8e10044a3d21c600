"""A scheme with both ends, and a combiner, of the user's own."""

import json

import numpy as np
import pytest

from airfl.control import InputError, RunError, open_uplink, replay, run, sweep
from airfl.control.experiments.exchange.exporting import export_round
from airfl.control.experiments.running import run_rounds
from airfl.control.traces.roundfile import read_round

NO_RIS = {"ris.elements": 0, "scene.blockage_db": 0}
TWO = {"scene.rx_antennas": 2, "scene.tx_antennas": 1}
FREE = {"impairments.enabled": True, "radios.mode": "free-running"}
MULTIPATH = {
    "scene.fading": "room",
    "radios.sample_rate_hz": 20e6,
    "impairments.delay_spread_s": 1e-7,
}


class Analog:
    """Plain analog aggregation, with the update's RMS as side information."""

    coherent = weighted = True

    def encode(self, update, rng):
        symbols = np.pad(update, (0, len(update) % 2)).view(complex) * self.chips(len(update))
        scale = np.sqrt(np.mean(np.abs(symbols) ** 2))
        return symbols / scale, scale

    def decode(self, received):
        mean = received.sum * received.unit / self.chips(received.size)
        return mean.view(float)[: received.size]

    def chips(self, size):
        return np.exp(2j * np.pi * np.random.default_rng(1).random((size + 1) // 2))


class Vote:
    coherent = False

    def encode(self, update, rng):
        pairs = np.stack([update > 0, update < 0], axis=1)
        return (pairs * 2**0.5 * np.exp(2j * np.pi * rng.random(pairs.shape))).ravel()

    def decode(self, received):
        up, down = np.sum(np.abs(received.symbols) ** 2, axis=0).reshape(-1, 2).T
        return 0.01 * np.sign(up - down)


class Watching:
    """Sends noise, with the second half silent, and keeps all that both ends saw."""

    def __init__(self, coherent):
        self.coherent, self.sent = coherent, []

    def encode(self, update, rng):
        self.sent.append(np.r_[np.exp(2j * np.pi * rng.random(3000)), np.zeros(3000)])
        return self.sent[-1]

    def decode(self, received):
        self.received = received
        self.gains = received.symbol_gains
        return np.zeros(received.size)


def power(values):
    return np.mean(np.abs(values) ** 2)


def hashes(result):
    return [one.model_sha256 for one in result.rounds]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        TWO | {"learning.images_per_device": [40, 160, 400]},
        TWO | FREE,
        TWO | MULTIPATH,
        {"payload.part_weights": 1000},
    ],
)
def test_a_weighted_coherent_scheme_gives_the_weighted_mean(small, changes):
    result = run(small(NO_RIS | changes | {"payload.scheme": Analog()}))
    assert all(one.step_from == "air" and one.step_nmse < 0.02 for one in result.rounds)
    assert all(one.air_time_s > one.payload_symbols / 48 * 80 / 20e6 > 0 for one in result.rounds)


@pytest.mark.parametrize("changes", [{}, TWO, MULTIPATH, {"payload.part_weights": 5000}])
def test_a_coherent_decoder_is_given_the_signal_model(small, changes):
    scheme = Watching(coherent=True)
    run(small(NO_RIS | changes | {"payload.scheme": scheme, "rounds": 1}))
    received, sent = scheme.received, np.array(scheme.sent)
    left = received.symbols - np.einsum("skr,ks->rs", scheme.gains, sent)
    assert power(left) == pytest.approx(np.trace(received.noise).real / len(left), rel=0.35)
    assert power(received.sum - sent.sum(axis=0)) < 0.01
    assert received.weights == pytest.approx([1 / 3] * 3)
    assert power(received.gains - scheme.gains.mean(axis=0)) < 1e-3 * power(scheme.gains)


@pytest.mark.parametrize("changes", [{}, MULTIPATH, {"scene.rx_antennas": 1}])
def test_a_non_coherent_decoder_is_told_the_noise_and_nothing_of_the_channel(small, changes):
    scheme = Watching(coherent=False)
    run(small(NO_RIS | changes | {"payload.scheme": scheme, "rounds": 1, "scene.snr_db": 20}))
    received = scheme.received
    silent = np.mean(np.abs(received.symbols[:, 3100:]) ** 2, axis=1)
    np.testing.assert_allclose(np.diag(received.noise).real, silent, rtol=0.25)
    assert (received.gains, received.sum) == (None, None)


@pytest.mark.parametrize(
    "changes",
    [
        FREE | {"impairments.doppler_hz": 30},
        {"impairments.enabled": True, "radios.mode": "sequential"},
        {"scene.devices": 5, "selection.devices": 3, "selection.rule": "channel"},
    ],
)
def test_a_non_coherent_vote_follows_the_majority_without_a_sounding(small, tmp_path, changes):
    run(small(changes | {"payload.scheme": Vote(), "rounds": 1}), tmp_path)
    played = read_round(tmp_path / "round-0001.h5")
    votes = np.sign(played.truth.updates).sum(axis=0)
    step = played.after.model.change_from(played.before.model)
    assert np.mean(np.sign(step[np.abs(votes) == 3]) == np.sign(votes[np.abs(votes) == 3])) > 0.97
    assert (played.uplink.sounding, played.uplink.estimate) == (None, None)
    assert "payload.sigmf-meta" in export_round(tmp_path / "round-0001.h5").files


@pytest.mark.parametrize("scheme", [Analog, Vote])
def test_an_own_scheme_resumes_and_replays_with_its_code_and_without(small, tmp_path, scheme):
    class Remembering(scheme):
        def decode(self, received, memory):
            memory["sum"] = 0.5 * memory.get("sum", 0) + super().decode(received)
            return memory["sum"]

    class Halved(scheme):
        def decode(self, received):
            return super().decode(received) / 2

    mine = NO_RIS | {"payload.scheme": Remembering}
    whole = run(small(mine | {"rounds": 3}))
    run(small(mine), tmp_path)
    assert run(small(mine | {"rounds": 3}), tmp_path, resume=True).rounds == whole.rounds
    unnamed, named = replay(tmp_path), replay(tmp_path, {"payload.scheme": Remembering()})
    assert unnamed.rounds == named.rounds == whole.rounds
    assert ("was not run" in unnamed.warnings[0], named.warnings) == (True, ())
    assert hashes(replay(tmp_path, {"payload.scheme": Halved()}))[0] != hashes(whole)[0]
    with pytest.raises(InputError, match="cannot decode this round"):
        replay(tmp_path, {"payload.scheme": {Analog: Vote, Vote: Analog}[scheme]})
    assert "Remembering" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_scheme_is_found_by_its_name_and_says_what_it_does_not_use(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Ones:\n"
        "    coherent = False\n"
        "    def encode(self, update, rng): return [1] * 100\n"
        "    def decode(self, received): return [0.0] * received.size\n"
    )
    sets = "payload.scheme=mine:Ones", "audit.every=1", "sounding.tracking=true", "ris.elements=0"
    done = cli("run", "--rounds", 1, "--json", *(f"--set={one}" for one in sets))
    result = json.loads(done.stdout)
    assert result["rounds"][0]["payload_symbols"] == 100
    assert (
        "sounding.tracking, audit.every have no effect while payload.scheme"
        in result["warnings"][0]
    )


def test_a_sweep_compares_an_own_scheme_with_a_built_in_one(small, tmp_path):
    fixed = NO_RIS | {"rounds": 1, "learning.images_per_device": 40, "learning.hidden_units": 2}
    plan = {
        "kind": "run",
        "base": "demo",
        "set": fixed,
        "grid": {"payload.scheme": ["sign", Vote()]},
    }
    done = sweep(plan, tmp_path, workers=1)
    assert (done.ok, done.failed) == (2, 0)
    assert ":Vote," in (tmp_path / "sweep.csv").read_text(encoding="utf-8")


def test_open_uplink_takes_an_own_scheme(small, rng):
    vectors = rng.normal(size=(3, 501))
    with open_uplink(small(NO_RIS | {"payload.scheme": Analog()})) as uplink:
        mean = uplink.mean(vectors, [1, 2, 3])
    assert power(mean.value - np.average(vectors, 0, [1, 2, 3])) < 1e-3


def test_an_object_that_is_called_stays_a_function_although_it_has_encode_and_decode(small):
    class Autoencoder:
        encode = decode = staticmethod(lambda update: update / 2)

        def __call__(self, update, rng):
            return self.decode(self.encode(update))

    (only,) = run(small({"payload.scheme": Autoencoder(), "rounds": 1, "audit.every": 1})).rounds
    assert all(device.exact for device in only.devices)


class Failing(Analog):
    """Goes wrong in the second round."""

    def __init__(self, end, bad):
        self.end, self.bad = end, bad

    def encode(self, update, rng, round, device):
        symbols, scale = super().encode(update, rng)
        return self.bad(symbols, device) if (self.end, round) == ("encode", 2) else (symbols, scale)

    def decode(self, received, round):
        step = super().decode(received)
        return self.bad(step) if (self.end, round) == ("decode", 2) else step


@pytest.mark.parametrize(
    ("end", "bad", "message"),
    [
        ("encode", lambda x, _: 1 / 0, r"raised ZeroDivisionError at .*test_own_schemes.py"),
        ("encode", lambda x, _: x[None], r"the symbols of shape \(1, "),
        ("encode", lambda x, device: x[device:] / 2, "unlike shapes, .* on device 1"),
        ("encode", lambda x, _: x * np.nan, "NaN or infinity in the symbols"),
        ("encode", lambda x, _: 1.1 * x, "too much power"),
        ("encode", lambda x, _: x[:0], "no symbols"),
        ("encode", lambda x, _: (x, -1), "the scale -1"),
        ("decode", lambda x: x[1:], "the step of shape"),
        ("decode", lambda x: x + 1j, "not real numbers"),
        ("decode", lambda x: x + 1e60, "past single precision"),
    ],
)
def test_a_faulty_scheme_is_named_and_earlier_rounds_are_kept(small, tmp_path, end, bad, message):
    changes = {"payload.scheme": Failing(end, bad), "learning.hidden_units": 1}
    with pytest.raises(RunError, match=f"round 2: payload.scheme = .*:Failing .*{message}"):
        run_rounds(small(NO_RIS | changes), tmp_path)
    assert [path.name for path in tmp_path.glob("*.h5")] == ["round-0001.h5"]


def mmse(gains, noise):
    return np.linalg.solve(gains.T @ gains.conj() + noise, gains.sum(axis=0))


@pytest.mark.parametrize("changes", [{}, TWO, FREE, TWO | MULTIPATH])
def test_an_own_mmse_combiner_is_as_good_as_the_tracked_one(small, changes):
    ours, theirs = (
        run(small(NO_RIS | changes | {"receiver.combiner": one, "rounds": 1})).rounds[0]
        for one in ("tracked", mmse)
    )
    assert abs(10 * np.log10(theirs.mse_measured / ours.mse_measured)) < 1


def test_an_own_combiner_sets_the_sum_live_and_in_a_replay(small, tmp_path):
    def halved(gains, noise):
        return mmse(gains, noise) / 2

    live = run(small(NO_RIS | {"receiver.combiner": halved, "receiver.unbiased": False}), tmp_path)
    assert [one.step_nmse for one in live.rounds] == pytest.approx([0.25] * 2, abs=0.02)
    assert replay(tmp_path).rounds == live.rounds
    assert replay(tmp_path, {"receiver.combiner": halved}).rounds == live.rounds
    assert replay(tmp_path, {"receiver.combiner": mmse}).rounds[0].step_nmse < 0.02
    unbiased = {"receiver.combiner": halved, "receiver.unbiased": True}
    assert replay(tmp_path, unbiased).rounds[0].step_nmse < 0.02


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda gains, noise: gains, r"b of shape \(3, 4\), not \(4,\)"),
        (lambda gains, noise: gains[0] * np.inf, "NaN or infinity in b"),
        (lambda gains, noise: np.full(4, 1e300), "past single precision"),
        (lambda gains, noise: np.linalg.inv(0 * noise), "raised LinAlgError"),
    ],
)
def test_a_faulty_combiner_is_named(small, bad, message):
    with pytest.raises(RunError, match=f"round 1: receiver.combiner = .*lambda.*{message}"):
        run(small(NO_RIS | {"receiver.combiner": bad}))
