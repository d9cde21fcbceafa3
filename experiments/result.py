"""The result of a run, and its files."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcac import checks
from pcac.files import PathLike, atomic, read_archive, write_archive

from .common.output import claim, environment, write_csv, write_json, write_text
from .common.types import Array
from .looping import tracing
from .looping.loop import Recording
from .reporting import journal
from .reporting.plots import plot_run
from .reporting.summary import describe, summarize

__all__ = ["Result"]

_FORMAT_VERSION = 1
OUTCOMES = ("completed", "interrupted", "diverged", "error")
FILES: tuple[str, ...] = (
    "result.pcac",
    "summary.json",
    "timeseries.csv",
    "figure.png",
    "trace.png",
    "scenario.toml",
)
FILES += journal.FILES


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run. Printing it gives a short summary.

    Attributes
    ----------
    series : dict of str to ndarray
        A row per step: "u", "y", "r", "u_min", "u_max", "step_time" (s), "warning", and most
        fields of `pcac.StepInfo`. "baseline" holds the outputs of the run compared with. Another
        controller has only the first six. A trace adds the series that `simulate` names.
    summary : dict
        The content of ``summary.json``.
    description : dict
        The sample time, labels and tracked outputs.
    scenario : str or None
        The resolved scenario, as TOML.
    """

    series: dict[str, Array]
    summary: dict[str, Any]
    description: dict[str, Any]
    scenario: str | None

    @property
    def t(self) -> Array:
        """The time in seconds, shape (steps,)."""
        return np.arange(len(self.y)) * self.description["dt"]

    @property
    def u(self) -> Array:
        """The inputs, shape (steps, m)."""
        return self.series["u"]

    @property
    def y(self) -> Array:
        """The outputs, shape (steps, p)."""
        return self.series["y"]

    @property
    def r(self) -> Array:
        """The references, shape (steps, tracked outputs)."""
        return self.series["r"]

    @property
    def outcome(self) -> str:
        """How the run ended: "completed", "interrupted", "diverged" or "error"."""
        return self.summary["outcome"]

    def __repr__(self) -> str:
        return describe(self.summary)

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a matplotlib figure of the run, and save it if there is a path."""
        return plot_run(self.series, self.description, self.summary, path)

    def plot_trace(self, path: PathLike | None = None) -> Any:
        """Return a figure of the trace, with the poles and zeros; save it if there is a path."""
        if "trace" not in self.description:
            raise ValueError("this run has no trace; run it with trace=True")
        return tracing.plot_trace(self.series, self.description, path)

    def save(self, folder: PathLike, force: bool = False) -> None:
        """Write the result, summary, time series, figure and scenario; `force` replaces them."""
        folder = claim(folder, FILES, force)
        writers = [
            lambda: self._store(folder),
            lambda: write_json(folder / "summary.json", self.summary),
            lambda: self.export(folder / "timeseries.csv", force=True),
            lambda: self.plot(folder / "figure.png"),
        ]
        (folder / "trace.png").unlink(missing_ok=True)
        if "trace" in self.description:
            writers.append(lambda: self.plot_trace(folder / "trace.png"))
        if (text := self.scenario) is None:
            (folder / "scenario.toml").unlink(missing_ok=True)  # it would be another run's
        else:
            writers.insert(1, lambda: write_text(folder / "scenario.toml", text))
        locked = []
        for write in writers:
            try:
                write()
            except PermissionError as error:  # one open file must not cost the others
                locked.append(str(error))
        if locked:
            raise PermissionError("; ".join(locked))

    def _store(self, folder: Path) -> None:
        write_archive(folder / "result.pcac", "result", _FORMAT_VERSION, asdict(self))
        journal.discard(folder)

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result from its folder, or from its ``result.pcac``.

        The folder of a real-time run that was killed, or is still going, gives its rows so far.
        """
        if Path(path, journal.FILES[0]).is_file():
            with journal.read(Path(path)) as parts:
                result = make_result(*parts)
                _check(result)
            return result
        file = Path(path, "result.pcac") if Path(path).is_dir() else path
        with read_archive(file, "result", _FORMAT_VERSION) as state:
            result = cls(**state)
            _check(result)
        return result

    def export(self, path: PathLike, force: bool = False) -> None:
        """Write the series as ``.csv`` or MATLAB's ``.mat``; `force` replaces the file.

        A CSV file leaves out the trace.
        """
        path, series = Path(path), {"t": self.t, **self.series}
        if path.suffix.lower() not in (".csv", ".mat"):
            raise ValueError(f"path is {str(path)!r}; give a name that ends in .csv or .mat")
        claim(path.parent, [path.name], force)
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            labels = {
                k: np.array(v, object) for k, v in self.description.items() if k.endswith("labels")
            }
            with atomic(path) as temporary:
                savemat(temporary, series | labels, appendmat=False, oned_as="column")
            return
        named = {"u": self.description["input_labels"], "y": self.description["output_labels"]}
        header, columns = [], []
        for name, values in series.items():
            if name in tracing.SERIES:
                continue
            if len(values) < len(self.y):  # a baseline that diverged
                values = np.pad(
                    values, ((0, len(self.y) - len(values)), (0, 0)), constant_values=np.nan
                )
            if values.ndim == 1:
                header.append("time (s)" if name == "t" else name)
                columns.append(values)
            else:
                header += named.get(name) or [f"{name}{j + 1}" for j in range(values.shape[1])]
                columns += list(values.T)
        write_csv(path, header, zip(*(column.tolist() for column in columns), strict=True))


