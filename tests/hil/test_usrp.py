"""The USRP driver on the stand-in, and the stand-in against the real module.

Of the real module, only docstrings and value types are used: anything else searches the network.
"""

import dataclasses
import enum
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from airfl.hil import SettingsError, StreamError
from airfl.hil.lab import uhd_standin
from airfl.hil.radios import usrp

CLASSES = {
    f"{space}.{name}": cls
    for space in ("types", "usrp")
    for name, cls in vars(getattr(uhd_standin, space)).items()
}
DESCRIBE = """
import json, operator, sys, uhd

def describe(cls):
    members = {name: getattr(cls, name) for name in dir(cls)}
    return {
        "docs": {name: str(member.__doc__) for name, member in members.items()},
        "writable": [name for name, member in members.items() if getattr(member, "fset", None)],
        "values": {name: int(value) for name, value in getattr(cls, "__members__", {}).items()},
    }

classes = {name: describe(operator.attrgetter(name)(uhd)) for name in sys.argv[1:]}
print(json.dumps({"folder": uhd.__path__[0], **classes}))
"""


@pytest.fixture(scope="module")
def real():
    for python in filter(lambda path: Path(path).exists(), ["/usr/bin/python3", sys.executable]):
        done = subprocess.run([python, "-c", DESCRIBE, *CLASSES], capture_output=True, text=True)
        if not done.returncode:
            return json.loads(done.stdout.splitlines()[-1])
    pytest.skip("UHD's Python module is not installed (python3-uhd)")


def overloads(doc):
    """Return the (name, type, is optional) of each parameter, for each of pybind11's signatures."""
    return [
        [(name, kind, bool(default)) for name, kind, default in found if name != "self"]
        for inside in re.findall(r"\w\((.*)\) -> ", doc)
        for found in [re.findall(r"(\w+): ([^,=]+?)( = [^,]+)?(?:, |$)", inside)]
    ]


def accepts(parameters, arguments):
    def fits(value, kind):
        plain = {"int": (int,), "float": (int, float), "str": (str,), "bool": (bool,)}
        if kind in plain:
            return isinstance(value, plain[kind])
        name = type(value).__name__.lower().replace("txasync", "async")
        return kind == "object" or name in kind.replace("_", "")

    needed = sum(not optional for _, _, optional in parameters)
    kinds = [kind for _, kind, _ in parameters]
    return needed <= len(arguments) <= len(kinds) and all(map(fits, arguments, kinds))


def methods(cls):
    return {n: f for n, f in inspect.getmembers(cls, inspect.isfunction) if not n.startswith("_")}


@pytest.mark.parametrize("name", CLASSES)
def test_the_stand_in_has_only_the_real_modules_names_parameters_and_codes(real, name):
    cls, docs = CLASSES[name], real[name]["docs"]
    if issubclass(cls, enum.Enum):
        assert {code.name: code.value for code in cls}.items() <= real[name]["values"].items()
    if dataclasses.is_dataclass(cls):
        assert {f.name for f in dataclasses.fields(cls) if f.name[0] != "_"} <= docs.keys()
    for method, function in methods(cls).items():
        own = [
            "arg" if p.kind is p.POSITIONAL_ONLY else p.name
            for p in inspect.signature(function).parameters.values()
            if p.name != "self"
        ]
        theirs = [[n.rstrip("0123456789") for n, _, _ in one] for one in overloads(docs[method])]
        assert own in theirs, method


