"""What the vendors' source says that radios do, and how the drivers meet it."""

import errno
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from airfl.hil import Burst, SettingsError, StreamError
from airfl.hil.diagnosis import diagnose
from airfl.hil.lab.ad9361 import ADC, DAC, PHY, TDD, XO_CORRECTION
from airfl.hil.radios import finding, pluto
from airfl.hil.radios.process import RadioProcess

QUIET = {"snr_db": 55}


@pytest.fixture
def quirky(make_lab, only):
    """Start a lab at 3.5 GHz whose radios have their vendors' quirks, and no other fault."""

    def make(receiver, devices, scene=(), **radios):
        entries = [
            {"kind": "usrp", "model": one} if isinstance(one, str) and one != "pluto" else one
            for one in (receiver, *devices)
        ]
        radios = {"frequency_hz": 3.5e9, **radios}
        return make_lab(entries[0], entries[1:], only(), QUIET | dict(scene), True, **radios)

    return make


def started(rig):
    rig.start(1, 0)
    return rig


def heard(rig, samples):
    """Send from transmitter 0, and return antenna 0's capture of all the time that it may take."""
    rig.change_gain(-25)
    now, doubt = rig.now(), rig.rig.uncertainty
    capture = rig.exchange({0: Burst(now + doubt, samples)}, now, samples.shape[1] + 2 * doubt)
    assert capture.peak < 0.9
    return capture.iq[0]


def carrier_hz(rig):
    iq = heard(rig, np.ones((1, 4000)))
    return np.angle(np.vdot(iq[:-1000], iq[1000:])) * 1e3 / (2 * np.pi)


def warnings_of(scene, radios):
    checks = list(diagnose(scene, radios))
    assert [check for check in checks if check.status == "failed"] == []
    return {check.name: check.detail for check in checks if check.status == "warning"}


def corrections(lab):
    return [int(radio.chip.read(XO_CORRECTION)) for radio in (*lab.devices, lab.receiver)]


def test_unequal_saved_corrections_are_made_equal_on_a_shared_reference(quirky, connect, caplog):
    scene, lab = quirky("pluto", ["pluto"])
    saved = corrections(lab)
    assert saved[0] != saved[1]
    rig = started(connect(scene, lab))
    assert abs(carrier_hz(rig)) < 3
    assert caplog.text.count("fw_setenv xo_correction 40000000") == 1
    assert [radio["saved_xo_correction"] for radio in rig.describe()["radios"]] == saved


def test_a_hertz_of_correction_moves_the_carrier_and_the_sample_clock(quirky, connect, libiio):
    scene, lab = quirky("pluto", ["pluto"])
    rig = connect(scene, lab)
    context = libiio[0].Context(lab.devices[0].address)
    context.find_device("ad9361-phy").attrs["xo_correction"].value = "39999999"
    assert carrier_hz(started(rig)) == pytest.approx(3.5e9 / 40e6, abs=3)
    assert lab.devices[0].site.period == pytest.approx(1 - 1 / 40e6, abs=1e-12)


def test_plutos_on_their_own_crystals_keep_their_corrections(quirky, connect):
    scene, lab = quirky("pluto", ["pluto"], mode="free-running")
    saved = corrections(lab)
    assert "xo_correction" not in warnings_of(scene, lab.radios)
    assert abs(carrier_hz(started(connect(scene, lab)))) < 3
    assert corrections(lab) == saved


