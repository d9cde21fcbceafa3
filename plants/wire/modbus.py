"""Modbus TCP and RTU, through pymodbus."""

import re
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from .._base import whole
from .base import WiredPlant
from .link import Readings, Replies, Trouble, Writes, host_and_port, library
from .signals import Signal, Signals

__all__ = ["ModbusPlant"]

_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_BITS, _ILLEGAL_FUNCTION, _ECHO = ("coil", "discrete"), 1, 8
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}


def _place(signal: Signal) -> tuple[str, int]:
    found = re.fullmatch(r"(\w+):([0-9]{1,5})", signal.at)
    if not found or found[1] not in _READERS or int(found[2]) > 65535:
        raise ValueError(
            f'at is {signal.at!r}; give a table and an address from 0, such as "holding:10". The '
            f"tables are {', '.join(_READERS)}"
        )
    if (found[1] in _BITS) != (signal.type == "bool") and signal.type is not None:
        raise ValueError(f"{signal.at} cannot be {signal.type}; only coils and discretes are bool")
    return found[1], int(found[2])


def _refusal(reply: Any) -> str:
    code = reply.exception_code
    return f"the device answers with exception {code} ({_EXCEPTIONS.get(code, 'see its manual')})"


class _Link:
    replies = echoes = True

    def __init__(self, client: Any, unit: int, late: float) -> None:
        self._client, self._unit = client, {"device_id": unit}
        self._late = late  # seconds for which a reply may yet come; 0 if replies are numbered
        self._unanswered, self._errors = False, library("pymodbus.exceptions", "modbus")
        self._single = True  # whether one register is written by function 6, and not by 16

    def open(self) -> None:
        if not self._client.connect():
            raise Trouble("it does not accept a connection")
        if self._unanswered and self._late:
            self._let_late_replies_pass()
        self._unanswered = False

    def _let_late_replies_pass(self) -> None:
        """Ask for an echo. A device answers in turn, so nothing older can follow that."""
        with suppress(self._errors.ModbusIOException):  # some ignore what they do not know
            if self._client.diag_query_data(b"pc", **self._unit).function_code & 0x7F != _ECHO:
                time.sleep(self._late)  # that was the late one; the next request discards the echo

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except self._errors.ModbusIOException:
            self._unanswered = True
            raise Trouble("it does not answer") from None

    def kind(self, signal: Signal) -> str:
        return signal.type or ("bool" if _place(signal)[0] in _BITS else "int16")

    def _write_one(self, signal: Signal, value: float) -> Any:
        (table, address), kind, client = _place(signal), self.kind(signal), self._client
        if table == "coil":
            return client.write_coil(address, bool(signal.raw(value, kind)), **self._unit)
        data = np.array(signal.raw(value, kind), np.dtype(kind).newbyteorder(">")).tobytes()
        words = list(struct.unpack(f">{len(data) // 2}H", data))[
            :: -1 if signal.low_word_first else 1
        ]
        if len(words) == 1 and self._single:
            reply = client.write_register(address, words[0], **self._unit)
            if not (reply.isError() and reply.exception_code == _ILLEGAL_FUNCTION):
                return reply
            self._single = False  # devices differ in which of the two they have
        return client.write_registers(address, words, **self._unit)

    def write(self, values: Writes) -> Replies:
        with self._asking():
            replies = [self._write_one(signal, value) for signal, value in values]
        self._single |= any(reply.isError() for reply in replies)
        return [_refusal(reply) if reply.isError() else "" for reply in replies]

    def _read_one(self, signal: Signal) -> float | str:
        (table, address), kind = _place(signal), np.dtype(self.kind(signal)).newbyteorder(">")
        count = max(kind.itemsize // 2, 1)
        reply = getattr(self._client, _READERS[table])(address, count=count, **self._unit)
        if reply.isError():
            return _refusal(reply)
        if table in _BITS:
            return signal.value(reply.bits[0])
        words = reply.registers[:: -1 if signal.low_word_first else 1]
        return signal.value(np.frombuffer(struct.pack(f">{count}H", *words), kind)[0])

    def read(self, signals: list[Signal]) -> Readings:
        with self._asking():
            return [self._read_one(signal) for signal in signals]

    def close(self) -> None:
        self._client.close()


class ModbusPlant(WiredPlant):
    """A device that speaks Modbus TCP or RTU. It needs the ``modbus`` extra.

    A signal's `at` is a table and an address from 0: ``"holding:10"``, ``"input:4"``, ``"coil:0"``
    or ``"discrete:0"``. A register is an int16 unless its `type` says otherwise. The high word of
    a longer one comes first, unless it has `low_word_first`.

    Parameters
    ----------
    address : str
        ``"host:port"`` for TCP, or a serial port such as ``"/dev/ttyUSB0"`` or ``"COM3"`` for RTU.
    dt, inputs, outputs, **options
        As in `WiredPlant`.
    unit : int
        The device's number.
    baudrate, parity, stopbits : int, {"N", "E", "O"}, int
        Of a serial line.
    """

    def __init__(
        self,
        address: str,
        dt: float,
        inputs: Signals,
        outputs: Signals,
        *,
        unit: int = 1,
        baudrate: int = 19200,
        parity: str = "N",
        stopbits: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(dt, inputs, outputs, **options)
        for signal in self._wanted + self.sent:
            if _place(signal)[0] not in ("holding", "coil") and signal in self.sent:
                raise ValueError(
                    f"{signal.at} cannot be written; give a holding register or a coil"
                )
        if parity not in ("N", "E", "O"):
            raise ValueError(f'parity is {parity!r}; give "N", "E" or "O"')
        clients = library("pymodbus.client", "modbus")
        # Waiting on in the background keeps most late replies from passing for the next one.
        timing = {"timeout": min(max(self.dt, 1.0), 5.0), "retries": 0}
        if isinstance(address, str) and re.match(r"[/.\\]|COM\d+$", address):
            line = {
                "baudrate": whole("baudrate", baudrate, 1),
                "stopbits": whole("stopbits", stopbits, 1, 2),
            }
            client = clients.ModbusSerialClient(address, parity=parity, **line, **timing)
            late = timing["timeout"]
        else:
            host, port = host_and_port(address, 502, "tcp", "modbus", "modbus+tcp")
            client, late = clients.ModbusTcpClient(host, port=port, **timing), 0
        self._attach(_Link(client, whole("unit", unit, 0, 255), late))
