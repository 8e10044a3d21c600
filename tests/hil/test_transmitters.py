"""Amplifiers, filters and the LO leak, in the software channel and in the virtual lab."""

import numpy as np
import pytest
from scipy.signal import correlate
from scipy.special import exp1

from airfl.hil import Burst, Impairments, Radios, Scene, SettingsError, SoftwareChannel

LINK = Scene(devices=2, rx_antennas=1, tx_antennas=1, noise_dbm=-180, snr_db=100)
ALONE = LINK.model_copy(update={"devices": 1})


def started(impairments, scene=LINK):
    channel = SoftwareChannel(scene, impairments, Radios(mode="free-running"), 0, None, 1)
    channel.start(1, 0)
    return channel


def through(channel, samples, transmitter=0):
    """Return what arrives of a burst, over the link's gain."""
    now = channel.now() + 2 * channel.rig.uncertainty
    burst, first = Burst(now, np.atleast_2d(samples)), round(channel.arrival(transmitter, now))
    iq = channel.exchange({transmitter: burst}, first, len(samples)).iq
    return iq[0] / channel.truth()["H_d"][transmitter, 0, 0]


def tone(frequency, count=400):
    return np.exp(2j * np.pi * frequency * np.arange(count))


def gaussian(rng, count):
    return rng.normal(0, 0.5**0.5, (count, 2)) @ [1, 1j]


def saleh(samples):
    """Its output peaks at an input of 2, where it is 1."""
    power = np.abs(samples) ** 2
    return samples / (1 + power / 4) * np.exp(0.1j * power)


def test_rapps_curve_saturates_and_turns_as_stated_for_each_device(only):
    own = [{}, {"saturation_db": 0, "amplifier_smoothness": 1, "am_pm_deg": -20}]
    channel = started(only(saturation_db=20 * np.log10(2), am_pm_deg=10, devices=own))
    small, knee, large = through(channel, np.array([0.01, 2, 200]))
    assert small == pytest.approx(0.01, rel=1e-3)
    assert knee == pytest.approx(2 * 2**-0.25 * np.exp(1j * np.radians(10)), rel=1e-3)
    assert abs(large) == pytest.approx(2, rel=1e-3)
    expected = 2**-0.5 * np.exp(-1j * np.radians(20))
    assert through(channel, np.ones(1), 1) == pytest.approx([expected], rel=1e-3)


def test_a_gaussian_burst_loses_the_power_that_theory_gives(only, rng):
    sent = gaussian(rng, 100_000)
    found = through(started(only(saturation_db=10 * np.log10(2), amplifier_smoothness=1)), sent)
    # E[u / (1 + u / s)] for an exponential u is s - s^2 e^s E1(s).
    assert np.mean(np.abs(found) ** 2) == pytest.approx(2 - 4 * np.exp(2) * exp1(2), rel=0.01)


def test_without_the_master_switch_the_transmitters_are_ideal():
    troubles = Impairments(saturation_db=-10, filter_droop_db=6, leak_dbc=-10)
    assert through(started(troubles), tone(0.3)) == pytest.approx(tone(0.3), abs=1e-3)


def test_a_measured_amplifier_is_scaled_monotone_and_held_past_its_data(only, rng, tmp_path):
    sent = gaussian(rng, 50_000)
    np.savez(tmp_path / "pa.npz", a_in=0.03 * sent, a_out=7j * saleh(sent) + 0.05 * sent[::-1])
    own = [{}, {"saturation_db": 40}]
    channel = started(only(amplifier_file=tmp_path / "pa.npz", amplifier_name="a", devices=own))
    sizes = np.linspace(0.05, 1.9, 30)
    # The gain below 0.5, which is taken as the small-signal one, is 4% under that at 0.
    assert through(channel, sizes) == pytest.approx(1.04 * saleh(sizes), rel=0.025)
    beyond = through(channel, np.array([2.2, 2.8, 5, 50]))
    assert np.abs(beyond) == pytest.approx(1.04, rel=0.01)
    assert beyond[2] == pytest.approx(beyond[3], rel=1e-3)
    assert through(channel, sizes, 1) == pytest.approx(sizes, abs=1e-3)


@pytest.mark.parametrize("name", ["APA_200MHz", "DPA_200MHz"])
def test_a_real_amplifiers_curve_does_as_well_as_a_memoryless_polynomial(
    only, error_db, shared, name
):
    if not (file := shared / "real" / "opendpd-amplifiers.npz").exists():
        pytest.skip(f"{file.name} is absent")
    with np.load(file) as arrays:
        sent, heard = arrays[f"{name}_in"], arrays[f"{name}_out"]
    sent = sent / np.sqrt(np.mean(np.abs(sent) ** 2))
    found = through(started(only(amplifier_file=file, amplifier_name=name)), sent)
    terms = sent[:, None] * np.abs(sent[:, None]) ** np.arange(7)
    polynomial = terms @ np.linalg.lstsq(terms, heard, rcond=None)[0]
    gain = np.vdot(found, heard) / np.vdot(found, found)
    assert error_db(gain * found, heard) == pytest.approx(error_db(polynomial, heard), abs=0.1)
    assert -0.5 < 10 * np.log10(np.mean(np.abs(found) ** 2)) < 0.1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: {"a_in": x, "a_out": x}, "no array called input.*amplifier_name"),
        (lambda x: {"input": x, "output": x[1:]}, "2,000 samples of input, but 1,999"),
        (lambda x: {"input": x, "output": 0 * x}, "all zero"),
        (lambda x: {"input": x.reshape(2, -1), "output": x}, "not a row of samples"),
        (lambda x: {"input": x / abs(x), "output": x}, "too few amplitudes"),
        (lambda x: {"input": x, "output": np.roll(x, 3)}, "Align the two"),
    ],
)
def test_a_bad_amplifier_file_is_refused_with_its_cause(only, rng, tmp_path, spoil, cause):
    np.savez(tmp_path / "pa.npz", **spoil(gaussian(rng, 2000)))
    with pytest.raises(SettingsError, match=f"amplifier_file: .*pa.npz .*{cause}"):
        started(only(devices=[{"amplifier_file": tmp_path / "pa.npz"}]))


