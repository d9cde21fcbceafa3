"""The operator's page, in headless Chromium."""

import http.server
import os
import re
import shutil
import signal
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from playwright.sync_api import expect, sync_playwright

from tests import devices
from tests.devices import eventually
from tests.test_experiments.test_operate import Operation, oven_scenario, rows

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        CHROMIUM is None and not os.environ.get("PCAC_NEEDS_BROWSER"), reason="there is no Chromium"
    ),
]
LABEL = "<img src=x onerror=document.title='hacked'>"
PHONE = {"viewport": {"width": 390, "height": 780}, "has_touch": True, "is_mobile": True}


def on(*devices):
    return pytest.mark.parametrize("page", devices, indirect=True)


@pytest.fixture
def page(request):
    device, errors = getattr(request, "param", "desktop"), []
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=flags)
        page = browser.new_page(**(PHONE if device == "phone" else {}))
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert not errors


def apply(page, row, name, text):
    page.fill(f"#{row} [name={name}]", text)
    page.click(f"#{row} [type=submit]")


def is_in_sight(page, selector):
    """Whether all of an element is on the screen, and nothing is on top of it."""
    return page.locator(selector).evaluate(
        """(one) => {
            const { left, top, bottom, right } = one.getBoundingClientRect();
            const seen = (y) => one.contains(document.elementFromPoint((left + right) / 2, y));
            return left >= 0 && right <= innerWidth && seen(top + 2) && seen(bottom - 2);
        }"""
    )


def test_an_operator_s_shift(page):
    with Operation("auto", "--speed", 100, "--set", f'plant.output_labels=["{LABEL}"]') as loop:
        page.goto(loop.url)
        apply(page, "y1", "set_point", "0.7")
        expect(page.locator("#y1 .value")).to_have_text(re.compile(r"^0.(69|70)\d\d$"))
        expect(page.locator("#margins")).to_contain_text("peak sensitivity is 1.")
        expect(page.locator("#health")).to_have_text("All is well")
        expect(page.locator("#y1 .state")).to_contain_text("heading for 0.")
        assert page.locator("#trend-y1 .planned").get_attribute("d")
        assert page.locator("#response .band").count() == 1
        apply(page, "u1", "u_min", "5")
        expect(page.locator("#u1 .problem")).to_contain_text("which cross")
        page.keyboard.press("Escape")
        apply(page, "u1", "u_max", "0.25")
        expect(page.locator("#u1 .state")).to_contain_text("at its highest")
        page.click("#manual")
        expect(page.locator("#mode")).to_contain_text("Manual")
        apply(page, "u1", "input", "0.1")
        expect(page.locator("#y1 .value")).to_have_text(re.compile(r"^0.(19|20)"))
        apply(page, "y1", "y_max", "0.1"), page.click("#yes")
        expect(page.locator("#alarms")).to_contain_text(f"{LABEL} is above its limit of 0.1.")
        page.click("#y1 [role=switch]"), page.click("#yes")
        expect(page.locator("#y1 .state")).to_have_text("out of service")
        page.click("#stopped")
        expect(page.locator("#u1 .value")).to_have_text("0.000")
        page.select_option("#span", "all")
        expect(page.locator("#marks")).to_contain_text(f"Set point of {LABEL} to 0.7")
        assert LABEL in page.inner_text("#panels") and not page.locator("img").count()
        eventually(lambda: len(rows("changes")) >= 8)  # the disk follows the page
        done = [row["change"] for row in rows("changes")][1:8]
        assert done == ["set_point", "limits", "mode", "input", "limits", "service", "mode"]

        expect(page.locator("#stale")).to_be_hidden()
        loop.process.send_signal(signal.SIGSTOP)
        expect(page.locator("#stale")).to_contain_text("taken no sample")
    expect(page.locator("#stale")).to_contain_text("no answer from pcac")
    expect(page.locator("#health")).to_have_text("Not known")


