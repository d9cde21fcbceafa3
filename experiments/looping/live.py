"""A line on the terminal that follows a real-time run. It is plain, so as to be quick."""

import shutil
import sys

from ..common.types import Array, Watcher

_MOST_CHANNELS = 4


def describe_row(series: dict[str, Array], k: int, steps: int) -> str:
    """Return step k's warnings, phase, outputs, set points and inputs."""
    parts = [f"{k + 1}/{steps}", *(series[name][k].decode() for name in ("phase", "warning"))]
    parts += [series["status"][k].decode()] * (series["status"][k] != b"optimal")
    for name in ("y", "r", "u"):
        parts.append(f"{name} " + " ".join(f"{v:.4g}" for v in series[name][k, :_MOST_CHANNELS]))
    return " | ".join(filter(None, parts))


def status_line(steps: int) -> list[Watcher]:
    """Return a watcher that rewrites one line, if standard error is a terminal; else none."""

    def show(series: dict[str, Array], done: int) -> None:
        if done:
            width = shutil.get_terminal_size().columns - 1
            sys.stderr.write(f"{describe_row(series, done - 1, steps):{width}.{width}}\r")
            sys.stderr.flush()

    return [show] if sys.stderr is not None and sys.stderr.isatty() else []