def test_a_retuned_receiver_is_calibrated_before_its_tracking_is_frozen(quirky, connect):
    rig = started(connect(*quirky("pluto", ["pluto"], mode="free-running")))
    iq = heard(rig, np.exp(2j * np.pi * np.arange(8000) / 8)[None])
    spectrum = np.abs(np.fft.fft(iq[: len(iq) // 8 * 8].reshape(-1, 8).sum(axis=0)))
    tone, image, dc = spectrum[[1, -1, 0]]
    assert image < 0.003 * tone
    assert dc < 0.01 * tone


def test_a_receive_gain_step_turns_each_channels_phase(quirky, connect, locate, waveform):
    rig = started(connect(*quirky("pluto", ["pluto"], {"snr_db": 35}, mode="free-running")))
    samples, gains = waveform(4000), []
    for step_db in (0, -5, -5):
        rig.change_gain(step_db)
        gains.append(locate(rig, 0, samples)[1])
    amplifier, other = np.abs(np.diff(np.unwrap(np.angle(gains), axis=0), axis=0)) * 180 / np.pi
    assert amplifier == pytest.approx([15, 15], abs=0.3)
    assert other == pytest.approx([3.5, 3.5], abs=0.7)


@pytest.fixture
def on_usb(libiio, monkeypatch, tmp_path):
    """Put virtual Plutos on a pretended USB bus. Return a function that brings it up to date."""
    addresses, folder = {}, tmp_path / "devices"

    def context(address):
        if address not in addresses:
            raise OSError(errno.ENODEV, "No such device")
        return libiio[0].Context(addresses[address])

    def enumerate_all(radios, buses=None):
        addresses.clear()
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "1-0:1.0").mkdir(parents=True)  # An interface, which has no serial number.
        for port, (radio, bus) in enumerate(zip(radios, buses or [1] * len(radios), strict=True)):
            (entry := folder / f"{bus}-{port}").mkdir()
            facts = {"serial": radio.chip.serial, "busnum": bus, "devnum": radio.usb_number}
            for name, value in facts.items():
                (entry / name).write_text(f"{value}\n")
            addresses[f"usb:{bus}.{radio.usb_number}.5"] = radio.address
        *devices, receiver = ({"kind": "pluto", "address": a, "gain_db": 0} for a in addresses)
        return {"devices": devices, "receiver": receiver, "lockstep": False}

    iio = SimpleNamespace(Context=context, version=libiio[0].version)
    monkeypatch.setattr(pluto, "load_libiio", lambda: (iio, libiio[1]))
    monkeypatch.setattr(finding, "USB_DEVICES", folder)
    return enumerate_all


def test_a_replugged_pluto_is_found_by_its_serial_and_muted(quirky, connect, on_usb):
    scene, lab = quirky("pluto", ["pluto"])
    radios = [*lab.devices, lab.receiver]
    rig = started(connect(scene, lab, **on_usb(radios)))
    lab.devices[0].unplug()
    rig.stop()
    lab.devices[0].plug()
    on_usb(radios)
    assert not lab.muted
    rig.close()
    assert lab.muted


def test_another_pluto_that_took_over_a_usb_number_is_not_driven(quirky, connect, on_usb, caplog):
    scene, lab = quirky("pluto", ["pluto"])
    radios, device = [*lab.devices, lab.receiver], lab.devices[0]
    rig = connect(scene, lab, **on_usb(radios))
    device.unplug()
    assert rig.start(1, 0) == set()
    number, device.chip.serial = device.usb_number, "a stranger"
    device.plug()
    device.usb_number = number
    on_usb(radios)
    assert rig.start(1, 1) == set()
    assert "is now another radio" in caplog.text


@pytest.mark.parametrize(("firmware", "flags"), [("v0.33-3-gd382", False), ("v0.34", True)])
def test_firmware_that_never_flags_an_underflow_is_named(quirky, connect, caplog, firmware, flags):
    scene, lab = quirky("pluto", ["pluto"], mode="free-running")
    for radio in (*lab.devices, lab.receiver):
        radio.chip.firmware = firmware
    rig = started(connect(scene, lab))
    lab.devices[0].lose_samples("underflow")
    if flags:
        with pytest.raises(StreamError, match="underflow"):
            rig.exchange({}, rig.now(), 100)
    else:
        rig.exchange({}, rig.now(), 100)
    rig.close()
    assert caplog.text.count("never flags") == (not flags)
    found = [name for name in warnings_of(scene, lab.radios) if "firmware" in name]
    assert found == ["radios.devices[0] firmware"] * (not flags)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ((ADC, "INPUT", "voltage0", "sampling_frequency"), "3840000"),
        ((DAC, "OUTPUT", "voltage0", "sampling_frequency"), "3840000"),
        ((TDD, "", "", "enable"), "1"),
    ],
    ids=["decimator", "interpolator", "TDD"],
)
def test_what_another_program_left_on_in_the_fpga_is_found_and_switched_off(
    quirky, connect, locate, waveform, caplog, key, value
):
    scene, lab = quirky("pluto", ["pluto"], mode="free-running")
    radio, name = (lab.receiver, "receiver") if key[0] == ADC else (lab.devices[0], "devices[0]")
    radio.chip.write(key, value)
    before = dict(radio.chip.values)
    found = warnings_of(scene, lab.radios)
    assert radio.chip.values == before
    rig = started(connect(scene, lab))
    assert abs(locate(rig, 0, waveform(2000))[0]) <= rig.rig.uncertainty
    assert found[f"radios.{name} FPGA"] in caplog.text


