import subprocess
import sys

import control
import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import plants

U = np.random.default_rng(0).standard_normal((60, 2))
FMU_SOURCE = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.drive, self.level, self.gain = 0.0, 0.0, 1.0
        self.register_variable(Real("drive", causality=Fmi2Causality.input))
        self.register_variable(Real("level", causality=Fmi2Causality.output))
        tunable = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.tunable}
        self.register_variable(Real("gain", **tunable))

    def do_step(self, time, step):
        self.level += (self.gain * self.drive - self.level) * (1 - math.exp(-step / 4))
        return True
"""


def response(plant, u=U):
    return np.array([plant.step(row[: plant.n_inputs]) for row in u])


def lag(gain=1.0, **options):
    return plants.LinearPlant.from_transfer_function(
        [gain], [4, 1], 0.5, continuous=True, **options
    )


def test_truss_modes_and_damping():
    truss = plants.Truss()
    assert_allclose(truss.frequencies[:4], [12.8, 46.5, 65.5, 92.7], atol=0.05)
    assert len(truss.bars) == len(truss.frequencies) == 16
    poles = np.log(np.linalg.eigvals(truss.A)) / truss.dt
    for mode, ratio in ((0, 0.005), (3, 0.01)):
        pole = poles[np.abs(np.abs(poles) - 2 * np.pi * truss.frequencies[mode]).argmin()]
        assert -pole.real / abs(pole) == pytest.approx(ratio)


def test_one_bay_deflects_as_statics_says():
    truss = plants.Truss(1, actuators=[4], sensors=[4])
    gain = truss.C @ np.linalg.solve(np.eye(8) - truss.A, truss.B)
    # Virtual work: the diagonal carries sqrt(2) over sqrt(2) m, one upright 1 over 1 m.
    assert gain == pytest.approx(1e3 * (2 * np.sqrt(2) + 1) / (70e9 * 1e-4))


def test_disturbance_is_the_same_with_and_without_control():
    driven, free = (response(plants.Truss(harmonic=True, seed=3), u) for u in (U, 0 * U))
    assert_allclose(driven - free, response(plants.Truss(broadband=0, noise=0)), atol=1e-14)
    assert np.abs(free - response(plants.Truss(harmonic=True, seed=4), 0 * U)).max() > 1e-3


@pytest.mark.parametrize(
    "system",
    [
        control.tf([[[1, 2], [3]], [[0], [1, 0]]], [[[1, 3], [1, 1, 2]], [[1], [2, 1]]]),
        control.tf([1, -0.4], [1, 0.5, -0.1], 0.1),
        control.ss([[-1, 2], [0, -3]], np.eye(2), [[1, 1]], [[0.5, 0]]),
    ],
)
def test_python_control_systems(system):
    u, expected = U[:, : system.ninputs], np.zeros((len(U), system.noutputs))
    for i, j in np.ndindex(system.noutputs, system.ninputs):
        path = control.ss(system[i, j])
        if path.nstates:
            expected[:, i] += control.forced_response(
                path if system.dt else path.sample(0.1), None, u[:, j]
            ).outputs
    assert_allclose(response(plants.LinearPlant.from_system(system, 0.1)), expected, atol=1e-10)


def test_scipy_systems():
    discrete, continuous = signal.dlti([0.4], [0.3, -0.5], 2, dt=0.2), signal.lti([1], [4, 1])
    assert_allclose(
        response(plants.LinearPlant.from_system(discrete)), signal.dlsim(discrete, U[:, 0])[1]
    )
    assert_allclose(response(plants.LinearPlant.from_system(continuous, 0.5)), response(lag()))


def test_ode_plant_matches_the_exact_solution():
    plant = plants.ODEPlant(lambda t, x, u: (u - x) / 4, [0], 1, 0.5)
    assert_allclose(response(plant), response(lag()), atol=1e-8)


@pytest.mark.parametrize(
    ("plant", "u", "y", "within"),
    [
        (plants.QuadrupleTank(noise=0), [3, 3], [12.3, 12.8], 0.05),
        (plants.CSTR(noise=0), [300], [324.475], 0.001),
    ],
)
def test_nonlinear_plants_start_at_rest(plant, u, y, within):
    assert np.abs(response(plant, [u] * 200) - y).max() < within


def test_dead_time_and_switching():
    assert_array_equal(response(plants.DeadTime(lag(), 3))[3:], response(lag())[:-3])
    switched = plants.Switching(lag(noise=0.1), {20: lag(-2, noise=0.1)})
    gains = np.where(np.arange(len(U)) < 20, 1, -2)[:, None]
    assert_allclose(response(switched), response(lag(noise=0.1), gains * U))


def test_heater_lab_is_seeded():
    first, again, other = (response(plants.HeaterLab(seed=s), [[80, 0]] * 100) for s in (0, 0, 1))
    assert_array_equal(first, again)
    assert (first != other).any()
    assert first[-1, 0] > first[-1, 1] + 20 > 45


def test_a_real_fmu(tmp_path):
    (tmp_path / "lag.py").write_text(FMU_SOURCE)
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    # pythonfmu's binary takes over the interpreter that loads it, so it gets its own.
    script = """
