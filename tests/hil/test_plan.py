import pytest

from airfl.hil import Impairments, Radios, Scene, SettingsError, open_front_end
from airfl.hil.radios.plan import plan_units, rig_of

SCENE = Scene(devices=1, rx_antennas=2, tx_antennas=1)
PLUTO = {"kind": "pluto", "address": "ip:127.0.0.1:9", "gain_db": -40}
USRP = {"kind": "usrp", "address": "virtual=127.0.0.1:9", "gain_db": 10}


def radios(device=PLUTO, **changes):
    rig = {"front_end": "hardware", "frequency_hz": 2.4e9, "receiver": PLUTO, "devices": [device]}
    return Radios(**{**rig, **changes})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (radios(frequency_hz=None), "radios.frequency_hz is missing"),
        (radios({**PLUTO, "gain_db": None}), r"devices\[0\].gain_db is missing"),
        (radios({**PLUTO, "address": None}), r"devices\[0\].address is missing"),
        (radios(receiver=None), "radios.receiver is missing"),
        (radios(devices=[]), "lists 0 radios, but 1 must"),
        (radios({**PLUTO, "first_channel": 2}), "at most channels 0 and 1"),
        (radios({**PLUTO, "antenna": "RX2"}), "USRPs only"),
    ],
)
def test_nothing_opens_until_the_rig_is_fully_described(settings, message):
    with (
        pytest.raises(SettingsError, match=message) as refusal,
        open_front_end(SCENE, Impairments(), settings, 0, None, 0),
    ):
        pass
    assert refusal.value.exit_status == 2


@pytest.mark.parametrize(
    ("radio", "address"),
    [(PLUTO, address) for address in ("", " ", "ip:", "ip::30431", "usb:", "192.168.2.1")]
    + [(USRP, address) for address in ("", "type=b200", "serial=", "addr=,type=x300")],
)
def test_an_address_that_would_start_a_search_is_refused(radio, address):
    with pytest.raises(SettingsError, match=r"devices\[0\].address is"):
        plan_units(SCENE, radios({**radio, "address": address}))


@pytest.mark.parametrize(
    ("radio", "address"),
    [(PLUTO, address) for address in ("ip:192.0.2.1", "ip:radio.invalid", "usb:1.4.5")]
    + [(USRP, address) for address in ("type=b200, serial=31C", "addr0=192.0.2.1,addr1=192.0.2.2")],
)
def test_a_real_radios_address_is_planned_but_not_in_lockstep(radio, address):
    device = {**radio, "address": address}
    assert plan_units(SCENE, radios(device))[0].address == address
    with pytest.raises(SettingsError, match="lockstep is for the virtual lab"):
        plan_units(SCENE, radios(device, lockstep=True))


def test_one_radio_may_receive_and_play_two_devices_but_not_on_one_channel():
    scene = SCENE.model_copy(update={"devices": 2})
    (unit,) = plan_units(scene, radios(devices=[PLUTO, {**PLUTO, "first_channel": 1}]))
    assert unit.tx_channels == [0, 1]
    with pytest.raises(SettingsError, match="same channel"):
        plan_units(scene, radios(devices=[PLUTO, PLUTO]))


def test_only_usrps_that_share_a_pps_have_a_small_uncertainty():
    def uncertainty(mode):
        settings = radios(USRP, receiver={**USRP, "address": "serial=1"}, mode=mode)
        return rig_of(plan_units(SCENE, settings), settings).uncertainty

    assert uncertainty("shared-reference") < 500 < 10_000 < uncertainty("free-running")
