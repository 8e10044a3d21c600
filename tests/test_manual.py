import csv
import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import airfl
from airfl.control import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize(("name", "least"), [("own_model", 0.85), ("own_front_end", 0.6)])
def test_the_training_examples_learn(name, least):
    result = example(name)["result"]
    assert result.accuracy > least
    assert all(device.exact for device in result.rounds[-1].devices)


def test_the_scheme_example_learns_and_replays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = example("own_scheme")
    assert found["result"].accuracy > 0.65
    assert found["again"].rounds == found["result"].rounds


@pytest.mark.filterwarnings("ignore:Secure RNG", "ignore:Full backward hook")
def test_the_private_example_learns_and_accounts_for_each_step_once(capsys):
    pytest.importorskip("opacus")
    found = example("private_training")
    assert found["result"].accuracy > 0.6
    assert f"epsilon = {found['epsilon']:.2f}" in capsys.readouterr().out
    steps = [sum(n for *_, n in one.accountant.history) for one in found["engines"].values()]
    assert steps == [4 * 2000 // 100] * 3


def test_the_design_example_finds_a_feasible_1_bit_pattern():
    design = example("own_channels")["design"]
    assert design.sinr.min() >= 0.414
    assert set(design.codes) == {0, 1}


def test_the_sweep_example_shows_fast_below_the_users_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Path(example("own_design")["result"].summary).open() as file:
        rows = list(csv.DictReader(file))
    assert [row["design.method"].endswith("strongest_path") for row in rows] == [False] * 3 + [
        True
    ] * 3
    assert all(float(a["mean"]) < float(b["mean"]) for a, b in zip(rows[:3], rows[3:], strict=True))


def test_the_examples_in_docstrings_hold():
    # pytest's own collection would import the modules under the checkout's name.
    found = pkgutil.walk_packages(airfl.__path__, "airfl.")
    sources = [
        one.name
        for one in found
        if ">>>" in Path(importlib.util.find_spec(one.name).origin).read_text(encoding="utf-8")
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in sources]
    assert sum(one.attempted for one in results) > 0
    assert sum(one.failed for one in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_configuration_page_has_every_table():
    text = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert [name for name in Config.model_fields if name not in text] == []
