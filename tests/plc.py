"""An oven under a PLC, with the logic that docs/operating.md asks for, on each protocol."""

import asyncio
import json
import math
import os
import random
import re
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path

from tests import devices

SCAN, WATCHDOG = 0.02, 1.0  # seconds
WRITTEN = ("beat", "request", "bias", "set_point")
MANUAL = (Path(__file__).parents[1] / "docs" / "operating.md").read_text("utf-8")
LOGIC = re.search(r"```pascal(.*?)```", MANUAL, re.S)[1].replace(":=", "=").replace("<>", "!=")
FUNCTIONS = {"SEL": lambda g, no, yes: yes if g else no, "LIMIT": lambda *three: sorted(three)[1]}


class PLC:
    """Its PI has a set point of its own, and takes over when the heartbeat stands still."""

    def __init__(self):
        self.tags = {"beat": 0.0, "request": 0.0, "bias": 0.0, "set_point": 45.0}
        self.temperature = self.element = self.reading = 45.0
        self.power, self.code, self.is_on = 50.0, None, True
        self.memory = {"own": 50.0, "last_beat": 0.0, "silent": math.inf, "remote": False}
        self.memory["timeout"], self.scanned, self.past = WATCHDOG, time.monotonic(), []
        self.noise, self.ended = random.Random(0), threading.Event()

    @property
    def remote(self):
        return self.memory["remote"]

    def scan(self):
        last, now = self.reading, time.monotonic()
        self.element += (20 + self.power / 2 - self.element) / 10
        self.temperature += (self.element - self.temperature) / 40
        self.reading = self.temperature + self.noise.gauss(0, 0.01)
        self.past.append(self.temperature)
        move = 2 * (last - self.reading) + (self.tags["set_point"] - self.reading) / 25
        self.memory |= self.tags | {"PI_move": move, "cycle": now - self.scanned}
        exec(LOGIC, dict(FUNCTIONS), self.memory)
        self.power, self.scanned = self.memory["power"] * self.is_on, now

    def shown(self):
        reading = self.reading if self.code is None else self.code
        return self.tags | {"temperature": reading, "power": self.power}

    def __enter__(self):
        def run():
            while not self.ended.wait(SCAN):
                self.scan()

        threading.Thread(target=run, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.ended.set()


def wiring(kind, address, place, **more):
    heater = place("request") | {"readback": place("power"), "bias": place("bias")}
    return {
        "type": kind,
        "address": address,
        "inputs": [heater],
        "outputs": [place("temperature") | {"set_point": place("set_point")}],
        "heartbeat": place("beat"),
        **more,
    }


class Registers:
    places = (*WRITTEN, "temperature", "power")  # a float32 each

    def place(self, tag):
        return {"at": f"holding:{2 * self.places.index(tag)}", "type": "float32"}

    def answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        tags = self.places[address // 2 :][: count // 2]
        if function == 16:
            self.plc.tags |= zip(tags, struct.unpack(f">{len(tags)}f", request[6:]), strict=True)
            return request[:5]
        return struct.pack(f">BB{len(tags)}f", 3, 2 * count, *map(self.plc.shown().get, tags))


class TCP(Registers, devices.BareModbus):
    def table(self):
        return wiring("modbus", f"127.0.0.1:{self.port}", self.place)


class RTU(Registers, devices.BareRTU):
    def table(self):
        return wiring("modbus", self.path(), self.place, baudrate=115200)


class Serial(devices.OnTerminal):
    def table(self):
        return wiring("serial", self.path(), lambda tag: {"at": tag})

    def hear(self, terminal, data):
        *lines, self.heard = (self.heard + data).split(b"\n")
        for word in b" ".join(lines).decode().split():
            tag, _, value = word.partition(":")
            self.plc.tags[tag] = float(value)

    def speak(self, terminal):
        line = " ".join(f"{tag}:{value:.4f}" for tag, value in self.plc.shown().items())
        with suppress(BlockingIOError):
            os.write(terminal, f"{line}\r\n".encode())


class OPCUA(devices.Device):
    def table(self):
        return wiring("opcua", f"opc.tcp://127.0.0.1:{self.port}", lambda t: {"at": f"ns=2;s={t}"})

    async def serve(self):
        from asyncua import Server, ua
        from asyncua.common.callback import CallbackType

        server, nodes = Server(), {}
        await server.init()
        server.set_endpoint(self.table()["address"])
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:oven")
        for tag, value in self.plc.shown().items():
            nodes[tag] = await server.nodes.objects.add_variable(f"ns=2;s={tag}", tag, value)
            await nodes[tag].set_writable(tag in WRITTEN)

        def written(event, _):
            for item in event.request_params.NodesToWrite:
                self.plc.tags[item.NodeId.Identifier] = item.Value.Value.Value

        server.subscribe_server_callback(CallbackType.PostWrite, written)
        async with server:
            self.ready.set()
            while True:
                for tag, node in nodes.items():
                    value = ua.DataValue(float(self.plc.shown()[tag]))
                    await server.write_attribute_value(node.nodeid, value)
                await asyncio.sleep(SCAN)


class MQTT(devices.Broker):
    topics = "oven/set/+"

    def table(self):
        def place(tag):
            shown = {"at": "oven/state", "field": tag}
            sent = {"at": f"oven/set/{tag}"} | ({"readback": shown} if tag == "set_point" else {})
            return sent if tag in WRITTEN else shown

        return wiring("mqtt", f"127.0.0.1:{self.port}", place)

    def hear(self, message):
        self.plc.tags[message.topic.rpartition("/")[2]] = float(message.payload)

    def state(self):
        return json.dumps(self.plc.shown())


KINDS = {"modbus": TCP, "rtu": RTU, "serial": Serial, "opcua": OPCUA, "mqtt": MQTT}
