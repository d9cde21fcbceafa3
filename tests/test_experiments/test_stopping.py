"""A stop always arrives. The station runs in this process, against a device that does as told."""

import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import pcac
import plants
from experiments.operation import resuming
from experiments.operation.changes import Desk, Question, Refusal
from experiments.operation.conditions import pending_writes
from experiments.operation.kept import Kept, read_kept
from experiments.operation.modes import _TABLE, MODES, State
from experiments.operation.supervision import Supervisor
from experiments.scenario.loading import load_scenario
from plants.wire import base, talker
from plants.wire.link import Trouble
from tests.devices import eventually

SAFE = 3.0
LABELS = {"input_labels": ["heater"], "output_labels": ["oven"], "period": 60.0}


class Device:
    """Registers behind a cable. It is its own link."""

    replies = echoes = True

    def __init__(self):
        self.registers, self.cut, self.reads = {"u": 20.0, "bias": 0.0, "beat": 0.0}, False, 0
        self.refused = set()

    def open(self):
        if self.cut:
            raise Trouble("it does not answer")

    def write(self, values):
        self.open()
        self.registers |= {s.at: value for s, value in values if s.at not in self.refused}
        return ["it is locked" * (signal.at in self.refused) for signal, _ in values]

    def read(self, signals):
        self.open()
        self.reads += 1
        return [self.registers.get(signal.at, 30 + self.reads % 7 / 100) for signal in signals]

    def kind(self, signal):
        return None

    def close(self):
        pass


class Wire(plants.WiredPlant):
    def __init__(self, device, patience=600):
        inputs = [{"at": "u", "bias": "bias"}]
        outputs = [{"at": "y", "set_point": "r"} if "r" in device.registers else "y"]
        super().__init__(60.0, inputs, outputs, heartbeat="beat", give_up_after=patience)
        self._attach(device)

    def connect(self, timeout=0.001):
        return super().connect(timeout)


class Desks:
    """Stands in for the page and the scribe. Only what is stored `at_once` outlives a kill."""

    last_time, trouble, margins, is_up = 0.0, "", None, True

    def __init__(self, folder):
        self.folder, self.notes, self.status = folder, [], None

    def keep(self, controller, kept, at_once=False):
        if at_once:
            kept.save(self.folder)

    def note(self, time, change, to, signal="", was=""):
        self.notes.append((change, to))

    def when_written(self, then):
        then()

    def note_limits(self, time, limits):
        pass

    def note_alarm(self, time, event, alarm):
        pass

    def earlier_alarms(self):
        return []

    def add(self, time, sample):
        self.sample = sample

    def post(self, news):
        self.status, self.alarms = news["status"], news["alarms"]

    def answer(self, request, verdict):
        self.verdict = verdict


class Shift:
    """One run of the command, a sample at a time."""

    def __init__(self, device, folder, patience=600, **changes):
        table = {"type": "modbus", "address": "127.0.0.1:1", "dt": 60, "inputs": [], "outputs": []}
        given = {"steps": 1, "plant": table, "auto": {"max_bytes": 10**7}, "safe_input": SAFE}
        given |= {"limits": {"u_min": 10, "u_max": 100}, "references": [{"value": 45}]} | changes
        scenario, self.wire, self.out = load_scenario(given), Wire(device, patience), Desks(folder)
        self.station, lineage = resuming.open_station(scenario, self.wire, folder)
        self.desk = Desk(self.station, LABELS, pcac.Limits(**scenario.limits))
        self.supervisor = Supervisor(self.station, self.desk, self.out, self.out, LABELS, lineage)
        self.supervisor._save(True)
        self.sample()

    def sample(self):
        self.supervisor._take_sample(1)
        self.supervisor._tell()
        return self.out.sample

    def change(self, name, to):
        self.supervisor._serve({"change": name, "to": to})
        return self.out.verdict.get("error")

    def settle(self):
        eventually(lambda: not self.wire.pending)
        self.station.note_arrivals()
        self.supervisor._store_news()


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    for module in (base, talker):
        monkeypatch.setattr(module, "RETRY", 0.002 if module is talker else 0.05)


