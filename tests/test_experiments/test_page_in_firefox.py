"""The operator's page in Firefox, which is driven through its own Marionette protocol."""

import json
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.devices import eventually
from tests.test_experiments.test_operate import Operation

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        FIREFOX is None and not os.environ.get("PCAC_NEEDS_BROWSER"), reason="there is no Firefox"
    ),
]
ENTER, LEFT = "\ue007", "\ue012"


class Firefox:
    def __init__(self, stream):
        self.stream = stream
        self.read()
        self.call("NewSession")
        self.call("SetTimeouts", implicit=20_000)

    def read(self):
        length = b"".join(iter(lambda: self.stream.read(1) or b":", b":"))
        return json.loads(self.stream.read(int(length)))

    def call(self, name, **arguments):
        message = json.dumps([0, 0, f"WebDriver:{name}", arguments])
        self.stream.write(f"{len(message)}:{message}".encode())
        self.stream.flush()
        _, _, error, result = self.read()
        assert not error
        return result.get("value")

    def on(self, selector, name, **arguments):
        (found,) = self.call("FindElement", using="css selector", value=selector).values()
        return self.call(name, id=found, **arguments)

    def wait_for(self, selector, words):
        script = "return document.querySelector(arguments[0])?.textContent ?? ''"
        eventually(lambda: words in self.call("ExecuteScript", script=script, args=[selector]))


@contextmanager
def firefox():
    (profile := Path("profile").resolve()).mkdir()
    settings = {"marionette.port": 0, "network.dns.disabled": "true"}
    (profile / "user.js").write_text(
        "".join(f'user_pref("{k}", {v});\n' for k, v in settings.items())
    )
    command = [FIREFOX, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            port = profile / "MarionetteActivePort"
            number = int(eventually(lambda: port.exists() and port.read_text(), 90))
            with socket.create_connection(("127.0.0.1", number), 90) as connection:
                yield Firefox(connection.makefile("rwb"))
        finally:
            process.kill()


def test_a_set_point_an_alarm_and_the_trends():
    with firefox() as page, Operation("heater-lab", "--set", "plant.dt=1") as loop:
        page.call("Navigate", url=loop.url)
        for name, text in (("set_point", "47,5"), ("y_max", "8")):
            page.wait_for("#y1 .value", "2")
            page.on(f"#y1 [name={name}]", "ElementClear")
            page.on(f"#y1 [name={name}]", "ElementSendKeys", text=text + ENTER)
            if name == "y_max":  # it excludes the set point
                page.wait_for("#asked", "set point")
                page.on("#yes", "ElementClick")
            page.wait_for("#marks", f"of temperature 1 (°C) to {text.replace(',', '.')}")
        page.wait_for("#health", "1 alarm, 1 new")
        page.on("#alarms button", "ElementClick")
        page.wait_for("#alarms", "Acknowledged")
        page.on("#panels", "ElementSendKeys", text=LEFT)
        page.wait_for("#trend-y1 .key", "set point 47.50")
        page.on("#stopped", "ElementClick")
        page.wait_for("#mode", "the safe input has been written")
        assert loop.status()["set_point"] == [47.5, 35]
