"""Studies: one scenario over a grid of settings and seeds."""

import hashlib
import itertools
import json
import os
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
from pcac import checks
from pcac.files import PathLike

from ._figures import finish, literal, mean_interval, new_figure
from ._output import claim, markdown_table, plain, write_csv, write_json
from .loop import Progress
from .runner import run
from .scenario.loading import MistypedKey, load_scenario
from .scenario.schema import Scenario

__all__ = ["Sweep", "sweep"]

Row = dict[str, Any]
_FORMAT_VERSION = 1
_METRICS = ("rms", "final_rms", "attenuation_db", "share_at_limit", "solver_failures")
_SHOWN = {
    "rms": "RMS error, second half (output units)",
    "attenuation_db": "attenuation (dB)",
    "step_time_us": "median step time (µs)",
}
_FILES = ("sweep.csv", "sweep.png")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A finished study. Printing it gives each setting's means with 95% intervals.

    Attributes
    ----------
    rows : list of dict
        One per run: the varied keys, "seed", "outcome", "message" and the figures of merit.
        Only "step_time_us" depends on where the run took place.
    keys : list of str
        The varied keys.
    """

    rows: list[Row]
    keys: list[str]

    def _groups(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            label = ", ".join(f"{key}={row[key]}" for key in self.keys) or "as given"
            groups.setdefault(label, []).append(row)
        return groups

    def __repr__(self) -> str:
        lines = []
        for label, rows in self._groups().items():
            values = [_values(rows, metric) for metric in _SHOWN]
            means = ["{:.4g} ± {:.2g}".format(*mean_interval(v)) if len(v) else "-" for v in values]
            done = sum(row["outcome"] == "completed" for row in rows)
            lines.append([label, f"{done}/{len(rows)}", *means])
        return markdown_table(["setting", "completed", *_SHOWN], lines)

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a figure that compares the settings, and save it if there is a path."""
        groups = self._groups()
        shown = [metric for metric in _SHOWN if len(_values(self.rows, metric))] or ["rms"]
        figure = new_figure(3 + 3.3 * len(shown), min(1.6 + 0.45 * len(groups), 60), path)
        panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
        for axes, metric in zip(panels, shown, strict=True):
            for position, rows in enumerate(groups.values()):
                if len(values := _values(rows, metric)):
                    mean, half = mean_interval(values)
                    axes.plot(values, np.full(len(values), position), ".", color="0.7")
                    axes.errorbar(mean, position, xerr=half, fmt="C0o", capsize=4)
            axes.set_xlabel(_SHOWN[metric])
            axes.locator_params(axis="x", nbins=4)
        labels = []
        for label, rows in groups.items():
            failed = sum(row["outcome"] != "completed" for row in rows)
            labels.append(literal(label) + (f"\n({failed} failed)" if failed else ""))
        panels[0].set_yticks(range(len(groups)), labels)
        panels[0].set_ylim(len(groups) - 0.5, -0.5)
        figure.suptitle("runs, and their mean with its 95% confidence interval")
        return finish(figure, path)


def _values(rows: list[Row], metric: str) -> np.ndarray:
    return np.array(
        [r[metric] for r in rows if r["outcome"] == "completed" and r[metric] is not None]
    )


