import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfl.firmware_ris import Panel, load_panel

GRID = "rows = 2\ncolumns = 3\n"
MEASURED = [0.5623413, 0.5011872 * np.exp(1j * np.radians(92.5))]  # -5 and -6 dB


@pytest.fixture
def load(tmp_path):
    def load_(toml, csv=b""):
        (tmp_path / "panel.toml").write_text(toml)
        (tmp_path / "states.csv").write_bytes(csv)
        return load_panel(tmp_path / "panel.toml")

    return load_


@given(seed=st.integers(0, 2**32), count=st.integers(2, 9))
def test_nearest_codes_match_a_search_over_all_states(seed, count):
    rng = np.random.default_rng(seed)
    states = rng.normal(size=count) + 1j * rng.normal(size=count)
    phases = rng.uniform(-20, 20, 200)
    distance = np.abs(np.angle(np.exp(1j * phases)[:, None] / states))
    panel = Panel(1, 1, states)
    np.testing.assert_array_equal(panel.nearest_codes(phases), distance.argmin(axis=1))
    np.testing.assert_array_equal(panel.nearest_codes(np.angle(states)), range(count))


def test_a_phase_never_selects_an_absorbing_or_weaker_state():
    panel = Panel(1, 1, np.array([0, 0.2, 0.9, -0.5]))
    assert panel.nearest_codes([0, -1e-20, 1, 3]).tolist() == [2, 2, 2, 3]


@pytest.mark.parametrize("panel", [Panel.ideal(7), Panel(1, 2, MEASURED, (1,), 0.1, (1, 0), "A")])
def test_a_description_survives_json(panel):
    assert Panel.from_dict(json.loads(json.dumps(panel.to_dict()))) == panel != Panel.ideal(2, 1)


def test_a_panel_file_gives_every_field(load):
    panel = load(
        GRID + "settle_s = 0.002\ndead = [1, [1, 2]]\nwiring = [5, 4, 3, 2, 1, 0]\n"
        "states = [{ gain_db = -5, phase_deg = 0 }, { loss_db = 6, phase_deg = 92.5 }]"
    )
    np.testing.assert_allclose(panel.states, MEASURED, rtol=1e-6)
    assert (panel.elements, panel.dead, panel.settle_s) == (6, (1, 5), 0.002)
    assert panel.wiring == (5, 4, 3, 2, 1, 0)


@pytest.mark.parametrize(
    ("scan", "order"),
    [
        ("serpentine = true", (0, 1, 2, 5, 4, 3)),
        ('start = "top-right"', (2, 1, 0, 5, 4, 3)),
        ('start = "bottom-left", along = "columns"', (3, 0, 4, 1, 5, 2)),
        ('start = "bottom-right", along = "columns", serpentine = true', (5, 2, 1, 4, 3, 0)),
    ],
)
def test_wiring_can_be_a_scan_over_the_grid(load, scan, order):
    assert load(GRID + f"wiring = {{ {scan} }}").wiring == order


@pytest.mark.parametrize(
    "csv",
    [
        b"code,gain_db,phase_deg\n0,-5,0\n1,-6,92.5\n",
        b"State,Phase (deg),Mag (dB),Note\r\n1,92.5,-6,on\r\n\r\n0,0,-5,off",
        b"# Bench 2\n# gain_db phase_deg\n-5.0e+00 0.0e+00\n-6.0e+00 9.25e+01\n",
        b"real,imag\n0.5623413,0\n-0.02186148,0.5007102\n",
        b'gain_db,phase_deg\n"-5,0",0\n-6,"92,5"\n',
        "Messung, 5,9 GHz\nGain [dB];Phase [\u00b0]\n-5,0;0\n-6;92,5\n;\n".encode("cp1252"),
        "gain_db\tphase_deg\n\u22125\t0\n\u22126\t9.25E1\n".encode("utf-16"),
    ],
)
def test_states_load_from_csv_however_it_was_saved(load, csv):
    np.testing.assert_allclose(load(GRID + 'states = "states.csv"', csv).states, MEASURED, 1e-6)


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ("rows = 2", "columns is missing"),
        ("rows = 2\ncolums = 3", "Did you mean columns"),
        ("rows = 2.5\ncolumns = 3", "rows must be a whole number"),
        ("rows = 60000\ncolumns = 60000", "from 0 to 65536"),
        (GRID + "settle_s = nan", "settle_s must be"),
        (GRID + "dead = [6]", "from 0 to 5, not 6"),
        (GRID + "dead = 3", "dead must be a list"),
        (GRID + "wiring = [0, 0, 1, 2, 3, 4]", "element 0 is there 2 times"),
        (GRID + 'wiring = { start = "middle" }', "top-left"),
        (GRID + "states = [1, -1]", "gain_db"),
        (GRID + "states = [{ phase_deg = 0 }, { phase_deg = 360 }]", "are the same"),
        (GRID + "states = [{ phase_deg = 0 }, { phase_deg = inf }]", r"states\[1\].phase_deg"),
        (GRID + "states = [{ magnitude = -5, phase_deg = 0 }]", "use gain_db"),
        (GRID + "states = [{ gain_db = -5, magnitude = 1, phase_deg = 0 }]", "disagree"),
        (GRID + "bits = 2\nstates = [{ phase_deg = 0 }, { phase_deg = 9 }]", "means 4 states"),
    ],
)
def test_a_faulty_panel_file_is_named_with_its_cause(load, toml, words):
    with pytest.raises(ValueError, match=f"panel.toml: .*{words}") as caught:
        load(toml)
    assert caught.value.exit_status == 2


@pytest.mark.parametrize(
    ("csv", "words"),
    [
        (b"0,-5,0\n1,-6,92", "no header row"),
        (b"Bench 2\n0,-5,0\n1,-6,92", "no header row"),
        (b"gain_db,phase\n-5,0\n-6,92", "line 1: the column 'phase' .* degrees or radians"),
        (
            b"Bench 2\n\ncode;Pegel;Winkel\n0;-5,1;0\n1;-6;92",
            "line 3: .*names 'Pegel', 'Winkel' are",
        ),
        (b"amp,ph\ndB,deg\n-5,0\n-6,92", "line 1: .*names 'amp', 'ph' are not understood"),
        (b"# amp ph\n-5 0\n-6 92", "line 1: .*names 'amp', 'ph' are not understood"),
        (b"code,gain_db\n0,-5\n1,-6", "line 1: no column gives the phase"),
        (b"level,phase_deg\n-5,0\n-6,92", "'level' is not understood"),
        (b"gain_db,phase_deg\n-5,0\n-6,92,5", "line 3: 3 cells under 2 headings"),
        (b"gain_db,phase_deg\n-5,0\n-6,NaN", "line 3: .*'NaN'"),
        (b"gain_db,phase_deg\n-5,0\n-6,", "line 3: .*an empty cell"),
        (b"gain_db,phase_deg\n-5,0\n#DIV/0!,45\n-6,92", "line 3: .*'#DIV/0!'"),
        (b"gain_db,phase_deg\n", "a row for each state"),
        (b"code,phase_deg\n1,0\n2,92", "line 3: code 2"),
    ],
)
def test_an_ambiguous_csv_file_is_refused_and_not_guessed_at(load, csv, words):
    with pytest.raises(ValueError, match=f"states.csv.*{words}") as caught:
        load(GRID + 'states = "states.csv"', csv)
    assert caught.value.exit_status == 2
