import io
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import h5py
import matplotlib.image
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from airfl.control import InputError, load_config, run
from airfl.control.cli import files
from airfl.control.config import change_config
from airfl.control.messages.findings import Code, RoundLog
from airfl.control.reports import charts, drawing, figures, history, spectra, summary, views
from airfl.control.reports.page import write_report
from airfl.control.reports.rows import Row
from airfl.control.station.outcome import idle_result
from airfl.control.traces.chain import round_name, round_number
from airfl.control.traces.roundfile import read_round, write_round
from airfl.firmware_ris import Panel

SMALL = {
    "scene.rx_antennas": 4,
    "scene.blockage_db": 0,
    "learning.hidden_units": 4,
    "learning.images_per_device": 256,
}
HOSTILE = '<script src="//example.org">&amp;'


class Page(HTMLParser):
    """A report's tags, and the text of each part that has an id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.parts, self._part = [], {}, "top"
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self._part = dict(attrs).get("id", self._part)
        self.tags.append((tag, dict(attrs), self._part))

    def handle_data(self, data):
        if self.lasttag != "style":
            self.parts[self._part] = " ".join(f"{self.parts.get(self._part, '')} {data}".split())

    def values(self, part, attribute):
        return [
            attrs[attribute]
            for _, attrs, where in self.tags
            if where == part and attribute in attrs
        ]


@pytest.fixture(scope="module")
def attacked(tmp_path_factory):
    changes = {"rounds": 4, "ris.elements": 6, "ris.bits": 1, "attack.kind": "scale"}
    folder = tmp_path_factory.mktemp("attacked")
    return folder, run(load_config("demo", SMALL | changes | {"attack.devices": [1]}), folder)


@pytest.fixture(scope="module")
def page(attacked):
    return Page(write_report(attacked[0]))


@pytest.fixture
def first(attacked):
    return read_round(attacked[0] / "round-0001.h5")


@pytest.fixture
def copy(attacked, tmp_path):
    return shutil.copytree(attacked[0], tmp_path / "copy")


def report_of(folder, *rounds):
    for number, played in enumerate(rounds, 1):
        write_round(folder / f"round-{number:04d}.h5", played)
    return Page(write_report(folder))


def test_it_opens_with_the_result_and_then_the_warnings(attacked, page):
    result = attacked[1]
    assert f"Accuracy {result.accuracy:.3f} after 4 rounds" in page.parts["top"]
    assert f"{result.ideal_accuracy:.3f} for error-free FL" in page.parts["top"]
    assert re.search("shared reference .* the software channel", page.parts["top"])
    assert list(page.parts)[:2] == ["top", "warnings"]
    assert re.search("Device 1 was flagged in 2 rounds .* suspended for 2", page.parts["warnings"])


def test_it_shows_each_verdict_with_its_evidence(attacked, page):
    cells = [title for title in page.values("verdicts", "title") if title.startswith("Round")]
    fates = [cell.partition(": ")[2] for cell in cells]
    assert fates[:8] == [
        *["recovered"] * 2,
        *["included"] * 2,
        *["flagged"] * 2,
        *["suspended"] * 2,
    ]
    ratio = attacked[1].rounds[0].devices[1].evidence["scale_ratio"]
    assert f"flagged: scale {ratio:.2f}" in page.parts["verdicts"]


def test_it_shows_the_acknowledged_pattern_and_the_audits_symbols(attacked, page):
    reflection = read_round(attacked[0] / "round-0004.h5").uplink.design.reflection
    shown = re.findall(r"Element \d: (\d+)", page.parts["ris"])
    assert shown == ["0" if value.real > 0 else "180" for value in reflection]
    clouds = [path for path in page.values("constellations", "d") if path.endswith("h0")]
    assert len(clouds) == 3 * 2 * 4
    _, after, sent = read_round(attacked[0] / "round-0002.h5").constellations[2]
    shown = [
        complex(int(x), -int(y)) for x, y in re.findall(r"M(\S+) (-?\d+)", "".join(clouds[-4:]))
    ]
    assert min(abs(np.angle(np.array(shown) / after[0]))) < 0.03
    assert len(shown) <= len(sent)


def test_cancelling_the_others_turns_a_cloud_into_the_constellation(small, tmp_path):
    changes = {"audit.every": 1, "rounds": 1, "scene.rx_antennas": 2, "scene.snr_db": 30}
    run(small(changes | {"scene.blockage_db": 0}), tmp_path)
    for before, after, sent in read_round(tmp_path / "round-0001.h5").constellations.values():
        assert np.var(after - sent) < min(np.var(before - sent) / 10, 0.1)


def test_it_needs_no_other_file_and_users_text_stays_text(first, tmp_path):
    folder = tmp_path / "<i>run & co"
    folder.mkdir()
    result = first.result.model_copy(update={"warnings": (HOSTILE,), "audit_reason": HOSTILE})
    panel = replace(first.panel, name=HOSTILE)
    page = report_of(folder, replace(first, result=result, panel=panel, stage_s={HOSTILE: 1.0}))
    assert all(HOSTILE in page.parts[part] for part in ("warnings", "setup", "stages", "rounds"))
    assert "<i>run & co" in page.parts["top"]
    links = [attrs[key] for _, attrs, _ in page.tags for key in ("src", "href") if key in attrs]
    assert len(links) == 2
    assert all(link.startswith("data:") for link in links)
    assert "script" not in [tag for tag, _, _ in page.tags]


def test_damaged_files_and_missing_truth_leave_a_report(attacked, copy):
    (copy / "round-0001.h5").write_bytes((copy / "round-0001.h5").read_bytes()[:9000])
    for number in (2, 3, 4):
        with h5py.File(copy / f"round-000{number}.h5", "r+") as file:
            del file["truth"]
            offset = file["payload/iq"].id.get_chunk_info(0).byte_offset
    with (copy / "round-0004.h5").open("r+b") as file:
        file.seek(offset)
        file.write(b"flipped")
    page = Page(write_report(copy))
    assert "round-0001.h5: it is truncated" in page.parts["warnings"]
    assert "round-0004.h5 cannot be read" in page.parts["warnings"]
    assert f"{attacked[1].accuracy:.3f} after 4 rounds Way" in page.parts["top"]


def test_a_folder_of_unreadable_rounds_says_so(tmp_path):
    (tmp_path / "round-0001.h5").write_text("not HDF5")
    assert "No round of this run could be read" in Page(write_report(tmp_path)).parts["top"]


def test_a_run_in_which_nothing_was_heard_has_a_report(first, tmp_path):
    failed = idle_result(1, first.before, "failed")
    idle = replace(first, uplink=None, audit=None, truth=None, constellations={}, result=failed)
    page = report_of(tmp_path, idle)
    assert "1 round failed" in page.parts["warnings"]
    assert "covers 1 of the run's 4 rounds" in page.parts["warnings"]
    assert "No design went on the air" in page.parts["ris"]


def test_the_paper_preset_with_one_device_and_no_ris_has_a_report(tmp_path):
    run(
        load_config("paper", SMALL | {"rounds": 1, "scene.devices": 1, "ris.elements": 0}), tmp_path
    )
    page = Page(write_report(tmp_path))
    assert "0 of 1" in page.parts["top"]
    assert "no RIS" in page.parts["ris"]
    assert "No audit" in page.parts["constellations"]
    assert "no sounding" in page.parts["setup"]


def test_dead_elements_are_marked_on_a_continuous_panel(first):
    cells = views.pattern(replace(first, panel=Panel(2, 3, dead=(4,))))["cells"]
    assert [colour is None for colour, _ in cells] == [False] * 4 + [True, False]


@pytest.mark.parametrize(
    ("described", "lockstep", "named"),
    [
        ("hardware", True, "the virtual lab"),
        ("hardware", False, "radios"),
        (None, False, "a custom"),
    ],
)
def test_it_names_what_made_the_iq(described, lockstep, named, first, tmp_path):
    config = change_config(first.config, {"radios.lockstep": lockstep, "radios.mode": "sequential"})
    page = report_of(tmp_path, replace(first, config=config, radios={"front_end": described}))
    assert f"sequential . IQ from {named}" in page.parts["top"]


def test_the_page_of_10000_rounds_is_small_and_hides_no_flag(first, tmp_path, monkeypatch):
    calm, start = first.result.devices[0], first.before.model.sha256()

    def read(path, captures):
        index = round_number(path)
        devices = (first.result.devices[1] if index == 7777 else calm, calm, calm)
        warnings = (f"Limited to {index / 7:.2f} dB.", f"Odd thing {index}.")
        changes = {"round": index, "devices": devices, "warnings": warnings, "model_sha256": start}
        return replace(first, after=first.before, result=first.result.model_copy(update=changes))

    monkeypatch.setattr(
        history, "round_files", lambda _: [tmp_path / round_name(n + 1) for n in range(10_000)]
    )
    monkeypatch.setattr(history, "read_round", read)
    path = write_report(tmp_path)
    page = Page(path)
    assert path.stat().st_size < 500_000
    assert "Rounds 7601 to 7800: flagged" in page.values("verdicts", "title")
    assert "and 9,995 more" in page.parts["warnings"]


def test_the_spectrum_puts_a_tone_at_its_frequency_and_time(first, copy):
    path = copy / "round-0001.h5"
    with h5py.File(path, "r+") as file:
        samples = np.arange(file["payload/iq"].shape[1])
        file["payload/iq"][:] = np.exp(-2j * np.pi * 0.25 * samples) * (samples > samples.mean())
    spectrum = spectra.of_payload(first, path)
    (line,) = spectrum.chart.series
    assert line.x[line.y.argmax()] == -0.25 * first.config.radios.sample_rate_hz / 1e3
    green = matplotlib.image.imread(io.BytesIO(spectrum.waterfall))[..., 1]
    assert green[0].argmax() == 32
    assert green[0, 32] > 0.8 > 0.1 > green[-1, 32]


def with_findings(played, index, *findings, **changes):
    log = RoundLog()
    log.note(*findings)
    changes |= log.reported | {"round": index}
    return replace(played, result=played.result.model_copy(update=changes))


def test_a_device_that_is_20_db_too_weak_looks_the_worst(first, tmp_path):
    links_db, sinrs_db = (31.0, 11.0, 30.0), (5.0, 25.0, 6.0)
    devices = tuple(
        one.model_copy(update={"link_snr_db": link_db, "sinr_db": sinr_db, "flagged": False})
        for one, link_db, sinr_db in zip(first.result.devices, links_db, sinrs_db, strict=True)
    )
    finding = Code.WEAK_DEVICE(1, below_db=19.0).costing(14.0, "Raise its gain.")
    page = report_of(tmp_path, with_findings(first, 1, finding, devices=devices))
    assert f"weak-device {finding.text}" in page.parts["warnings"]
    assert re.search("Mean link SNR .* 0 31.0 .* 1 11.0 .* 2 30.0", page.parts["verdicts"])
    assert page.values("verdicts", "style") == ["width:100%", "width:33%", "width:97%"]
    assert page.values("verdicts", "class").count("link weak") == 1


def test_a_lasting_finding_is_listed_once_and_the_costliest_comes_first(first, tmp_path):
    def findings(n):
        yield Code.PACKETS(share=n / 50)
        yield Code.TONES(tones=f"a tone at {n - 1.5:+.1f} kHz", level_db=n)
        yield Code.PILOTS_TOO_WEAK(0, short_db=n, factor=64)
        for k in range(30):
            yield Code.COMPRESSION(k, sdr_db=20 + n, back_off_db=k).costing(2.0, "")
        yield Code.WEAK_DEVICE(2, below_db=20 + n).costing(9.0, "")

    report_of(tmp_path, *(with_findings(first, n, *findings(n)) for n in (1, 2, 3)))
    read = history.History(tmp_path)
    assert [(one.finding.code, one.rounds, len(one.others)) for one in read.troubles()] == [
        ("weak-device", [1, 2, 3], 0),
        ("compression", [1, 2, 3], 29),
        *[("interference", [1, 2, 3], 0)] * 2,
        ("pilots-too-weak", [1, 2, 3], 0),
    ]
    text = Code.PACKETS(share=0.02).text
    assert f"Round 1: {text} Likewise in rounds 2, 3." in summary.warnings(read)


def test_it_shows_the_budget_the_ris_gain_and_the_sum(attacked, page):
    rounds = attacked[1].rounds
    noise = sum(one.budget["noise"] for one in rounds) / sum(one.mse_estimated for one in rounds)
    assert f"noise {noise:.0%}" in page.parts["budget"]
    gain = f"{np.mean([one.ris_gain_db for one in rounds]):.1f}".replace("-", "\N{MINUS SIGN}")
    assert f"RIS gain (dB) {gain}" in page.parts["top"]
    assert "True sum" in page.parts["sum"]


def test_the_budget_stacks_each_rounds_shares_and_leaves_a_gap_without_one(first):
    budgets = {1: {"noise": 1.0, "ageing": 3.0}, 2: {}, 3: {"noise": 5.0}}
    results = (first.result.model_copy(update={"round": n, "budget": budgets[n]}) for n in budgets)
    drawn = drawing.drawn(charts.budget([Row.of(one, {}) for one in results]), cursor=2)
    paths = {stroke.colour: stroke.path for stroke in drawn.strokes}
    noise, ageing = (paths[charts.PART_COLOURS[name]] for name in ("noise", "ageing"))
    assert noise == "M0 750 333.3 750 333.3 1000 0 1000zM666.7 0 1000 0 1000 1000 666.7 1000z"
    assert ageing.startswith("M0 0 333.3 0 333.3 750 0 750z")
    assert drawn.cursor == 500


def test_the_sum_is_drawn_against_the_best_that_is_known(rng):
    sent = rng.normal(size=50) + 1j * rng.normal(size=50)
    audited = charts.received_sum({"received": 1.1 * sent, "audited": sent})
    assert (audited.against, audited.error_db) == ("audited", pytest.approx(-20))
    true = charts.received_sum({"received": 1.01 * sent, "audited": 2 * sent, "truly": sent})
    assert (true.against, true.error_db) == ("true", pytest.approx(-40))
    assert charts.received_sum({"received": sent}).against is None


def test_the_set_up_of_radios_has_their_gains_and_no_simulated_level(first, tmp_path):
    told = [{"tx_gain_db": [gain]} for gain in (-20.0, -40.0, -20.0)]
    radios = {"front_end": "hardware", "rx_gain_db": 31.0, "radios": [*told, {}]}
    setup = report_of(tmp_path, replace(first, radios=radios)).parts["setup"]
    assert "Transmit gains -20, -40, -20 dB Receive gain 31 dB" in setup
    assert "dBm" not in setup


def test_the_curves_picture_has_both_colours(attacked, tmp_path):
    picture = matplotlib.image.imread(figures.write_curves(attacked[0], tmp_path / "curves.png"))
    for half in np.array_split(picture[picture.shape[0] // 5 :], 2, axis=1):
        blueness = half[..., 2] - half[..., 0]
        assert blueness.max() > 0.5 > -0.5 > blueness.min()


def test_the_command_will_not_write_over_a_round(copy):
    app = typer.Typer()
    app.command()(files.report)
    path = copy / "round-0002.h5"
    assert isinstance(
        CliRunner().invoke(app, [str(copy), "--out", str(path)]).exception, InputError
    )
    printed = json.loads(CliRunner().invoke(app, [str(path), "--json"]).stdout)
    assert (printed["report"], printed["rounds"]) == (str(copy / "round-0002.html"), 1)
    assert "Device 1 was flagged" in printed["warnings"][0]


def test_a_report_needs_no_torch(copy):
    code = (
        "import pathlib, sys; sys.modules['torch'] = None;"
        "from airfl.control.reports.page import write_report;"
        "print(write_report(pathlib.Path(sys.argv[1])))"
    )
    done = subprocess.run([sys.executable, "-c", code, copy], capture_output=True, text=True)
    assert done.stdout.strip() == str(copy / "report.html"), done.stderr
