"""Requests to stop: they end a loop whatever its plant does, and cut nothing else short."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

_ALWAYS = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGBREAK")
_UNLESS_HANDLED = ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")  # by default they kill


class Interruption:
    """Notes a request to stop. It raises `KeyboardInterrupt` only between `arm` and `disarm`."""

    def __init__(self) -> None:
        self.name = ""  # of the first signal
        self._plant_call: CodeType | None = None

    def arm(self, plant_call: Callable[..., Any]) -> None:
        """Let a signal raise. The plant's own code runs under `plant_call`."""
        self._plant_call = plant_call.__code__

    def disarm(self) -> None:
        """Only note signals from here on."""
        self._plant_call = None
        if sys.gettrace() is _raise_at_next_line:
            sys.settrace(None)

    def check(self) -> None:
        """Raise if a stop has been asked for, since the plant may have caught the exception."""
        if self.name:
            raise KeyboardInterrupt

    def handle(self, number: int, frame: FrameType | None) -> None:
        """Take a signal. After the first, only one that finds the plant still running raises."""
        first, self.name = not self.name, self.name or signal.Signals(number).name
        if self._plant_call is None:
            return
        if first:
            raise KeyboardInterrupt
        frames = []
        while frame is not None and frame.f_code is not self._plant_call:
            frames.append(frame)
            frame = frame.f_back
        if frame is not None:
            for caller in frames:
                caller.f_trace = _raise_at_next_line
            sys.settrace(_raise_at_next_line)
            raise KeyboardInterrupt


def _raise_at_next_line(frame: FrameType, event: str, argument: Any) -> Any:
    """Raise again as a handler begins, which gets out of a loop that retries on any exception."""
    if event == "line":
        raise KeyboardInterrupt
    return None if event == "call" else _raise_at_next_line


def _stopping(realtime: bool) -> list[signal.Signals]:
    """Return the signals that would end or suspend the process."""
    known = signal.Signals.__members__
    names = [name for name in _ALWAYS if name in known]
    # A suspended rig would keep its last input; a simulation may wait.
    for name in (*_UNLESS_HANDLED, *["SIGTSTP"] * realtime):
        if name in known and signal.getsignal(known[name]) == signal.SIG_DFL:
            names.append(name)
    if "SIGHUP" in known and signal.getsignal(known["SIGHUP"]) != signal.SIG_IGN:  # as by nohup
        names.append("SIGHUP")
    return [known[name] for name in names]


@contextmanager
def interruptible(realtime: bool) -> Iterator[Interruption]:
    """Catch Ctrl-C and the other requests to stop. Only the main thread can."""
    interruption = Interruption()
    numbers = _stopping(realtime) if threading.current_thread() is threading.main_thread() else []
    earlier = {number: signal.signal(number, interruption.handle) for number in numbers}
    try:
        yield interruption
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
