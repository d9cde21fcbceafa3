"""Plants on a wire, against real servers on loopback."""

import shutil
import socket
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import experiments
import pcac
import plants
from experiments.cli import main
from experiments.scenario.schema import PLANTS
from tests import devices
from tests.devices import eventually

KINDS = [
    devices.Pymodbus,
    devices.BareModbus,
    devices.BareRTU,
    devices.OPCUA,
    devices.Broker,
    devices.Board,
]


def build(device, dt=2.0, **changes):
    table = device.table() | changes
    return closing(PLANTS[table.pop("type")](dt=dt, **table))


def scenario(device, **changes):
    plant, limits = device.table() | {"dt": 0.05} | changes, {"u_min": 0, "u_max": 100}
    return {
        "safe_input": 0,
        "steps": 25,
        "plant": {"heartbeat": "none"} | plant,
        "auto": {},
        "limits": limits,
        "references": [{"value": 45}],
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_loop_goes_on_after_its_server_has_been_away(kind):
    with kind() as device, build(device, give_up_after=300) as plant:  # a server may start slowly
        assert plant.connect(20) == pytest.approx([30, 20]) and not device.oven.writes
        controller = pcac.PCAC.auto(1, 0, 100, u0=plant.present)

        def run(r, steps):
            for _ in range(steps):
                y = plant.step(controller.u)
                controller.step(y, r, plant.applied)
                time.sleep(0.02 * (kind in (devices.Broker, devices.Board)))
            return y

        assert run(45, 170) == pytest.approx(45, abs=1)
        device.__exit__()
        eventually(lambda: np.isnan(run(45, 1)) and plant.trouble)
        with device:
            eventually(lambda: np.isfinite(run(45, 1)))
            assert run(52, 70) == pytest.approx(52, abs=1) and not plant.trouble


def test_a_late_reading_is_missing_and_never_passes_for_the_next():
    with devices.BareModbus() as device, build(device, 0.3) as plant:
        plant.connect()
        device.delay = 0.6
        assert np.isnan(plant.read()) and "no answer" in plant.trouble
        device.delay, device.oven.temperature = 0.0, 77.0
        assert eventually(lambda: np.nan_to_num(plant.read()[0])) == 77


def test_a_pause_of_our_own_is_no_lost_link():
    with devices.BareModbus() as device, build(device, give_up_after=0.05) as plant:
        plant.connect()
        time.sleep(0.1)  # as when the controller is compiled
        assert not plant.is_lost


def test_a_lost_link_ends_a_run_and_is_reported():
    with devices.BareModbus() as device:
        device.most = 100
        given = scenario(device, give_up_after=0.5) | {"steps": 2000, "safe_input": 3}

        def cut(done, total):
            device.answer = (
                (
                    lambda request, usual=device.answer: (
                        b"\x84\x04" if request[0] == 4 else usual(request)
                    )
                )
                if done == 5
                else device.answer
            )

        result = experiments.run(given, realtime=True, progress=cut)
    assert result.outcome == "error" and "no link for 0.5 s" in result.summary["message"]
    assert "device failure" in result.summary["message"] and device.oven.writes[-1] == 3
    assert result.u[0] == 20  # the input that it found


def test_a_read_back_that_does_not_follow_is_what_acted_and_the_heartbeat_counts():
    with devices.BareModbus() as device, build(device, heartbeat="holding:0") as plant:
        device.most = 60
        plant.connect()
        plant.step(50.04)
        assert plant.applied is None and device.holding == {10: 500, 0: 1}
        for _ in range(3):
            plant.step(90)
        assert plant.applied == pytest.approx(60) and device.holding[0] == 4
        plant.write(0)
        assert device.holding == {10: 0, 0: 5}


@pytest.mark.parametrize(
    ("signal", "value", "words"),
    [
        ({"type": "int16", "offset": 10}, -290, [65236]),
        ({"type": "uint32"}, 0x12345678, [0x1234, 0x5678]),
        ({"type": "int32", "low_word_first": True}, -2, [0xFFFE, 0xFFFF]),
        ({"type": "float32", "scale": 2}, 3.0, [0x3FC0, 0]),
        ({"type": "float64"}, 1.0, [0x3FF0, 0, 0, 0]),
    ],
)
def test_numbers_in_registers(signal, value, words):
    with (
        devices.BareModbus() as device,
        build(device, inputs=[signal | {"at": "holding:20"}]) as plant,
    ):
        plant.step(value)
        assert list(device.holding.values()) == words and plant.present == value


def test_what_does_not_fit_is_refused_before_anything_is_written():
    with devices.BareModbus() as device:
        for change in (
            {"limits.u_max": 4000},
            {"safe_input": -5000},
            {"events": [{"at": 9, "limits": {"u_max": 1e6}}]},
        ):
            with pytest.raises(ValueError, match="does not fit holding:10, whose int16 holds"):
                experiments.run(scenario(device), change, realtime=True)
        with build(device) as plant, pytest.raises(ValueError, match="does not fit"):
            plant.step(3277)
        with pytest.raises(ValueError, match="--realtime"):
            experiments.run(scenario(device))
    assert not device.oven.writes


def test_the_check_reads_and_writes_nothing(capsys):
    with devices.BareModbus() as device:
        given = scenario(device, output_labels=["oven (C)"])
        del given["steps"]
        Path("oven.toml").write_text(tomli_w.dumps(given))
        main(["check", "oven.toml"])
        assert "| output | oven (C) | input:4 | 30" in " ".join(capsys.readouterr().out.split())
        with pytest.raises(SystemExit):
            main(["check", "oven.toml", "--set", "plant.outputs.0.at=input:8"])
        assert "input:8: the device answers with exception 2" in capsys.readouterr().err
    assert not device.holding


@pytest.mark.slow
def test_opc_ua_quality_age_types_and_security(monkeypatch, folder):
    from asyncua import ua

    (ours, our_key), (theirs, key) = devices.certificate("client"), devices.certificate("server")
    monkeypatch.setenv("OVEN", "hunter-two"), monkeypatch.setenv("WRONG", "hunter-three")
    keys = {"certificate": ours, "private_key": our_key, "server_certificate": theirs}
    keys |= {"username": "operator", "password_env": "OVEN", "security": "encrypt"}
    with devices.OPCUA(certificate=theirs, key=key, password="hunter-two") as device:
        for change in (
            {"server_certificate": ours},
            {"password_env": "WRONG"},
            {"server_certificate": devices.certificate("old", -1)[0]},
        ):
            with build(device, **keys | change) as plant, pytest.raises(ConnectionError) as refusal:
                plant.connect(0.6)
            assert "hunter" not in str(refusal.value)
        result = experiments.run(scenario(device, **keys), realtime=True, out="run")
        assert result.outcome == "completed" and np.isfinite(result.y).any()
        assert not any(b"hunter" in file.read_bytes() for file in (folder / "run").iterdir())
        with pytest.raises(ValueError, match="whose uint8 holds 0 to 255"):
            experiments.run(
                scenario(device, **keys, inputs=["ns=2;s=byte"]),
                {"limits.u_max": 300},
                realtime=True,
            )
        with build(
            device, **keys | {"security": "sign"}, stale_after=60, allow_plain_password=True
        ) as plant:
            now = devices.datetime.datetime.now(devices.datetime.UTC)
            for found, problem in (
                (ua.DataValue(5.0, SourceTimestamp=now), ""),
                (
                    ua.DataValue(5.0, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)),
                    "quality",
                ),
                (ua.DataValue(5.0, SourceTimestamp=now - devices.datetime.timedelta(1)), "s old"),
            ):
                device.call(device.server.write_attribute_value(device.temperature.nodeid, found))
                plant.connect(0.5 if problem else 20)  # the first must also open the session
                assert np.isnan(plant.read()[0]) == bool(problem) and problem in plant.trouble


