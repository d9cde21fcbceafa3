"""The paper's table of computation time per step on the truss."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac

from ..bench._report import Report
from ..bench._timing import TimedLoop
from ..common.output import markdown_table
from ..common.types import Array

_BLOCK = 50  # steps in turn: short against drift in the machine's speed, long against cache misses
_WARM_UP = 400
_PAPER = {"identify": (5.9, 0.5, 0.14, 0.03, -97.6), "total": (28, 6, 22, 6, -21.4)}


class PrintedVecRLS:
    """The paper's vec-permutation equations for PCAC, each product taken from left to right."""

    def __init__(self, n: int, p: int) -> None:
        self.P, self.theta = np.eye(n * p), np.zeros((n, p))

    def update(self, phi: Array, y: Array) -> None:
        """Learn from one row."""
        P, identity = self.P, np.eye(y.size)
        bar = np.kron(phi, identity)
        self.P = P - P @ bar.T @ np.linalg.inv(identity + bar @ P @ bar.T) @ bar @ P
        change = self.P @ bar.T @ (y[0] - bar @ self.theta.ravel())
        self.theta = self.theta + change.reshape(self.theta.shape)


def _loops() -> dict[str, TimedLoop]:
    def truss(backend: str) -> TimedLoop:
        return TimedLoop.of("truss-harmonic", {"identifier.backend": backend, "identifier.p0": 1.0})

    like = truss("matrix")
    layout, probe = like.controller.identifier.regressor, like.controller.excitation
    identifier = pcac.Identifier(layout.n_inputs, layout.n_outputs, layout.order, PrintedVecRLS)
    printed = TimedLoop(like.plant, pcac.PCAC(identifier, like.controller.mpc, probe))
    return {"vec": truss("vec"), "matrix": truss("matrix"), "printed": printed}


def measure(quick: bool = False) -> Report:
    """Run each backend in its own loop, on the same disturbance."""
    warm_up, steps, printed_steps = (50, 100, 50) if quick else (_WARM_UP, 5000, 500)
    loops = _loops()
    rows: dict[str, list[Any]] = {name: [] for name in loops}
    with threadpool_limits(1):
        for start in range(0, warm_up + steps, _BLOCK):
            for name, loop in loops.items():
                if name != "printed" or start < warm_up + printed_steps:
                    for _ in range(_BLOCK):
                        total = loop.step()
                        rows[name].append((loop.controller.info.identify_time, total, *loop.u))
    data = {name: np.array(values) for name, values in rows.items()}
    numbers: dict[str, Any] = {}
    for name, values in data.items():
        ms, difference = 1e3 * values[warm_up:, :2], values - data["matrix"][: len(values)]
        numbers[name] = {
            "steps": len(ms),
            "largest_input_difference_n": np.abs(difference[:, 2:]).max(),
        }
        for part, column in zip(_PAPER, ms.T, strict=True):
            change = 100 * (
                1e3 * data["matrix"][warm_up:, list(_PAPER).index(part)].mean() / column.mean() - 1
            )
            numbers[name][part] = {
                "mean_ms": column.mean(),
                "std_ms": column.std(),
                "change_percent": change,
            }
    keys = ("vec_ms", "vec_std_ms", "matrix_ms", "matrix_std_ms", "change_percent")
    numbers["paper"] = {part: dict(zip(keys, row, strict=True)) for part, row in _PAPER.items()}
    return Report(numbers, _text(numbers), lambda figure: _draw(figure, numbers), (9, 3))


def _text(numbers: dict[str, Any]) -> str:
    rows = []
    for part, label in (("identify", "ID time"), ("total", "Total time")):
        vec, matrix, printed = (numbers[name][part] for name in ("vec", "matrix", "printed"))
        ms = ["{mean_ms:.3g} ± {std_ms:.2g} ms".format(**cell) for cell in (vec, matrix, printed)]
        changes = [f"{cell['change_percent']:+.1f}%" for cell in (vec, printed)]
        rows.append([label, ms[0], ms[1], changes[0], ms[2], changes[1]])
        paper = _PAPER[part]
        rows.append(
            [
                f"{label}, paper",
                "{} ± {} ms".format(*paper),
                "{2} ± {3} ms".format(*paper),
                f"{paper[4]}%",
                "",
                "",
            ]
        )
    header = ["per step", "Vec-permutation", "Matrix RLS", "Change", "Vec as printed", "Change"]
    return (
        f"# Truss: time per step, mean ± standard deviation\n\n{markdown_table(header, rows)}\n"
        f"Identity regularisation, one BLAS thread, {numbers['vec']['steps']} steps after warm-up, "
        f"the backends taking turns of {_BLOCK}.\n"
        "Vec-permutation is pcac's own: the full covariance, updated in place by compiled loops.\n"
        "Vec as printed takes the paper's products from left to right "
        f"({numbers['printed']['steps']} steps).\n"
        "Largest difference from the matrix backend's inputs: "
        f"{numbers['vec']['largest_input_difference_n']:.1e} N "
        f"({numbers['printed']['largest_input_difference_n']:.1e} N as printed).\n"
        "The paper does not give the truss's parameters or the controller's; these are pcac's.\n"
    )


def _draw(figure: Any, numbers: dict[str, Any]) -> None:
    labels = {"printed": "vec, as printed", "vec": "vec-permutation", "matrix": "matrix RLS"}
    for axes, part in zip(figure.subplots(1, 2, sharex=True, sharey=True), _PAPER, strict=True):
        times = [numbers[name][part]["mean_ms"] for name in labels]
        axes.plot(times, list(labels.values()), "o", label="measured")
        axes.plot(_PAPER[part][:3:2], list(labels.values())[1:], "C1x", label="paper")
        axes.set(xscale="log", xlabel=f"mean {part} time per step (ms)", ymargin=0.2)
    axes.legend()
