import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import pcac
from tests.oracles import positive_definite

METHODS = {
    pcac.MatrixRLS: "matrix",
    pcac.SqrtRLS: "matrix",
    pcac.ColumnRLS: "column",
    pcac.VecRLS: "vec",
}


def draw_weight(rng, method, size, m):
    """Return a weight in the method's own form, and as the full vec-sized matrix."""
    if method == "vec":
        return (positive_definite(rng, m * size),) * 2
    stack = np.array([positive_definite(rng, size) for _ in range(m)])
    if method == "column":
        return stack, linalg.block_diag(*stack)
    return stack[0], np.kron(np.eye(m), stack[0])


def stacked_lstsq(phi, y, R, theta0, weights):
    """Minimise the paper's cost as one tall system; return theta and the covariance."""
    n, m = theta0.shape
    rows, targets = [linalg.cholesky(R)], [linalg.cholesky(R) @ theta0.ravel("F")]
    for a, b, weight in zip(phi, y, weights, strict=True):
        rows.append(linalg.cholesky(weight) @ np.kron(np.eye(m), a))
        targets.append(linalg.cholesky(weight) @ b.ravel("F"))
    A = np.vstack(rows)
    theta = np.linalg.lstsq(A, np.concatenate(targets))[0].reshape((n, m), order="F")
    return theta, np.linalg.inv(A.T @ A)


@pytest.mark.parametrize("kind", METHODS)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 9), m=st.integers(1, 3), p=st.integers(1, 8))
def test_recursion_equals_batch_and_lstsq(kind, seed, n, m, p):
    rng, method = np.random.default_rng(seed), METHODS[kind]
    phi, y = rng.standard_normal((12, p, n)), rng.standard_normal((12, p, m))
    theta0, (R, full_R) = rng.standard_normal((n, m)), draw_weight(rng, method, n, m)
    weights, full = zip(*(draw_weight(rng, method, p, m) for _ in phi), strict=True)
    estimator = kind(n, m, R, theta0)
    for sample in zip(phi, y, weights, strict=True):
        estimator.update(*sample)
    theta, P = stacked_lstsq(phi, y, full_R, theta0, full)
    batch = pcac.batch_least_squares(phi, y, method, R, theta0, np.array(weights))
    assert_allclose(estimator.theta, theta, rtol=0, atol=1e-10)
    assert_allclose(batch, theta, rtol=0, atol=1e-10)
    blocks = {"matrix": [estimator.P] * m, "column": estimator.P, "vec": [estimator.P]}[method]
    assert_allclose(linalg.block_diag(*blocks), P, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize("n", [1, 6, 41])
def test_methods_agree_on_identical_column_weights(kind, n):
    rng = np.random.default_rng(n)
    phi, y = rng.standard_normal((80, 1, n)), rng.standard_normal((80, 1, 3))
    estimator = kind(n, 3, R=0.01)
    for a, b in zip(phi, y, strict=True):
        estimator.update(a[0].tolist(), b[0])
    theta, _ = stacked_lstsq(phi, y, 0.01 * np.eye(3 * n), np.zeros((n, 3)), [np.eye(3)] * 80)
    assert_allclose(estimator.theta, theta, rtol=0, atol=1e-10)
    assert_allclose(pcac.batch_least_squares(phi, y, METHODS[kind], 0.01), theta, atol=1e-10)


def test_vec_agrees_with_column_on_block_diagonal_weights():
    rng = np.random.default_rng(0)
    phi, y = rng.standard_normal((9, 2, 5)), rng.standard_normal((9, 2, 3))
    (R, full_R), (weight, full) = (draw_weight(rng, "column", size, 3) for size in (5, 2))
    column = pcac.batch_least_squares(phi, y, "column", R, weight=weight)
    assert_allclose(pcac.batch_least_squares(phi, y, "vec", full_R, weight=full), column)


def test_square_root_stays_definite_where_the_plain_form_breaks():
    rng, theta = np.random.default_rng(0), np.arange(6.0)[:, None]
    plain, root = pcac.MatrixRLS(6, 1, R=1e-12), pcac.SqrtRLS(6, 1, R=1e-12)
    for _ in range(300):
        phi = 1e5 + rng.standard_normal(6)
        plain.update(phi, phi @ theta)
        root.update(phi, phi @ theta)
    assert root.restarts == 0 < plain.restarts
    assert np.linalg.eigvalsh(root.P)[0] > 0
    assert_allclose(root.theta, theta, atol=1e-6)
    assert np.isfinite(plain.theta).all()


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2]), r"phi has shape \(1, 2\); give \(p, 3\)"),
        (([1, 2, 3], [1]), "y has shape"),
        (([1, 2, np.nan], [1, 2]), "phi is .*nan"),
        (([1, 2, 3], [1, 2], -1), "weight is -1.0, not positive definite"),
        (([1, 2, 3], [1, 2], np.eye(3)), "weight has shape"),
        (([1, 2, 3], ["a", "b"]), "give real numbers"),
    ],
)
def test_refused_update_changes_nothing(kind, arguments, message):
    estimator = kind(3, 2, forgetting=0.9)
    estimator.update([1, 0, 2], [1, 2])
    theta, P = estimator.theta, estimator.P
    with pytest.raises(ValueError, match=message):
        estimator.update(*arguments)
    assert_array_equal(estimator.theta, theta)
    assert_array_equal(estimator.P, P)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcac.MatrixRLS(0, 1), "n is 0"),
        (lambda: pcac.MatrixRLS(2, 1, R=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: pcac.MatrixRLS(2, 1, R=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: pcac.MatrixRLS(2, 1, theta0=[1, 2, 3]), "theta0 has shape"),
        (lambda: pcac.MatrixRLS(2, 1, forgetting=1.5), "forgetting is 1.5"),
        (lambda: pcac.VecRLS(2000, 40), r"47\.7 GiB.*'matrix'"),
        (lambda: pcac.batch_least_squares([[[1]]], [[[1]]], "colum"), "did you mean 'column'"),
        (lambda: pcac.batch_least_squares([[1]], [[1]]), r"give \(N, p, n\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