@on("desktop", "phone")
def test_an_alarm_and_the_trends_outlast_a_restart_at_a_real_sample_time(page, monkeypatch):
    monkeypatch.setenv("PCAC_TOKEN", "one-token-for-both-runs")
    with socket.create_server(("127.0.0.1", 0)) as free:
        command = "heater-lab", "--port", free.getsockname()[1], "--set", "plant.dt=1"
    alarm, health = page.locator("#alarms li"), page.locator("#health")
    with Operation(*command) as loop:
        page.goto(loop.url)
        eventually(lambda: Path("loop/record.csv").exists())
        apply(page, "y2", "y_max", "8"), page.click("#yes")
        expect(health).to_have_text("1 alarm, 1 new")
        expect(alarm).to_contain_text(re.compile(r"temperature 2.*above.*raised .* \d\d:\d\d:"))
        expect(page.locator("#y2 .state")).to_have_text("above its limit")
        eventually(lambda: "controller.pcac" in os.listdir("loop") and len(rows("record")) > 3)
        first = float(rows("record")[0]["time (s)"])
    expect(page.locator("#stale")).to_contain_text("open the address that it has printed")
    with Operation(*command):
        expect(page.locator("#stale")).to_be_hidden()
        expect(health).to_have_text("1 alarm, 1 new")
        page.click("#alarms button")
        expect(alarm).to_contain_text("Acknowledged")
        expect(page.locator("#trend-y2 .alarm")).to_have_count(1)
        page.focus("#panels")
        for key in ("ArrowLeft", "Shift+ArrowLeft", "Shift+ArrowLeft"):
            page.keyboard.press(key)
        caption = page.locator("#trend-y2 .key")
        expect(caption).to_contain_text(time.strftime("%H:%M:%S", time.localtime(first)))
        assert "highest" not in caption.inner_text()  # there was no limit yet
        apply(page, "y2", "y_max", "none")
        expect(alarm).to_have_count(0)
        eventually(lambda: len(rows("alarms")) == 4)
    events = [row["event"] for row in rows("alarms")]  # the advice is another in a stop
    assert events == ["raised", "changed", "acknowledged", "cleared"]


def wide_scenario():
    names = [f"{k} of the north reboiler of the second distillation train (kg/h)" for k in range(6)]
    plant = {
        "type": "state-space",
        "A": (0.7 * np.eye(6)).tolist(),
        "B": (0.3 * np.eye(6) + 0.03).tolist(),
        "C": np.eye(6).tolist(),
        "dt": 1.0,
        "noise": 0.003,
        "input_labels": [f"valve {name}" for name in names],
        "output_labels": [f"flow {name}" for name in names],
    }
    given = {"plant": plant, "auto": {}, "limits": {"u_min": -1, "u_max": 1}}
    Path("wide.toml").write_text(tomli_w.dumps(given | {"references": [{"value": 0.3}]}))
    return "wide.toml"


@on("phone")
def test_a_large_plant_on_a_phone(page):
    with Operation(wide_scenario(), "--speed", 100) as loop:
        page.goto(loop.url)
        expect(page.locator("#response .band")).to_have_count(36)
        scales = page.locator(".cells").first.evaluate(
            """(row) => [...row.children].map((cell) =>
                [...cell.querySelectorAll("[text-anchor=end]")].map((x) => x.outerHTML).join())"""
        )
        assert len(scales) == 6 and len(set(scales)) == 1
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        sizes = page.locator("button:visible, input:visible, select, summary").evaluate_all(
            "(all) => all.map((one) => Math.min(one.offsetWidth, one.offsetHeight))"
        )
        assert len(sizes) > 50 and min(sizes) >= 44
        apply(page, "u6", "u_max", "-5")
        expect(page.locator("#u6 .problem")).to_contain_text("cross")
        assert all(is_in_sight(page, f"#u6 {part}") for part in (".problem", "[name=u_max]"))
        page.click("#u6 .actions [type=button]")
        page.locator("#y3 [name=set_point]").evaluate(
            "(one) => { scrollBy(0, one.getBoundingClientRect().top - 20); one.focus(); }"
        )
        page.mouse.wheel(0, 1)
        assert is_in_sight(page, "#y3 [name=set_point]") and not page.locator(".edited").count()

        page.locator("#trend-u6").scroll_into_view_if_needed()
        box = page.locator("#trend-u6").bounding_box()
        touch, y = page.context.new_cdp_session(page), box["y"] + box["height"] - 40
        for kind, xs in (("Start", [150, 200]), ("Move", [120, 230]), ("Move", [80, 300])):
            points = [{"x": x, "y": y, "id": k} for k, x in enumerate(xs)]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        expect(page.locator("#span")).to_have_value("")
        page.touchscreen.tap(250, y)
        expect(page.locator("#panels strong")).to_have_text([re.compile(r"\d\.\d{3}")] * 12)

        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    expect(page.locator("#stale")).to_be_visible()
    assert page.evaluate("scrollY") > 2000 and is_in_sight(page, "#stale")
    assert is_in_sight(page, "#health")


