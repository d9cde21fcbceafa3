"""Forgetting on the whole covariance, in Python: a user's function, or along several rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.estimation.rls import Covariance
from .._jit import Array
from ._workspace import read_blocks, write_blocks


@dataclass(frozen=True)
class OwnForgetting:
    """Stands in for the kernel `forget`."""

    function: Callable[..., Any]
    stacked: bool  # whether the function sees a covariance for each column

    def __call__(self, work: Covariance, scheme: Any, errors: Array, phi: Array) -> None:
        P = read_blocks(work) if self.stacked else read_blocks(work)[0]
        new = self.function(P, np.atleast_2d(phi).copy(), errors.copy())
        if np.shape(new) != P.shape:
            raise ValueError(
                f"forgetting returned shape {np.shape(new)}; return a covariance, {P.shape}"
            )
        try:
            write_blocks(work, np.reshape(new, work.blocks.shape))
        except np.linalg.LinAlgError:
            raise ValueError(
                "forgetting returned an indefinite matrix; return a covariance"
            ) from None


def forget_along_rows(work: Covariance, factor: float, phi: Array) -> None:
    """Forget the information in the space that some rows span."""
    P, copies = read_blocks(work), work.blocks.shape[1] // work.regressors
    rows = np.kron(np.eye(copies), phi)
    shared = rows @ np.linalg.solve(P, rows.T[None])
    write_blocks(work, P + (1 / factor - 1) * rows.T @ np.linalg.pinv(shared, 1e-12) @ rows)
