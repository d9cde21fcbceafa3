"""A whole control step beside what its peers need for a part of it."""

import copy
from collections import defaultdict
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ..looping.realtime import spread_us
from . import peers
from ._report import Report
from ._timing import TimedLoop, timed
from .startup import startup_times

_BLOCK = 100  # each contender runs this many steps in turn, so all meet the same machine
_STEP, _COLD, _UPDATE, _NUMPY = "pcac step", "DAQP, cold", "Identifier.update", "NumPy RLS"
# name, (case, row) over (case, row), statistic, and the most that the ratio should be
_TARGETS = (
    ("truss step / cold DAQP, median", ("truss", _STEP), ("truss", _COLD), "median", 1.0),
    ("truss step / cold DAQP, p99", ("truss", _STEP), ("truss", _COLD), "p99", 1.0),
    (
        "truss step / Cholesky, median",
        ("truss", _STEP),
        ("truss", "LAPACK Cholesky"),
        "median",
        2.0,
    ),
    (
        "saturated step / cold DAQP, median",
        ("saturated", _STEP),
        ("saturated", _COLD),
        "median",
        1.0,
    ),
    ("saturated step / cold DAQP, p99", ("saturated", _STEP), ("saturated", _COLD), "p99", 1.0),
    ("truss step / do-mpc, median", ("truss", _STEP), ("truss", "do-mpc"), "median", 1 / 500),
    ("Identifier.update / NumPy RLS", ("truss", _UPDATE), ("truss", _NUMPY), "median", 1 / 3),
    ("small step / NumPy RLS", ("small", _STEP), ("small", _NUMPY), "median", 0.6),
    ("2 x 2 auto step / truss step", ("auto", _STEP), ("truss", _STEP), "median", 1.3),
)


class _Bench:
    def __init__(self) -> None:
        self.times: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.differences: dict[tuple[str, str], float] = defaultdict(float)
        self.skipped: set[str] = set()
        self._peers: dict[tuple[str, str], Any] = {}

    def peer(self, case: str, name: str, build: Callable[..., Any], *args: Any) -> Any:
        """Return a peer, built at its first use; None if it is not installed."""
        if (case, name) not in self._peers and name not in self.skipped:
            try:
                self._peers[case, name] = build(*args)
            except ImportError:
                self.skipped.add(name)
        return self._peers.get((case, name))

    def qp_block(self, case: str, twin: TimedLoop) -> None:
        """Replay a block on an identical loop, and give its QPs to the peers."""
        problems = []
        for _ in range(_BLOCK):
            twin.step()
            problems.append((*twin.controller.last_qp()[:2], twin.u))
        m, bound = len(twin.u), twin.controller.last_qp().upper
        for name, (build, share) in peers.QP_PEERS.items():
            solve = self.peer(case, name, build, problems[0][0], bound, m)
            for H, f, u in problems[: int(share * _BLOCK) if solve else 0]:
                start = perf_counter()
                x = solve(H, f)
                self.times[case, name].append(perf_counter() - start)
                if x is not None:
                    self.differences[case, name] = max(
                        self.differences[case, name], *abs(x[:m] - u)
                    )

    def rls_block(self, case: str, layout: pcac.Regressor, random: np.random.Generator) -> None:
        """Time the estimators alone, on random samples."""
        m, p, n = layout.n_inputs, layout.n_outputs, layout.order
        u, y = (random.standard_normal((_BLOCK + n, size)) for size in (m, p))
        identifier = self.peer(case, _UPDATE, pcac.Identifier, m, p, n)
        self.times[case, _UPDATE] += [
            timed(identifier.update, *row) for row in zip(u[n:], y[n:], strict=True)
        ]
        for name, build in ((_NUMPY, peers.numpy_rls), ("padasip", peers.padasip_rls)):
            if update := self.peer(case, name, build, layout.size, p, 1e3):
                rows = zip(layout.rows(u, y), y[n:], strict=True)
                self.times[case, name] += [timed(update, *row) for row in rows]

    def do_mpc(self, loop: TimedLoop, steps: int) -> None:
        """Let do-mpc take over a copy of the truss."""
        truss, mpc = copy.deepcopy(loop.plant), loop.controller.mpc
        control = self.peer(
            "truss", "do-mpc", peers.do_mpc_controller, truss, mpc.horizon, mpc.cost, 40.0
        )
        for k in range(steps + 1 if control else 0):
            start = perf_counter()
            u = control(truss.state)
            self.times["truss", "do-mpc"] += [perf_counter() - start] * (k > 0)
            truss.step(u)