class Operator(RuleBasedStateMachine):
    """Presses anything, while the cable is pulled and the program is killed."""

    def __init__(self):
        super().__init__()
        self.folder = Path(f"loop-{time.monotonic_ns()}")
        self.folder.mkdir()
        self.device, self.expects_safe = Device(), False
        self.shift = Shift(self.device, self.folder)

    def teardown(self):
        self.shift.wire.close()

    @rule(mode=st.sampled_from(MODES))
    def press(self, mode):
        before = self.shift.station.state
        if self.shift.change("mode", mode):
            assert self.shift.station.state is before
        self.expects_safe |= mode == "stopped"

    @rule(value=st.sampled_from([None, 50.0]))
    def enter(self, value):
        self.shift.change("input", value)

    @rule()
    def sample(self):
        station, beat = self.shift.station, self.device.registers["beat"]
        state, pending = station.state, station.pending
        self.shift.sample()
        beats = self.device.registers["beat"] != beat
        assert pending or beats == (
            (state.drives or state is State.STOPPED) and not self.device.cut
        )
        self.expects_safe &= not (beats and state.drives)

    @rule()
    def pull_or_plug_the_cable(self):
        self.device.cut = not self.device.cut

    @precondition(lambda self: not self.device.cut or self.shift.station.pending)
    @rule()
    def kill_and_start_again(self):
        was = self.shift.station.state
        self.shift.wire.close()
        self.shift = Shift(self.device, self.folder)
        assert not self.shift.station.state.drives
        assert was is not State.STOPPED or self.shift.station.state is was

    @invariant()
    def what_is_owed_arrives_and_the_page_says_no_more_than_that(self):
        station, registers = self.shift.station, self.device.registers
        if self.expects_safe and not self.shift.out.status["owed"]:
            assert registers["u"] == SAFE
        if not self.device.cut:
            self.shift.settle()
            if self.expects_safe and not station.state.drives:
                assert registers["u"] == SAFE and not self.shift.out.status["owed"]
            assert registers["bias"] == 0 or station.state is State.TESTING


TestOperator = Operator.TestCase
TestOperator.settings = settings(max_examples=30, stateful_step_count=25)


def test_the_manual_has_the_table_of_states():
    text = (Path(__file__).parents[2] / "docs" / "operating.md").read_text("utf-8")
    for following in _TABLE.values():
        cells = ["refused" if state is None else state.name.lower() for state in following]
        assert f"| {' | '.join(cells)} |" in text


def test_a_stop_is_written_between_samples_and_a_refusal_is_no_lost_link(folder):
    shift = Shift(device := Device(), folder)
    shift.change("input", [80]), shift.sample(), device.refused.add("u")
    assert "refused" in shift.sample().warnings and shift.out.sample.u == 80
    shift.change("mode", "stopped")
    eventually(lambda: "it is locked" in pending_writes(shift.station)[0].text)
    assert read_kept(folder)[1].owed and shift.out.status["owed"]
    assert "not_yet_written" in shift.sample().warnings
    device.refused.clear(), shift.settle()
    assert device.registers["u"] == SAFE and not shift.out.status["owed"]
    assert shift.out.notes[-2:] == [("safe input", "not yet written"), ("safe input", SAFE)]


def test_a_device_that_leaves_its_safe_input_raises_an_alarm(folder):
    shift = Shift(device := Device(), folder)
    shift.change("mode", "stopped"), shift.settle()
    device.registers["u"], write = 60.0, device.write
    device.write = lambda values: [""] * len(values)  # a local switch
    assert ["off_safe_input" in shift.sample().warnings for _ in range(4)][::3] == [False, True]
    assert "heater has left its safe input" in shift.out.status["warnings"][0]
    device.write = write
    assert "off_safe_input" not in shift.sample().warnings


def test_hold_leaves_the_inputs_where_they_are(folder):
    shift = Shift(device := Device(), folder, safe_input="hold")
    shift.change("input", [80]), shift.sample(), shift.change("mode", "stopped"), shift.sample()
    assert shift.supervisor.end("SIGINT") == "" and device.registers["u"] == 80


def test_an_end_during_a_cut_says_so_and_the_next_start_pays(folder, monkeypatch, capsys):
    monkeypatch.setattr("experiments.operation.supervision._LAST_TRIES", 0.05)
    shift = Shift(device := Device(), folder)
    shift.change("input", [80]), shift.sample()
    device.cut = True
    assert "may still be on" in shift.supervisor.end("SIGINT")
    shift.wire.close()
    shift = Shift(device, folder)
    assert "still pending" in capsys.readouterr().err and shift.out.status["owed"]
    device.cut = False
    shift.settle()
    assert device.registers["u"] == SAFE


