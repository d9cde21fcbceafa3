"""A user's text reaches the terminal as text."""

from pathlib import Path

import numpy as np
import pytest

import experiments
from experiments.cli import main

HIDDEN, SHOWN = "lev\x1b[8m\x9b\u202eel", r"lev\x1b[8m\x9b\u202eel"


def test_in_a_column_name_and_in_an_error(capsys):
    u = np.random.default_rng(0).uniform(size=200)
    rows = "".join(f"{now},{before / 2}\n" for now, before in zip(u[1:], u, strict=False))
    Path("log.csv").write_text(f"u,{HIDDEN}\n{rows}", "utf-8")
    assert SHOWN in str(experiments.identify("log.csv", 1, 2, 1))
    with pytest.raises(SystemExit):
        main(["identify", "log.csv", "--inputs", "u", "--outputs", "flow"])
    said = capsys.readouterr().err
    assert SHOWN in said and "\x1b" not in said


def test_in_a_scenarios_name():
    result = experiments.run("second-order", {"name": f"{HIDDEN}\nwarning: none", "steps": 20})
    assert str(result).startswith(SHOWN + r"\nwarning")
