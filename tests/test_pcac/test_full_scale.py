"""A reading at the end of its range says "at least this much", and a frozen one says nothing."""

import numpy as np
import pytest

import pcac


def build(kind, sensors, seed):
    if kind == "by hand":
        identifier = pcac.Identifier(1, 1, 4, offset=True, u_scale=20, y_scale=10)
        mpc = pcac.MPC(40, pcac.Cost(R=3), pcac.Limits(0, 100))
        return pcac.PCAC(identifier, mpc, u0=50, sensors=sensors, smoothing=0.8)
    pid = pcac.PID(1, 25, u_min=0, u_max=100) if kind == "beside" else None
    return pcac.PCAC.auto(1, 0, 100, u0=50, seed=seed, sensors=sensors, fallback=pid)


def run(controller, seed, sense, r, load, steps=2200):
    """Run a tank whose level is 50 at an input of 50. The load comes at sample 1200."""
    random, flow, level, levels, warned = np.random.default_rng(seed), 50.0, 50.0, [], set()
    for k in range(steps):
        flow += (controller.u[0] - flow) / 4
        level += (flow + load * (k >= 1200) - level) / 25
        controller.step(sense(level + 0.1 * random.normal(), k), r(k))
        levels.append(level)
        warned |= set(controller.info.warnings)
    return np.array(levels), warned


@pytest.mark.parametrize("declared", ["not", "exactly", "within"])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("kind", ["by hand", "auto", "beside"])
def test_the_plant_is_brought_back_on_scale(kind, way, declared):
    reach = {"not": np.inf, "exactly": 11.5, "within": 11.3}[declared]
    for seed in range(3):
        controller = build(kind, pcac.Sensors(50 - reach, 50 + reach), seed)
        levels, warned = run(
            controller, seed, lambda y, _: np.clip(y, 38.5, 61.5), lambda _: 50 + 10 * way, 30 * way
        )
        assert abs(levels[-200:] - 50 - 10 * way).max() < (1.4 if kind == "by hand" else 0.6)
        assert np.sum(abs(levels[1200:] - 50) > 11.5) < 600
        assert "off_scale" in warned and not warned & {"frozen_sensor", "sensor_lost"}
        assert not controller.off_scale.any()


@pytest.mark.parametrize("fault", ["jumps to the rail", "stops on the way", "stops at rest"])
def test_a_frozen_sensor_is_still_not_chased(fault):
    held = []

    def sense(y, k):
        if k < (1203 if fault == "stops on the way" else 1200):
            held[:] = [y]
        return 63.0 if k >= 1200 and fault == "jumps to the rail" else held[0]

    controller = build("auto", None, 0)
    moved = 10 * (fault == "stops on the way")
    levels, warned = run(controller, 0, sense, lambda k: 60 + moved * (k >= 1200), 0)
    assert "frozen_sensor" in warned and "off_scale" not in warned
    assert abs(levels[-1] - 60) < 25 and 0 < controller.u[0] < 100


def test_a_code_beyond_the_declared_range_is_still_missing():
    controller = build("auto", pcac.Sensors(0, 61), 0)
    run(controller, 0, lambda y, _: y, lambda _: 60, 0, 600)
    controller.step(999, 60)
    assert controller.info.sample == "dropped"
