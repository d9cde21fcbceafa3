"""The page, in Chromium, against a PLC that has a PI and a set point of its own."""

import math
import re
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import tomli_w
from playwright.sync_api import expect

from tests.devices import eventually
from tests.plc import KINDS, PLC, WATCHDOG
from tests.test_experiments.test_operate import Operation, rows
from tests.test_experiments.test_page import apply, page, pytestmark  # noqa: F401

# ruff: noqa: F811


@contextmanager
def oven(kind="modbus", **tables):
    with PLC() as plc:
        device = KINDS[kind]()
        device.plc = plc
        with device:
            plant = device.table() | {"dt": 0.1, "give_up_after": 8} | tables.pop("plant", {})
            plant |= {"input_labels": ["power"], "output_labels": ["oven"]}
            given = {"plant": plant, "auto": {}, "safe_input": 0, "references": [{"value": 40}]}
            given["limits"] = {"u_min": 0, "u_max": 100, "y_max": 60}
            Path("oven.toml").write_text(tomli_w.dumps(given | tables))
            yield plc, device


def set_point(page):
    return page.locator("#y1 [name=set_point]")


def automatic(page, loop, plc):
    """Have it learn the oven by itself, and hold 55."""
    page.goto(loop.url)
    page.click("#automatic"), page.click("#yes")
    eventually(lambda: loop.status()["ready"], 120)
    apply(page, "y1", "set_point", "55")
    eventually(lambda: all(abs(y - 55) < 0.3 for y in plc.past[-100:]), 60)


@pytest.mark.parametrize("kind", KINDS)
def test_there_is_one_set_point_and_a_stop_stops(page, kind):
    with oven(kind, auto={"fallback": "plant"}) as (plc, _), Operation("oven.toml") as loop:
        page.goto(loop.url)
        expect(set_point(page)).to_have_value("45")
        page.click("#automatic")
        apply(page, "y1", "set_point", "55")
        eventually(lambda: plc.tags["set_point"] == 55 and plc.temperature > 50)
        set_point(page).focus()
        plc.tags["set_point"] = 52.0
        expect(set_point(page)).to_have_value("52")

        page.click("#stopped")
        expect(page.locator("#mode")).to_contain_text("has been written")
        time.sleep(2 * WATCHDOG)
        assert plc.remote and plc.power == plc.tags["bias"] == 0
        page.click("#manual")
        eventually(lambda: not plc.remote and plc.power > 0)
        assert plc.tags["set_point"] == 52
        moves = [(r["signal"], r["from"], r["to"]) for r in rows("changes") if "_" in r["change"]]
        assert moves[-2:] == [("oven", "45.0", "55.0"), ("oven, at the plant", "55.0", "52.0")]


def test_it_takes_over_after_changes_on_both_sides_and_hands_back_for_a_sensor(page):
    with oven(auto={"fallback": "plant"}) as (plc, _), Operation("oven.toml") as loop:
        page.goto(loop.url)
        page.click("#automatic")
        for k in range(30):
            r = 48.0 + 4 * (k % 2)
            if k % 3:
                plc.tags["set_point"] = r
            else:
                loop.change("set_point", [r])
            time.sleep(2)
            if k > 3 and loop.status()["ready"]:
                break
        eventually(lambda: loop.status()["in_charge"] == "pcac" and plc.remote, 90)
        assert loop.status()["set_point"] == [plc.tags["set_point"]] == [r]
        plc.code = math.nan
        expect(page.locator("#phase")).to_contain_text("because a sensor failed")
        expect(page.locator("#alarms")).to_contain_text("oven gives no readings")
        assert "link" not in page.inner_text("#alarms")
        eventually(lambda: not plc.remote)


