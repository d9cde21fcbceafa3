"""Transfer-function matrices: shared poles, a dead time for each path, and limits on size."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import plants

build = plants.LinearPlant.from_transfer_function


@pytest.mark.parametrize(
    "tops", [[[[1], [0.5]]], [[[1, 0]], [[0.5, 0.2]]], [[[1], [2]], [[3], [6]]]]
)
@pytest.mark.parametrize("delay", [0, 2])
def test_a_shared_unstable_pole_is_there_once(tops, delay):
    bottom, (p, m) = np.poly([1.1, 0.5]), (len(tops), len(tops[0]))
    delays = delay * np.add.outer(np.arange(p), np.arange(m))
    plant, u = build(tops, bottom, dead_time=delays), np.random.default_rng(0).normal(size=(30, m))
    assert (np.abs(np.linalg.eigvals(plant.A)) > 1).sum() == 1
    expected = np.zeros((30, p))
    for i, j in np.ndindex(p, m):
        top = np.r_[np.zeros(3 - len(tops[i][j]) + delays[i, j]), tops[i][j]]
        expected[:, i] += signal.lfilter(top, bottom, u[:, j])
    assert_allclose([plant.step(row) for row in u], expected, atol=1e-9)


def test_each_continuous_path_has_its_own_dead_time():
    plant = build([[[2]], [[-1]]], [5, 1], 0.5, continuous=True, dead_time=[[2.4], [7]])
    late = 0.5 * np.maximum(np.arange(30)[:, None] - [2.4, 7], 0)
    assert_allclose([plant.step(1) for _ in range(30)], [2, -1] * -np.expm1(-late / 5), atol=1e-12)


@pytest.mark.parametrize(
    "system",
    [
        control.ss(0.5, 1, 1, 0, None),
        control.tf(1, [1, -0.5], None),
        signal.dlti(1, [1, -0.5], dt=None),
    ],
)
def test_a_system_without_a_sample_time_is_discrete(system):
    assert_allclose(plants.LinearPlant.from_system(system, 0.1).A, 0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: plants.Truss(bays=10**5),
        lambda: plants.DeadTime(build(1, [1, 0]), 10**9),
        lambda: build(1, [1, 0], dead_time=1e9),
    ],
)
def test_absurd_sizes_are_refused_at_once(make):
    with pytest.raises(ValueError, match="above the limit"):
        make()
