"""A folder belongs to its plant, its wiring and its settings."""

import re
from pathlib import Path

import pytest

import experiments
from experiments.operation.kept import read_kept
from tests import devices
from tests.test_experiments.test_operate import oven_scenario


def operate(scenario, **overrides):
    experiments.operate(scenario, overrides, out="loop", steps=2)
    return read_kept(Path("loop"))


def test_another_device_is_refused_until_the_user_says_that_it_is_the_same():
    with devices.BareModbus() as one, devices.BareModbus() as two, devices.BareModbus() as three:
        operate(oven_scenario(one))
        with pytest.raises(ValueError, match=r"another wiring: plant\.address") as refusal:
            operate(oven_scenario(two))
        code = {"operate.rewired": re.search(r"rewired=(\w+)", str(refusal.value))[1]}
        operate("oven.toml", **code)
        with pytest.raises(ValueError, match="another wiring"):
            operate(oven_scenario(three), **code)
        assert not three.holding


def test_edits_are_applied_or_refused():
    operate("second-order")
    assert operate("second-order", references=[{"value": 0.7}])[1].set_point == 0.7
    assert operate("second-order", **{"cost.R": 7})[0].mpc.cost.R == 7
    with pytest.raises(ValueError, match=r"mpc\.horizon was \d+ and is now 3"):
        operate("second-order", **{"mpc.horizon": 3})


@pytest.mark.parametrize("name", ["record.csv", "controller.pcac", "alarms.csv", "lock"])
def test_a_file_that_is_not_ours_is_left_alone(name):
    Path("loop").mkdir()
    Path("loop", name).write_text("mine")
    with pytest.raises(FileExistsError, match=name):
        operate("auto")
    assert Path("loop", name).read_text() == "mine"