def test_the_receiver_has_no_amplifier():
    with pytest.raises(ValueError, match="only the devices transmit"):
        Impairments(receiver={"saturation_db": 3})


@pytest.mark.parametrize(("droop_db", "phase_deg"), [(0.6, 2), (6, 0), (0, -20)])
def test_filters_droop_and_turn_towards_the_edge_without_delay(only, droop_db, phase_deg):
    channel = started(only(filter_droop_db=droop_db, filter_phase_deg=phase_deg))
    for x in (-1, -0.5, 0, 0.2, 1):
        gain = (through(channel, tone(0.375 * x)) / tone(0.375 * x))[200]
        assert 20 * np.log10(abs(gain)) == pytest.approx(-droop_db * x**2, abs=0.03)
        assert np.angle(gain, deg=True) == pytest.approx(-phase_deg * x**3, abs=0.2)


@pytest.mark.parametrize("fading", ["block", "room"])
@pytest.mark.parametrize(("attenuation_db", "leak_dbc"), [(0, -50), (40, -32)])
def test_the_leak_grows_with_attenuation_and_has_the_cfo(only, fading, attenuation_db, leak_dbc):
    own = [{"crystal_ppm": 10, "attenuation_db": attenuation_db}]
    channel = started(only(leak_dbc=-50, devices=own), ALONE.model_copy(update={"fading": fading}))
    leak = through(channel, np.zeros(400)) / tone(0.024)
    assert np.std(leak) < 0.01 * abs(leak.mean())
    assert 20 * np.log10(abs(leak.mean()) / 4) == pytest.approx(leak_dbc, abs=0.05)


def test_the_leak_shares_its_oscillators_phase_noise(only):
    channel = started(only(leak_dbc=-20, phase_jitter_deg=5), ALONE)
    leak = through(channel, np.zeros(40_000))
    assert np.angle(leak / leak.mean(), deg=True).std() == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("radio", "leak_dbc"),
    [
        ({"kind": "pluto", "gain_db": -40}, -32 + 6),
        ({"kind": "usrp", "gain_db": 69.75}, -41),
        ({"kind": "usrp", "model": "X310", "gain_db": 31.5}, -50),
    ],
)
def test_the_labs_leak_follows_the_gain_setting(make_lab, connect, only, radio, leak_dbc):
    quiet = {"snr_db": 70, "noise_dbm": -130}
    scene, lab = make_lab(radio["kind"], [radio], only(leak_dbc=-50, full_scale_dbm=-50), quiet)
    rig = connect(scene, lab)
    rig.start(1, 0)
    now, doubt = rig.now(), rig.rig.uncertainty
    burst = Burst(now, tone(0.25, 2 * doubt + 1000)[None])
    iq = rig.exchange({0: burst}, now + doubt, 1000).iq[0]
    full_scale = 4 * abs(np.mean(iq / tone(0.25, 1000)))
    assert 20 * np.log10(abs(iq.mean()) / full_scale) == pytest.approx(leak_dbc, abs=0.4)


def test_a_plutos_amplifier_and_filters_work_across_its_buffers(
    make_lab, connect, only, waveform, error_db
):
    troubles = only(saturation_db=3, filter_droop_db=2, full_scale_dbm=-50)
    scene, lab = make_lab(impairments=troubles, scene={"snr_db": 70, "noise_dbm": -130})
    rig, samples = connect(scene, lab), np.pad(waveform(9000), ((0, 0), (100, 100)))
    rig.start(1, 0)
    now, doubt = rig.now(), rig.rig.uncertainty
    iq = rig.exchange({0: Burst(now + doubt, samples)}, now, 9200 + 2 * doubt).iq[0]
    first = np.abs(correlate(iq, samples[0], "valid")).argmax()
    x = np.fft.fftfreq(9200) / 0.375
    amplified = samples[0] / (1 + (np.abs(samples[0]) ** 2 / 10**0.3) ** 2) ** 0.25
    expected = (np.fft.fft(amplified) * 10 ** (-0.1 * x**2))[np.abs(x) < 1]
    found = np.fft.fft(iq[first : first + 9200])[np.abs(x) < 1]
    assert error_db(found * np.vdot(found, expected) / np.vdot(found, found), expected) < -45