def test_mqtt_stale_and_retained_readings_and_tls():
    (theirs, key), port = devices.certificate("broker"), devices.free_port()
    with devices.Broker(certificate=theirs, key=key, port=port) as device:
        address = f"mqtts://127.0.0.1:{port}"
        for authority in (None, devices.certificate("other")[0]):
            with build(device, address=address, ca_certificate=authority) as plant:
                eventually(lambda: np.isnan(plant.read()) and "VERIFY_FAILED" in plant.trouble)
                with pytest.raises(ConnectionError):
                    plant.connect(0.5)
        with build(device, address=address, ca_certificate=theirs, stale_after=0.3) as plant:
            assert plant.connect(20)[0] == 30
            device.quiet = True
            eventually(lambda: np.isnan(plant.read()[0]) and "s old" in plant.trouble)
        with build(device) as plant:
            assert (
                np.isnan(plant.connect(3)[0])
                and "retained" in plant.trouble
                and plant.present == 20
            )


@pytest.mark.parametrize("key", ["safe_input", "heartbeat", "references"])
def test_nothing_is_written_while_a_choice_that_matters_is_missing(key):
    with devices.BareModbus() as device:
        given = scenario(device)
        del (given["plant"] if key == "heartbeat" else given)[key]
        with pytest.raises(ValueError, match=f"not written to without (plant.)?{key}"):
            experiments.run(given, realtime=True)
        with pytest.raises(ValueError, match=key):
            experiments.operate(given, {"operate.start": "automatic"}, steps=3)
        assert not device.oven.writes


