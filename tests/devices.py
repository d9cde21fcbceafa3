"""Simulated devices behind real servers, on loopback. Each can be stopped and started again."""

import asyncio
import datetime
import ipaddress
import json
import os
import socket
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=20):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it did not come about"
        time.sleep(0.01)
    return found


class Oven:
    """A lag that moves on by one sample whenever it is given a power, so that no clock matters."""

    def __init__(self, power=20.0):
        self.power, self.temperature, self.writes = power, 20 + power / 2, []

    def heat(self, power):
        self.temperature += (20 + self.power / 2 - self.temperature) / 8
        self.power = power
        self.writes.append(power)


class Device:
    """Runs `serve` on an event loop of its own until it is stopped."""

    def __init__(self, **options):
        self.oven, self.port, self.options, self.loop = Oven(), free_port(), options, None

    def __enter__(self):
        self.loop, self.ready = asyncio.new_event_loop(), threading.Event()
        self.task = self.loop.create_task(self.serve())
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()
        assert self.ready.wait(60) and not self.task.done(), self.task
        return self

    def _run(self):
        try:
            self.loop.run_until_complete(asyncio.wait([self.task]))
            for task in (left := asyncio.all_tasks(self.loop)):
                task.cancel()
            self.loop.run_until_complete(asyncio.wait([*left, self.task], timeout=2))
        finally:
            self.ready.set()
            self.loop.close()

    def __exit__(self, *_):
        if self.thread.is_alive():
            self.loop.call_soon_threadsafe(self.task.cancel)
            self.thread.join(20)

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(10)


class Pymodbus(Device):
    def table(self):
        inputs, outputs = (
            [{"at": "holding:10", "scale": 0.1}],
            [{"at": "holding:4", "type": "float32"}],
        )
        return {
            "type": "modbus",
            "address": f"127.0.0.1:{self.port}",
            "inputs": inputs,
            "outputs": outputs,
        }

    async def serve(self):
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        async def action(function, first, address, count, registers, values):
            if values is not None:
                self.oven.heat(values[0] / 10)
            registers[4:6] = struct.unpack(">2H", struct.pack(">f", self.oven.temperature))
            registers[10] = round(self.oven.power * 10)

        block = SimData(0, 20, 0, DataType.REGISTERS)
        server = ModbusTcpServer(
            SimDevice(1, [block], action=action), address=("127.0.0.1", self.port)
        )
        await server.serve_forever(background=True)
        self.ready.set()
        try:
            await asyncio.Future()
        finally:
            await server.shutdown()


def crc(data):
    total = 0xFFFF
    for byte in data:
        total ^= byte
        for _ in range(8):
            total = total >> 1 ^ (0xA001 if total & 1 else 0)
    return total.to_bytes(2, "little")


class BareModbus(Device):
    """From the specification. It has no function 6, and a valve that opens only to `most`."""

    delay, most = 0.0, 100.0

    def __init__(self):
        super().__init__()
        self.holding = {}

    def table(self):
        inputs = [{"at": "holding:10", "scale": 0.1, "readback": "input:6"}]
        outputs = [{"at": "input:4", "type": "float32", "low_word_first": True}]
        return {
            "type": "modbus",
            "address": f"127.0.0.1:{self.port}",
            "inputs": inputs,
            "outputs": outputs,
        }

    def answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        if function == 16:
            self.holding |= dict(enumerate(struct.unpack(f">{count}H", request[6:]), address))
            if address == 10:
                self.oven.heat(min(self.holding[10] / 10, self.most))
            return request[:5]
        words = struct.unpack(">2H", struct.pack(">f", self.oven.temperature))
        known = (
            {4: words[1], 5: words[0], 6: round(self.oven.power * 10)}
            if function == 4
            else self.holding
        )
        if function not in (3, 4) or any(address + k not in known for k in range(count)):
            return bytes([function | 0x80, 2 if function in (3, 4) else 1])
        values = [known[address + k] for k in range(count)]
        return struct.pack(f">BB{count}H", function, 2 * count, *values)

    async def hang_up(self):
        self.writer.close()
        await self.writer.wait_closed()
        await asyncio.sleep(0.3)  # pymodbus 3.17 waits out a request that crosses the hang-up

    async def serve(self):
        async def talk(reader, writer):
            self.writer = writer
            with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
                while head := await reader.readexactly(7):
                    reply = self.answer(await reader.readexactly(int.from_bytes(head[4:6]) - 1))
                    await asyncio.sleep(self.delay)
                    writer.write(head[:4] + (len(reply) + 1).to_bytes(2) + head[6:] + reply)
            writer.close()

        server = await asyncio.start_server(talk, "127.0.0.1", self.port)
        self.ready.set()
        try:
            await asyncio.Future()
        finally:
            server.close()


class OnTerminal(Device):
    """A pseudo-terminal, behind a link of a fixed name, as a USB port has."""

    def path(self):
        return str(
            Path(f"tty{self.port}").absolute()
        )  # the link: its terminal changes on a restart

    async def serve(self):
        tty = pytest.importorskip("tty")
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        os.symlink(os.ttyname(theirs), path := self.path())
        self.heard = b""
        self.loop.add_reader(ours, lambda: self.hear(ours, os.read(ours, 1000)))
        self.ready.set()
        try:
            while True:
                self.speak(ours)
                await asyncio.sleep(0.004)
        finally:
            self.loop.remove_reader(ours)
            os.close(ours), os.close(theirs), os.unlink(path)