def sweep(
    scenario: PathLike | Mapping[str, Any] | Scenario,
    vary: Mapping[str, Sequence[Any]],
    seeds: int = 1,
    *,
    out: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run every combination of settings with every seed, as ``pcac sweep`` does.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
    vary : mapping
        The values to try, by dotted key.
    seeds : int
        How many seeds, counting from the scenario's.
    out : path, optional
        A folder for the table and the figure. Each run is noted there as it ends, so the same
        call resumes an interrupted sweep.
    force : bool
        Whether another sweep's table in `out` may be replaced.
    workers : int, optional
        Local processes; by default one per processor.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers have pcac and see the scenario's files.
    progress : callable, optional
        Called with the runs done and their total.
    """
    base = load_scenario(scenario)
    for key, values in vary.items():
        if key == "seed" or isinstance(values, str) or not len(values):
            raise ValueError(f"{key} is varied over {values!r}; give a list, and seeds separately")
    seed_range = range(base.seed, base.seed + checks.integer("seeds", seeds))
    workers = checks.integer("workers", (os.cpu_count() or 1) if workers is None else workers)
    grid = itertools.product(*vary.values(), seed_range)
    settings = [dict(zip([*vary, "seed"], values, strict=True)) for values in grid]
    for setting in settings[::seeds]:
        try:
            load_scenario(base, setting)
        except MistypedKey:
            raise
        except ValueError:
            continue  # a value that will not do becomes a failed row
    data = base.model_dump(exclude_none=True)
    notes = _open_notes(out, fingerprint(base, vary, seeds), force)
    files = [None if notes is None else notes / f"{fingerprint(base, s)}.json" for s in settings]
    rows = {i: json.loads(f.read_text("utf-8")) for i, f in enumerate(files) if f and f.exists()}
    tasks = {i: (data, setting) for i, setting in enumerate(settings) if i not in rows}
    runs = _on_processes(tasks, workers) if scheduler is None else _on_dask(tasks, scheduler)
    with closing(runs):
        for index, row in runs:
            if row["outcome"] == "interrupted":
                raise KeyboardInterrupt
            rows[index] = row
            if (file := files[index]) is not None:
                write_json(file, row)
            if progress is not None:
                progress(len(rows), len(settings))
    result = Sweep([plain(setting) | rows[i] for i, setting in enumerate(settings)], list(vary))
    if notes is not None:
        write_csv(
            notes.parent / _FILES[0], list(result.rows[0]), [list(r.values()) for r in result.rows]
        )
        result.plot(notes.parent / _FILES[1])
    return result


def fingerprint(scenario: Scenario, *more: Any) -> str:
    """Return a short name for a scenario, the files that it reads, and anything more."""
    digest = hashlib.sha256(
        json.dumps([scenario.model_dump(), more, pcac.__version__], default=str).encode()
    )
    for file in (scenario.plant.get("file"), (scenario.identifier or {}).get("model")):
        if file is not None and Path(file).is_file():
            digest.update(Path(file).read_bytes())
    return digest.hexdigest()[:12]


def _open_notes(out: PathLike | None, study: str, force: bool) -> Path | None:
    if out is None:
        return None
    stamp, content = Path(out, "sweep.json"), {"version": _FORMAT_VERSION, "study": study}
    same = stamp.exists() and json.loads(stamp.read_text("utf-8")) == content
    notes = claim(out, (*_FILES, stamp.name), force or same) / "runs"
    notes.mkdir(exist_ok=True)
    write_json(stamp, content)
    return notes


def _failure(error: BaseException) -> Row:
    blank = dict.fromkeys((*_METRICS, "step_time_us"))
    return {"outcome": "error", "message": f"{type(error).__name__}: {error}", **blank}


def _run_one(data: Row, setting: Row) -> Row:
    try:
        with threadpool_limits(1):  # the same sums wherever it runs
            summary = run(data, setting).summary
    except Exception as error:
        return _failure(error)
    row = {key: summary[key] for key in ("outcome", "message", *_METRICS)}
    return row | {"step_time_us": summary["step_time_us"]["median"]}


def _on_processes(
    tasks: dict[int, tuple[Row, Row]], workers: int
) -> Generator[tuple[int, Row], None, None]:
    from joblib.externals.loky import ProcessPoolExecutor

    left = dict(tasks)
    if left:
        pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(2))  # compile once, not in every worker
    while left:
        pool = ProcessPoolExecutor(min(workers, len(left)))
        try:
            futures = {pool.submit(_run_one, *task): index for index, task in left.items()}
            for future in as_completed(futures):
                row = future.result()
                del left[futures[future]]
                yield futures[future], row
        except BrokenExecutor:
            # A run killed its process. One at a time, in order, shows which.
            if workers == 1:
                index = min(left)
                del left[index]
                yield index, _failure(RuntimeError("the run's process died"))
            workers = 1
        finally:
            pool.shutdown(kill_workers=True)


def _on_dask(
    tasks: dict[int, tuple[Row, Row]], address: str
) -> Generator[tuple[int, Row], None, None]:
    try:
        import distributed
    except ImportError as error:
        raise ImportError('a scheduler needs Dask: pip install "dask[distributed]"') from error
    with distributed.Client(address, timeout=10, set_as_default=False) as client:
        futures = {client.submit(_run_one, *task, pure=False): i for i, task in tasks.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], _failure(RuntimeError("the run's process died"))