def test_every_call_that_the_driver_makes_fits_a_real_signature(
    real, monkeypatch, make_lab, connect, locate, waveform
):
    calls, assignments = [], set()

    def from_driver():
        return Path(sys._getframe(2).f_code.co_filename).parent.name == "radios"

    def watch(name, cls, method, function):
        def watched(*arguments):
            if from_driver():
                own = arguments[method != "from_ticks" :]
                calls.append((name, method, own))
            return function(*arguments)

        monkeypatch.setattr(
            cls, method, staticmethod(watched) if method == "from_ticks" else watched
        )

    def watch_assignments(name, cls):
        def assign(self, attribute, value):
            if from_driver():
                assignments.add((name, attribute))
            object.__setattr__(self, attribute, value)

        monkeypatch.setattr(cls, "__setattr__", assign)

    for name, cls in CLASSES.items():
        for method, function in methods(cls).items():
            watch(name, cls, method, function)
        if dataclasses.is_dataclass(cls):
            watch(name, cls, "__init__", cls.__init__)
            watch_assignments(name, cls)
    ports = {"kind": "usrp", "antenna": "TX/RX", "subdevice": "A:A A:B"}
    rig = connect(*make_lab(ports, [ports]))
    rig.start(1, 0)
    rig.change_gain(np.float32(1))
    locate(rig, 0, waveform(2000))
    rig.close()

    assert len({call[:2] for call in calls}) > 45
    for name, method, arguments in calls:
        signatures = overloads(real[name]["docs"][method])
        assert any(accepts(one, arguments) for one in signatures), (name, method, arguments)
    assert len(assignments) == 8
    assert all(attribute in real[name]["writable"] for name, attribute in assignments)


def test_a_build_for_numpy_1_is_refused_under_numpy_2(real):
    code = (
        f"import sys; sys.path.append({str(Path(real['folder']).parent)!r})\n"
        "from airfl.hil.radios.usrp import load_uhd; load_uhd()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    if not done.returncode or "cannot be loaded" in done.stderr:
        pytest.skip("this UHD was not built for this Python with an older NumPy")
    assert "built for NumPy 1. Run: pip install 'numpy<2'" in done.stderr


@pytest.mark.parametrize(("cable", "message"), [("10 MHz", "does not lock"), ("PPS", "PPS")])
@pytest.mark.parametrize("radio", ["receiver", "device"])
def test_a_missing_clock_cable_is_named(make_lab, connect, monkeypatch, radio, cable, message):
    monkeypatch.setattr(usrp, "_LOCK_S", 0.3)
    scene, lab = make_lab("usrp", ["usrp"])
    loose = lab.receiver if radio == "receiver" else lab.devices[0]
    loose.cables.remove(cable)
    with pytest.raises(StreamError, match=rf"{loose.address}\).*{message}"):
        connect(scene, lab)


def test_usrps_with_their_own_clocks_need_no_cables(make_lab, connect, locate, waveform, only):
    scene, lab = make_lab("usrp", ["usrp"], only(), mode="free-running")
    for radio in (lab.receiver, *lab.devices):
        radio.cables.clear()
    rig = connect(scene, lab)
    rig.start(1, 0)
    assert abs(locate(rig, 0, waveform(2000))[0]) < 256


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain_db": -20}, "gain_db is -20, but .* 0 to 89.75"),
        ({"antenna": "RX2"}, "antenna is RX2; .* has TX/RX"),
        ({"first_channel": 2}, "needs channels up to 2, but .* has 2"),
    ],
)
def test_a_setting_that_uhd_would_silently_change_is_refused(make_lab, connect, change, message):
    scene, lab = make_lab("usrp", ["usrp"])
    with pytest.raises(SettingsError, match=message):
        connect(scene, lab, devices=[lab.radios.devices[0].model_copy(update=change)])


def test_a_late_capture_that_runs_at_once_is_noticed(make_lab, connect, monkeypatch):
    issue = uhd_standin.RXStreamer.issue_stream_cmd

    def late(self, command):
        command.time_spec = uhd_standin.TimeSpec(command.time_spec.get_real_secs() + 0.001)
        issue(self, command)

    monkeypatch.setattr(uhd_standin.RXStreamer, "issue_stream_cmd", late)
    rig = connect(*make_lab("usrp", ["usrp"]))
    rig.start(1, 0)
    with pytest.raises(StreamError, match="wrong time"):
        rig.exchange({}, rig.now(), 100)
