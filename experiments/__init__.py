"""Closed-loop runs, studies, identification from logs, the paper's results and benchmarks."""

from .logs.fit import Identification, identify
from .result import Result
from .runner import run, simulate
from .scenario.loading import list_scenarios, load_scenario
from .scenario.schema import Scenario
from .sweeps import Sweep, sweep

__all__ = [
    "Identification",
    "Result",
    "Scenario",
    "Sweep",
    "identify",
    "list_scenarios",
    "load_scenario",
    "run",
    "simulate",
    "sweep",
]