@pytest.mark.parametrize("scheme", ["MQTTS", "mqtt+ssl", "mqtt"])
def test_a_password_goes_in_clear_only_where_that_is_allowed(scheme, monkeypatch):
    monkeypatch.setenv("OVEN", "hunter-two")
    keys = {"username": "a", "password_env": "OVEN", "allow_plain_password": scheme == "mqtt"}
    with socket.create_server(("127.0.0.1", 0)) as broker:
        broker.settimeout(20)
        address = f"{scheme}://127.0.0.1:{broker.getsockname()[1]}"
        with closing(plants.MQTTPlant(address, 0.2, ["u"], ["y"], **keys)) as plant:
            plant.read()
            with broker.accept()[0] as link:
                link.settimeout(20)
                assert (b"hunter" in link.recv(4096)) == (scheme == "mqtt")


def test_a_serial_line_in_columns_with_noise_on_it():
    class Plain(devices.Board):
        def hear(self, terminal, data):
            self.heard += data

        def speak(self, terminal):
            devices.os.write(terminal, b"booting 1\n\xff\x00 7\n21.5, 3e1\r\n")

    with (
        Plain() as device,
        build(device, inputs=[2, 1], outputs=[1, {"at": 2, "scale": 2}]) as plant,
    ):
        assert plant.connect()[:2].tolist() == [21.5, 60] and np.isnan(plant.present).all()
        plant.step([0.5, 7])
        eventually(lambda: device.heard == b"7,0.5\n")


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_the_sketch_takes_and_gives_such_lines():
    sketch = Path(plants.__file__).parent / "wire" / "pcac_serial.ino"
    Path("main.cpp").write_text(
        f"""#include <algorithm>
        #include <cstring>
        #include <iostream>
        using byte = unsigned char; const int A0 = 0; unsigned long now;
        unsigned long millis() {{ return now; }} int analogRead(int) {{ return 154; }}
        void analogWrite(int, int) {{}}
        double constrain(double x, double a, double b) {{ return std::min(std::max(x, a), b); }}
        struct {{ const char *in = "heater:55.5 beat:1\\n"; void begin(long) {{}}
          bool available() {{ return *in; }} char read() {{ return *in++; }}
          template <class T> void print(T x) {{ std::cout << x; }}
          void println(float x) {{ std::cout << x << "\\n"; }} }} Serial;
        #include "{sketch}"
        int main() {{ setup(); now = 200; loop(); now = 9000; loop(); }}"""
    )
    subprocess.run(["c++", "-std=c++17", "main.cpp"], check=True)
    lines = subprocess.run(["./a.out"], capture_output=True, text=True).stdout.splitlines()
    assert lines == ["temperature:25.1953 heater:55.5", "temperature:25.1953 heater:0"]


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("modbus", {"inputs": ["input:1"]}, "cannot be written"),
        ("modbus", {"outputs": ["40001"]}, "a table and an address"),
        ("modbus", {"outputs": [{"at": "input:1", "scal": 2}]}, "did you mean 'scale'"),
        ("modbus", {"outputs": [{"at": "input:1", "scale": 0}]}, "no scale of 0"),
        ("modbus", {"outputs": []}, "give a list"),
        ("modbus", {"address": "127.0.0.1:port"}, "a host and a port"),
        (
            "mqtt",
            {"address": "mqtt://me:hunter@127.0.0.1"},
            "^address holds a user or a password; give",
        ),
        ("mqtt", {"password_env": "hunter"}, "^password_env names no variable"),
        ("mqtt", {"password_env": "PATH"}, "not encrypted.*mqtts://.*allow_plain_password"),
        ("mqtt", {"password_env": "PATH", "allow_plain_password": "no"}, "not encrypted"),
        ("opcua", {"inputs": ["i=1"], "outputs": ["i=2"], "password_env": "PATH"}, "not encrypted"),
        ("mqtt", {"address": "wss://127.0.0.1:1"}, "scheme is unknown.*mqtts://"),
        ("opcua", {"address": "opc.https://127.0.0.1:1"}, "scheme is unknown.*opc.tcp://"),
        ("mqtt", {"address": ["mqtt://127.0.0.1:1"]}, "a host and a port"),
        ("modbus", {"address": "tls://127.0.0.1:1"}, "scheme is unknown"),
        ("mqtt", {"outputs": ["oven/#"]}, "one topic"),
        ("opcua", {}, "give a node id"),
        ("opcua", {"inputs": ["i=1"], "outputs": ["i=2"], "security": "sign"}, "give a file"),
        ("serial", {"inputs": [2], "outputs": [1]}, "make one line"),
    ],
)
def test_bad_arguments_are_refused(kind, change, message):
    usual = {"address": "127.0.0.1:1", "dt": 1, "inputs": ["holding:1"], "outputs": ["holding:2"]}
    with pytest.raises(ValueError, match=message):
        PLANTS[kind](**usual | change)
