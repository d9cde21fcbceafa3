"""Actuators that have only some values or do not like to move, ramps, and uneven clocks."""

import shutil
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import experiments
import pcac
import plants
from experiments.bench.compiled import CompiledController
from tests.oracles import close_loop


def room(seed=0, noise=0.02):
    return plants.LinearPlant.from_transfer_function(
        [0.3], [600, 70, 1], continuous=True, noise=noise, seed=seed
    )


def by_hand(limits, **options):
    identifier = pcac.Identifier(1, 1, 2, offset=True, u_scale=50)
    return pcac.PCAC(identifier, pcac.MPC(12, pcac.Cost(R=1e-3), limits, **options), u0=0)


RULES = [
    {"u_step": 100, "u_dwell": 7},
    {"u_step": 10, "u_dwell": 4, "u_min_on": 25, "du_min": -40, "du_max": 40},
    {"u_min_on": 30},
    {"u_min_on": 30, "u_dwell": 5, "du_min": -35, "du_max": 35},
]
EVENTS = ("none", "restart", "reset", "limits", "manual", "lost", "reload", "set point")


@given(
    st.sampled_from(RULES),
    st.sampled_from(["auto", "by hand", "cut short"]),
    st.lists(st.tuples(st.sampled_from(EVENTS), st.integers(1, 25)), min_size=3, max_size=12),
)
def test_dwell_and_gap_hold_on_every_path(rules, kind, script):
    limits, plant, acted, r = pcac.Limits(0, 100, **rules), room(), [], 8.0
    if kind == "auto":
        controller = pcac.PCAC.auto(1, 0, 100, u0=20, **rules)
    else:
        controller = by_hand(limits, max_iterations=1 if kind == "cut short" else None)
    for event, count in script:
        if event in ("restart", "reset"):
            controller.reset(keep_model=event == "restart")
        elif event == "limits":
            controller.mpc.limits = replace(limits, y_max=count)
        elif event == "reload" and count < 4:
            controller.save("state")
            controller = pcac.PCAC.load("state")
        r = count if event == "set point" else r
        for _ in range(count):
            manual = event == "manual"
            u = 100.0 * (count % 2) if manual else controller.u[0]
            acted.append((u, manual))
            controller.step(
                plant.step(u) * (np.nan if event == "lost" else 1), r, [u] if manual else None
            )
    values, by_operator = np.transpose(acted)
    assert not ((values > 0) & (values < rules.get("u_min_on", 0))).any()
    states = values if "u_step" in rules else values > 0
    ends = np.cumsum([len(list(run)) for _, run in groupby(states)])
    ours = by_operator[ends[:-1]] == 0
    assert (np.diff(ends, prepend=0)[:-1][ours] >= rules.get("u_dwell", 1)).all()


def test_only_a_new_magnitude_limit_cuts_a_dwell_short_and_that_is_reported():
    controller = by_hand(pcac.Limits(0, 100, u_step=50, u_dwell=20))
    controller.step(0.0, 10, applied=[100])
    assert controller.u == 100 and not controller.info.rate_conflict
    controller.mpc.limits = replace(controller.mpc.limits, u_max=50)
    assert controller.step(0.0, 10) == 50 and controller.info.rate_conflict


def test_a_plan_keeps_them_too_and_has_the_right_mean():
    model, limits = pcac.ARMAModel([-0.95], [0, 0.015]), pcac.Limits(0, 100, u_step=100, u_dwell=5)
    mpc = pcac.MPC(200, pcac.Cost(R=1e-4), limits)
    u = mpc.solve(model, [9], [0, 0, 0, 100, 100], 9).u[:, 0]
    runs = [len(list(run)) for _, run in groupby(np.r_[100, 100, u])]
    assert set(u) == {0, 100} and min(runs[:-1]) >= 5 and u.mean() == pytest.approx(30, abs=3)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"u_dwell": 3}, "give u_step or u_min_on too"),
        ({"u_step": 50, "u_dwell": 2.5}, "whole samples"),
        ({"u_min_on": 120}, "within u_max"),
        ({"u_min_on": 95, "u_step": 30}, "within u_max"),
        ({"u_min_on": -1}, "below u_min"),
        ({"u_min_on": 30, "du_max": 20}, "widen them"),
        ({"u_min_on": [30, 0], "A_u": [[1, 1]], "b_u": [90]}, "leave it out of those rows"),
        ({"u_step": [50, 0], "u_dwell": [3, 3]}, "give u_step or u_min_on too"),
    ],
)
def test_contradictions_are_refused(rules, message):
    with pytest.raises(ValueError, match=message):
        pcac.Limits(0, 100, **rules)


