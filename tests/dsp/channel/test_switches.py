"""Timed sounding on synthetic IQ, in which the row that the panel shows is known at each sample."""

import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.signal import lfilter

from airfl.dsp.channel.estimation import estimate_channels
from airfl.dsp.channel.sounding import observe, pilot_burst, plan_sounding
from airfl.dsp.channel.switches import find_switches
from airfl.dsp.channel.timetable import plan_timetable
from airfl.dsp.sync.detection import FrameError
from airfl.dsp.waveform.frame import Frame

SPI_S, SERIAL_S = 0.00043, 1 / 160
KNOT = 16  # Samples for which the channel is held.


@dataclass(frozen=True)
class Room:
    """The direct path is given against the whole panel's scatter, and the SNR is of them both."""

    devices: int = 3
    rx: int = 2
    tx: int = 1
    elements: int = 31
    direct_db: float = 0
    snr_db: float = 20
    doppler_hz: float = 0
    oscillator_deg: float = 1.3
    offset_hz: float = 0
    taps: int = 1
    rate_hz: float = 1e6
    shortest_s: float = SPI_S
    settle_s: float = 0
    jitter_s: float = 4e-5
    uncertainty_s: float = 0.02


class Sounding:
    """One draw of a room. `times` and `rows` are what the panel really does; change them freely."""

    def __init__(self, room, rng, gaussian):
        self.room, self.rng, self.gaussian = room, rng, gaussian
        self.plan = plan_sounding(np.ones(room.elements, bool), None, True, 0)
        self.frame = Frame.of_pilots(room.devices * room.tx, 2)
        timing = room.shortest_s + room.settle_s, room.uncertainty_s, room.settle_s
        self.table = table = plan_timetable(self.plan.patterns, self.frame, room.rate_hz, *timing)
        self.rows = np.arange(len(table.codebook))
        self.reported = self.rows * table.dwell_s
        self.times = table.lead_s + room.uncertainty_s * rng.uniform(-1, 1)
        self.times += self.reported * rng.uniform(0.992, 1.008)
        self.times += room.jitter_s * rng.normal(size=len(self.rows))
        # The last two are a pattern that was not planned, and the one that was there before.
        self.book = np.r_[table.codebook, rng.choice([-1, 1], (2, room.elements))]
        shape = room.devices, room.tx, room.taps
        G, H_r = gaussian(room.elements, room.rx), gaussian(*shape, room.elements, 1)
        self.cascade = G * H_r / room.elements**0.5
        self.direct = gaussian(*shape, 4, room.rx) / 2 * 10 ** (room.direct_db / 20)
        self.scale = ((1 + 10 ** (room.direct_db / 10)) * room.devices * room.taps) ** -0.5

    def shown(self, seconds):
        return np.r_[-1, self.rows][self.times.searchsorted(seconds)]

    def noisy(self, iq):
        iq = np.pad(iq * self.scale, [(0, 0)] * (iq.ndim - 1) + [(32, 32)])
        return (iq + self.gaussian(*iq.shape) * 10 ** (-self.room.snr_db / 20)).astype(np.complex64)

    def capture(self):
        room, rng = self.room, self.rng
        t = np.arange(0, self.table.samples, KNOT) / room.rate_hz
        glide = [self.shown(t - share * room.settle_s) for share in (0, 0.3, 0.6, 1)]
        iq, keep = 0, np.exp(-KNOT / room.rate_hz / 1e-3)
        for k in range(room.devices):
            wander = lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.normal(size=len(t)))
            phase = np.radians(room.oscillator_deg) * wander + 2 * np.pi * room.offset_hz * k * t
            burst = self.table.burst(pilot_burst(self.frame, k, room.tx))
            for antenna, tap in np.ndindex(room.tx, room.taps):
                doppler_hz = room.doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, 4))
                h = np.exp(2j * np.pi * np.outer(t, doppler_hz)) @ self.direct[k, antenna, tap]
                h += (self.book @ self.cascade[k, antenna, tap])[glide].mean(axis=0)
                h = (h.T * np.exp(1j * phase)).astype(np.complex64)
                iq += h.repeat(KNOT, axis=1) * np.roll(burst[antenna], 2 * tap)
        return self.noisy(iq)

    def find(self, iq=None):
        iq = self.capture() if iq is None else iq
        return find_switches(iq, self.table, self.reported, range(self.room.devices), self.room.tx)

    def assert_right(self, cuts):
        wanted = np.arange(len(self.table.codebook))[self.table.configurations]
        starts_s = (cuts.times - 32) / self.room.rate_hz
        for offset_s in (-self.room.settle_s / 2, (self.frame.samples - 8) / self.room.rate_hz):
            np.testing.assert_array_equal(self.shown(starts_s + offset_s), wanted)