class Board(OnTerminal):
    def table(self):
        return {
            "type": "serial",
            "address": self.path(),
            "inputs": ["heater"],
            "outputs": ["temperature"],
        }

    def hear(self, terminal, data):
        *lines, self.heard = (self.heard + data).split(b"\n")
        for line in lines:
            self.oven.heat(float(line.split()[0].removeprefix(b"heater:")))

    def speak(self, terminal):
        with suppress(BlockingIOError):
            os.write(
                terminal,
                f"temperature:{self.oven.temperature:.3f} heater:{self.oven.power}\r\n".encode(),
            )


class BareRTU(OnTerminal, BareModbus):
    def table(self):
        return BareModbus.table(self) | {"address": self.path(), "baudrate": 115200}

    def hear(self, terminal, data):
        self.heard += data
        if len(self.heard) >= 8 and crc(self.heard[:-2]) == self.heard[-2:]:
            reply, self.heard = self.heard[:1] + self.answer(self.heard[1:-2]), b""
            os.write(terminal, reply + crc(reply))

    def speak(self, terminal):
        pass


class OPCUA(Device):
    def table(self):
        address = f"opc.tcp://127.0.0.1:{self.port}"
        return {
            "type": "opcua",
            "address": address,
            "inputs": ["ns=2;s=power"],
            "outputs": ["ns=2;s=temperature"],
        }

    async def serve(self):
        from asyncua import Server, ua
        from asyncua.common.callback import CallbackType
        from asyncua.crypto.permission_rules import User, UserRole

        class Users:
            def get_user(_, server, username=None, password=None, certificate=None):
                return User(UserRole.User) if password == self.options.get("password") else None

        server = self.server = Server(user_manager=Users())
        await server.init(shelf_file=self.options.get("shelf"))
        server.set_endpoint(self.table()["address"])
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if "certificate" in self.options:
            await server.load_certificate(self.options["certificate"])
            await server.load_private_key(self.options["key"])
            kinds = ua.SecurityPolicyType
            server.set_security_policy(
                [kinds.Basic256Sha256_Sign, kinds.Basic256Sha256_SignAndEncrypt]
            )
        await server.register_namespace("urn:oven")
        add = server.nodes.objects.add_variable
        power = await add("ns=2;s=power", "2:power", self.oven.power, ua.VariantType.Float)
        self.temperature = await add("ns=2;s=temperature", "2:temperature", self.oven.temperature)
        await power.set_writable()
        await (await add("ns=2;s=byte", "2:byte", 0, ua.VariantType.Byte)).set_writable()

        async def written(event, _):
            if (item := event.request_params.NodesToWrite[0]).NodeId == power.nodeid:
                self.oven.heat(item.Value.Value.Value)
                await server.write_attribute_value(
                    self.temperature.nodeid, ua.DataValue(self.oven.temperature)
                )

        server.subscribe_server_callback(CallbackType.PostWrite, written)
        async with server:
            self.ready.set()
            await asyncio.Future()


class Broker(Device):
    """An MQTT broker, and an oven that is one of its clients."""

    quiet, topics = False, "oven/set"

    def hear(self, message):
        self.oven.heat(float(message.payload))

    def state(self):
        oven = self.oven
        return json.dumps({"temperature": oven.temperature, "heater": {"power": oven.power}})

    def table(self):
        inputs = [{"at": "oven/set", "readback": {"at": "oven/state", "field": "heater.power"}}]
        outputs = [{"at": "oven/state", "field": "temperature"}]
        return {
            "type": "mqtt",
            "address": f"127.0.0.1:{self.port}",
            "inputs": inputs,
            "outputs": outputs,
        }

    async def serve(self):
        import paho.mqtt.client as paho
        from amqtt.broker import Broker

        listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"}}
        if "certificate" in self.options:
            files = {"certfile": self.options["certificate"], "keyfile": self.options["key"]}
            listeners["tls"] = {
                "type": "tcp",
                "bind": f"127.0.0.1:{self.options['port']}",
                "ssl": True,
                **files,
            }
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        broker = Broker({"listeners": listeners, "plugins": plugins})
        await broker.start()
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(self.topics)
        client.on_subscribe = lambda *_: self.ready.set()
        client.on_message = lambda _, __, message: self.hear(message)
        client.connect_async("127.0.0.1", self.port)
        client.loop_start()
        try:
            while True:
                if not self.quiet:
                    client.publish("oven/state", self.state(), retain=True)
                await asyncio.sleep(0.008)
        finally:
            client.disconnect(), client.loop_stop()
            await broker.shutdown()


def certificate(name, days=30):
    """Write a self-signed certificate for loopback; return its file and its key's."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [
        x509.UniformResourceIdentifier(f"urn:{name}"),
        x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
    ]
    times = [
        now + datetime.timedelta(days) - datetime.timedelta(60),
        now + datetime.timedelta(days),
    ]
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, *times)
    made = builder.add_extension(x509.SubjectAlternativeName(names), False).sign(
        key, hashes.SHA256()
    )
    pem, paths = serialization.Encoding.PEM, (Path(f"{name}.pem"), Path(f"{name}-key.pem"))
    paths[0].write_bytes(made.public_bytes(pem))
    paths[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return [str(path.resolve()) for path in paths]
