import json
import re

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.special import j0

from airfl.control import run
from airfl.control.cli.summary import describe_scene
from airfl.control.config import dump_config, load_config
from airfl.control.config.roles import idle_settings
from airfl.dsp.waveform.frame import CARRIERS
from airfl.firmware_ris import Panel
from airfl.hil import (
    Burst,
    Impairments,
    Radios,
    Scene,
    SettingsError,
    SoftwareChannel,
    draw_channels,
)
from airfl.optimizer import Problem, solve

ROOM = {"fading": "room", "rx_antennas": 2, "tx_antennas": 1, "noise_dbm": -180, "side_m": 10}
SCATTERED = {
    "direct_fading": "rayleigh",
    "device_ris_rician_factor": 0,
    "ris_base_rician_factor": 0,
}


def room(impairments, reflection=(1,) * 16, rate_hz=1e6, panel=None, **scene):
    settings = Scene(**{**ROOM, **scene}), impairments, Radios(sample_rate_hz=rate_hz)
    channel = SoftwareChannel(*settings, len(reflection), lambda: reflection, 2, panel)
    channel.start(1, 0)
    return channel


def listen(channel):
    channel.exchange({}, channel.now(), 2)
    return channel.truth()


def likeness(first, second):
    return np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("rate_hz", [1e6, 2e7])
@pytest.mark.parametrize("impaired", [False, True])
def test_each_tone_arrives_through_the_papers_sum_of_that_tones_links(
    only, rng, response, error_db, rate_hz, impaired
):
    reflection = np.exp(2j * np.pi * rng.random(16))
    echoes = only(enabled=impaired, delay_spread_s=5e-8, fractional_delay=True)
    channel = room(echoes, reflection, rate_hz, tx_antennas=2, blockage_db=40, **SCATTERED)
    measured, links = response(channel, 1), channel.tone_links()
    past = np.einsum("nmr,m,nkmt->nkrt", links["G"].conj(), reflection, links["H_r"])
    assert 0.2 < np.linalg.norm(past) / np.linalg.norm(links["H_d"]) < 5
    assert error_db(measured, (links["H_d"] + past)[:, 1, :, 0]) < (-50 if impaired else -70)
    assert error_db(channel.truth()["H_tones"], links["H_d"] + past) < -90


def test_the_true_tones_of_block_fading_include_its_echo(only, response, error_db):
    channel = room(only(delay_spread_s=5e-8), rate_hz=2e7, fading="block")
    assert error_db(response(channel), channel.truth()["H_tones"][:, 0, :, 0]) < -50


@pytest.mark.parametrize("name", ["H_d", "H_r", "G"])
def test_every_link_has_an_exponential_profile_with_the_stated_delay_spread(name):
    sizes = {"devices": 8, "rx_antennas": 128}
    channel = room(Impairments(delay_spread_s=5e-8), np.ones(256), 2e7, **sizes, **SCATTERED)
    tones = channel.tone_links()[name]
    tones = tones[:, None] if name == "G" else tones
    for step in (2, 8, 20):
        found = np.mean([abs(likeness(*pair)) for pair in zip(tones[0], tones[step], strict=True)])
        expected = 1 / abs(1 + 2j * np.pi * step * 2e7 / 64 * 5e-8)
        assert 1 - found == pytest.approx(1 - expected, rel=0.2)


def test_the_way_past_the_panel_comes_late_by_its_detour():
    places = {"base_station_m": (0, 0, 0), "ris_m": (30, 0, 0), "positions_m": [(0, 40, 0)]}
    channel = room(Impairments(), [1], 2e7, devices=1, device_ris_rician_factor=1e9, **places)
    slope = np.polyfit(CARRIERS, np.unwrap(np.angle(channel.tone_links()["H_r"].ravel())), 1)[0]
    assert -slope / (2 * np.pi) * 64 / 2e7 == pytest.approx((50 + 30 - 40) / 3e8, rel=0.01)


def test_scatterers_move_with_clarkes_correlation_through_rounds_and_retries():
    moving = Impairments(doppler_hz=2.0, turnaround_s=0.05)
    channel = room(moving, np.ones(256), devices=16, pause_s=0.1, snr_db=0, **SCATTERED)
    heard = [listen(channel), listen(channel)]
    for index, attempt in [(1, 1), (2, 0), (4, 0)]:
        channel.start(index, attempt)
        heard.append(listen(channel))
    found = [
        np.mean([likeness(*pair) for pair in zip(heard[0]["H_r"], one["H_r"], strict=True)])
        for one in heard
    ]
    assert found == pytest.approx(j0(4 * np.pi * np.array([0, 0.05, 0.1, 0.25, 0.5])), abs=0.05)
    assert all(np.array_equal(one["G"], heard[0]["G"]) for one in heard)