@pytest.fixture
def draw(rng, gaussian):
    return lambda **changes: Sounding(replace(Room(), **changes), rng, gaussian)


HARD = {"direct_db": 30, "snr_db": 45, "doppler_hz": 2}
SERIAL = {"shortest_s": SERIAL_S, "jitter_s": 4e-4, "elements": 11}


@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": 0},
        HARD,
        HARD | {"rx": 1},
        HARD | SERIAL | {"offset_hz": 20},
        {"devices": 1, "rx": 1},
        {"tx": 2, "rx": 6, "elements": 7},
        {"taps": 4, "snr_db": 5},
        {"settle_s": 0.001, "snr_db": 40},
        {"jitter_s": 8e-5, "snr_db": 40},
        {"rate_hz": 2e7, "uncertainty_s": 0.001, "elements": 3, "jitter_s": 2e-5},
    ],
    ids=str,
)
def test_each_cut_lies_wholly_under_its_own_configuration(draw, changes):
    for _ in range(2):
        sounding = draw(**changes)
        sounding.assert_right(sounding.find())


def test_a_stall_that_the_controller_reports_is_followed(draw):
    sounding = draw(uncertainty_s=0.02)
    sounding.times += 0.01 - sounding.times[0]
    for times in (sounding.times, sounding.reported):
        times[25:] += 3.4 * sounding.table.dwell_s
    sounding.assert_right(sounding.find())


@pytest.mark.parametrize("snr_db", [0, 30])
def test_it_is_within_1_db_of_stepped_sounding_in_a_still_room(draw, snr_db):
    errors, noises = np.zeros(2), np.zeros(2)
    for _ in range(4):
        s = draw(snr_db=snr_db, oscillator_deg=0, elements=63, uncertainty_s=0.005)
        true = s.direct.sum(axis=3)[:, 0, 0] + (s.plan.patterns @ s.cascade[:, 0, 0]).swapaxes(0, 1)
        bursts = np.concatenate([pilot_burst(s.frame, k, 1) for k in range(3)])
        for kind, iq in enumerate([s.find().iq, s.noisy(true.swapaxes(1, 2) @ bursts)]):
            observed = observe(iq, s.frame, range(3), 1)
            e = estimate_channels(observed, s.plan.patterns, s.plan.groups)
            fitted = e.H_d + np.einsum("mr,lm,kmt->lkrt", e.G.conj(), s.plan.patterns, e.H_r)
            errors[kind] += np.mean(np.abs(fitted[..., 0] - s.scale * true) ** 2)
            noises[kind] += observed.noise
    assert abs(10 * np.log10(errors[0] / errors[1])) < 1
    assert noises[0] == pytest.approx(noises[1], rel=0.05)


def miss(s):
    s.times, s.rows = np.delete(s.times, 25), np.delete(s.rows, 25)


def add(s, share=0.5):
    s.times = np.insert(s.times, 26, s.times[25] + share * s.table.dwell_s)
    s.rows = np.insert(s.rows, 26, -2)


def skip(s):
    s.times, s.rows = s.times[:-1], np.delete(s.rows, 25)