def test_a_receiver_does_not_hear_its_own_transmit_lo(quirky, connect, caplog):
    scene, lab = quirky("pluto", ["pluto"], frequency_hz=2.4501e9)
    rig = started(connect(scene, lab))

    def leak():  # The LO boots at 2.45 GHz.
        return abs(np.fft.fft(rig.exchange({}, rig.now(), 1000).iq[0])[-100])

    quiet = leak()
    lab.receiver.chip.write((PHY, "OUTPUT", "altvoltage1", "powerdown"), "0")
    assert leak() > 10 * quiet
    assert "transmit LO" in caplog.text


def test_the_doctor_finds_corrections_a_crowded_bus_and_addresses_that_will_not_last(
    quirky, on_usb
):
    scene, lab = quirky("pluto", ["pluto"] * 3)
    radios = [*lab.devices, lab.receiver]

    def examine(buses):
        return warnings_of(
            scene, type(lab.radios)(**lab.radios.model_dump() | on_usb(radios, buses))
        )

    found = examine([1, 1, 1, 1])
    assert "20 MB/s" in found["USB load"]
    assert all(str(saved) in found["xo_correction"] for saved in corrections(lab))
    assert "ip:" in found["radios.receiver address"]
    for radio in radios:
        radio.chip.write(XO_CORRECTION, "40000000")
    assert all(name.endswith("address") for name in examine([1, 1, 1, 2]))


@pytest.mark.parametrize(
    ("receiver", "device", "frequency_hz"),
    [("X310", "B210", 3.5e9), ("B210", "X310", 2.4513e9), ("X310", "N210", 2.412e9)],
)
def test_mixed_models_keep_their_phase_from_burst_to_burst(
    quirky, connect, locate, waveform, receiver, device, frequency_hz
):
    rig = started(connect(*quirky(receiver, [device], frequency_hz=frequency_hz)))
    samples, gains = waveform(2000), []
    for wait in (10_000, 37_000, 61_000):
        gains.append(locate(rig, 0, samples)[1])
        rig.exchange({}, rig.now() + wait, 10)
    assert np.abs(np.angle(np.array(gains) / gains[0], deg=True)).max() < 0.5


def test_n210s_take_the_time_though_they_stamp_that_edge_with_the_old_one(
    quirky, connect, locate, waveform
):
    rig = started(connect(*quirky("N210", ["N210"])))
    assert locate(rig, 0, waveform(2000))[0] == 40


def test_a_b210_sends_a_burst_from_its_first_sample_to_its_last(quirky, connect, error_db):
    rig = started(connect(*quirky("B210", ["B210"], frequency_hz=2.4e9)))
    now = rig.now()
    iq = rig.exchange({0: Burst(now, np.ones((1, 200)))}, now + 40, 200).iq[0]
    assert error_db(iq, np.full(200, iq[100])) < -30


