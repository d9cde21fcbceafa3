"""Compiling on several processors. Helper processes fill the disk cache, and this one loads it.

Each stage is compiled by whoever first creates a file of its name. If a helper fails, or cannot be
started, its stages are simply not in the cache when they are wanted.
"""

import gc
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

_MOST_HELPERS, _STAGES_EACH = 3, 4
_CHILD = "import sys; sys.path[:0] = sys.argv[1:2]; import {} as m; m.assist(*sys.argv[2:])"


def _name(stage: Any) -> str:
    return f"{stage.function.__module__}.{stage.function.__name__}"


def _claim(folder: str, name: str) -> bool:
    with suppress(FileExistsError):
        Path(folder, name).touch(exist_ok=False)
        return True
    return False


def assist(folder: str, *names: str) -> None:
    """Compile those stages that no one else has claimed. This runs in a helper."""
    gc.disable()
    for name in names:
        if _claim(folder, name):
            module, _, function = name.rpartition(".")
            getattr(import_module(module), function).build()
    os._exit(0)  # tidying up would take longer than a stage


def _helpers_for(stages: int) -> int:
    """Return how many are worth starting. A program that embeds Python gets none."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.startswith("python"):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1) - 1, stages // _STAGES_EACH, _MOST_HELPERS)


def _with_helpers(stages: list[Any], count: int) -> None:
    root, helpers = str(Path(__file__).parents[2]), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        command = [sys.executable, "-P", "-c", _CHILD.format(__name__), root, folder]
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        try:
            for _ in range(count):  # from the other end, so that they share few kernels with us
                helpers.append(subprocess.Popen([*command, *map(_name, stages[::-1])], **quiet))
            for stage in stages:
                if _claim(folder, _name(stage)):
                    stage.build()
            for helper in helpers:
                helper.wait()
        finally:
            for helper in helpers:
                helper.kill()
                helper.wait()


def share_work(stages: list[Any], can_cache: Callable[[], bool]) -> None:
    """Build the stages. Once one has had to be compiled, get help with the rest."""
    for index, stage in enumerate(stages, 1):
        if stage.build() and can_cache() and (count := _helpers_for(len(stages) - index)):
            with suppress(OSError):
                _with_helpers(stages[index:], count)
            break
    for stage in stages:
        stage.build()
