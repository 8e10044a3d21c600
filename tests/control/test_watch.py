"""`airfl watch`: its server, the status of a run, and its page in Chromium."""

import fcntl
import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import pytest
from playwright.sync_api import expect, sync_playwright

from airfl.control import DeviceResult, RunError, run
from airfl.control.config import change_config, dump_config
from airfl.control.messages.findings import Code, RoundLog
from airfl.control.reports import server as serving
from airfl.control.reports import watched
from airfl.control.reports.glance import read_row
from airfl.control.reports.rows import Row
from airfl.control.reports.server import PageServer
from airfl.control.station.outcome import idle_result
from airfl.control.traces.folder import round_path
from airfl.control.traces.locks import life_of, sign_of_life
from airfl.control.traces.roundfile import read_round, write_round
from airfl.control.traces.storage import TraceError

HOSTILE = '<img src=x onerror="document.title=1">&amp;'
OLDER = Path(__file__).parent / "traces" / "data"
QUIET_CHROMIUM = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
PANELS = ["accuracy", "budget", "findings", "devices", "sum", "spectrum", "ris"]
# What reaches past the window's side, or out of its panel without a way to scroll to it.
OVERFLOWING = """[...document.querySelectorAll("header, section")].filter((one) =>
    one.getBoundingClientRect().right > innerWidth || one.scrollWidth > one.clientWidth + 1 ||
    one.scrollHeight > one.clientHeight + 1).map((one) => one.id || one.tagName)"""


@pytest.fixture(scope="module")
def ended(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ended")
    return folder, run(small({"rounds": 3, "attack.kind": "scale"}), folder)


@pytest.fixture(scope="module")
def first(ended):
    return read_round(round_path(ended[0], 1))


@pytest.fixture
def copy(ended, tmp_path):
    return shutil.copytree(ended[0], tmp_path / "copy")


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def start(folder):
            server = stack.enter_context(PageServer(folder, 0))
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET_CHROMIUM).new_context()


@pytest.fixture
def watch(browser, serve):
    """Open a folder's page. It must raise no error, and ask no other server for anything."""
    page, errors, asked, urls = browser.new_page(), [], [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))

    def show(folder, width=1920, height=1080):
        page.set_viewport_size({"width": width, "height": height})
        urls.append(serve(folder).url)
        page.goto(urls[-1])
        page.wait_for_selector("main section")
        return page

    yield show
    page.close()
    assert not errors
    assert all(url.startswith(tuple(urls)) for url in asked)


def ask(port, path="/view", method="GET", host="localhost"):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(method, path, headers={"Host": host})
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode()


def status(folder):
    with PageServer(folder, 0) as server:
        view = server.view(None, "")
    return f"{view['status']}: {view['detail']}"


def text(page, part):
    return " ".join(page.inner_text(f"#{part}").split())


def slide(page, index):
    page.fill("#slider", str(index))
    expect(page.locator("#shown")).to_have_text(f"Round {index:,}")


def fits_one_screen(page):
    tall = page.evaluate("document.documentElement.scrollHeight > innerHeight")
    return not tall and not page.evaluate(OVERFLOWING)


def without_payload(played, result):
    nothing = {"uplink": None, "audit": None, "repeat": None, "codec": None, "truth": None}
    return replace(played, **nothing, constellations={}, sums={}, result=result)


def reporting(*findings):
    log = RoundLog()
    log.note(*findings)
    return log.reported


def test_it_follows_a_run_without_reloading_and_the_slider_leaves_and_rejoins_it(
    watch, small, tmp_path
):
    page = watch(tmp_path)
    assert "No round yet" in text(page, "panels")
    assert text(page, "status") == "Waiting"
    page.evaluate("window.unreloaded = true")

    def look(done, _total):
        expect(page.locator("#detail")).to_contain_text(f"{done} of 4 rounds")
        assert text(page, "status") == ("Ended" if done == 4 else "Running")
        assert text(page, "shown") == f"Round {1 if done == 3 else done}"
        if done == 2:
            slide(page, 1)
        elif done == 3:
            page.click("#live")

    result = run(small({"rounds": 4}), tmp_path, progress=look)
    assert f"Over the air {result.accuracy:.3f}" in text(page, "accuracy")
    assert page.evaluate("window.unreloaded")