@pytest.mark.parametrize("models", [("X310", "B200mini"), ("B200mini", "B210")])
def test_a_b200mini_takes_the_10_mhz_alone(quirky, connect, locate, waveform, models):
    scene, lab = quirky(models[0], [models[1]], {"rx_antennas": 1})
    assert warnings_of(scene, lab.radios) == {}
    rig, samples = started(connect(scene, lab)), waveform(2000)
    (offset, gain), (again, later) = (locate(rig, 0, samples) for _ in range(2))
    assert offset == again
    assert later == pytest.approx(gain, rel=0.01)


def test_a_rig_with_a_b200mini_allows_for_a_time_that_is_only_read_over_the_cable(quirky):
    scene, lab = quirky("X310", ["B200mini"])
    unnamed = (lab.radios.devices[0].model_copy(update={"model": None}),)
    with RadioProcess(scene, lab.radios.model_copy(update={"devices": unnamed})) as radios:
        assert radios.rig.uncertainty > 10_000


@pytest.mark.parametrize(
    ("tx", "rx", "first_channel"), [(1, 2, 0), (1, 2, 1), (2, 1, 0), (2, 1, 1)]
)
def test_one_b210_sends_on_one_channel_and_hears_on_two_or_the_reverse(
    quirky, connect, locate, waveform, tx, rx, first_channel
):
    radio = {"kind": "usrp", "model": "B210", "address": "the same"}
    sender, listener = ({**radio, "first_channel": first_channel * (n == 1)} for n in (tx, rx))
    sizes = {"tx_antennas": tx, "rx_antennas": rx}
    scene, lab = quirky(listener, [sender], sizes, mode="sequential")
    gains = locate(started(connect(scene, lab)), 0, waveform(20_000, tx))[1]
    links = lab.bench.air.channels_at(0).through(np.ones(16))[0, :, 0]
    assert np.abs(gains / links) == pytest.approx([1e-7**-0.5 * 10 ** (-38 / 20)] * rx, rel=0.05)


@pytest.mark.parametrize(
    ("model", "keys", "broadcasts"),
    [
        ("B210", "serial=31C9237", 0),
        ("B210", "name=left", 0),
        ("X310", "addr=192.0.2.1", 0),
        ("X310", "serial=31C9237", 1),
        ("X310", "serial=31C9237,type=x300", 1),
    ],
)
def test_a_serial_number_is_sought_on_usb_first_and_a_broadcast_is_owned_up_to(
    quirky, connect, caplog, model, keys, broadcasts
):
    scene, lab = quirky("B210", [model])
    device = {"kind": "usrp", "address": f"{lab.devices[0].address},{keys}", "gain_db": 10}
    connect(scene, lab, devices=[device], lockstep=False)
    assert lab.devices[0].broadcasts == broadcasts
    assert caplog.text.count("every network interface") == broadcasts


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("X310", {"sample_rate_hz": 2.4e6}, r"is 2400000, but .* set 2409638"),
        ("N210", {"frequency_hz": 5.53e9}, r"takes 4e\+08 to 4.4e\+09"),
        ("B210", {"sample_rate_hz": 40e6}, "refuses .* 30.72 MHz"),
        ("B210", {"sample_rate_hz": 62e6}, "refuses .* 61.44 MHz"),
    ],
)
def test_each_model_refuses_what_it_cannot_make(quirky, connect, model, change, message):
    with pytest.raises(SettingsError, match=message):
        connect(*quirky(model, [model]), **change)


def test_only_network_models_join_motherboards_for_more_channels(quirky, connect):
    rig = started(connect(*quirky("X310", ["B210"], {"rx_antennas": 4})))
    assert rig.exchange({}, rig.now(), 10).iq.shape == (4, 10)
    with pytest.raises(SettingsError, match="but a B210 has 2"):
        quirky("B210", ["B210"], {"rx_antennas": 4})


def test_a_radio_that_is_not_the_model_named_says_so(quirky, connect, caplog):
    scene, lab = quirky("X310", ["B210"])
    connect(scene, lab, receiver=lab.radios.receiver.model_copy(update={"model": "N210"}))
    assert "model is N210, but the radio says X310" in caplog.text
