"""Margins agree with python-control, and with the loop that really runs."""

import copy

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import experiments
import pcac

LAG = pcac.ARMAModel([-1.5, 0.56, 0, 0], [0, 0, 0, 0.04, 0.02])
UNSTABLE = pcac.ARMAModel([-1.6, 0.55], [0, 0.1, 0.05])
FEEDTHROUGH = pcac.ARMAModel([-0.8], [0.3, 0.2])
COUPLED = pcac.ARMAModel(
    [[[-0.8, 0.1], [0, -0.9]], np.zeros((2, 2))],
    [np.zeros((2, 2)), [[0.2, 0.1], [0, 0.05]], [[0, 0], [-0.1, 0.1]]],
)


def frozen(model, smoothing, integral_gain=0.1, solver="auto", limits=None, **mpc):
    mpc = pcac.MPC(25, pcac.Cost(R=0.5), limits, solver=solver, **mpc)
    identifier = pcac.Identifier.from_model(model)
    controller = pcac.PCAC(identifier, mpc, integral_gain=integral_gain, smoothing=smoothing)
    controller.freeze()
    return controller


def simulate(controller, model, steps, gain=1.0, delay=0, kick=1e-6, r=0.0):
    """Return the plant's inputs and outputs, after a kick to its first input at sample 300."""
    A, B, C, D = model.state_space()
    x, pipe = np.zeros(len(A)), [np.zeros(model.n_inputs)] * delay
    inputs, outputs = [], []
    for k in range(steps):
        pipe.append(gain * controller.u)
        inputs.append(pipe.pop(0) + kick * (k == 300) * np.eye(model.n_inputs)[0])
        outputs.append(C @ x + D @ inputs[-1])
        x = A @ x + B @ inputs[-1]
        controller.step(outputs[-1], r)
    return np.array(inputs), np.array(outputs)


def grows(controller, model, **change):
    y = np.abs(simulate(copy.deepcopy(controller), model, 1500, **change)[1])
    return y[-300:].max() > y[400:700].max()


@pytest.mark.parametrize("model", [LAG, UNSTABLE, FEEDTHROUGH])
@pytest.mark.parametrize(("smoothing", "integral_gain"), [(0, 0), (0, 0.1), (0.8, 0.2), (0.7, 0)])
def test_against_python_control_on_the_measured_loop(model, smoothing, integral_gain):
    controller = frozen(model, smoothing, integral_gain)
    found = controller.margins()
    response = simulate(controller, model, 900, kick=1.0)[0][300:, 0]
    w = np.linspace(0.003, np.pi, 1500)
    S = np.exp(-1j * np.outer(w, np.arange(len(response)))) @ response
    loop = control.frd(1 / S - 1, w, smooth=True)
    gains, phases, distances, _, crossovers, _ = control.stability_margins(loop, returnall=True)
    gains = np.r_[gains, -1 / (1 / S[-1] - 1).real]  # it does not look at the Nyquist frequency
    assert found.peak_sensitivity == pytest.approx(np.abs(S).max(), rel=1e-3)
    assert found.peak_sensitivity >= 0.999 / distances.min(initial=np.inf)
    assert found.gain[1] == pytest.approx(gains[gains > 1].min(), rel=1e-3)
    assert found.phase == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-3)
    delays = np.radians(phases % 360) / crossovers
    assert found.delay == pytest.approx(delays.min(initial=np.inf), rel=1e-3)


@pytest.mark.parametrize("model", [LAG, UNSTABLE, COUPLED])
@pytest.mark.parametrize("options", [{"smoothing": 0}, {"smoothing": 0.8, "control_horizon": 5}])
def test_the_loop_goes_unstable_where_they_say(model, options):
    controller = frozen(model, **options)
    (low, high), delay = controller.margins().gain, controller.margins().delay
    assert grows(controller, model, gain=1.02 * high)
    assert not grows(controller, model, gain=0.98 * high)
    assert grows(controller, model, delay=int(delay) + 1)
    assert not grows(controller, model, delay=int(delay))
    assert (low > 0) == (model is UNSTABLE)
    if low:
        assert grows(controller, model, gain=0.95 * low)
        assert not grows(controller, model, gain=1.05 * low)


