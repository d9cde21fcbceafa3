"""Closed-loop runs, studies, identification from logs, the paper's results and benchmarks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .comparison import Comparison, compare
    from .logs.fit import Identification, identify
    from .operation.command import operate
    from .operation.worth import Review, review
    from .result import Result
    from .runner import run, simulate
    from .scenario.builtins import list_scenarios
    from .scenario.loading import load_scenario
    from .scenario.schema import Scenario
    from .sweeps import Sweep, sweep

__all__ = [
    "Comparison",
    "Identification",
    "Result",
    "Review",
    "Scenario",
    "Sweep",
    "compare",
    "identify",
    "list_scenarios",
    "load_scenario",
    "operate",
    "review",
    "run",
    "simulate",
    "sweep",
]

_MODULES = {
    "comparison": ("Comparison", "compare"),
    "logs.fit": ("Identification", "identify"),
    "operation.command": ("operate",),
    "operation.worth": ("Review", "review"),
    "result": ("Result",),
    "runner": ("run", "simulate"),
    "scenario.builtins": ("list_scenarios",),
    "scenario.loading": ("load_scenario",),
    "scenario.schema": ("Scenario",),
    "sweeps": ("Sweep", "sweep"),
}


def __getattr__(name: str) -> Any:
    """Import a name at its first use, so that a command loads only what it needs."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
        if name == module.partition(".")[0]:
            return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