import experiments, numpy as np, plants
plant = plants.FMUPlant("Lag.fmu", 0.5, parameters={"gain": 2})
np.save("step.npy", [plant.step([1]) for _ in range(20)])
plant.close()
table = {"type": "fmu", "file": "Lag.fmu", "dt": 0.5}
limits, steps = {"u_min": -1, "u_max": 1}, [{"value": 0.5}]
scenario = {"steps": 300, "plant": table, "auto": {}, "limits": limits, "references": steps}
np.save("loop.npy", experiments.run(scenario).y)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "step.npy"), response(lag(2), np.ones((20, 1))))
    assert np.load(tmp_path / "loop.npy")[-1] == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(ValueError, match="choose from drive, level, gain"):
        plants.FMUPlant(tmp_path / "Lag.fmu", 0.5, inputs=["driv"])


def test_whole_number_actions_are_rounded():
    class Echo(gymnasium.Env):
        action_space = gymnasium.spaces.Box(-5, 5, (1,), int)
        observation_space = gymnasium.spaces.Box(-5, 5, (1,))

        def reset(self, seed=None):
            return np.zeros(1), {}

        def step(self, action):
            return action, 0, False, False, {}

    plant = plants.GymPlant(Echo())
    assert [plant.step(u)[0] for u in (0.9, -1.7, 2.2, 0)] == [0, 1, -2, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plants.Truss(sensors=[1]), "sensors is .* from 3 to 10"),
        (lambda: plants.Truss().step([1, 2, 3]), "u has shape"),
        (lambda: plants.LinearPlant(np.eye(2), [1], [1, 0]), "B has shape"),
        (lambda: plants.LinearPlant.from_transfer_function([1, 0, 0], [1, 1]), "improper"),
        (lambda: plants.LinearPlant.from_system(signal.lti([1], [1, 1])), "give a sample time"),
        (lambda: plants.Switching(lag(), {5: plants.Truss()}), r"successors\[5\]"),
        (lambda: plants.FMUPlant(__file__, 1), "give an FMU"),
        (lambda: plants.CSTR(dt=1e12), "dt is .* up to 86,400"),
        (lambda: plants.QuadrupleTank(dt=1e12), "dt is .* up to 86,400"),
        (lambda: plants.HeaterLab(dt=1e12), "dt is .* up to 86,400"),
        (lambda: plants.Truss(dt=1e300), "dt is .* give a shorter one"),
        (lambda: plants.LinearPlant([[1]], [1], [1], dt=1e4, continuous=True), "a shorter one"),
        (lambda: plants.GymPlant(gymnasium.make_vec("Pendulum-v1", 2)), "a vector of environ"),
        (lambda: plants.load_plant(__file__, "Lag"), "has no 'Lag'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("plant", "low", "high"),
    [
        (plants.QuadrupleTank, 0, 6),
        (plants.CSTR, 290, 303),
        (plants.Neutralization, 8, 25),
        (plants.ConicalTank, 0.1, 1),
    ],
)
def test_the_compiled_integrator_agrees_with_scipy(plant, low, high):
    ours = plant(noise=0)
    theirs = plants.ODEPlant(ours._rates, ours.state, ours.n_inputs, ours.dt, ours._measure)
    for u in np.random.default_rng(0).uniform(low, high, (6, ours.n_inputs)).repeat(10, axis=0):
        assert ours.step(u) == pytest.approx(theirs.step(u), rel=1e-6)


def test_the_new_plants_rest_where_their_balances_say():
    tank, cone = plants.Neutralization(noise=0), plants.ConicalTank(noise=0)
    assert [tank.step(15.55) for _ in range(50)][-1] == pytest.approx(7.0, abs=0.02)
    assert [cone.step(0.5) for _ in range(600)][-1] == pytest.approx(1.0, abs=1e-5)