def test_a_finished_run_fits_one_screen_and_shows_each_rounds_own_values(watch, ended):
    folder, result = ended
    before = {path: path.stat().st_mtime_ns for path in (folder, *folder.iterdir())}
    page = watch(folder)
    assert text(page, "state") == "Ended 3 of 3 rounds."
    assert page.eval_on_selector_all("section", "all => all.map((one) => one.id)") == PANELS
    assert page.evaluate("document.querySelector('.waterfall img').decode().then(() => true)")
    for one, verdict in ((result.rounds[2], "suspended"), (result.rounds[0], "flagged: scale")):
        slide(page, one.round)
        shown = text(page, "panels").replace("\N{MINUS SIGN}", "-")
        assert f"Over the air {one.accuracy:.3f}" in shown
        assert f"noise {one.budget['noise'] / one.mse_estimated:.0%}" in shown
        assert f"{one.ris_gain_db:.1f} dB over random phases" in shown
        assert verdict in text(page, "devices")
        assert f" 2 {one.devices[2].link_snr_db:.1f} " in shown
        assert f"round {one.round}'s payload" in shown
        assert fits_one_screen(page)
    assert before == {path: path.stat().st_mtime_ns for path in (folder, *folder.iterdir())}


def test_a_narrow_window_stacks_the_panels_and_cuts_nothing_off(watch, ended):
    page = watch(ended[0], 380, 800)
    for width in (380, 900):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(OVERFLOWING) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
        plots = [one.bounding_box() for one in page.locator(".plot").all()]
        assert min(box["width"] for box in plots) > 200
        assert min(box["height"] for box in plots) > 60


def test_of_100_devices_the_flagged_and_the_weakest_are_in_sight(watch, first, tmp_path):
    devices = [DeviceResult(sinr_db=3, included=True, link_snr_db=20 + k / 50) for k in range(100)]
    for k in range(50, 70):
        devices[k] = DeviceResult(sinr_db=3, flagged=True, reasons=("norm",), link_snr_db=25)
    devices[93] = DeviceResult(sinr_db=30, included=True, link_snr_db=0.5)
    weak = Code.WEAK_DEVICE(93, below_db=20.5).costing(12.0, "Raise its gain.")
    backed_off = (Code.COMPRESSION(k, sdr_db=20, back_off_db=3).costing(1, "") for k in range(100))
    result = first.result.model_copy(update={"devices": (*devices,)} | reporting(*backed_off, weak))
    state = replace(first.before, reputations=first.before.reputations[:1] * 100)
    config = change_config(first.config, {"scene.devices": 100})
    crowd = replace(without_payload(first, result), config=config, before=state, after=state)
    write_round(round_path(tmp_path, 1), crowd)
    page = watch(tmp_path)
    assert page.locator(".crowd .flagged").all_inner_texts() == [str(k) for k in range(50, 70)]
    assert page.locator("tr + tr th").all_inner_texts() == ["50", "51", "52", "53", "93", "0"]
    assert "6 of 100" in text(page, "devices")
    assert page.locator(".said").all_inner_texts()[0] == weak.text
    assert page.locator(".said").count() == 2
    assert page.locator(".more").count() == 0
    assert fits_one_screen(page)


