"""What a run leaves to hand: its table, its page, its figures, and as much IQ as was asked for."""

import csv
import json
import re

import h5py
import pytest

from airfl.control import replay, run
from airfl.control.reports import following

RELEASED_COLUMNS = (
    "round,status,accuracy,ideal_accuracy,metric,ideal_metric,mse_predicted,mse_measured,step_nmse,"
    "air_time_s,backdoor_success,step_from,audit_reason,included,recovered,flagged,suspended,"
    "flagged_devices,warnings"
)


def table(folder):
    with (folder / "rounds.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_table_and_the_page_follow_a_run_and_its_resume(small, tmp_path, monkeypatch):
    monkeypatch.setattr(following, "_FIRST_PAGE_S", -1)
    seen = []

    def look(*_):
        seen.append((len(table(tmp_path)), (tmp_path / "report.html").read_text("utf-8")))

    run(small({"attack.kind": "scale"}), tmp_path, progress=look)
    assert [count for count, _ in seen] == [1, 2]
    assert "after 1 round" in seen[0][1]
    assert 'http-equiv="refresh"' in seen[0][1]
    result = run(small({"attack.kind": "scale", "rounds": 3}), tmp_path, resume=True)
    assert 'http-equiv="refresh"' not in (tmp_path / "report.html").read_text("utf-8")
    rows = table(tmp_path)
    for name in ("round", "accuracy", "metric", "mse_measured", "step_nmse", "air_time_s"):
        expected = [getattr(one, name) for one in result.rounds]
        assert [float(row[name]) for row in rows] == pytest.approx(expected, rel=1e-8)
    assert (rows[0]["flagged"], rows[0]["flagged_devices"]) == ("1", "0")
    assert ",".join(rows[0]).startswith(f"{RELEASED_COLUMNS},mse_estimated,")
    for row, one in zip(rows, result.rounds, strict=True):
        expected = {name: getattr(one, name) for name in ("mse_estimated", "ris_gain_db")}
        expected |= {f"mse_{part}": value for part, value in one.budget.items()}
        expected |= {"headroom_db": one.headroom_db}
        for name in ("link_snr_db", "cfo_hz", "timing_samples", "back_off_db"):
            expected |= {f"{name}_{k}": getattr(own, name) for k, own in enumerate(one.devices)}
        found = {name: float(row[name]) for name in expected if row[name]}
        known = {name: value for name, value in expected.items() if value is not None}
        assert found == pytest.approx(known, rel=1e-8)
        assert set(row["findings"].split()) == {finding.code for finding in one.findings}


def test_a_table_that_cannot_be_written_costs_no_round_and_catches_up(small, tmp_path, caplog):
    path = tmp_path / "rounds.csv"

    def hold(done, _total):
        if done == 1:
            path.rename(tmp_path / "aside")
            path.mkdir()
        elif done == 2:
            path.rmdir()
            (tmp_path / "aside").rename(path)

    run(small({"rounds": 3}), tmp_path, progress=hold)
    assert [row["round"] for row in table(tmp_path)] == ["1", "2", "3"]
    assert "rounds.csv cannot be written" in caplog.text


def test_the_figures_fit_a_column_and_the_page_states_the_set_up(small, tmp_path):
    result = run(small({"scene.power_dbm": 23, "scene.noise_dbm": -91}), tmp_path)
    for name in ("accuracy.pdf", "mse.pdf"):
        content = (tmp_path / name).read_bytes()
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1]) == 3.5 * 72
        assert b"/Type3" not in content  # Publishers refuse such fonts.
    page = (tmp_path / "report.html").read_text("utf-8")
    air_s = sum(one.air_time_s for one in result.rounds)
    for fact in ("fashion-subset", "3,190 weights", "23 dBm", "-91 dBm", f"{air_s:.3f} s"):
        assert fact in page


def has_iq(path):
    with h5py.File(path) as file:
        return "payload/iq" in file and file["payload/iq"].size > 0


def test_without_iq_a_run_is_small_resumes_and_reports_and_replay_says_why_not(
    small, tmp_path, cli
):
    folder, changes = tmp_path / "lean", {"record.iq": "none", "audit.every": 2}
    run(small(changes), folder)
    resumed = run(small(changes | {"rounds": 3}), folder, resume=True)
    whole = run(small({"audit.every": 2, "rounds": 3}), tmp_path / "whole")
    assert resumed.rounds == whole.rounds
    lean, full = (
        sum(path.stat().st_size for path in one.glob("*.h5"))
        for one in (folder, tmp_path / "whole")
    )
    assert lean < full / 3
    assert "3 of 3" in (folder / "report.html").read_text("utf-8")
    done = cli("replay", folder, "--json")
    assert done.returncode == 2
    assert 'record.iq = "none"' in json.dumps(json.loads(done.stdout)).replace("\\", "")


def test_audited_rounds_alone_keep_their_iq_and_replay(small, tmp_path):
    result = run(small({"record.iq": "audited", "audit.every": 2, "rounds": 3}), tmp_path)
    assert [has_iq(path) for path in sorted(tmp_path.glob("*.h5"))] == [False, True, False]
    again = replay(tmp_path)
    assert [one.model_sha256 for one in again.rounds] == [result.rounds[1].model_sha256]
    assert "record.iq" in " ".join(again.warnings + again.errors)


@pytest.mark.parametrize("command", [[], ["ris"]])
def test_no_line_of_the_help_is_cut_off(cli, command):
    assert not re.search(r"\.\.\.$", cli(*command, "--help").stdout.split("Commands:")[1], re.M)
