"""What an operation makes of its sensors, and what it predicts."""

import csv
from pathlib import Path

import numpy as np
import pytest

import experiments
import pcac
from experiments.operation import view
from experiments.operation.changes import Desk, Question
from experiments.operation.conditions import Excursions
from experiments.operation.hand_over import HandOver
from experiments.operation.modes import State
from experiments.operation.station import Station


class Oven:
    """Its sensor has steps of 0.1 K."""

    n_inputs = n_outputs = 1
    dt, frozen = 5.0, False

    def __init__(self):
        self.temperature, self.line, self.reading = 36.0, [20.0] * 2, 36.0

    def step(self, u):
        self.line.append(u[0])
        self.reading = self.reading if self.frozen else round(self.temperature, 1)
        self.temperature += (20 + 0.8 * self.line.pop(0) - self.temperature) / 16
        return [self.reading]


def running(seed=0):
    station = Station(Oven(), pcac.PCAC.auto(1, 0, 100, u0=20, seed=seed), np.array([45.0]), 0)
    station.go("automatic")
    for _ in range(500):
        station.sample(1)
    return station


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("after", [0, 5])
def test_a_coarse_sensor_that_freezes_stops_the_loop(after, seed):
    station, hottest = running(seed), 0.0
    station.set_points.change(np.array([55.0]))
    for k in range(300):
        station.plant.frozen = k >= after
        sample, hottest = station.sample(1), max(hottest, station.plant.temperature)
    assert station.state is State.STOPPED and "frozen_sensor" in sample.warnings and hottest < 62
    with pytest.raises(ValueError, match="no sensor works"):
        station.go("automatic")
    station.plant.frozen = False
    for _ in range(8):
        station.sample(1)
    station.go("automatic")


def test_a_coarse_sensor_at_rest_is_not_frozen():
    station = running()
    for r in (45.0, 55.03, 40.0):
        station.set_points.change(np.array([r]))
        assert not any(station.sample(1).warnings for _ in range(800))


def test_in_manual_the_prediction_is_for_the_held_input():
    station = running()
    station.go("manual")
    station.held = np.array([60.0])
    plan = view.status(station, station.sample(1), [])["plan"]
    assert plan["y"][-1][0] == pytest.approx(20 + 0.8 * 60, abs=1.5) and plan["u"][-1] == [60]


def test_a_wild_reading_is_marked_and_spoils_no_fit():
    Path("rig.py").write_text(
        "from tests.test_experiments.test_readings import Oven\n"
        "class Rig(Oven):\n"
        "    simulated, k = True, 0\n"
        "    def step(self, u):\n"
        "        self.k += 1\n"
        "        return [super().step(u)[0] + 900 * (self.k == 150)]\n"
    )
    given = {"plant": {"type": "python", "file": str(Path("rig.py").resolve()), "name": "Rig"}}
    given |= {"auto": {}, "limits": {"u_min": 0, "u_max": 100}, "controller": {"u0": 20}}
    experiments.operate(given | {"references": [{"value": 50}]}, out="loop", speed=1e9, steps=300)
    with open("loop/record.csv", newline="") as file:
        (row,) = [row for row in csv.DictReader(file) if not row["y1"]]
    assert row["warnings"].startswith("wild_y1=9")
    found = experiments.identify("loop/record.csv", "u1", "y1")
    assert found.model.dc_gain() == pytest.approx(0.8, rel=0.05)


def test_a_constant_error_code_is_never_believed_nor_taken_for_a_frozen_sensor():
    station, step = running(), Oven.step
    station.plant.step = lambda u: step(station.plant, u) and [-999.0]
    samples = [station.sample(1) for _ in range(4)]
    del station.plant.step
    assert all(np.isnan(one.y) and one.wild == ((0, -999),) for one in samples)
    assert station.sample(1).y == pytest.approx(45, abs=0.3) and station.state is State.AUTOMATIC


def test_an_error_code_does_not_blind_the_limit_alarm():
    excursions = Excursions(1)
    excursions.judge(np.array([-np.inf]), np.array([60.0]))
    for y in [*np.linspace(40, 55, 50), *[-999] * 4, *np.linspace(55, 61, 50)]:
        excursions.note(np.array([y]))
    assert excursions.side == 1


def test_every_ramp_ends_without_a_jump():
    limits, ramp, acting = pcac.Limits(0, 100), HandOver(1), [np.zeros(1)]
    for _ in range(30):
        acting.append(ramp.input(np.array([100.0]), acting[-1], limits))
    assert acting[-1] == 100 and np.diff(np.ravel(acting), 2).max() <= 1 + 1e-9


def test_a_move_that_has_not_arrived_does_not_lengthen_the_next():
    limits, ramp, moves = pcac.Limits(0, 100), HandOver(1), []
    for _ in range(20):
        moves.append(ramp.input(np.array([100.0]), np.zeros(1), limits)[0])
        if len(moves) > 2:
            ramp.repeat()
    assert max(moves) == pytest.approx(2)


def test_an_input_out_of_service_stays_and_comes_back_with_a_ramp():
    station = running()
    labels = {"input_labels": ["heater"], "output_labels": ["oven"]}
    desk, before = Desk(station, labels, pcac.Limits(0, 100)), station.acting
    desk.change("service", {"inputs": [0]}), desk.change("set_point", [70])
    with pytest.raises(ValueError, match="put it back in service first"):
        desk.change("limits", {"u_max": 10})
    assert all(station.sample(1).u == before for _ in range(20))
    desk.change("service", {"inputs": [1]})
    assert 0 < [station.sample(1).u for _ in range(3)][-1] - before <= 3 + 1e-9
    with pytest.raises(Question, match=r"only be held from about (19|20)\S* to (99|10)"):
        desk.change("set_point", [200], ask=True)
