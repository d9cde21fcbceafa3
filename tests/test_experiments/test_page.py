"""The operator's page, in headless Chromium."""

import http.server
import os
import shutil
import signal
import threading

import pytest

from tests.devices import eventually
from tests.test_experiments.test_operate import Operation, rows

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = pytest.mark.skipif(
    CHROMIUM is None and not os.environ.get("PCAC_NEEDS_BROWSER"), reason="there is no Chromium"
)
LABEL = "<img src=x onerror=document.title='hacked'>"


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=arguments)
        yield browser.new_page()
        browser.close()


def test_an_operator_s_shift(page):
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    with Operation("auto", "--speed", 100, "--set", f'plant.output_labels=["{LABEL}"]') as loop:
        page.goto(loop.url)
        page.locator("#set_point input").fill("0.7")
        page.locator("#set_point button").click()
        expect(page.locator("#trends strong").first).to_have_text("0.7")
        expect(page.locator("#margins")).to_contain_text("peak sensitivity is 1.")
        assert (
            page.locator("#trends .output.planned").get_attribute("d")
            and page.locator("#response path.output").count()
        )
        assert LABEL in page.inner_text("#trends") and not page.locator("img").count()

        page.locator("[name=u_min]").fill("5")
        page.locator("#limits button").click()
        expect(page.locator("#refusal")).to_contain_text("which cross")
        page.click("#manual")
        expect(page.locator("#mode")).to_contain_text("Manual")
        page.locator("#input input").fill("0.1")
        page.locator("#input button").click()
        expect(page.locator("#trends strong").first).to_have_text("0.2")
        page.click("#automatic")
        expect(page.locator("#trends strong").first).to_have_text("0.7")
        page.click("#stopped")
        expect(page.locator("#trends strong").last).to_have_text("0")
        eventually(
            lambda: (
                [row["to"] for row in rows("changes")][1:]
                == ["[0.7]", "manual", "[0.1]", "automatic", "stopped"]
            )
        )

        expect(page.locator("#stale")).to_be_hidden()
        loop.process.send_signal(signal.SIGSTOP)
        expect(page.locator("#stale")).to_contain_text("taken no sample")
    expect(page.locator("#stale")).to_contain_text("no answer from pcac")
    assert not errors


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
                ];
                return (await Promise.allSettled(tries)).map((one) => one.value?.ok ?? false);
            }""",
            [base, loop.token],
        )
        other.shutdown()
        assert tried == [False] * 3 and loop.status()["mode"] == "automatic"