def _as_text(values: Array) -> Array:
    return values.astype(f"U{np.char.str_len(values).max(initial=1)}")


def make_result(
    recording: Recording,
    description: dict[str, Any],
    goal: dict[str, float] | None,
    scenario: str | None,
) -> Result:
    """Sum up a recording."""
    series = {k: _as_text(v) if v.dtype.kind == "S" else v for k, v in recording.series.items()}
    summary = summarize(replace(recording, series=series), description, goal)
    return Result(series, summary | {"environment": environment()}, description, scenario)


def _check(result: Result) -> None:
    """Refuse a result that could not be printed, drawn or exported."""
    series, description, summary = result.series, result.description, result.summary
    (steps, m), p = np.shape(series["u"]), np.shape(series["y"])[1]
    tracked = description["tracked"] = checks.finite("tracked", description["tracked"])
    widths = {"u": m, "u_min": m, "u_max": m, "y": p, "prediction_error": p, "r": len(tracked)}
    if tracked.shape[1:] != (p,) or not m or not p:
        raise ValueError(f"{m} inputs and {p} outputs do not fit the tracked outputs")
    if "trace" in description:
        tracing.check(series, description["trace"], steps)
        series = {name: values for name, values in series.items() if name not in tracing.SERIES}
    if "status" not in series:  # the run of another controller
        del widths["prediction_error"]
    for name, values in {**dict.fromkeys(widths), **series}.items():
        expected: tuple[int, ...] = (steps, widths[name]) if name in widths else (steps,)
        if name == "baseline":  # it may have ended early
            expected = (min(len(series[name]), steps), p)
        if not isinstance(values, np.ndarray) or values.shape != expected:
            raise ValueError(f"the series {name} is not an array of shape {expected}")
        if len(expected) == 2 and values.dtype.kind != "f":
            raise ValueError(f"the series {name} does not hold numbers")
    checks.real("dt", description["dt"], 1e-100, 1e100)
    for key, count in (("input_labels", m), ("output_labels", p)):
        if [type(label) for label in description[key]] != [str] * count:
            raise ValueError(f"{key} is not a list of {count} texts")
    if "period" in description:
        checks.finite("period", description["period"]).reshape(len(tracked))
    if "response" in description:
        response = description["response"]
        checks.integer("stride", response["stride"])
        if (
            not response["value"].shape
            == response["deviation"].shape
            == (len(response["value"]), p, m)
        ):
            raise ValueError("the step responses do not fit the inputs and outputs")
    if "operating_points" in description:
        found = description["operating_points"]
        shape = (len(checks.finite("at", found["at"]).reshape(-1)), p, m)
        checks.integer("signal", found["signal"], 0), checks.integer("ahead", found["ahead"], 0)
        if any(
            found[key].shape != shape or found[key].dtype.kind != "f"
            for key in ("gain", "response_time")
        ):
            raise ValueError("the gains by operating point do not fit the inputs and outputs")
    if "truss" in description:
        _check_truss(description["truss"])
    if summary["steps"] != steps or not isinstance(summary["name"], str):
        raise ValueError("the summary is not that of the series")
    checks.choice("outcome", summary["outcome"], OUTCOMES)
    if summary["attenuation_db"] is not None:
        checks.finite("attenuation_db", summary["attenuation_db"]).item()
    if not isinstance(result.scenario, str | None):
        raise ValueError("the scenario is not text")
    describe(summary), summary["baseline"]


def _check_truss(truss: dict[str, Array]) -> None:
    nodes = checks.finite("nodes", truss["nodes"])
    for part in ("bars", "actuators", "sensors", "disturbance_nodes"):
        numbers = truss[part]
        known = numbers.dtype.kind == "i" and ((numbers >= 1) & (numbers <= len(nodes))).all()
        if not known or nodes.shape[1:] != (2,) or numbers.ndim != 1 + (part == "bars"):
            raise ValueError(f"the truss's {part} do not fit its nodes")
