"""A unit of several loops, run from a scenario."""

import numpy as np

import experiments
from experiments.bench import unit


def test_the_unit_gives_up_quality_before_it_floods():
    result = experiments.run("unit")
    limits = experiments.load_scenario("unit").limits
    pushed, dirty = result.y[800:900].mean(axis=0), result.y[1050:1100].mean(axis=0)
    assert pushed[0] > 4 and (pushed < 1.02 * np.array(limits["y_max"])).all()
    assert dirty[6] < 3.03 and 0.4 < dirty[3] < 0.55
    assert "reactor pressure (kPa) to" in repr(result) and "on its high limit" in repr(result)
    assert result.summary["margins"]["gain"][1] is not None


def test_a_scenario_takes_an_input_out_of_service():
    event = {"at": 700, "service": {"inputs": [True, False]}}
    result = experiments.run("wood-berry", {"events": [event], "steps": 900})
    assert np.ptp(result.u[701:, 1]) == 0 < np.ptp(result.u[701:, 0])


def test_the_benchmark_finishes_its_plans():
    (run,) = unit.measure(quick=True).numbers["runs"]
    assert run["pcac"]["optimal"] == run["pcac, with ranks"]["optimal"] == 1
