"""Named variants of a scenario, on the same noise over many seeds."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import pcac
from pcac import checks
from pcac.files import PathLike

from ._workers import Row
from .common.figures import finish, literal, new_figure
from .common.output import markdown_table, write_csv, write_text
from .common.text import printable
from .common.types import Array, Progress
from .scenario.loading import load_scenario
from .scenario.schema import Scenario
from .scoring import Metrics, Scorer
from .sweeps import Runner, count_seeds, open_notes

__all__ = ["Comparison", "compare"]

# Each figure's heading, and what a failed run counts as; NaN leaves it out.
_FIGURES = {
    "rms": ("RMS error", math.inf),
    "final_rms": ("final RMS error", math.inf),
    "cost": ("cost", math.inf),
    "peak_error": ("peak error", math.inf),
    "travel": ("input travel", math.nan),
    "attenuation_db": ("attenuation (dB)", -math.inf),
    "parameter_error": ("parameter error", math.inf),
    "share_at_limit": ("share at a limit", math.nan),
    "solver_failures": ("solver failures", math.nan),
    "identify_time_us": ("identification (us)", math.nan),
    "step_time_us": ("step time (us)", math.nan),
}
_FILES = (*(f"comparison.{kind}" for kind in ("csv", "md", "tex", "png", "pdf")), "runs.csv")
_KEPT = ("failed", "seed", "outcome", "message", "curves", "guards")
_LINES = ("-", "--", "-.", ":")  # so that they can be told apart without colour


def median_interval(values: Array) -> tuple[float, float, float]:
    """Return the median and its 95% confidence interval, which assumes no distribution."""
    from scipy.stats import quantile_test  # slow to import

    low, high = quantile_test(values).confidence_interval(0.95)  # NaN for too few values
    with np.errstate(invalid="ignore"):
        return float(np.median(values)), float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A finished comparison. Printing it gives its table as Markdown.

    Attributes
    ----------
    runs : dict of str to list of dict
        For each variant, a run for each seed: "seed", "outcome", "message" and its figures.
    metrics : tuple of str
        The names of your own figures.
    """

    runs: dict[str, list[Row]]
    metrics: tuple[str, ...] = ()

    @property
    def _figures(self) -> dict[str, tuple[str, float]]:
        return _FIGURES | {name: (name, math.nan) for name in self.metrics}

    def _values(self, name: str, figure: str) -> Array:
        """Return a figure for each seed, or NaN if it does not apply to the variant."""
        runs, failed = self.runs[name], self._figures[figure][1]
        if figure == "solver_failures":  # a failed run has them too
            return np.array([run.get(figure) for run in runs], float)
        if figure in ("parameter_error", "attenuation_db") and all(
            run.get(figure) is None for run in runs
        ):
            failed = math.nan
        found = [run.get(figure) if run["outcome"] == "completed" else failed for run in runs]
        return np.array(found, float)

    def table(self) -> Any:
        """Return a DataFrame with a row for each variant: its failed runs, and its medians.

        A failed run counts as an infinite error. A figure that does not apply is NaN. The
        solver's failures are summed.
        """
        import pandas as pd

        table = {}
        for name, runs in self.runs.items():
            values = {figure: self._values(name, figure) for figure in self._figures}
            medians = {k: np.nanmedian(v) for k, v in values.items() if not np.isnan(v).all()}
            if "solver_failures" in medians:  # a median would hide most
                medians["solver_failures"] = np.nansum(values["solver_failures"])
            table[name] = {"failed": sum(run["outcome"] != "completed" for run in runs)} | medians
        found = pd.DataFrame(list(table.values()), list(table))
        return found[[key for key in ("failed", *self._figures) if key in found]]

    def _differences(self, name: str, figure: str) -> Array:
        ours, theirs = (self._values(one, figure) for one in (name, next(iter(self.runs))))
        with np.errstate(invalid="ignore"):
            found = np.where(ours == theirs, 0.0, ours - theirs)  # two failures are a tie
        return found[~np.isnan(found)]

    def differences(self, figure: str = "rms") -> Any:
        """Return a DataFrame of each variant's figure less the first's, paired by seed.

        Its columns are the "median", and the "low" and "high" ends of that median's 95% confidence
        interval. With fewer than six seeds those are infinite.
        """
        import pandas as pd

        checks.choice("figure", figure, self._figures)
        paired = {name: self._differences(name, figure) for name in list(self.runs)[1:]}
        found = [median_interval(v) if len(v) else [math.nan] * 3 for v in paired.values()]
        return pd.DataFrame(found, list(paired), ["median", "low", "high"])

    def _cells(self) -> list[list[str]]:
        table, paired = self.table(), self.differences()
        headings = [self._figures[figure][0] for figure in table.columns[1:]]
        cells = [["variant", "failed", *headings, "RMS difference (95% interval)"]]
        for name, (failed, *medians) in table.iterrows():
            numbers = ["-" if math.isnan(value) else f"{value:.3g}" for value in medians]
            change = "-"
            if name in paired.index:
                change = "{:+.2g} ({:+.2g} to {:+.2g})".format(*paired.loc[name])
            cells.append([name, f"{failed:.0f}/{len(self.runs[name])}", *numbers, change])
        return cells

    def __repr__(self) -> str:
        header, *rows = self._cells()
        return markdown_table(
            [*map(_in_markdown, header)], ([_in_markdown(row[0]), *row[1:]] for row in rows)
        )

    def to_latex(self) -> str:
        """Return the table as a ``tabular``, which needs the package booktabs."""
        header, *rows = ([printable(cell) for cell in row] for row in self._cells())
        sides = ["left"] + ["right"] * (len(header) - 1)
        table = tabulate(rows, header, "latex_booktabs", disable_numparse=True, colalign=sides)
        # A row's first [ or * would be read as an option of the line break before it.
        return re.sub(r"(?m)^ (?=[\[*])", "{}", table).replace("|", r"\textbar{}") + "\n"

    def _draw_curves(self, axes: Any, curve: str) -> None:
        for number, (name, runs) in enumerate(self.runs.items()):
            found = [run.get("curves", {}).get(curve, {"t": [], "value": []}) for run in runs]
            t = max((one["t"] for one in found), key=len)
            values = np.full((len(runs), len(t)), math.inf)  # from where a run has failed
            for row, one in zip(values, found, strict=True):
                row[: len(one["value"])] = np.array(one["value"], float)
            ordered = np.sort(values, axis=0)[
                np.round(np.arange(1, 4) / 4 * (len(runs) - 1)).astype(int)
            ]
            low, middle, high = np.where((ordered > 0) & (ordered < math.inf), ordered, math.nan)
            if np.isfinite(middle).any():
                style = {"color": f"C{number}", "ls": _LINES[number % len(_LINES)], "lw": 1.1}
                axes.semilogy(t, middle, label=literal(name), **style)
                axes.fill_between(t, low, high, color=style["color"], alpha=0.2, lw=0)

    def _draw_differences(self, axes: Any) -> None:
        paired, labels = self.differences(), []
        for row, (name, (middle, low, high)) in enumerate(paired.iterrows()):
            values, color = self._differences(name, "rms"), f"C{row + 1}"
            axes.plot(values, np.full(len(values), row), "|", color="0.7")
            axes.plot([low, high], [row, row], color=color, lw=2.5)
            axes.plot(middle, row, "o", color=color)
            failed = sum(run["outcome"] != "completed" for run in self.runs[name])
            labels.append(literal(name) + f" ({failed} failed)" * bool(failed))
        axes.axvline(0, color="k", lw=0.8)
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.set_xlabel(f"RMS error less that of {literal(next(iter(self.runs)))}, by seed")

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a figure, and save it if there is a path, as PNG, PDF or SVG by its ending.

        It has the medians over time, with bands between the quartiles, and the paired differences
        with their medians' 95% intervals.
        """
        curves = {"error": "tracking error, RMS", "parameter_error": "parameter error"}
        have = {key for runs in self.runs.values() for run in runs for key in run.get("curves", {})}
        shown, others = [key for key in curves if key in have] or ["error"], len(self.runs) - 1
        heights = [2.0] * len(shown) + [0.3 + 0.25 * others] * bool(others)
        figure = new_figure(7, 1.3 + sum(heights), path)
        panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        for axes, curve in zip(panels, shown, strict=False):
            self._draw_curves(axes, curve)
            axes.set(xlabel="time (s)", ylabel=curves[curve])
        if panels[0].lines:
            handles = panels[0].get_legend_handles_labels()
            figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
        if others:
            self._draw_differences(panels[-1])
        return finish(figure, path)

    def _save(self, folder: Path) -> None:
        table = self.table().join(self.differences().add_prefix("rms_difference_"))
        rows = table.astype(object).where(table.notna(), None).itertuples()
        write_csv(folder / "comparison.csv", ["variant", *table.columns], rows)
        keys = ["seed", "outcome", "message", *self._figures]
        runs = ([name, *map(run.get, keys)] for name, its in self.runs.items() for run in its)
        write_csv(folder / "runs.csv", ["variant", *keys], runs)
        write_text(folder / "comparison.md", repr(self))
        write_text(folder / "comparison.tex", self.to_latex())
        self.plot(folder / "comparison.png")
        self.plot(folder / "comparison.pdf")


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>$~&])", r"\\\1", text)


def _warn_if_unfair(runs: dict[str, list[Row]]) -> None:
    guards = {name: {g for run in its for g in run.get("guards", ())} for name, its in runs.items()}
    ours = [name for name, its in runs.items() if any("guards" in run for run in its)]
    for name in ours:
        if missing := set().union(*(guards[other] for other in ours)) - guards[name]:
            warnings.warn(
                f"{name!r} lacks safeguards that another variant has ({', '.join(sorted(missing))})"
                "; to compare the methods alone, set controller.safeguards to false in all",
                stacklevel=3,
            )


def compare(
    scenario: PathLike | Mapping[str, Any] | Scenario,
    variants: Mapping[str, Mapping[str, Any]],
    seeds: int,
    out: PathLike | None = None,
    *,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    metrics: Metrics | None = None,
) -> Comparison:
    """Run each variant with the same seeds, as ``pcac compare`` does.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
    variants : mapping
        The overrides of each, by its name. Differences are taken from the first.
    seeds, out, force, workers, scheduler, progress
        As in `sweep`. `out` gets the table as CSV, Markdown and LaTeX, and the figure. After an
        edit, the same call repeats only the runs that have changed.
    metrics : mapping, optional
        Further columns, by name. Each function takes a completed `Result` and returns a number.
    """
    base = load_scenario(scenario)
    if not variants:
        raise ValueError('variants is empty; give some, as {"as it is": {}, "slow": {"cost.R": 9}}')
    loaded, metrics = [], dict(metrics or {})
    for name, function in metrics.items():
        if not (isinstance(name, str) and callable(function)) or name in (*_FIGURES, *_KEPT):
            raise ValueError(f"metrics has {name!r}; give a function, under a name of its own")
    for name, overrides in variants.items():
        if not isinstance(name, str) or not isinstance(overrides, Mapping) or "seed" in overrides:
            raise ValueError(
                f"variants has {name!r}: {checks.show(overrides)}; give a name and a mapping of "
                "overrides, without a seed"
            )
        try:
            loaded.append(load_scenario(base, overrides))
        except ValueError as error:
            raise ValueError(f"variant {name!r}: {error}") from None
    seeds, runner = count_seeds(seeds, len(loaded)), Runner(force, workers, scheduler, progress)
    scorer = Scorer(pcac.Cost(**base.cost or {}), metrics, base.steps)
    # It is the same study while it holds its variants against the same first one.
    notes = open_notes(
        out, f"{base.name}: {next(iter(variants))}", force, _FILES, "comparison.json"
    )
    rows = runner.run([(one, {}) for one in loaded], base.seed, seeds, notes, scorer)
    rows = [{"seed": base.seed + i % seeds} | row for i, row in enumerate(rows)]
    found = Comparison(
        {name: rows[i * seeds :][:seeds] for i, name in enumerate(variants)}, tuple(metrics)
    )
    _warn_if_unfair(found.runs)
    for name, runs in found.runs.items():
        if errors := [run["message"] for run in runs if run["outcome"] == "error"]:
            warnings.warn(f"{len(errors)} runs of {name!r} failed: {errors[0]}", stacklevel=2)
    if notes is not None:
        found._save(notes.parent)  # noqa: SLF001
    return found
