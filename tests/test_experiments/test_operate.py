"""``pcac operate``: the loop, its folder and its server, each in a process as a user starts it."""

import csv
import http.client
import json
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import tomli_w

import experiments
import pcac
from experiments.operation.kept import read_kept
from experiments.operation.record import PARTS, Record
from tests import devices
from tests.devices import eventually

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Operation:
    def __init__(self, *arguments, first=""):
        code = f"{first}\nfrom experiments.cli import main; main()"
        command = [sys.executable, "-c", code, "operate", *map(str, arguments), "--out", "loop"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def __enter__(self):
        self.url = re.search(
            r"http\S+", self.process.stdout.readline() + self.process.stdout.readline()
        )[0]
        self.port, self.token = urlsplit(self.url).port, self.url.partition("token=")[2]
        eventually(lambda: "status" in self.state())
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def ask(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        connection.request(method, path, body, {"Authorization": f"Bearer {self.token}"} | headers)
        reply = connection.getresponse()
        found = reply.status, reply.read().decode()
        connection.close()
        return found

    def state(self):
        return json.loads(self.ask("GET", "/state")[1])

    def status(self):
        return self.state()["status"]

    def change(self, name, to):
        return json.loads(self.ask("POST", "/change", json.dumps({"change": name, "to": to}))[1])[
            "error"
        ]


def rows(name):
    with open(f"loop/{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def oven_scenario(device, **plant):
    table = device.table() | {"dt": 0.02, "heartbeat": "holding:0"} | plant
    given = {"plant": table, "auto": {}, "limits": {"u_min": 0, "u_max": 100}, "safe_input": 1}
    Path("oven.toml").write_text(tomli_w.dumps(given | {"references": [{"value": 45}]}))
    return "oven.toml"


@pytest.mark.slow
def test_on_a_wire_it_watches_then_takes_over_without_a_bump_and_ends_safely():
    with devices.BareModbus() as device, Operation(oven_scenario(device)) as loop:
        oven, random = device.oven, np.random.default_rng(0)
        answer, reads = device.answer, []

        def operator(request):  # moves the power now and then, until pcac writes
            if request[:3] == b"\x04\x00\x04" and not device.holding:
                reads.append(None)
                oven.heat(random.uniform(10, 40) if len(reads) % 25 == 0 else oven.power)
            return answer(request)

        device.answer = operator
        eventually(lambda: loop.state().get("response") and len(reads) > 150, 60)
        gain = pytest.approx(0.5, rel=0.1)  # later on a busy machine, which misses samples
        eventually(lambda: loop.state()["response"]["value"][-1][0][0] == gain, 60)
        eventually(lambda: loop.status()["would"][0] > 40)
        assert not device.holding and not loop.status()["writes"]
        assert loop.change("mode", "automatic") is None
        eventually(
            lambda: abs(oven.temperature - 45) < 0.1 and len(rows("record")) > len(reads) + 60, 60
        )
        modes, u = zip(
            *((row["mode"], float(row["u1"])) for row in rows("record") if row["u1"]), strict=True
        )
        first = modes.index("automatic")
        moved = np.abs(np.subtract(u[first : first + 3], u[first - 1]))
        assert (moved < [0.11, 1.11, 3.11]).all()  # less, if a busy machine misses a sample

        assert loop.change("mode", "manual") is None
        eventually(lambda: rows("record")[-1]["mode"] == "manual")
        beat, power = device.holding[0], oven.power
        time.sleep(0.3)
        assert (device.holding[0], oven.power) == (beat, power) and power > 40
        assert "does not fit" in loop.change("limits", {"u_max": [5000]})
        assert loop.change("input", [33]) is None
        eventually(lambda: oven.power == 33)
        loop.process.send_signal(signal.SIGINT)
        assert loop.process.wait(30) == 0 and oven.power == 1
    changes = [row["change"] for row in rows("changes")]
    assert changes == ["start", "mode", "mode", "input", "end", "safe input"]


def test_a_lost_link_ends_in_the_safe_input_as_soon_as_that_gets_through():
    with devices.BareModbus() as device:
        scenario = oven_scenario(device, give_up_after=1)
        with Operation(scenario, "--set", "operate.start=automatic") as loop:
            eventually(lambda: len(device.oven.writes) > 5)
            device.__exit__()
            eventually(lambda: loop.status()["mode"] == "stopped")
            assert "no link for 1 s" in " ".join(loop.status()["warnings"])
            assert "link is lost" in loop.change("mode", "automatic")
            with device:
                eventually(lambda: device.oven.power == 1 and loop.status()["y"][0])
                assert (
                    loop.status()["mode"] == "stopped" and loop.change("mode", "automatic") is None
                )


@pytest.mark.slow
def test_after_a_kill_it_comes_back_stopped_with_all_that_it_had():
    with Operation("auto", "--speed", 300) as loop:
        eventually(lambda: loop.status()["phase"].startswith("Tracking"))
        assert (
            loop.change("set_point", [0.3])
            is loop.change("limits", {"u_max": 0.8, "y_min": [-2]})
            is None
        )
        with pytest.raises(OSError, match="another pcac operate"):
            experiments.operate("auto", out="loop")
        eventually(
            lambda: len(rows("changes")) == 4 and read_kept(Path("loop"))[0].mpc.limits.y_min
        )
        eventually(lambda: len(rows("record")) > 500)
    eventually(
        lambda: socket.socket().connect_ex(("127.0.0.1", loop.port))
    )  # its server has gone too
    with open("loop/record.csv", "a") as file:
        file.write("1e9,0.")
    with Operation("auto", "--speed", 300) as loop:
        status = loop.status()
        assert (status["mode"], status["set_point"]) == ("stopped", [0.3])
        assert status["limits"]["u_max"] == [0.8] and status["phase"].startswith("Tracking")
        assert "In automatic, it was cut off" in " ".join(status["warnings"])
        eventually(lambda: rows("record")[-1]["mode"] == "stopped")
        assert float(rows("record")[-1]["drive (V)"]) == 0
    assert (np.diff([float(row["time (s)"]) for row in rows("record")]) > 0).all()
    with pytest.raises(ValueError, match="belongs to a transfer-function plant"):
        experiments.operate("cone", out="loop")


def test_its_record_is_a_log_and_a_released_folder_still_opens():
    experiments.operate("auto", {"plant.noise": 0.002}, out="loop", speed=1e9, steps=500)
    found = experiments.identify("loop/record.csv", "drive", "position")
    assert found.report["dt"] == pytest.approx(1) and found.model.dc_gain() == pytest.approx(
        2, rel=0.03
    )
    for version in (1, 2, 3):
        controller, kept = read_kept(FIXTURES / f"operation-{version}")
        assert isinstance(controller, pcac.PCAC) and (kept.mode, kept.set_point) == ("automatic", 0)


def test_the_record_stays_within_its_size_and_labels_stay_text(folder):
    record = Record(folder / "record.csv", ["t", "=evil"], 8000)
    for k in range(2000):
        record.append([[k, -1.5]] * 3)
    files = list(folder.iterdir())
    assert len(files) == PARTS and sum(file.stat().st_size for file in files) < 8400
    assert all(file.read_text().startswith("t,'=evil\n") for file in files)
    Record(folder / "record.csv", ["other"], 8000).append([[1]])
    assert (folder / "record.csv").read_text() == "other\n1\n" and "1999" in (
        folder / "record-1.csv"
    ).read_text()


def test_by_default_no_row_of_the_record_is_deleted(folder):
    for k in range(PARTS + 3):  # another header starts another file
        Record(folder / "record.csv", [f"h{k}"], np.inf).append([[k]])
    kept = sorted(int(file.read_text().split()[1]) for file in folder.iterdir())
    assert kept == list(range(PARTS + 3))
    experiments.operate("auto", out="loop", speed=1e9, steps=2)
    for k in range(PARTS + 3):
        Record(folder / "loop/record.csv", [f"h{k}"], np.inf).append([[k]])
    experiments.operate("auto", out="loop", speed=1e9, steps=2)
    assert len(list(folder.glob("loop/record*.csv"))) == PARTS + 5


def test_a_file_that_is_open_on_windows_costs_no_history(folder, monkeypatch):
    def replace(source, target, usual=Path.replace):
        if source.name == "record-1.csv":
            raise PermissionError(13, "it is being used by another process")
        return usual(source, target)

    record = Record(folder / "record.csv", ["k"], 8 * PARTS)
    for k in range(PARTS + 20):
        if k == PARTS:
            monkeypatch.setattr(Path, "replace", replace)
        record.append([[k]] * 9)
    kept = {line for file in folder.iterdir() for line in file.read_text().split()}
    assert kept == {"k", *map(str, range(1, PARTS + 20))}


def test_a_failing_disk_is_an_error_that_says_what_was_lost(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Record, "append", full)
    with pytest.raises(OSError, match="Lost: 40 rows .* record.csv cannot be written .no space"):
        experiments.operate("auto", out="loop", speed=1e9, steps=40)


def test_the_server_wants_its_token_checks_values_and_is_not_held_up():
    with Operation("auto", "--speed", 50) as loop, ExitStack() as idle:
        for _ in range(50):  # browsers that never finish their requests
            idle.enter_context(socket.create_connection(("127.0.0.1", loop.port))).send(b"GET /")
        stop = json.dumps({"change": "mode", "to": "stopped"})
        for method, path, body in (
            ("GET", "/", None),
            ("GET", "/state", None),
            ("POST", "/change", stop),
        ):
            assert loop.ask(method, path, body, Authorization="")[0] == 401
            assert loop.ask(method, path, body, Authorization="Bearer \xe9")[0] == 401
            assert loop.ask(method, path, body, Origin="http://127.0.0.1:1")[0] == 403
        proxied = {"Origin": "http://plant.example", "Page-Origin": "http://plant.example"}
        for headers in (
            proxied,
            {"Origin": "https://plant.example", "Sec-Fetch-Site": "same-origin"},
        ):
            assert loop.ask("POST", "/change", "", **headers)[0] == 400  # and not 403
        assert loop.ask("POST", f"/change?token={loop.token}", stop, Authorization="")[0] == 401
        for body in (
            "",
            "[]",
            '{"change": "set_point", "to": NaN}',
            '{"change": "set_point", "to": 1e999}',
            "[" * 5000,
        ):
            assert loop.ask("POST", "/change", body)[0] == 400
        for name, to, message in (
            ("set_point", [1, 2], "give a scalar or 1"),
            ("set_point", None, "finite"),
            ("set_point", "4", "real numbers"),
            ("limits", {"u_min": 2}, "cross"),
            ("limits", {"u_max": None}, "finite"),
            ("limits", {"A": 1}, "choose one of"),
            ("input", [0], "manual only"),
            ({}, 0, "choose one of"),
        ):
            assert message in loop.change(name, to)
        assert loop.status()["mode"] == "automatic" and len(rows("changes")) == 1
