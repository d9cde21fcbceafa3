"""One RLS update on several unit-weight rows at once, through BLAS and LAPACK.

`P` is a lower triangle in C order, which BLAS sees as the upper triangle of ``P.T``. Both forms
change `P` in place, return the change in theta, and raise `LinAlgError` first if `P` is not
positive definite.
"""

import numpy as np
from scipy.linalg import blas, lapack

from .._jit import Array

# Up to here, matrix-vector products measure faster than one symmetric matrix product.
_FEW_ROWS = 6


def _cholesky(matrix: Array) -> Array:
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(root[-1, -1]):
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return root


def covariance_form(P: Array, phi: Array, error: Array) -> Array:
    """Do ``P -= P phi' (I + phi P phi')^-1 phi P``, which factors a p x p matrix."""
    if len(phi) <= _FEW_ROWS:
        gain = np.array([blas.dsymv(1.0, P.T, row) for row in phi]).T
    else:
        gain = blas.dsymm(1.0, P.T, phi.T)
    root = _cholesky(np.eye(len(phi)) + phi @ gain)
    half = blas.dtrsm(1.0, root, gain, side=1, lower=True, trans_a=1, overwrite_b=True)
    blas.dsyrk(-1.0, half, 1.0, P.T, overwrite_c=True)
    return half @ blas.dtrsm(1.0, root, error, lower=True)


def information_form(P: Array, phi: Array, error: Array) -> Array:
    """Do ``P^-1 += phi' phi``, which factors n x n matrices.

    With ``P = C C'`` the new information is ``C'^-1 (I + C' phi' phi C) C^-1``, so neither P nor
    the information is ever inverted.
    """
    C = _cholesky(P)
    rows = phi @ C
    root = _cholesky(np.eye(len(P)) + rows.T @ rows)
    half = blas.dtrsm(1.0, root, C, side=1, lower=True, trans_a=1)
    blas.dsyrk(1.0, half, 0.0, P.T, overwrite_c=True)
    return half @ blas.dtrsm(1.0, root, rows.T @ error, lower=True)
