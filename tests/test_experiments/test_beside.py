"""A fallback in scenarios and on a wire, the review of a record, and PID settings from a log."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import experiments
import pcac
from experiments.operation.modes import State
from experiments.operation.worth import _interval
from tests.test_experiments.test_stopping import Device, Shift, quick_retries  # noqa: F401

OWN = """
class Integral:
    def __init__(self, rate, u0=0):
        self.rate, self.u = rate, [u0]

    def step(self, y, r, applied=None):
        self.u = (self.u if applied is None else applied) + self.rate * (r - y)
        return self.u
"""


def test_a_run_lists_its_transfers_and_compares_with_the_fallback_alone():
    result = experiments.run("beside", out="out")
    transfers, ours = result.summary["transfers"], result.series["in_charge"]
    assert transfers[0] == {"step": ours.argmax(), "in_charge": True, "reason": "ready"}
    assert {one["reason"] for one in transfers} == {"ready", "new_region", "nonlinear", "model"}
    assert "for model" in repr(experiments.Result.load("out"))
    pid = {"type": "pid", "u0": 0, **experiments.load_scenario("beside").auto["fallback"]}
    assert (experiments.run("beside", {"controller": pid}).y == result.series["baseline"]).all()


def test_a_fallback_may_come_from_a_file():
    Path("own.py").write_text(OWN)
    own = {"file": "own.py", "name": "Integral", "arguments": {"rate": 0.005}}
    result = experiments.run("beside", {"auto.fallback": own, "steps": 900})
    assert result.summary["share_in_charge"] > 0.3 and result.summary["attenuation_db"] > 3
    for fallback, words in (({"kq": 1}, "did you mean 'kp'"), ("plant", "only pcac operate")):
        with pytest.raises(ValueError, match=words):
            experiments.run("beside", {"auto.fallback": fallback, "baseline": "none"})


class PLC(Device):
    """An oven under a PI, which gives way while the heartbeat goes on."""

    def __init__(self):
        super().__init__()
        self.random, self.beat, self.own, self.works = np.random.default_rng(0), 0.0, 50.0, True
        self.temperature = self.heater = 45.0
        self.registers |= {"u": 50.0, "y": 45.0, "r": 45.0}

    def scan(self):
        registers, last = self.registers, self.registers["y"]
        self.heater += (20 + registers["u"] / 2 - self.heater) / 4
        self.temperature += (self.heater - self.temperature) / 12
        registers["y"] = self.temperature + 0.02 * self.random.normal() if self.works else np.nan
        if registers["beat"] != self.beat:
            self.beat, self.own = registers["beat"], registers["u"]
        elif np.isfinite(last + registers["y"]):
            self.own += last - registers["y"] + (registers["r"] - registers["y"]) / 20
            registers["u"] = self.own + registers["bias"]


def test_on_a_wire_handing_back_ends_the_writing_and_the_heartbeat(folder):
    def until(state):
        for _ in range(3000):
            plc.scan(), shift.sample()
            if shift.station.state is state:
                return shift.settle()
        pytest.fail(f"it never came to {state}")

    shift = Shift(plc := PLC(), folder, auto={"fallback": "plant"})
    assert shift.change("mode", "automatic") is None and shift.station.state is State.BESIDE
    until(State.AUTOMATIC)
    assert plc.registers["beat"] == plc.registers["bias"] == 0
    plc.works = False
    until(State.BESIDE)
    beat, plc.works = plc.registers["beat"], True
    assert beat > 0 and shift.sample().mode == "fallback" and plc.registers["beat"] == beat
    assert "sensor failed" in shift.out.status["why"] and shift.out.status["in_charge"] == "plant"
    until(State.AUTOMATIC)
    assert shift.supervisor.end("SIGINT") == "" and plc.registers["u"] > 40  # and no safe input
    holders = [
        value.partition(":")[0] for change, value in shift.out.notes if change == "in charge"
    ]
    assert holders == ["plant", "pcac", "plant", "pcac"]


def test_a_start_while_the_link_is_down_overshoots_nothing_and_spoils_no_model(folder):
    def run(samples):
        return [(shift.sample() and plc.scan()) or plc.temperature for _ in range(samples)]

    given = {"safe_input": 0, "limits": {"u_min": 0, "u_max": 100, "y_max": 60}}
    shift = Shift(plc := PLC(), folder, **given)
    shift.change("mode", "automatic"), run(400), shift.change("set_point", [55]), run(300)
    plc.cut = True
    shift.change("mode", "stopped"), shift.wire.close()
    shift.station.controller.save(folder / "controller.pcac")
    shift = Shift(plc, folder, **given)
    for _ in range(15):
        plc.registers["u"] = plc.own = 0.0
        run(1)
    plc.cut = False
    shift.settle(), run(1), shift.change("mode", "automatic")
    assert plc.temperature < 38 and max(run(200)) < 57 and plc.temperature > 54.5
    assert shift.station.controller.tuning.response[-1] == pytest.approx(0.5, rel=0.1)


def test_a_review_gives_the_figures_of_the_record_and_says_when_it_is_too_short(pcac_command):
    experiments.operate("beside", out="loop", speed=1e9, steps=600)
    assert "too little to compare" in pcac_command("review", "loop")[1]
    header, k = Path("loop/record.csv").read_text().splitlines()[0], np.arange(20_000)
    ours, noise = k >= 10_000, np.random.default_rng(0).normal(size=len(k))
    y, u = np.where(ours, 0.1, 0.3) * noise, np.where(ours, 0.2, 0.1) * (k % 2)
    modes = np.where(ours, "automatic", "fallback")
    rows = [f"{t},{a},{b},0,{mode},," for t, a, b, mode in zip(k, u, y, modes, strict=True)]
    Path("loop/record.csv").write_text("\n".join([header, *rows]))
    limits = Path("loop/limits.csv").read_text().splitlines()[0]
    Path("loop/limits.csv").write_text(f"{limits}\n0,-1,1,-inf,0.3\n15000,-1,1,-inf,0\n")
    found = experiments.review("loop")
    (error, outside, travel), theirs = (
        [sum(found.figures[who][key].values()) for key in ("error", "outside", "travel")]
        for who in ("pcac", "the fallback")
    )
    assert (error, outside, travel) == pytest.approx((0.08, 0.25, 720), rel=0.05)
    assert theirs == pytest.approx([0.24, 0.16, 360], rel=0.05)
    assert "clearly lower under pcac" in repr(found)
    assert "has no record" in pcac_command("review", ".")[2]


def test_slow_loads_seldom_make_a_clear_difference_between_equal_controllers():
    random, clear = np.random.default_rng(0), 0
    for _ in range(100):
        means = np.abs(lfilter([1], [1, -0.9], random.normal(size=(2, 300)))[:, 100:])
        clear += abs(np.diff(means.mean(axis=1))) > np.hypot(*map(_interval, means))
    assert clear <= 7


def test_identify_gives_settings_in_seconds_but_none_from_a_doubtful_model(pcac_command):
    random, model = np.random.default_rng(0), pcac.ARMAModel([-1.7, 0.72, 0], [0, 0, 0.02, 0.02])
    u = random.uniform(0, 1, 60).repeat(25)
    y, t = model.simulate(u)[:, 0] + 0.002 * random.normal(size=len(u)), 5.0 * np.arange(len(u))
    for name, output in (("good", y), ("bad", y + random.normal(size=len(u)).cumsum())):
        np.savetxt(f"{name}.csv", np.c_[t, u, output], delimiter=",", header="time (s),u,y")
    said = pcac_command("identify", "good.csv", "--inputs", "u", "--outputs", "y", "--out", "a")[1]
    found, exact = json.loads(Path("a/fit.json").read_text())["pid"], pcac.tune_pid(model)
    expected = np.r_[exact.kp, 5 * exact.ti, 5 * exact.td]
    assert [found[key] for key in ("kp", "ti", "td")] == pytest.approx(expected, rel=0.15)
    assert f"Ki {found['kp'] / found['ti']:.3g} per s" in said and "standard form" in said
    doubtful = experiments.identify("bad.csv", "u", "y")
    assert doubtful.report["pid"] is None and "no PID settings" in repr(doubtful)


def test_a_daily_load_is_forecast_and_measured_weather_is_fed_forward():
    blind, told = (
        experiments.run("daily-load", {"disturbances.1.measured": measured}).summary
        for measured in (False, True)
    )
    assert 3 < blind["attenuation_db"] < told["attenuation_db"] - 3
    assert told["transfers"][-1]["reason"] == "trimming" and "bias" in told["no_margins"]


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_comes_in_without_an_upset(seed):
    result = experiments.run("daily-load", {"seed": seed, "disturbances.1.measured": True})
    ours, alone = (np.abs(y - result.r).max() for y in (result.y, result.series["baseline"]))
    assert ours < 1.5 * alone