@pytest.mark.parametrize("told", [False, True])
def test_a_boiler_that_is_off_below_two_fifths(told):
    controller = pcac.PCAC.auto(1, 0, 100, u0=0, u_min_on=40 if told else None)
    plant, errors = room(), []
    for _ in range(1500):
        acted = controller.u * (controller.u >= 40)
        errors.append((y := plant.step(acted)) - 6)
        controller.step(y, 6, acted)
    assert np.abs(errors[-300:]).max() < 0.2


def test_a_timer_that_was_not_declared_is_learnt_and_is_no_operator():
    controller, plant = pcac.PCAC.auto(1, 0, 100, u0=0, u_step=100), room()
    acted, held, refused, errors = 0.0, 0, [], []
    for _ in range(2000):
        refused.append(controller.u[0] != acted and held < 6)
        acted, held = (
            (controller.u[0], 1) if controller.u[0] != acted and held >= 6 else (acted, held + 1)
        )
        errors.append((y := plant.step(acted)) - 12)
        controller.step(y, 12, [acted])
    assert (
        not any(refused[-1000:])
        and np.std(errors[-500:]) < 0.4
        and abs(np.mean(errors[-500:])) < 0.1
    )


@pytest.mark.parametrize("step", [None, 5, 100])
def test_within_a_tolerance_the_input_rests_and_a_load_still_moves_it(step):
    moves = []
    for tolerance in (0, 0.6):
        controller, plant = (
            pcac.PCAC.auto(1, 0, 100, u0=0, u_step=step, tolerance=tolerance),
            room(),
        )
        close_loop(controller, plant, 1500, 12)
        u, y = close_loop(controller, plant, 600, 12)
        moves.append(np.count_nonzero(np.diff(u, axis=0)))
    assert moves[1] <= moves[0] / 3 and np.abs(y - 12).max() < 1
    for _ in range(300):
        controller.step(y := plant.step(controller.u - 20), 12)
    assert abs(y - 12) < 1 and not controller.info.warnings


