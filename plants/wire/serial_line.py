"""Lines of text on a serial port, through pyserial."""

import re
import threading
from typing import Any

from .._base import whole
from .base import WiredPlant
from .latest import Latest
from .link import Readings, Replies, Trouble, Writes, library
from .signals import Signal, Signals

__all__ = ["SerialPlant"]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf|ovf"
_PAIR = re.compile(rf"([A-Za-z_][\w.]*)\s*[:=]\s*({_NUMBER})(?![^\s,;])")
_LONGEST_LINE = 4096


def _cells(line: str) -> dict[str, str]:
    """Return a line's numbers by name, or by column from 1."""
    if pairs := _PAIR.findall(line):
        return dict(pairs)
    cells = re.split(r"\s*[,;]\s*|\s+", line.strip())
    numbers = all(re.fullmatch(_NUMBER, cell) for cell in cells)
    return {str(k): cell for k, cell in enumerate(cells, 1)} if numbers else {}


class _Link:
    replies = echoes = False

    def __init__(self, port: str, baudrate: int, wanted: list[Signal], latest: Latest) -> None:
        self._serial, self._port, self._baudrate = library("serial", "serial"), port, baudrate
        self._wanted, self._latest = wanted, latest

    def _listen(self, line: Any) -> None:
        pending, is_whole = b"", False  # the first line may have lost its start
        try:
            while line.is_open:
                *lines, pending = (pending + line.read(line.in_waiting or 1)).split(b"\n")
                for text in lines:
                    cells, is_whole = (
                        _cells(text.decode("ascii", "replace")) if is_whole else {},
                        True,
                    )
                    for signal in self._wanted:
                        if signal.at in cells:
                            self._latest.note(signal, cells[signal.at])
                if len(pending) > _LONGEST_LINE:
                    pending, is_whole = b"", False
        except Exception:  # the port has gone or been closed, which `read` reports
            return

    def open(self) -> None:
        self._latest.forget()
        timing = {"timeout": 0.1, "write_timeout": 1.0, "exclusive": True}
        self._line = self._serial.Serial(self._port, self._baudrate, **timing)
        self._listener = threading.Thread(target=self._listen, args=(self._line,), daemon=True)
        self._listener.start()

    def kind(self, signal: Signal) -> None:
        return None

    def write(self, values: Writes) -> Replies:
        if values[0][0].at.isdecimal():
            ordered = sorted(values, key=lambda pair: int(pair[0].at))
            text = ",".join(f"{signal.raw(value):.10g}" for signal, value in ordered)
        else:
            text = " ".join(f"{signal.at}:{signal.raw(value):.10g}" for signal, value in values)
        self._line.write(f"{text}\n".encode())
        return [None] * len(values)

    def read(self, signals: list[Signal]) -> Readings:
        if not self._listener.is_alive():
            raise Trouble("the port has gone")
        return [self._latest.read(signal) for signal in signals]

    def close(self) -> None:
        self._line.close()


class SerialPlant(WiredPlant):
    """A board that sends lines of numbers, and takes such lines. It needs the ``serial`` extra.

    A signal's `at` is a name, for lines such as ``level:20.5 flow:3``, or a column from 1, for
    lines such as ``20.5,3``. The inputs are sent in the same form, as one line for each sample.

    Parameters
    ----------
    address : str
        The port, such as ``"/dev/ttyACM0"`` or ``"COM3"``.
    dt, inputs, outputs, **options
        As in `WiredPlant`.
    baudrate : int
    stale_after : float, optional
        The age in seconds at which a reading is missing; three samples by default.
    """

    def __init__(
        self,
        address: str,
        dt: float,
        inputs: Signals,
        outputs: Signals,
        *,
        baudrate: int = 115200,
        stale_after: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(dt, inputs, outputs, **options)
        if not isinstance(address, str) or not address:
            raise ValueError(f'address is {address!r}; give a port, such as "/dev/ttyACM0"')
        for signal in self._wanted + self.sent:
            if not re.fullmatch(r"[A-Za-z_][\w.]*|[1-9]\d*", signal.at, re.ASCII):
                raise ValueError(f"at is {signal.at!r}; give a name, or a column from 1")
        columns = sorted(int(signal.at) for signal in self.sent if signal.at.isdecimal())
        if columns and (self._biases or self._set_points):
            raise ValueError(
                "a bias or a set point makes a line of its own; give names, not columns"
            )
        if columns and columns != list(range(1, len(self.sent) + 1)):
            raise ValueError("the inputs and the heartbeat make one line; give names, or 1, 2 ...")
        # A column of the lines that are sent is not that column of the lines that come.
        unsent = [signal for signal in self._wanted if not (columns and signal in self.sent)]
        latest = Latest(self.dt, stale_after, [])
        self._attach(_Link(address, whole("baudrate", baudrate, 1), unsent, latest))
        self._first_wait = latest.stale_after