def _loops(seed: int) -> dict[str, TimedLoop]:
    tight = {"limits.u_min": -20, "limits.u_max": 20, "seed": seed}
    lag = plants.LinearPlant.from_transfer_function(
        [0.1, 0.08], [1, -1.5, 0.7], noise=0.01, seed=seed
    )
    small = pcac.PCAC(pcac.Identifier(1, 1, 2), pcac.MPC(10, limits=pcac.Limits(-1, 1)))
    pair = plants.LinearPlant.from_transfer_function(
        [[[1], [0.5]], [[-0.4], [1]]], [40, 14, 1], continuous=True, noise=0.002, seed=seed
    )
    return {
        "truss": TimedLoop.of("truss", {"seed": seed}),
        "saturated": TimedLoop.of("truss-harmonic", tight),
        "small": TimedLoop(lag, small, 0.5),
        "auto": TimedLoop(
            pair, pcac.PCAC.auto(2, [-1, -1], [1, 1], seed=seed), np.array([0.3, -0.2])
        ),
    }


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Time everything in one run, with one BLAS thread."""
    bench, loops, random = _Bench(), _loops(seed), np.random.default_rng(seed)
    with threadpool_limits(1):
        for case in ("truss", "saturated", "small"):  # auto is timed from its first step
            loops[case].advance(1000)
        twins = {case: copy.deepcopy(loops[case]) for case in ("truss", "saturated")}
        for block in range(1 if quick else 40):
            for case, loop in loops.items():
                bench.times[case, _STEP] += list(loop.advance(_BLOCK))
                if case in twins:
                    bench.qp_block(case, twins[case])
                if case in ("truss", "small"):
                    bench.rls_block(case, loop.controller.identifier.regressor, random)
            if block % 3 == 2:
                loops["auto"].r = -loops["auto"].r
        bench.do_mpc(loops["truss"], 2 if quick else 50)
    return _report(bench, list(loops), startup_times(1 if quick else 7, cold=not quick))


def _report(bench: _Bench, cases: list[str], startup: dict[str, float]) -> Report:
    keys = sorted(bench.times, key=lambda key: cases.index(key[0]))
    spreads = {key: spread_us(np.array(bench.times[key])) for key in keys}
    targets: list[dict[str, Any]] = [
        {"name": name, "ratio": spreads[a][statistic] / spreads[b][statistic], "at_most": most}
        for name, a, b, statistic, most in _TARGETS
        if b in spreads
    ]
    ratio = startup["warm"] / startup["floor"]
    targets.append({"name": "start-up / numba and scipy's", "ratio": ratio, "at_most": 1.5})
    rows = [
        [
            *key,
            *(f"{value:,.1f}" for value in spread.values()),
            f"{bench.differences[key]:.0e}" if key in bench.differences else "",
        ]
        for key, spread in spreads.items()
    ]
    header = ["case", "work", "median (µs)", "p99 (µs)", "max (µs)", "input differs by (N)"]
    verdicts = [
        [
            t["name"],
            f"{t['ratio']:.3g}",
            f"{t['at_most']:.3g}",
            "met" if t["ratio"] <= t["at_most"] else "missed",
        ]
        for t in targets
    ]
    text = f"# Speed\n\n{markdown_table(header, rows)}\n"
    text += markdown_table(["ratio", "measured", "at most", "target"], verdicts) + "\n"
    text += "Start-up, in seconds: " + ", ".join(f"{k} {v:.2f}" for k, v in startup.items()) + ".\n"
    if bench.skipped:
        text += (
            f"Skipped, as not installed (the bench extra): {', '.join(sorted(bench.skipped))}.\n"
        )
    times = [
        {
            "case": key[0],
            "work": key[1],
            **{f"{k}_us": v for k, v in spread.items()},
            "input_difference": bench.differences.get(key),
        }
        for key, spread in spreads.items()
    ]
    numbers = {
        "times": times,
        "targets": targets,
        "startup_s": startup,
        "skipped": sorted(bench.skipped),
    }
    return Report(numbers, text)
