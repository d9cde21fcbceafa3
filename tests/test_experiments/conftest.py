import pytest

from experiments.cli import main

RIG = """
import os, signal, time

class Rig:
    n_inputs = n_outputs = 1
    dt = 0.002

    def __init__(self, fault=""):
        self.x, self.k, self.fault = 0.0, 0, fault

    def step(self, u):
        self.k += 1
        with open("applied.txt", "a") as log:
            print(u[0], file=log)
        if self.k == 21 and self.fault == "raise":
            raise RuntimeError("cable pulled")
        if self.k == 21 and self.fault == "exit":
            os._exit(3)
        if self.k == 21 and self.fault.startswith("SIG"):
            signal.raise_signal(getattr(signal, self.fault))
        y, self.x = self.x, 0.8 * self.x + 0.2 * u[0]
        return [1e13 if self.k > 20 and self.fault == "diverge" else y]
"""
SCENARIO = """
steps = 60
safe_input = -0.25
plant = { type = "python", file = "plants.py", name = "Rig" }
identifier.order = 1
mpc.horizon = 5
limits = { u_min = -1, u_max = 1 }
references = [{ value = 0.5 }]
"""


@pytest.fixture
def rig(folder):
    """A scenario with the user's own plant, in a file named like one of the packages."""
    (folder / "plants.py").write_text(RIG)
    (folder / "rig.toml").write_text(SCENARIO)
    return "rig.toml"


@pytest.fixture
def pcac_command(capsys):
    def call(*arguments):
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            return (stop.code, *capsys.readouterr())
        return (0, *capsys.readouterr())

    return call