def insert(s):
    s.times, s.rows = np.r_[s.times, s.times[-1] + s.table.dwell_s], np.insert(s.rows, 25, -2)


def freeze(s):
    s.rows[:] = -1


def start_late(s):
    s.times += 0.045


def hurry(s):
    for times in (s.times, s.reported):
        times[26] -= 0.6 * s.table.dwell_s


@pytest.mark.parametrize("changes", [{"snr_db": 10}, HARD], ids=["plain", "hard"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (miss, "no switch to row 25"),
        (add, "unplanned switch in row 25"),
        (skip, "markers"),
        (insert, "markers"),
        (freeze, "did not move"),
        (start_late, "markers|cut off"),
        (hurry, "no steady frame in row 25"),
    ],
)
def test_a_panel_that_strays_from_the_timetable_is_noticed(draw, changes, fault, words):
    sounding = draw(**changes)
    fault(sounding)
    with pytest.raises(FrameError, match=words):
        sounding.find()


def test_two_switches_in_one_gap_between_rows_are_noticed(draw):
    sounding = draw()
    section_s = sounding.frame.samples / 2e6
    sounding.times = section_s * (100 + 6 * sounding.rows)
    sounding.times[25] -= 0.5 * section_s
    add(sounding, 1 / 6)
    with pytest.raises(FrameError, match="unplanned"):
        sounding.find()


def test_it_says_when_it_could_not_have_seen_one_wrong_row(draw):
    assert draw().find().each_seen
    assert not draw(devices=1, rx=1).find().each_seen
    assert not draw(snr_db=-5).find().each_seen


def test_a_capture_that_is_empty_short_or_damaged_is_refused(draw, gaussian):
    sounding = draw(elements=7)
    iq = sounding.capture()
    with pytest.raises(FrameError, match="no frame"):
        sounding.find(gaussian(*iq.shape))
    with pytest.raises(FrameError, match="samples for a burst"):
        sounding.find(iq[:, :-100])
    lost = round(sounding.times[15] * 1e6)
    with pytest.raises(FrameError):
        sounding.find(np.c_[iq[:, :lost], iq[:, lost + 37 :]])
    sounding.reported = sounding.reported[1:]
    with pytest.raises(ValueError, match="one for each row"):
        sounding.find(iq)


def test_finding_takes_less_memory_than_the_capture_at_a_high_sample_rate(draw):
    sounding = draw(rate_hz=2e7, elements=3, uncertainty_s=0.03, devices=1, jitter_s=1e-5)
    iq = sounding.capture()
    tracemalloc.start()
    sounding.find(iq)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < iq.nbytes


@pytest.mark.parametrize(("shortest_s", "limit_s"), [(SPI_S, 0.5), (SERIAL_S, 2.5)])
@pytest.mark.parametrize("reference_every", [0, 4])
def test_256_elements_fit_their_time_with_an_exchange(shortest_s, limit_s, reference_every):
    plan = plan_sounding(np.ones(256, bool), None, True, reference_every)
    table = plan_timetable(plan.patterns, Frame.of_pilots(3, 2), 1e6, shortest_s, 0.04)
    np.testing.assert_array_equal(table.codebook[table.configurations], plan.patterns)
    assert table.dwell_s >= shortest_s
    assert table.samples / 1e6 + 0.048 < limit_s


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"patterns": np.ones(4)}, "shape"),
        ({"frame": Frame.of_data(3, 100)}, "pilots alone"),
        ({"sample_rate_hz": 0}, "sample rate"),
        ({"uncertainty_s": np.nan}, "uncertainty"),
    ],
)
def test_a_bad_plan_is_named(change, words):
    good = {"patterns": np.ones((2, 4)), "frame": Frame.of_pilots(3, 2), "sample_rate_hz": 1e6}
    with pytest.raises(ValueError, match=words):
        plan_timetable(**good | {"shortest_dwell_s": SPI_S, "uncertainty_s": 0.01} | change)