def test_nothing_works_without_the_token_or_from_another_site(page):
    other = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
    threading.Thread(target=other.serve_forever, daemon=True).start()
    with other, Operation("auto", "--speed", 20) as loop:
        base = loop.url.partition("?")[0]
        assert page.goto(loop.url).ok and page.goto(base).status == 401
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        tried = page.evaluate(
            """async ([base, token]) => {
                const body = JSON.stringify({change: "mode", to: "stopped"});
                const headers = {Authorization: `Bearer ${token}`};
                const tries = [
                    fetch(`${base}change?token=${token}`, {method: "POST", body, mode: "no-cors"}),
                    fetch(`${base}change`, {method: "POST", body, headers}),
                    fetch(`${base}state?token=${token}`),
                    fetch(`${base}history?token=${token}&from=0&to=9&points=9`),
                ];
                return (await Promise.allSettled(tries)).map((one) => one.value?.ok ?? false);
            }""",
            [base, loop.token],
        )
        other.shutdown()
        assert tried == [False] * 4 and loop.status()["mode"] == "automatic"


def test_what_is_typed_is_what_is_applied(page):
    slow = ["--set", "plant.dt=60", "--set", "limits.y_max=62"]  # no sample comes to tidy up
    with Operation("heater-lab", *slow) as loop:
        other = page.context.browser.new_page()
        page.goto(loop.url), other.goto(loop.url)
        other.fill("#y2 [name=set_point]", "30")
        apply(page, "y1", "set_point", "45,5")
        eventually(lambda: loop.status()["set_point"] == [45.5, 35])
        other.click("#y2 [type=submit]")
        eventually(lambda: loop.status()["set_point"] == [45.5, 30])

        for row, name, text, words in (
            ("y1", "y_max", "abc", "temperature 1 (°C), highest: enter a number"),
            ("y1", "y_max", " ", 'or "none" to remove'),
            ("u1", "u_max", "1,000", "is unclear"),
            ("u1", "u_max", "999999999", "highest value of heater 1 (%) cannot be"),
        ):
            apply(page, row, name, text)
            expect(page.locator(".row:has([aria-invalid]) .problem")).to_contain_text(words)
            page.click(f"#{row} .actions [type=button]")
        expect(page.locator("[name=y_max]").first).to_have_value("62")
        for button, left in (("#no", [62, 62]), ("#yes", [None, 62])):
            apply(page, "y1", "y_max", "none")
            page.click(button)
            eventually(lambda left=left: loop.status()["limits"]["y_max"] == left)

        page.click("#manual")
        for number, text, held in ((0, "80", 80), (0, "0", 0), (1, "15", 15)):
            apply(page, f"u{number + 1}", "input", text)
            eventually(lambda number=number, held=held: loop.status()["held"][number] == held)
        assert loop.status()["held"] == [0, 15]
        page.click("#stopped")
        expect(page.locator("#mode")).to_contain_text("has been written")
        assert loop.status()["u"] == [0, 0]
        page.click("#automatic")
        expect(page.locator("#asked")).to_contain_text("It is not ready")
        page.click("#stopped")
        expect(page.locator("#question")).to_be_hidden()


def test_on_a_slow_wire_the_page_says_only_what_has_arrived(page):
    inputs = [{"at": "holding:10", "scale": 0.1, "readback": "input:6", "bias": "holding:11"}]
    with (
        devices.BareModbus() as device,
        Operation(oven_scenario(device, dt=60, inputs=inputs)) as loop,
    ):
        page.goto(loop.url)
        expect(page.locator("#readiness")).to_contain_text("seen no experiment")
        apply(page, "u1", "input", "40")
        page.click("#test")
        expect(page.locator("#refusal")).to_contain_text("stop writing first")
        page.click("#release")
        expect(page.locator("#mode")).to_contain_text("only watches")
        page.click("#test")
        expect(page.locator("#mode")).to_contain_text("adds a test signal")
        eventually(lambda: 11 in device.holding)
        device.holding[11] = 25
        device.__exit__()
        page.click("#stopped")
        expect(page.locator("#mode")).to_contain_text("not yet written")
        expect(page.locator("#alarms")).to_contain_text("Make the plant safe by hand")
        with device:
            expect(page.locator("#mode")).to_contain_text("has been written")
            eventually(lambda: device.holding[11] == 0)
            assert device.oven.power == 1 and len(rows("record")) == 1

        page.route("**/change", lambda route: route.fulfill(status=403, body="Forbidden"))
        page.click("#manual")
        expect(page.locator("#refusal")).to_contain_text("Refused: the server, or a proxy")