def test_a_gap_an_error_code_and_doubtful_entries(page):
    with oven() as (plc, device), Operation("oven.toml") as loop:
        automatic(page, loop, plc)
        device.__exit__()
        plc.is_on = False
        expect(page.locator("#alarms")).to_contain_text("Not everything is getting through")
        eventually(lambda: plc.temperature < 38)
        plc.is_on, plc.tags["set_point"], start = True, 55.0, len(plc.past)
        with device:
            eventually(lambda: all(abs(y - 55) < 0.5 for y in plc.past[-100:]), 60)
            assert max(plc.past[start:]) < 60 and loop.status()["mode"] == "automatic"
            assert "sensor" not in page.inner_text("#alarms")

            plc.code = -999.0
            eventually(lambda: loop.status()["y"] == [None])
            plc.code = None
            expect(page.locator("#alarms")).to_contain_text("-999")
            assert loop.status()["mode"] == "automatic"
            assert min(float(row["oven"] or 50) for row in rows("record")) > 20

            for name, text, words in (
                ("y_min", "58", "excludes the set point"),
                ("set_point", "0", "can only be held from about"),
                ("set_point", "900", "outside the limits"),
            ):
                apply(page, "y1", name, text)
                expect(page.locator("#asked")).to_contain_text(words)
                page.click("#y1 .actions [type=button]")
                expect(page.locator("#question")).to_be_hidden()
            assert loop.status()["set_point"] == [55]

            page.click("#manual"), apply(page, "u1", "input", "100")
            for limit in (60, 58):
                apply(page, "y1", "y_max", str(limit))
                expect(page.locator("#alarms")).to_contain_text(f"above its limit of {limit}.")
            loop.process.send_signal(signal.SIGINT)
            assert loop.process.wait(30) == 0
    last = rows("changes")[-1]
    assert [last[key] for key in ("change", "signal", "from", "to")] == [
        "safe input",
        "power",
        "100.0",
        "0.0",
    ]


def test_on_mqtt_our_own_message_is_not_shown_as_the_power(page):
    inputs = [{"at": "oven/set/request", "bias": "oven/set/bias"}]
    with oven("mqtt", plant={"inputs": inputs}) as (plc, _), Operation("oven.toml") as loop:
        page.goto(loop.url)
        page.click("#stopped")
        expect(page.locator("#mode")).to_contain_text("has been written")
        page.click("#manual")
        eventually(lambda: plc.power > 10)
        expect(page.locator("#u1 .state")).to_have_text("not known")
        page.click("#test")
        expect(page.locator("#refusal")).to_contain_text("give each input a readback")


def test_a_confirmed_change_outlasts_a_kill_and_a_resting_zero_reads_as_zero(page):
    with Operation("unit") as loop:
        page.goto(loop.url)
        expect(page.locator("#y1 .value")).to_have_text(re.compile(r"^-?\d\.\d+$"))
        assert loop.change("limits", {"u_max": {"0": 0.4}}) is None
    with Operation("unit") as loop:
        assert loop.status()["limits"]["u_max"][0] == 0.4


# No scenario has a solver that fails, or weights that go wrong; so the test reaches in.
SPOILING = """
import math, os, pcac
from experiments.operation.station import Station
sample = Station.sample
def spoilt(self, elapsed):
    if os.path.exists("spoil"):
        os.remove("spoil")
        {}
    return sample(self, elapsed)
Station.sample = spoilt
"""


@pytest.mark.parametrize(
    ("words", "spoil"),
    [
        ("its solver failed", "self.controller.core.planner.qp.weights.rest[:] = math.nan"),
        ("did worse than the fallback", "self.controller.mpc.cost = pcac.Cost(Q=1, R=3000)"),
    ],
    ids=["solver", "worse"],
)
def test_the_page_says_why_it_has_handed_back(page, words, spoil):
    def after(samples):
        end = loop.state()["clock"] + samples
        eventually(lambda: loop.state()["clock"] > end, 60)

    plant = {"type": "transfer-function", "numerator": [1], "denominator": [45, 18, 1]}
    given = {"plant": plant | {"continuous": True, "dt": 1, "noise": 0.002}}
    given |= {"auto": {"fallback": {"kp": 2, "ti": 16}, "aggressiveness": 0}}
    Path("lag.toml").write_text(tomli_w.dumps(given | {"limits": {"u_min": -1, "u_max": 1}}))
    with Operation("lag.toml", "--speed", 500, first=SPOILING.format(spoil)) as loop:
        page.goto(loop.url)
        page.select_option("#span", "all")
        for k in range(20):
            loop.change("set_point", [0.2 * (-1) ** k]), after(400)
            if loop.status()["in_charge"] == "pcac":
                Path("spoil").touch()
            if words in Path("loop/changes.csv").read_text():
                break
        expect(page.locator("#marks")).to_contain_text(words)