def test_lines_of_sight_stay_and_each_link_keeps_the_scenes_power():
    channel = room(Impairments(doppler_hz=5.0, turnaround_s=3.7), rx_antennas=16)
    heard = [listen(channel) for _ in range(100)]
    block = draw_channels(Scene(**{**ROOM, "fading": "block"}), 16, 2, 1)
    for name, power, factor in (("H_d", block.power_d, 2), ("H_r", block.power_r, 10)):
        links = np.array([one[name] for one in heard]) / np.sqrt(power)[:, None, None]
        assert np.mean(np.abs(links) ** 2) == pytest.approx(1, rel=0.1)
        assert links.var(axis=0).mean() == pytest.approx(1 / (1 + factor), rel=0.15)


@pytest.mark.parametrize("impaired", [False, True])
def test_the_room_moves_within_one_long_capture(only, error_db, impaired):
    def heard(first, count):
        channel = room(only(enabled=impaired, doppler_hz=20), **SCATTERED)
        burst = Burst(100, np.ones((1, 40_000)))
        return channel.exchange({0: burst}, first, count).iq, channel.truth()

    whole = heard(1000, 30_000)[0]
    for index in (0, 12_345, 29_999):
        truth = heard(1000 + index, 1)[1]
        expected = truth["H_d"][0, :, 0] + truth["G"].conj().T @ truth["H_r"][0, :, 0]
        assert error_db(whole[:, index], expected) < -60
    assert error_db(whole[:, 0], whole[:, -1]) > -10


def test_a_device_may_have_its_own_speed(only):
    channel = room(only(doppler_hz=5, turnaround_s=0.1, devices=[{"doppler_hz": 0}]))
    first, second = listen(channel)["H_d"], listen(channel)["H_d"]
    assert [np.array_equal(*pair) for pair in zip(first, second, strict=True)] == [1, 0, 0]


def test_a_flat_panel_is_a_mirror_and_its_elements_count_by_rows_from_the_top():
    def links(device_m):
        sights = {"device_ris_rician_factor": 1e9, "ris_base_rician_factor": 1e9}
        places = {"base_station_m": (4, 3, 2), "ris_m": (0, 0, 0), "positions_m": [device_m]}
        scene = Scene(**ROOM, **sights, **places, devices=1)
        drawn = draw_channels(scene, 24, 0, 1, Panel(3, 8))
        return drawn.H_r.reshape(3, 8), drawn.G[:, 0].conj().reshape(3, 8)

    to_ris, from_ris = links((8, -6, -4))
    assert abs(likeness(to_ris * from_ris, np.ones((3, 8)))) == pytest.approx(1, abs=1e-4)
    to_ris = links((2, 3, 6))[0]  # At 7 m. Half a wavelength nearer is half a turn ahead.
    assert np.angle(to_ris[:, 1:] / to_ris[:, :-1]) == pytest.approx(np.pi * 3 / 7, abs=1e-3)
    assert np.angle(to_ris[1:] / to_ris[:-1]) == pytest.approx(-np.pi * 6 / 7, abs=1e-3)


def test_an_exchange_and_a_switch_of_the_panel_each_take_their_time():
    reflection, panel = np.ones(16), Panel(4, 4, settle_s=0.002)
    channel = room(Impairments(turnaround_s=0.048), reflection, panel=panel, panel_write_s=0.006)
    times = []
    for sign in (1, 1, -1, -1):
        reflection[0] = sign
        times.append(channel.now())
        channel.exchange({}, channel.now(), 1000)
    assert np.diff(times) == pytest.approx([49_000, 57_000, 49_000], abs=2)


def test_a_move_changes_only_the_links_with_a_moved_end():
    moves = [{"round": 5, "what": "panel", "to_m": (0, 10, 25)}, {"round": 3, "what": 1}]
    scene = Scene(**ROOM, moves=moves)

    def changed(before, after):
        old, new = (draw_channels(scene, 64, 0, index) for index in (before, after))
        pairs = zip([*old.H_d, *old.H_r, old.G], [*new.H_d, *new.H_r, new.G], strict=True)
        return [int(np.linalg.norm(a - b) > 0.1 * np.linalg.norm(a)) for a, b in pairs]

    assert changed(1, 2) == changed(3, 4) == [0] * 7
    assert changed(2, 3) == [0, 1, 0, 0, 1, 0, 0]
    assert changed(4, 5) == [0, 0, 0, 1, 1, 1, 1]
    assert draw_channels(scene, 64, 0, 5).power_g == pytest.approx(1e-3 * 10**-2.2)


