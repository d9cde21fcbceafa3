"""Alarms: what raises them, that they do not chatter, and that they stay until they are seen."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from experiments.operation import alarms
from experiments.operation.alarms import Alarms, Condition
from experiments.operation.conditions import Excursions
from tests.test_experiments.test_operate import FIXTURES
from tests.test_experiments.test_stopping import Device, Shift, quick_retries  # noqa: F401

LINK = Condition("link", "It is cut.", "Mend it.")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(alarms, "time", clock)
    return clock


def play(found, clock, pattern):
    """Let the condition be there, or not, for half a second for each character."""
    for mark in pattern:
        clock.now += 0.5
        found.update([LINK] * (mark == "#"), clock.now)
    return [(one["active"], one["acknowledged"]) for one in found.shown()]


def test_an_alarm_stays_until_it_has_cleared_and_been_acknowledged(clock):
    events = []
    found = Alarms(lambda time, event, alarm: events.append(event), [], 0.1)
    assert play(found, clock, "#.##.#.") == []
    assert play(found, clock, "###" + "..#.#..." * 9) == [(True, False)]
    assert play(found, clock, "." * 9) == [(False, False)]
    assert play(found, clock, "###") == [(True, False)] and found.shown()[0]["time"] == 5
    found.acknowledge(["link", "gone"], 0)
    assert play(found, clock, "#...#") == [(True, True)] and play(found, clock, "." * 9) == []
    assert events == ["raised", "cleared", "returned", "acknowledged", "cleared"]
    with pytest.raises(ValueError, match="acknowledge is 'link'; give a list"):
        found.acknowledge("link", 0)


def test_a_folder_s_alarms_come_back_past_damaged_rows(clock):
    with open(FIXTURES / "operation-2" / "alarms.csv", encoding="utf-8", newline="") as file:
        rows = [*csv.reader(file), ["nan", "", "raised", "x", "", ""], ["12"]]
    shown = Alarms(print, rows, 1).shown()
    assert [(one["key"], one["active"], one["acknowledged"]) for one in shown] == [
        ("disk", False, False),
        ("high:y1", True, True),
    ]


def test_an_output_that_rides_its_limit_is_not_past_it():
    excursions, rng = Excursions(1), np.random.default_rng(0)
    excursions.judge(np.array([-np.inf]), np.array([60.0]))
    course = np.r_[np.linspace(20, 60, 200), np.full(3000, 60), np.linspace(60, 63, 200), [59] * 9]
    changes = np.flatnonzero([excursions.note(y + rng.normal(0, 0.1, 1)) for y in course])
    assert 3200 < changes[0] < 3260 and changes[-1] == 3400 and len(changes) <= 4


def test_each_fault_names_its_signal_and_says_what_to_do(folder, monkeypatch):
    monkeypatch.setattr(alarms, "ON_DELAY", 0)
    shift = Shift(device := Device(), folder, sensors={"valid_max": 200})

    def newest():
        assert shift.out.alarms[0]["advice"]
        return shift.out.alarms[0]["key"], shift.out.alarms[0]["text"]

    shift.change("limits", {"y_min": [43]})
    assert newest() == ("low:y1", "oven is below its limit of 43.")
    shift.change("input", [100]), shift.sample()
    for _ in range(4):
        device.registers["u"] = 10.0
        shift.sample()
    assert newest() == ("overridden:u1", "heater is overridden (the device has 10).")
    device.registers["y"] = 850.0
    for _ in range(40):
        shift.sample()
    assert newest() == ("sensor:y1", "oven gives wild readings (850), and is being ignored.")
    shift.out.trouble = "record.csv cannot be written (no space)"
    assert shift.sample() and newest()[0] == "disk"
    device.cut = True
    assert shift.sample() and newest()[0] == "link"
    shift.change("mode", "stopped")
    assert newest()[0] == "owed"
    shift.wire.close()


def test_a_stop_that_nobody_asked_for_is_an_alarm(folder):
    shift = Shift(device := Device(), folder, patience=1e-6)
    shift.change("input", [50]), shift.sample()
    device.cut = True
    shift.sample(), shift.sample()
    assert "so the loop stopped" in {one["key"]: one["text"] for one in shift.out.alarms}["trip"]
    shift.wire.close()


def test_a_signal_out_of_service_raises_none(folder):
    shift = Shift(Device(), folder)
    assert "a key of service" in shift.change("service", {"sensors": [False]})
    assert shift.change("service", {"outputs": {"0": False}}) is None
    shift.change("limits", {"y_min": [43]}), shift.sample()
    assert shift.out.alarms == [] and shift.out.status["service"] == {"u": [True], "y": [False]}