def test_the_peak_of_several_inputs_is_that_of_the_worst_mixture():
    swapped = pcac.ARMAModel(COUPLED.F, COUPLED.G[:, :, ::-1])
    first, second = (
        simulate(frozen(m, 0.7), m, 812, kick=1.0)[0][300:] for m in (COUPLED, swapped)
    )
    S = np.fft.rfft(np.stack([first, second[:, ::-1]], axis=2), 4096, axis=0)
    peak = np.linalg.norm(S, 2, axis=(1, 2)).max()
    assert frozen(COUPLED, 0.7).margins().peak_sensitivity == pytest.approx(peak, rel=1e-3)


@given(st.floats(0, 0.99), st.sampled_from([LAG, UNSTABLE, COUPLED]))
def test_smoothing_leaves_the_response_to_a_set_point(smoothing, model):
    smooth, plain = (simulate(frozen(model, s), model, 60, r=1.0)[1] for s in (smoothing, 0))
    assert_allclose(smooth, plain, atol=1e-9)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
def test_every_solver_plans_with_the_observer(solver):
    def inputs(solver):
        controller = frozen(LAG, 0.8, solver=solver, limits=pcac.Limits(-1, 1.2))
        return simulate(controller, LAG, 15, gain=1.4, r=1.0)[0], controller.margins()

    (theirs, their_margins), (ours, our_margins) = inputs(solver), inputs("auto")
    assert_allclose(theirs, ours, atol=1e-5)
    assert their_margins == our_margins


def test_without_a_stable_loop_there_is_no_margin():
    wrong_way = pcac.ARMAModel([-0.5, 0], [0, 1, -2])
    short = pcac.PCAC(pcac.Identifier.from_model(wrong_way), pcac.MPC(2, pcac.Cost(R=1e-3)))
    assert short.margins() == pcac.Margins(np.inf, (1, 1), 0, 0)
    assert np.abs(simulate(short, wrong_way, 100, r=1.0)[0]).max() > 1e3
    blank = pcac.PCAC(pcac.Identifier(1, 1, 2), pcac.MPC(5)).margins()
    assert blank.peak_sensitivity == pytest.approx(1) and blank.gain == (0, np.inf)


@pytest.mark.parametrize("smoothing", [-0.1, 1, np.nan])
def test_a_bad_smoothing_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing is"):
        frozen(LAG, smoothing)


def test_a_run_reports_them():
    plain, smooth = (
        experiments.run("second-order", {"controller.smoothing": s}) for s in (0.0, 0.8)
    )
    peaks = [result.summary["margins"]["peak_sensitivity"] for result in (plain, smooth)]
    assert peaks[1] < peaks[0] and f"peak sensitivity {peaks[1]:.2f}" in str(smooth)
    assert f"peak sensitivity {peaks[1]:.2f}" in smooth.plot("figure.png").get_suptitle()


@pytest.mark.parametrize("model", [LAG, COUPLED])
def test_the_disk_margin_is_python_control_s_on_the_measured_loop(model):
    m, columns = model.n_inputs, []
    for order in (slice(None), slice(None, None, -1))[:m]:
        swapped = pcac.ARMAModel(model.F, model.G[:, :, order])
        columns.append(simulate(frozen(swapped, 0.5), swapped, 450, kick=1.0)[0][300:, order])
    taps = np.stack(columns, axis=2)
    n = m * (len(taps) - 1)
    S = control.ss(np.eye(n, k=-m), np.eye(n, m), np.hstack(taps[1:]), taps[0], 1)
    alpha = control.disk_margins(S**-1 - np.eye(m), np.linspace(0.01, 3.14, 300))[0]
    high = (2 + alpha) / (2 - alpha)
    assert_allclose(frozen(model, 0.5).margins().disk, (1 / high, high), rtol=2e-3)