def test_a_drive_with_play_comes_to_rest():
    controller, speed, screw, table, errors = pcac.PCAC.auto(1, -1, 1, tolerance=0.002), 0, 0, 0, []
    for k in range(4000):
        r = (1, -0.5, 0.2, 0.7)[k // 1000]
        speed += (controller.u[0] - speed) / 4
        screw += 0.05 * speed
        table = np.clip(table, screw - 0.015, screw + 0.015)
        controller.step(round(table, 4), r)
        errors.append(table - r)
    assert np.abs(np.reshape(errors, (4, -1))[1:, 700:]).max() < 0.005


def trained(seed=0):
    controller, plant = pcac.PCAC.auto(1, 0, 100, u0=0), room(seed)
    for r in (10, 20, 8):
        close_loop(controller, plant, 500, r)
    return controller, plant


@pytest.mark.parametrize("every", [1, 3])
def test_a_ramp_is_followed_without_lag_even_as_a_fine_stair(every):
    (controller, plant), r = trained(), 8 + 0.03 * np.arange(400)
    errors = (
        experiments.simulate(plant, controller, 400, r[::every].repeat(every)[:400]).y[:, 0] - r
    )
    assert abs(errors[200:].mean()) < 3 * 0.03


def test_steps_and_a_noisy_set_point_are_no_ramp():
    (controller, plant), rng = trained(), np.random.default_rng(0)
    stair = np.repeat([8, 9, 10, 11, 12, 13, 14], 120)
    for signal, most in ((stair, 0), (12 + 0.1 * rng.standard_normal(2000), 0.01)):
        slopes = []
        for r in signal:
            controller.step(plant.step(controller.u), r)
            slopes.append(controller.layers.auto.ramps[0].slope)
        assert np.count_nonzero(slopes) <= most * len(signal)


def slowed(controller, plant, calls, every, r):
    for _ in range(calls):
        y = [plant.step(controller.u) for _ in range(every)][-1]
        controller.step(y, r, elapsed=every)
        yield y[0]


@pytest.mark.parametrize("every", [3, 8])
def test_a_loop_that_slows_down_and_says_so(every):
    controller, plant = trained()
    for r in (15, 10, 15):
        y = np.array([*slowed(controller, plant, 500 // every, every, r)])
        assert ((y - r) * np.sign(r - y[0])).max() < 0.6 and abs(y[-1] - r) < 0.1


def test_by_hand_it_plans_for_the_gap_and_keeps_its_model():
    controller, plant = by_hand(pcac.Limits(0, 100)), room(noise=0)
    close_loop(controller, plant, 300, 10)
    before = controller.model.G
    y = [*slowed(controller, plant, 80, 6, 14)]
    assert max(y) < 15 and y[-1] == pytest.approx(14, abs=0.05)
    assert_array_equal(controller.model.G, before)


def test_fractions_add_up_and_a_huge_gap_starts_an_episode():
    (one, plant), (other, _) = trained(), trained()
    for _ in range(30):
        y = plant.step(one.u)
        assert_array_equal(other.step(y + 5, 9, elapsed=0.25), one.u)
        assert_array_equal(other.step(y, 9, elapsed=0.75), one.step(y, 9))
    gain = one.model.dc_gain()
    assert 0 <= one.step(0.0, 9, elapsed=1e300) <= 100 and one.model.dc_gain() == gain
    for wrong in (-1, np.nan, np.inf, "1", None):
        with pytest.raises(ValueError, match="elapsed is"):
            one.step(0.0, 9, elapsed=wrong)


def test_a_slow_disturbance_does_no_harm_when_it_is_measured():
    worst = []
    for measured in (0, 1):
        controller, plant, errors = (
            pcac.PCAC.auto(1, 0, 100, u0=0, n_disturbances=measured),
            room(),
            [],
        )
        for k in range(6000):
            outside = 15 * np.sin(k / 200)
            errors.append((y := plant.step(controller.u + outside)) - 12)
            controller.step(y, 12, d=[outside] if measured else None)
        worst.append(np.abs(errors[-2000:]).max())
    assert worst[1] < 1.3 * worst[0]


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_c_has_all_of_it_and_so_has_a_checkpoint():
    rules = {"u_step": [20, 0], "u_dwell": 3, "u_min_on": [0, 30], "tolerance": 0.2}
    controller = pcac.PCAC.auto(1, [0, 0], [100, 100], u0=0, n_disturbances=1, **rules)
    c, plant = CompiledController(controller, Path(), ["-O0"]), room()
    for k in range(700):
        if k % 150 == 149:
            controller.save("state")
            controller = pcac.PCAC.load("state")
        u, elapsed = controller.u, (1, 1, 0.4, 2.7)[k % 4] if k > 400 else 1
        y, r = plant.step(u.mean()), np.full((1, 1), min(5 + 0.02 * k, 12))
        r = r + np.arange(9)[:, None] / 50 if 300 < k < 350 else r
        d = np.sin((k + np.arange(1 + controller.mpc.horizon))[:, None] / 30)
        ours = controller.step(y, r, u, d=d[0], d_future=d[1:], elapsed=elapsed)
        assert_allclose(c.step(y, r, u, d=d, elapsed=elapsed), ours, atol=1e-4)
    assert not c.call("set_input_limits", None, None, [-10, -10], None) & 255


def test_a_tolerance_usually_spares_a_sticky_valve():
    def travel(tolerance, seed):
        controller = pcac.PCAC.auto(1, -50, 50, tolerance=tolerance, seed=seed)
        lag = plants.LinearPlant.from_transfer_function(
            [1], [90, 21, 1], continuous=True, noise=0.05, seed=seed
        )
        plant, valve = plants.DeadTime(lag, 3), [0.0]
        for k in range(6000):
            gap = controller.u[0] - valve[-1]
            valve.append(valve[-1] + (gap - 0.5 * np.sign(gap)) * (abs(gap) > 1.5))
            controller.step(plant.step([valve[-1] + 2 * np.sin(k / 600)]), 6)
        return np.abs(np.diff(valve[2000:])).sum()

    assert np.median([travel(0.5, seed) / travel(0, seed) for seed in range(5)]) < 1