@pytest.mark.parametrize("impaired", [False, True])
def test_a_resumed_room_equals_an_unbroken_one(impaired, waveform):
    samples, moving = waveform(200), Impairments(enabled=impaired, doppler_hz=2)

    def play(channel, index):
        for attempt in range(index):
            channel.start(index, attempt)
            now = channel.now() + 2 * channel.rig.uncertainty
            iq = channel.exchange({0: Burst(now, samples)}, int(channel.arrival(0, now)), 200).iq
        channel.stop()
        return iq, json.loads(json.dumps(channel.describe()))

    unbroken, resumed, forgetful = (room(moving, moves=[{"round": 2, "what": 0}]) for _ in "abc")
    resumed.resume([play(unbroken, index)[1] for index in (1, 2)][-1])
    expected = play(unbroken, 4)[0]
    assert np.array_equal(play(resumed, 4)[0], expected)
    assert not np.array_equal(play(forgetful, 4)[0], expected)
    with pytest.raises(SettingsError, match="room's clock"):
        resumed.resume({"front_end": "software"})


def test_a_run_in_a_room_resumes_on_its_clock(tmp_path, monkeypatch):
    monkeypatch.setattr("airfl.control.reports.page.write_report", lambda *_: None)
    small = {"ris.elements": 0, "learning.images_per_device": 32, "learning.hidden_units": 2}
    first, both = (load_config("room", {**small, "rounds": rounds}) for rounds in (1, 2))
    run(first, tmp_path)
    resumed, unbroken = run(both, tmp_path, resume=True), run(both)
    assert resumed.rounds[1].mse_measured == unbroken.rounds[1].mse_measured > 0


def test_the_error_model_puts_its_error_on_the_air_of_a_room(response, error_db):
    channel = room(Impairments(doppler_hz=0, delay_spread_s=0), rx_antennas=256)
    told = channel.report(0.1)
    truth = channel.truth()
    for name in ("H_d", "G"):
        assert error_db(truth[name], getattr(told, name)) == pytest.approx(-10, abs=1)
    expected = truth["H_d"][0, :, 0] + truth["G"].conj().T @ truth["H_r"][0, :, 0]
    assert error_db(response(channel)[0], expected) < -70


def test_measured_direct_channels_take_the_direct_paths_place(tmp_path, rng):
    np.save(tmp_path / "h.npy", rng.normal(size=(9, 2, 1)))
    found, expected = (
        draw_channels(Scene(**{**ROOM, "fading": fading}, direct_file=tmp_path / "h.npy"), 4, 0, 2)
        for fading in ("room", "block")
    )
    np.testing.assert_allclose(found.H_d, expected.H_d, rtol=1e-6)


@pytest.mark.parametrize(
    ("move", "message"),
    [({"what": 3}, "numbered 0 to 2"), ({"what": "panel"}, "to_m"), ({"what": "wall"}, "panel")],
)
def test_a_move_that_cannot_be_made_is_refused(move, message):
    with pytest.raises(ValidationError, match=message):
        Scene(moves=[{"round": 2, **move}])


def test_a_room_past_its_limits_is_refused():
    with pytest.raises(SettingsError, match="262,144 entries"):
        room(Impairments(), np.ones(1024), devices=32, tx_antennas=16)
    with pytest.raises(SettingsError, match="delay_spread_s"):
        room(Impairments(delay_spread_s=2e-6), rate_hz=6e7)
    with pytest.raises(SettingsError, match="the panel has 6"):
        room(Impairments(), panel=Panel(2, 3))


def test_a_run_names_its_room_or_its_file_and_what_the_file_turns_off():
    config = load_config("room")
    assert "a room at 0.5 Hz" in describe_scene(config)
    assert not idle_settings(config)
    config = load_config("room", {"scene.channel_file": "h.npz"})
    assert re.search(r"channel, links from \S*h.npz; ideal", describe_scene(config))
    assert {"scene.snr_db", "impairments.doppler_hz"} < set(idle_settings(config))


def test_moves_survive_a_configuration_file(tmp_path):
    moves = [{"round": 2, "what": 1}, {"round": 4, "what": "panel", "to_m": [3, 1, 2]}]
    config = load_config("room", {"scene.moves": moves})
    (tmp_path / "room.toml").write_text(dump_config(config), encoding="utf-8")
    assert load_config(tmp_path / "room.toml").scene.moves == config.scene.moves
    assert [move.what for move in config.scene.moves] == [1, "panel"]


@pytest.mark.parametrize("preset", ["room", "pluto", "usrp"])
def test_the_presets_leave_the_panel_8_db_to_gain_over_random_phases(preset, rng):
    exact = {"var_d": 0, "var_r": 0, "var_g": 0, "noise": 1e-11, "p_max": 1}
    exact |= {"sinr_min": 0.4, "p_gap": 0.05}
    for seed in range(3):
        links = draw_channels(load_config(preset).scene, 256, seed, 1)
        best = solve(Problem(H_d=links.H_d, H_r=links.H_r, G=links.G, **exact), sic=False, bits=1)
        fixed = links.through(rng.choice([-1, 1], 256))
        blind = solve(Problem(H_d=fixed, H_r=links.H_r[:, :0], G=links.G[:0], **exact), sic=False)
        assert 10 * np.log10(blind.mse / best.mse) > 8
