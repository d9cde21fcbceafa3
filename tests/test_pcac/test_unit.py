"""Several loops: finished plans, ranked limits, service switches, and inputs that oppose."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pcac
import plants
from experiments.bench.compiled import CompiledController
from tests.test_pcac.test_codegen import STRICT, assert_same_inputs, needs_c
from tests.test_pcac.test_rig import both, make, ovens, run


def static(gains):
    """A model whose outputs follow the inputs one sample later."""
    p, m = np.shape(gains)
    return pcac.ARMAModel(np.zeros((1, p, p)), [np.zeros((p, m)), gains])


@settings(max_examples=15)
@given(st.integers(0, 999))
def test_each_rank_gets_what_the_higher_ones_leave(seed):
    rng = np.random.default_rng(seed)
    gains, ranks = rng.normal(size=(4, 2)), rng.permutation(4)
    low = rng.uniform(-1, 1, 4)
    limits = pcac.Limits(-2, 2, y_min=low, y_max=low + 0.1, y_rank=ranks)
    mpc = pcac.MPC(2, pcac.Cost(Q=0, R=1e-3, slack=1e3), limits)
    y = mpc.solve(static(gains), np.zeros((1, 4)), np.zeros((1, 2))).y[1]
    u = cp.Variable(2)
    kept = [cp.abs(u) <= 2]
    for a in np.argsort(ranks):
        miss = cp.pos(cp.abs(gains[a] @ u - low[a] - 0.05) - 0.05)
        least = cp.Problem(cp.Minimize(miss), kept).solve(cp.CLARABEL)
        ours = max(abs(y[a] - low[a] - 0.05) - 0.05, 0)
        assert ours < least + 0.02
        kept.append(miss <= ours + 1e-7)


def test_ranks_are_checked():
    with pytest.raises(ValueError, match="y_rank"):
        pcac.PCAC.auto(2, [0, 0], [1, 1], u0=0, y_max=1, y_rank=[1, 2, 3])
    with pytest.raises(ValueError, match="needs solver='auto'"):
        mpc = pcac.MPC(2, limits=pcac.Limits(y_max=1, y_rank=[1, 2]), solver="daqp")
        mpc.solve(static(np.eye(2)), np.zeros((1, 2)), np.zeros((1, 2)))


def test_a_plan_names_what_binds_it():
    model, limits = pcac.ARMAModel([-0.8], [0, 0.2]), pcac.Limits(-5, 5, -1, 1, y_max=2)
    plan = pcac.MPC(30, pcac.Cost(R=0.01), limits).solve(model, [0], [0], r=3)
    found = {one.limit: one for one in plan.binding}
    assert found["du_max"] == pcac.Binding("du_max", 0, 0, False)
    assert found["y_max"].lasts and found["y_max"].stage == np.argmax(plan.y[:, 0] >= 2 - 1e-4)
    assert not pcac.MPC(30, limits=limits).solve(model, [0], [0], r=0.1).binding


def test_under_a_work_limit_plans_improve_and_a_lasting_shortfall_is_reported():
    def settle(work):
        band = {"y_min": [14, 3], "y_max": [20, 6], "importance": 0, "work_limit": work}
        return run(pcac.PCAC.auto(2, [0, 0], [100, 100], u0=0, **band), ovens(2), 900, r=0)

    (y, _, warnings), (slow, _, warned) = settle(None), settle(2e5)
    assert y[-50:, 0].mean() > 13.9 and "plans_cut_short" not in sum(warnings, ())
    assert slow[-50:, 0].mean() > 13.5 and "plans_cut_short" in sum(warned, ())


@both
def test_a_loop_goes_out_of_service_and_back(untuned):
    controller, plant = make(untuned, 2), ovens(2)
    run(controller, plant, 700)
    controller.set_service([True, False], [True, False])
    controller.save("c.pcac")
    controller, left = pcac.PCAC.load("c.pcac"), controller.u[1]
    assert [flags.tolist() for flags in controller.service] == [[True, False]] * 2
    y, u, warnings = run(controller, plant, 300, r=[14, 0], read=lambda k, y: [y[0], np.nan])
    assert (u[:, 1] == left).all() and abs(y[-1, 0] - 14) < 0.2 and not any(warnings)
    controller.set_service(True, True)
    y, u, warnings = run(controller, plant, 200, r=[14, y[-1, 1]])
    assert np.abs(y[:, 0] - 14).max() < 0.3 and not any(warnings)


def test_a_refused_switch_changes_nothing():
    controller = make(True, 2)
    with pytest.raises(ValueError, match="outputs is .*True or False"):
        controller.set_service([False, True], [2, 1])
    assert controller.service[0].all()


@needs_c
@pytest.mark.slow
def test_ranks_and_service_in_c():
    limits = {"y_min": [15, -np.inf], "y_max": [np.inf, 1], "y_rank": [2, 1]}
    controller, plant = make(False, 2, **limits), ovens(2)
    c = CompiledController(controller, Path(), [*STRICT, "-O0"])
    assert_same_inputs(controller, c, plant, 130, 12)
    flags = np.array([False, True])
    controller.set_service(outputs=flags, inputs=flags)
    c.library.ctl_set_service(c.state.ctypes, flags.ctypes, flags.ctypes, c.u.ctypes)
    held = c.u[0]
    assert_same_inputs(controller, c, plant, 40, 12)
    assert c.u[0] == held


def test_it_stops_pushing_a_limit_whose_sensor_is_lost():
    band = {"y_max": [np.inf, 6], "importance": [1, 0]}
    controller = pcac.PCAC.auto(2, 0, 100, u0=0, **band)
    plant = plants.LinearPlant.from_transfer_function(
        [[[0.3]], [[0.15]]], [90, 33, 1], continuous=True, noise=0.02
    )
    run(controller, plant, 600, r=[11, 0])
    y, _, warnings = run(controller, plant, 60, r=[11, 0], read=lambda k, y: [y[0], np.nan])
    y = run(controller, plant, 300, r=[20, 0], read=lambda k, y: [y[0], np.nan])[0]
    assert "sensor_lost" in warnings[-1] and y[:, 1].max() < 5.8


def test_a_slow_analyser_leaves_the_other_loop_quick():
    controller = make(True, 2)
    read = lambda k, y: [y[0], np.nan if k % 40 else y[1]]  # noqa: E731
    y = run(controller, ovens(2), 2400, read=read)[0]
    assert controller.tuning.stride <= 8
    assert_allclose(y[-100:].mean(axis=0), 12, atol=0.2)


@pytest.mark.slow
def test_beside_a_slow_analyser_a_load_is_met_nearly_as_well_as_without():
    def error(every, seed):
        lab, total = plants.HeaterLab(seed=seed), 0.0
        controller = pcac.PCAC.auto(2, [0, 0], [100, 100], u0=0, seed=seed)
        for k in range(3500):
            y = lab.step(controller.u - [0, 15 * (k >= 3000)])
            controller.step([np.nan if k % every else y[0], y[1]], [45, 42 + 2 * (k > 3400)])
            total += abs(y[1] - 42) * (3000 <= k < 3400)
        assert every == 1 or controller.scheduled_model is None
        return total

    assert np.median([error(45, seed) / error(1, seed) for seed in range(7)]) < 3


@both
def test_two_relays_are_never_on_together(untuned):
    plant = plants.LinearPlant.from_transfer_function(
        [[[0.3], [-0.2]]], [90, 33, 1], continuous=True, noise=0.02
    )
    limits = pcac.Limits(0, 100, u_step=100, u_dwell=[1, 3], A_u=[[1, 1]], b_u=[100])
    if untuned:
        controller = pcac.PCAC.auto(1, [0, 0], [100, 100], u0=0, u_target=0, u_step=100)
        controller.mpc.limits = replace(limits, u_min=[0, 0])
    else:
        identifier = pcac.Identifier(2, 1, 3, offset=True, u_scale=50, y_scale=3)
        mpc = pcac.MPC(30, pcac.Cost(R=1e-4), limits)
        controller = pcac.PCAC(identifier, mpc, pcac.Probe(120, 100), u0=0)
    for r in (6, -5):
        y, u, _ = run(controller, plant, 700, r=r)
        assert not u.all(axis=1).any() and abs(y[-100:].mean() - r) < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_an_ill_conditioned_column_keeps_a_disk_margin(seed):
    gains = np.array([[0.878, -0.864], [1.082, -1.096]])
    plant = plants.LinearPlant.from_transfer_function(
        gains[..., None].tolist(), [25, 1], continuous=True, noise=0.05, dead_time=[[2, 2]] * 2
    )
    controller = pcac.PCAC.auto(2, [-50] * 2, [50] * 2, u0=0, seed=seed)
    run(controller, plant, 2000, r=gains @ [3, -3])
    low, high = controller.margins().disk
    assert low < 0.8 and high > 1.25