def test_any_of_1000_rounds_can_be_shown_and_no_failed_one_is_averaged_away(watch, first, tmp_path):
    result = first.result.model_copy(update={"accuracy": 0.1234})
    (tmp_path / "config.toml").write_text(
        dump_config(change_config(first.config, {"rounds": 1000}))
    )
    write_round(tmp_path / "model.h5", without_payload(first, result))
    values = result.model_dump(mode="json")
    for index in range(1, 1001):
        own = {"round": index, "accuracy": index / 1000, "status": "done"}
        own |= {"status": "failed"} if index == 500 else {}
        with h5py.File(
            shutil.copy(tmp_path / "model.h5", round_path(tmp_path, index)), "r+"
        ) as file:
            del file["result"]
            file["result"] = [json.dumps(values | own).encode()]
    page = watch(tmp_path)
    expect(page.locator("#state")).to_have_text("ended 1,000 of 1,000 rounds.")
    slide(page, 777)
    assert "Over the air 0.777" in text(page, "accuracy")
    assert "means of 3" in text(page, "accuracy")
    assert page.get_attribute("#accuracy .failed", "d") == "M500 0v1000"
    assert len(page.content()) < 300_000
    assert fits_one_screen(page)


def test_a_failed_round_and_a_damaged_one_say_so_and_users_text_stays_text(watch, first, copy):
    folder = copy.rename(copy.with_name(HOSTILE))
    cause = Code.RETRY(what="The payload", why=HOSTILE)
    failed = idle_result(3, first.before, "failed").model_copy(update=reporting(cause))
    write_round(round_path(folder, 3), without_payload(first, failed))
    round_path(folder, 2).write_bytes(round_path(folder, 2).read_bytes()[:9000])
    page = watch(folder)
    assert text(page, "state").startswith("Failed Its last round, 3, failed.")
    assert "Round 3 failed" in text(page, "findings")
    assert cause.text in text(page, "findings")
    assert "No payload was received" in text(page, "sum")
    assert fits_one_screen(page)
    slide(page, 2)
    assert "round-0002.h5: it is truncated" in text(page, "findings")
    assert "cannot be read" in text(page, "devices")
    with pytest.raises(RunError), sign_of_life(folder):
        raise RunError(HOSTILE)
    expect(page.locator("#detail")).to_have_text(HOSTILE)
    assert (page.title(), page.locator("img").count()) == (f"{HOSTILE}: airfl watch", 0)
    page.route("**/view?*", lambda route: route.abort())
    expect(page.locator("#status")).to_have_text("offline")


@pytest.mark.parametrize("release", ["version-1", "version-2"])
def test_an_older_releases_trace_shows_what_it_has_and_says_what_it_lacks(watch, release):
    page = watch(OLDER / release)
    result = read_round(max((OLDER / release).glob("*.h5")), captures=False).result
    assert f"Over the air {result.accuracy:.3f}" in text(page, "accuracy")
    assert "older traces lack it" in text(page, "budget")
    assert "SINR in SIC" in text(page, "devices")
    assert "payload" in text(page, "spectrum")
    assert fits_one_screen(page)


def test_the_waterfall_of_a_sensed_band_spans_the_rounds_so_far(first, tmp_path):
    for index in (1, 2, 4):
        result = first.result.model_copy(update={"round": index})
        radios = first.radios | {"silence_db": [-100.0] * 127 + [-70.0]}
        write_round(round_path(tmp_path, index), replace(first, result=result, radios=radios))
    with PageServer(tmp_path, 0) as server:
        panels = server.view(2, "")["panels"]
    assert "The band in silence, in dB above the noise floor of round 2." in panels
    assert "round-0003.h5 is missing." in panels


