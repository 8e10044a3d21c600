"""The Pluto driver and the virtual Pluto, through the real pyadi-iio and libiio."""

import socket
import subprocess
import sys

import numpy as np
import pytest

from airfl.firmware_ris import RisClient
from airfl.hil import Burst, SettingsError
from airfl.hil.lab.ad9361 import PHY

STATUS = 0x80000088


@pytest.fixture
def plain(libiio, stack):
    """Open a virtual radio as a user's own script would."""

    def make(radio):
        sdr = libiio[1].Pluto(radio.address)
        stack.callback(sdr.rx_destroy_buffer)
        stack.callback(sdr.tx_destroy_buffer)
        sdr.sample_rate, sdr.tx_lo, sdr.rx_lo = 1_000_000, 2_400_000_000, 2_400_000_000
        sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 30
        sdr.tx_hardwaregain_chan0, sdr.rx_buffer_size = -20, 4096
        return sdr

    return make


def test_opening_mutes_tunes_and_stops_the_loops_that_move_the_gain(make_lab, connect):
    scene, lab = make_lab(frequency_hz=np.float32(915e6).item())
    assert not lab.muted
    rig = connect(scene, lab)
    assert lab.muted
    chip = lab.receiver.chip
    assert chip.read((PHY, "INPUT", "out", "voltage_filter_fir_en")) == "1"
    assert chip.read((PHY, "INPUT", "voltage0", "sampling_frequency")) == "1000000"
    assert chip.read((PHY, "INPUT", "voltage1", "hardwaregain")) == "30.000000 dB"
    assert {value for key, value in chip.values.items() if "0" in key[2] and "track" in key[3]} == {
        "0"
    }
    assert rig.change_gain(np.float32(3)) == 3
    assert rig.describe()["radios"][0]["frequency_hz"] == 915e6
    # A receiver's transmit side is not retuned, as that can emit a calibration burst.
    assert chip.read((PHY, "OUTPUT", "altvoltage1", "frequency")) == "2450000000"


def test_a_sample_past_full_scale_clips_and_does_not_wrap(
    make_lab, connect, locate, waveform, only
):
    rig = connect(*make_lab(impairments=only(), scene={"snr_db": 10}))
    rig.start(1, 0)
    offset, gain = locate(rig, 0, waveform(4000))
    now = rig.now() + 2 * rig.rig.uncertainty
    iq = rig.exchange({0: Burst(now, np.full((1, 1000), 4.9 + 0j))}, now + offset, 1000).iq
    assert iq.mean(axis=1) / gain == pytest.approx([4, 4], rel=0.06)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency_hz": 5.53e9}, r"frequency_hz is 5.53e\+09, but .* 3.8e\+09.*AD9364"),
        ({"sample_rate_hz": 5e5}, "sample_rate_hz is 500000, but"),
        (
            {"devices": {"gain_db": 10}},
            r"devices\[0\].gain_db is 10, but a Pluto takes -89.75 to 0",
        ),
        ({"devices": {"first_channel": 1}}, "2r2t"),
        ({"receiver": {"gain_db": 73}}, "receiver.gain_db is 73, but .* -3 to 71"),
    ],
)
def test_a_setting_that_the_radio_cannot_take_is_named(make_lab, connect, change, message):
    scene, lab = make_lab()
    if "devices" in change:
        change = {"devices": [lab.radios.devices[0].model_copy(update=change["devices"])]}
    if "receiver" in change:
        change = {"receiver": lab.radios.receiver.model_copy(update=change["receiver"])}
    with pytest.raises(SettingsError, match=message):
        connect(scene, lab, **change)


def test_a_client_that_is_too_slow_underflows_as_on_a_real_radio(make_lab, connect, plain):
    _, lab = make_lab(scene={"rx_antennas": 1})
    lab.bench.patience_s = 0.05
    sender, receiver = plain(lab.devices[0]), plain(lab.receiver)
    sender.tx(np.zeros(4096, complex))
    assert not sender._txdac.reg_read(STATUS)
    for _ in range(6):
        receiver.rx()
    assert sender._txdac.reg_read(STATUS) == 1
    for _ in range(20):
        sender.tx(np.zeros(4096, complex))
    assert receiver._rxadc.reg_read(STATUS) == 4
    receiver._rxadc.reg_write(STATUS, 4)
    assert not receiver._rxadc.reg_read(STATUS)


def test_a_plain_script_gets_four_stale_buffers_after_a_change_of_the_panel(
    make_lab, plain, stack, only
):
    _, lab = make_lab(
        impairments=only(), scene={"rx_antennas": 1, "blockage_db": 120, "snr_db": 50}
    )
    sender, receiver = plain(lab.devices[0]), plain(lab.receiver)
    sender.tx_cyclic_buffer = True
    sender.tx(np.full(1024, 8192 + 0j))
    before = receiver.rx()[100:].mean()
    stack.enter_context(RisClient(lab.ris_endpoint)).set_codes([1] * 16)
    after = [receiver.rx().mean() / before for _ in range(6)]
    assert after == pytest.approx([1, 1, 1, 1, -1, -1], abs=0.05)


def test_a_change_of_the_panel_falls_on_its_own_sample_within_a_buffer(make_lab, only):
    leak = only(devices=[{"dc_offset": 0.3}])
    _, lab = make_lab("usrp", ["usrp"], leak, {"blockage_db": 120, "snr_db": 70})
    bench, site = lab.bench, lab.receiver.site
    lab.devices[0].site.gain_db[0], lab.devices[0].site.tuning = 60.0, site.tuning
    with bench.lock:
        stream = bench.open_input(site, 1000, 1, start=0.0)
        bench.advance(399.5)
        bench.set_reflection(-np.ones(16))
        heard = bench.read(stream)[0]
    assert np.array_equal((heard / heard[0]).real > 0, np.arange(1000) < 400)


def test_streams_start_1_to_10_ms_late(make_lab):
    _, lab = make_lab("usrp", ["usrp"])
    with lab.bench.lock:
        starts = [lab.bench.open_input(lab.receiver.site, 64, 4).time for _ in range(200)]
    assert 1000 <= min(starts) < 1500 < 9500 < max(starts) <= 10_001


def test_the_server_answers_nonsense_with_an_errno_and_goes_on(make_lab, connect):
    scene, lab = make_lab()
    port = int(lab.receiver.address.rpartition(":")[2])
    lines = [
        b"\xff\xfe",
        b"READ iio:device0 nothing",
        b"READBUF iio:device2 16",
        b"OPEN iio:device2 99999999999 00000003",
        b"OPEN iio:device2 64 00000001",
        b"WRITE iio:device0 INPUT voltage0 sampling_frequency 9\r\n4000000.0",
        b"WRITE iio:device0 INPUT voltage0 sampling_frequency 7\r\n1000000",  # No FIR yet.
    ]
    with (
        socket.create_connection(("127.0.0.1", port), 5) as client,
        client.makefile("rb") as replies,
    ):
        for line in lines:
            client.sendall(line + b"\r\n")
            assert int(replies.readline()) < 0, line
    assert connect(scene, lab).start(1, 0) == {0}


@pytest.mark.parametrize("failure", ["OSError", "AttributeError"])
def test_a_missing_or_mismatched_libiio_is_explained(tmp_path, failure):
    (tmp_path / "iio.py").write_text(f"raise {failure}('undefined symbol')")
    code = "from airfl.hil.radios.pluto import load_libiio; load_libiio()"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert "RadioError: libiio cannot be loaded (undefined symbol). Install" in done.stderr
