"""Studies: one scenario over a grid of settings and seeds."""

import hashlib
import itertools
import json
import math
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pcac import checks
from pcac.files import PathLike

from ._workers import Row, on_dask, on_processes, release
from .common.figures import finish, literal, mean_interval, new_figure
from .common.models import SAMPLES
from .common.output import claim, markdown_table, plain, write_csv, write_json
from .common.types import Progress
from .scenario.loading import MistypedKey, load_scenario, named_files
from .scenario.schema import Scenario
from .scoring import Scorer

__all__ = ["Sweep", "sweep"]

_MOST_RUNS = 100_000
_FORMAT_VERSION = 1
_LABEL_WIDTH = 44  # characters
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
        row = max(0.45, 0.2 * (max(map(len, groups)) // _LABEL_WIDTH + 2))  # inches
        figure = new_figure(3 + 3.3 * len(shown), min(1.6 + row * len(groups), 60), path)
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
            wrapped = "\n".join(map(literal, textwrap.wrap(label, _LABEL_WIDTH)))
            labels.append(wrapped + (f"\n({failed} failed)" if failed else ""))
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
        How many seeds, counting from the scenario's. A sweep has at most 100,000 runs.
    out : path, optional
        A folder for the table and the figure. Each run is noted there as it ends, so the same
        call resumes an interrupted sweep.
    force : bool
        Whether to run everything again, and replace another sweep's table in `out`.
    workers : int, optional
        Local processes; by default one per processor.
    scheduler : str, optional
        A Dask scheduler's address. Its workers must have the same pcac, and see the files.
    progress : callable, optional
        Called with the runs done and their total.
    """
    base = load_scenario(scenario)
    for key, values in vary.items():
        if key == "seed" or isinstance(values, str) or not len(values):
            raise ValueError(f"{key} is varied over {values!r}; give a list, and seeds separately")
    seeds = count_seeds(seeds, math.prod(map(len, vary.values())))
    runner = Runner(force, workers, scheduler, progress)
    settings = [
        dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())
    ]
    for setting in settings[:1]:  # a mistyped key must not leave a folder behind
        _version(base, setting, runner.read)
    study = fingerprint(base, vary, seeds, read=runner.read)
    notes = open_notes(out, study, force, _FILES, "sweep.json")
    rows = runner.run([(base, one) for one in settings], base.seed, seeds, notes, None)
    labels = (plain(one) | {"seed": base.seed + i} for one in settings for i in range(seeds))
    result = Sweep([label | row for label, row in zip(labels, rows, strict=True)], list(vary))
    if notes is not None:
        write_csv(
            notes.parent / _FILES[0], list(result.rows[0]), [list(r.values()) for r in result.rows]
        )
        result.plot(notes.parent / _FILES[1])
    return result


def count_seeds(seeds: int, settings: int) -> int:
    """Check the number of seeds, for so many settings."""
    if (count := (seeds := checks.integer("seeds", seeds)) * settings) > _MOST_RUNS:
        raise ValueError(
            f"seeds is {seeds}, which makes {count:,} runs, above the limit of {_MOST_RUNS:,}; "
            "give fewer seeds or values"
        )
    return seeds


class Runner:
    """Checks how a study is to be run, as `sweep` is told, and then runs it."""

    def __init__(
        self, force: bool, workers: int | None, scheduler: str | None, progress: Progress | None
    ) -> None:
        self._force, self._scheduler, self._progress = force, scheduler, progress
        self._workers = checks.integer(
            "workers", (os.cpu_count() or 1) if workers is None else workers
        )
        self.read = cache(_digest)

    def run(
        self,
        settings: list[tuple[Scenario, Row]],
        first_seed: int,
        seeds: int,
        notes: Path | None,
        scorer: Scorer | None,
    ) -> list[Row]:
        """Return a row for each scenario, with its overrides, and seed."""
        every, files = [], []
        for base, setting in settings:
            version, data = _version(base, setting, self.read), base.model_dump(exclude_none=True)
            for seed in range(first_seed, first_seed + seeds):
                every.append((data, setting | {"seed": seed}, scorer))
                files.append(
                    notes
                    and notes / f"{version}-{seed}{f'-{scorer.version}' if scorer else ''}.json"
                )
        kept = {i: file for i, file in enumerate(files) if file and file.exists()}
        rows = {i: json.loads(kept[i].read_text("utf-8")) for i in kept if not self._force}
        tasks = {i: task for i, task in enumerate(every) if i not in rows}
        if self._scheduler is None:
            runs = on_processes(tasks, self._workers)
        else:
            runs = on_dask(tasks, self._scheduler)
        with closing(runs):
            for index, row in runs:
                if row["outcome"] == "interrupted":
                    raise KeyboardInterrupt
                rows[index] = row
                if (file := files[index]) is not None:
                    file.unlink(missing_ok=True)
                    if row["outcome"] != "error":  # its cause may be gone next time
                        write_json(file, row)
                if self._progress is not None:
                    self._progress(len(rows), len(every))
        return [rows[i] for i in range(len(every))]


def _version(base: Scenario, setting: Row, read: Callable[[Path], bytes]) -> str:
    """Return a name for all that a setting's rows depend on."""
    try:
        return fingerprint(load_scenario(base, setting), read=read)
    except MistypedKey:
        raise
    except (ValueError, OSError):
        return "unusable"  # a value that will not do becomes a failed row, which is not kept


def _digest(file: Path) -> bytes:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()


def fingerprint(scenario: Scenario, *more: Any, read: Callable[[Path], bytes] = _digest) -> str:
    """Return a short name for a scenario, the files that it reads, and anything more."""
    data = scenario.model_dump()
    digest = hashlib.sha256(json.dumps([data, more, release()], default=str).encode())
    for table, key in named_files(data):
        path = Path(table[key])
        imported = sorted(path.parent.glob("*.py")) if path.suffix == ".py" else []
        for file in filter(Path.is_file, (path, path / "result.pcac", path / SAMPLES, *imported)):
            digest.update(read(file))
    return digest.hexdigest()[:12]


def open_notes(
    out: PathLike | None, study: str, force: bool, files: Sequence[str], stamped: str
) -> Path | None:
    """Claim a study's `files`, unless they are its own; return the folder for its runs."""
    if out is None:
        return None
    stamp, content = Path(out, stamped), {"version": _FORMAT_VERSION, "study": study}
    same = stamp.exists() and json.loads(stamp.read_text("utf-8")) == content
    notes = claim(out, (*files, stamp.name), force or same) / "runs"
    notes.mkdir(exist_ok=True)
    write_json(stamp, content)
    return notes
