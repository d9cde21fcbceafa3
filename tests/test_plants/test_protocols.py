"""What the standards allow a device, a gateway or a broker to do."""

import os
import socket
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import plants
from experiments.cli import main
from tests import devices
from tests.devices import eventually
from tests.test_plants.test_wire import build, scenario


def test_a_refused_register_does_not_keep_the_others_from_their_safe_input():
    class Locked(devices.BareModbus):
        def answer(self, request):
            return b"\x90\x04" if request[:3] == b"\x10\0\x0b" else super().answer(request)

    inputs = ["holding:11", {"at": "holding:10", "scale": 0.1}]
    with Locked() as device, build(device, inputs=inputs, give_up_after=0.001) as plant:
        assert plant.step([5, 80]) > 0 and list(plant.refusals) == ["holding:11"]
        with pytest.raises(ConnectionError, match="a write has been refused"):
            eventually(lambda: plant.step([5, 80]) < 0)
        with pytest.raises(ConnectionError, match="may still be on .holding:11: the device"):
            plant.write([0, 0], 0.3)
        assert device.oven.power == 0


def test_a_gateway_that_closes_idle_connections_costs_no_sample():
    with devices.BareModbus() as device, build(device) as plant:
        plant.connect()
        for u in (31, 32, 33):
            device.call(device.hang_up())
            assert plant.step(u) > 0 and device.oven.power == u and not plant.trouble


def test_a_late_reply_on_a_serial_line_is_not_the_next_request_s():
    class Slow(devices.BareRTU):
        kept = None

        def hear(self, terminal, data):
            if self.kept is None:  # the first reply goes out only when the next request comes
                reply = data[:1] + self.answer(data[1:-2])
                self.kept = reply + devices.crc(reply)
                self.oven.temperature = 77.0
            elif self.kept:
                self.kept = os.write(terminal, self.kept) and b""
                self.loop.call_later(0.1, super().hear, terminal, data)
            else:
                super().hear(terminal, data)

    with Slow() as device, build(device, 1.0) as plant:
        assert eventually(lambda: np.nan_to_num(plant.read()[0])) == 77 and plant.present == 20


def test_the_check_finds_an_input_that_does_not_exist(capsys):
    with devices.BareModbus() as device:
        Path("oven.toml").write_text(tomli_w.dumps(scenario(device, inputs=[{"at": "holding:99"}])))
        with pytest.raises(SystemExit):
            main(["check", "oven.toml"])
        assert "holding:99 cannot be read, so it may not exist" in capsys.readouterr().err
        main(["check", "oven.toml", "--set", "plant.inputs.0.write_only=true"])


def test_failures_are_in_plain_words():
    for kind, at in (
        (plants.ModbusPlant, "holding:1"),
        (plants.MQTTPlant, "u"),
        (plants.OPCUAPlant, "i=1"),
    ):
        with closing(kind(f"127.0.0.1:{devices.free_port()}", 2.0, [at], [at])) as plant:
            assert np.isnan(plant.read()) and plant.trouble == "it does not accept a connection"


def test_opc_ua_namespaces_numbers_counters_refusals_and_slow_answers():
    from asyncua import ua

    async def prepare(server):
        add, number = server.nodes.objects.add_variable, ua.NodeId(ua.ObjectIds.Number)
        node = await add("ns=2;s=number", "2:number", 4.0, ua.VariantType.Double, number)
        await node.set_writable()
        return node

    inputs, beat = ["nsu=urn:oven;s=number"], "ns=2;s=byte"
    with devices.OPCUA() as device:
        node = device.call(prepare(device.server))
        with build(device, 5.0, inputs=inputs, heartbeat=beat) as plant:
            assert plant.connect(20)[1] == 4 and plant._link._client.session_timeout <= 15_000
            plant._beats = iter(range(255, 300))
            for u in (1.5, 2.5, 3.5):
                assert plant.step(u) == 30 and device.call(node.read_value()) == u
            device.loop.call_soon_threadsafe(time.sleep, 2.2)  # over two of the usual watchdog's
            client = plant._link._client
            assert plant.step(1) == 30 and plant.step(1) == 30 and plant._link._client is client
        with build(device, inputs=["ns=2;s=temperature"]) as plant:
            plant.connect(20)
            refusals = "BadNotWritable", "BadUserAccessDenied"  # asyncua 2.2's, and older ones'
            assert plant.step(1) == 30 and plant.trouble.endswith(refusals)


@pytest.mark.parametrize("readback", [False, True])
def test_on_mqtt_a_safe_input_is_owed_until_the_device_is_back(readback):
    with devices.Broker() as device:
        changes = {} if readback else {"inputs": ["oven/set"]}
        with build(device, 0.1, **changes) as plant:
            plant.connect(20)
            eventually(lambda: plant.step(31) and device.oven.power == 31)
            heat, device.oven.heat, device.quiet = device.oven.heat, lambda power: None, True
            plant.keep_writing([0])  # it has gone, though its last reading is still fresh
            eventually(lambda: np.isnan(plant.read()) and plant.pending)
            eventually(lambda: "not been heard from" in "".join(plant.pending.values()))
            device.oven.heat, device.quiet = heat, False
            eventually(lambda: not plant.pending)
            assert device.oven.power == 0


def test_a_broker_that_wants_a_name_and_forbids_the_topic():
    def serve():
        with listener.accept()[0] as peer, suppress(ConnectionError):
            named = int.from_bytes(peer.recv(200)[12:14]) > 0
            peer.sendall(bytes([0x20, 2, 0, 0 if named else 2]))
            while peer.recv(200):  # it passes on nothing of ours
                peer.sendall(b"\x30\x05\0\1y20")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        with closing(plants.MQTTPlant(address, 10, ["u"], ["y"])) as plant:
            assert plant.connect(20)[0] == 20
            plant.keep_writing([0])
            eventually(lambda: list(plant.pending.values()) == ["u does not show it"])


@pytest.mark.parametrize("code", ["GoodClamped", "GoodCompletesAsynchronously"])
def test_an_opc_ua_write_that_is_only_passed_on_needs_a_read_back(code):
    from asyncua import ua

    async def passed_on(asked, *_, **__):
        return [ua.StatusCode(getattr(ua.StatusCodes, code)) for _ in asked.NodesToWrite]

    with devices.OPCUA() as device, build(device, 5.0) as plant:
        plant.connect(20)
        device.server.iserver.attribute_service.write = passed_on
        with pytest.raises(ConnectionError, match="does not show it"):
            plant.write(0, 1.5)
        plant.write(20, 20)  # which is what it reads


def test_a_slow_mqtt_sensor_is_waited_for():
    with devices.Broker() as device, build(device, 5.0) as plant:
        device.quiet = True
        time.sleep(0.1)
        threading.Timer(1.5, setattr, (device, "quiet", False)).start()
        assert plant.connect(0.3)[0] == 30