def test_the_server_answers_only_its_own_name_its_routes_and_reading(serve, ended):
    address, port = serve(ended[0]).server_address
    assert address == "127.0.0.1"
    assert ask(port, "/", "HEAD", f"127.0.0.1:{port}") == (200, "")
    for host in ("example.org", "localhost.example.org", ""):
        assert ask(port, host=host)[0] == 403
    for path in ("/config.toml", "/round-0001.h5", "/../ended0/config.toml", "/watch.css"):
        assert ask(port, path)[0] == 404
    assert {ask(port, method=method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
    assert {ask(port, f"/view?round={word}")[0] for word in ("x", "-1", "9" * 5000)} == {400}
    view = json.loads(ask(port, "/view?round=99")[1])
    assert view["round"] == 3
    assert json.loads(ask(port, f"/view?seen={view['tag']}")[1])["panels"] is None


def test_the_quick_reader_agrees_with_the_full_one_and_follows_no_link(ended, copy):
    path = round_path(copy, 1)
    assert read_row(path) == Row.of(ended[1].rounds[0], {})
    with h5py.File(path, "r+") as file:
        del file["result"]
        file["result"] = h5py.ExternalLink(round_path(ended[0], 1), "result")
    with pytest.raises(TraceError, match="link to an outside file"):
        read_row(path)


def test_a_round_that_is_removed_or_written_again_is_read_again(first, copy):
    (copy / ".round-0004.abcd.h5.tmp").write_bytes(b"half a round")
    run = watched.WatchedRun(copy)
    while not run.version or run.unread:
        run.update()
    round_path(copy, 3).unlink()
    write_round(round_path(copy, 2), without_payload(first, idle_result(2, first.before, "failed")))
    run.update()
    assert ([row.status for row in run.rows], run.faults) == (["done", "failed"], [])


def test_a_run_that_lives_stalls_and_then_is_killed(copy):
    round_path(copy, 3).unlink()
    code = (
        "import pathlib, sys; from airfl.control.traces.locks import sign_of_life\n"
        "with sign_of_life(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-P", "-c", code, copy], **pipes) as child:
        child.stdout.readline()
        assert status(copy) == "running: 2 of 3 rounds so far."
        for age_s, name in ((900, ".status"), (890, "round-0001.h5"), (880, "round-0002.h5")):
            os.utime(copy / name, (time.time() - age_s,) * 2)
        assert re.fullmatch(r"stalled: No round for 1\d min, .* still there\.", status(copy))
        child.kill()
    assert status(copy).startswith("failed: Its process was killed after 2 of 3 rounds.")


def test_a_long_run_stalls_by_the_pace_of_its_recent_rounds(first, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(dump_config(change_config(first.config, {"rounds": 99})))
    os.utime(config, (time.time() - 86_400,) * 2)
    for pace_s, word in ((1, "stalled"), (1000, "running")):
        for index in range(1, 13):
            round_path(tmp_path, index).touch()
            os.utime(round_path(tmp_path, index), (time.time() - 600 - pace_s * (12 - index),) * 2)
        assert status(tmp_path).startswith(word)


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (KeyboardInterrupt(), "stopped: It was interrupted"),
        (RunError("No RIS."), "failed: No RIS."),
    ],
)
def test_a_run_that_broke_off_says_why_until_it_is_resumed(small, tmp_path, error, told):
    def fail(*_):
        raise error

    with pytest.raises(type(error)):
        run(small(), tmp_path, progress=fail)
    assert status(tmp_path).startswith(told)
    states = []
    with (tmp_path / ".status").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_SH)  # As a watcher that is suspended at the worst moment.
        run(small(), tmp_path, resume=True, progress=lambda *_: states.append(life_of(tmp_path)))
    assert {life.state for life in states} == {"alive"}
    assert status(tmp_path) == "ended: 2 of 2 rounds."
    assert not (tmp_path / ".status").exists()


def test_the_command_serves_the_page_and_names_what_is_wrong(airfl_command, cli, ended):
    words = [*airfl_command, "watch", ended[0], "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as child:
        try:
            port = int(re.search(r"http://127\.0\.0\.1:(\d+)/", child.stdout.readline())[1])
            assert json.loads(ask(port)[1])["status"] == "ended"
            taken = cli("watch", ended[0], "--port", port)
        finally:
            child.send_signal(signal.SIGTERM)
    assert (taken.returncode, f"Port {port} is taken" in taken.stderr) == (2, True)
    missing = cli("watch", "nowhere")
    assert (missing.returncode, "nowhere does not exist" in missing.stderr) == (2, True)


def test_without_a_port_a_second_page_takes_a_free_one(tmp_path, monkeypatch):
    with PageServer(tmp_path, 0) as one:
        monkeypatch.setattr(serving, "USUAL_PORT", one.server_address[1])
        with PageServer(tmp_path) as another:
            assert another.url != one.url