def test_a_test_writes_only_the_bias_and_a_lost_link_ends_it(folder):
    shift = Shift(device := Device(), folder, patience=0.01)
    shift.change("mode", "test"), shift.settle()
    biases = {shift.sample() and device.registers["bias"] for _ in range(12)}
    assert min(biases) < 0 < max(biases) and device.registers["u"] == 20
    device.cut = True
    eventually(lambda: shift.sample() and shift.station.state is State.WATCHING)
    assert "test signal may still be on" in shift.out.status["warnings"][0]
    device.cut = False
    shift.settle()
    assert device.registers["bias"] == device.registers["beat"] == 0


def test_an_override_is_read_back_and_reported(folder):
    shift = Shift(device := Device(), folder)
    shift.change("input", [100]), shift.sample()
    for _ in range(4):
        device.registers["u"] = 10.0  # the PLC's scan, after each of our writes
        sample = shift.sample()
    assert sample.u == 10 and "overridden" in sample.warnings
    assert "heater is overridden" in shift.out.status["warnings"][0]
    assert "overridden" not in shift.sample().warnings


@pytest.mark.parametrize(
    ("name", "to", "outcome", "words"),
    [
        ("set_point", {"0": 1e29}, Refusal, "oven cannot reach"),
        ("set_point", {"0": 70}, Question, "outside the limits of oven"),
        ("set_point", {"1": 70}, ValueError, "a key of set_point"),
        ("set_point", {"0": [1, 2]}, ValueError, "give one number"),
        ("limits", {"u_max": {"0": 999999999}}, Refusal, "highest value of heater cannot be"),
        ("limits", {"u_max": {"0": 120}}, Question, "scenario has 100"),
        ("limits", {"y_max": {"0": None}}, Question, "would be removed"),
        ("limits", {"du_max": {"0": -1}}, Refusal, "stay where it is"),
        ("limits", {"y_min": {"0": 50}}, Question, "excludes the set point"),
        ("limits", {"y_max": {"0": 1e300}}, Refusal, "oven cannot reach"),
        ("input", {"0": 5}, Refusal, "heater cannot be 5"),
        ("mode", "automatic", Question, "not ready"),
    ],
)
def test_what_is_doubtful_is_asked_and_what_is_impossible_is_refused(
    folder, name, to, outcome, words
):
    shift = Shift(Device(), folder, limits={"u_min": 10, "u_max": 100, "y_max": 62})
    before = shift.out.status
    with pytest.raises(outcome, match=words):
        shift.desk.change(name, to, ask=True)
    shift.supervisor._tell()
    assert shift.out.status == before
    assert (shift.change(name, to) is None) == (outcome is Question)


def test_inputs_that_cannot_be_read_must_be_entered_before_automatic(folder):
    device = Device()
    device.registers["u"] = "nothing has come"
    shift = Shift(device, folder)
    assert "enter their present values" in shift.change("mode", "automatic")
    shift.change("input", [20]), shift.sample()
    assert shift.change("mode", "automatic") is None and shift.sample().u == pytest.approx(20)


def test_editing_one_limit_in_the_scenario_keeps_those_set_on_the_page(folder):
    shift = Shift(Device(), folder)
    shift.change("limits", {"u_min": 15, "y_max": 62}), shift.change("mode", "stopped")
    shift.station.controller.save(folder / "controller.pcac")
    limits = Shift(Device(), folder, limits={"u_min": 10, "u_max": 90}).out.status["limits"]
    assert (limits["u_min"], limits["u_max"], limits["y_max"]) == ([15], [90], [62])


@pytest.mark.parametrize(
    "change", [{"owed": True}, {"mode": "on"}, {"biased": 1}, {"safe": np.nan}]
)
def test_a_damaged_operation_is_refused(folder, change):
    given = {"set_point": np.ones(1), "mode": "manual", "acting": np.ones(1), "plant": ""}
    Kept(**given | change, limits="").save(folder)
    with pytest.raises(ValueError, match="damaged"):
        read_kept(folder)
