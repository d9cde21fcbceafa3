"""The algorithm on one page is the library's, and runs in a scenario."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import experiments
import pcac
from experiments.paper import textbook


@pytest.mark.parametrize("vec", [False, True])
@pytest.mark.parametrize(("m", "p", "seed"), [(1, 1, 0), (2, 2, 1), (2, 3, 2), (3, 2, 3)])
def test_it_gives_the_inputs_of_pcac_without_safeguards(m, p, seed, vec):
    random = np.random.default_rng(seed)
    first = pcac.ARMAModel(np.zeros((2, p, p)), np.multiply.outer([0, 0.1, 0], np.eye(p, m)))
    identifier = pcac.Identifier(m, p, 2, "vec" if vec else "matrix", p0=10, theta0=first)
    mpc = pcac.MPC(8, pcac.Cost(Q=2, R=0.5), pcac.Limits(-1, 0.6))
    ours = pcac.PCAC(identifier, mpc, safeguards=False)
    book = textbook.Textbook(m, p, 2, 8, 2, 0.5, -1, 0.6, p0=10, vec=vec)
    B, x, inputs = np.eye(p, m) + 0.3 * random.normal(size=(p, m)), np.zeros(p), []
    for k in range(120):
        y, r = x + 0.02 * random.normal(size=p), np.full(p, (1.0, -0.5)[k // 30 % 2])
        x = 0.7 * x + 0.3 * B @ ours.u
        inputs.append(book.step(y, r))
        assert_allclose(ours.step(y, r), inputs[-1], atol=1e-7)
    assert_allclose(identifier.estimator.theta.T, book.theta, atol=1e-7)
    assert np.max(inputs) == pytest.approx(0.6)


def test_it_runs_as_a_controller_of_ones_own():
    result = experiments.run("second-order", {"controller": f"{textbook.__file__}:Textbook"})
    assert result.summary["goal_met"]
