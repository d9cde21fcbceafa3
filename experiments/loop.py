"""The closed loop, and what it records."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import pcac
import plants
from pcac import checks

from ._types import Array, Watcher
from .faults import Fault, with_faults
from .live import status_line
from .realtime import Pacer, repeating
from .signals import Interruption

_MOST_MISSING = 100  # measurements in a row, after which the plant counts as lost
_LONGEST_PREVIEW = 4096
Progress = Callable[[int, int], None]


@dataclass
class Schedule:
    """What happens to a loop from outside; each array has a row per step."""

    reference: Array
    input_disturbance: Array
    output_disturbance: Array
    dropped: Array
    measured: Array | None = None
    events: dict[int, list[Callable[[pcac.PCAC], None]]] = field(default_factory=dict)
    periods: dict[int, int] = field(default_factory=dict)  # steps between calls, from a step on
    diverged_above: float = 1e12
    preview: bool = False  # whether the controller sees the reference coming
    sensor_faults: list[Fault] = field(default_factory=list)
    actuator_faults: list[Fault] = field(default_factory=list)

    @classmethod
    def blank(cls, steps: int, m: int, p: int, tracked: int) -> "Schedule":
        """Return a schedule in which nothing happens."""
        checks.memory(f"recording {steps} steps", steps * 6 * (m + p + 16), "run fewer steps")
        signals = (np.zeros((steps, size)) for size in (tracked, m, p))
        return cls(next(signals), next(signals), next(signals), np.zeros(steps, bool))


@dataclass
class Recording:
    """The series of a run, and how it ended."""

    series: dict[str, Array]
    outcome: str = "completed"
    message: str = ""
    realtime: dict[str, object] | None = None

    def note(self, text: str) -> None:
        """Add to the message."""
        self.message = "; ".join(filter(None, (self.message, text)))


def tracked(controller: pcac.PCAC, outputs: int) -> Array:
    """Return the matrix that gives the tracked outputs from all of them."""
    given = controller.mpc.cost.tracked
    return np.eye(outputs) if given is None else np.asarray(given)


class _Diverged(Exception):
    pass


class _Loop:
    def __init__(self, plant: plants.Plant, schedule: Schedule, untuned: bool) -> None:
        self.untuned, self.period, self.waited = untuned, 1, 0
        self.wire = plant if isinstance(plant, plants.WiredPlant) else None
        self.troubles: Counter[str] = Counter()
        self.plant, self.schedule, self.done, self.missing = plant, schedule, 0, 0
        steps, m, p = len(schedule.reference), plant.n_inputs, plant.n_outputs
        widths = {"u": m, "y": p, "u_min": m, "u_max": m, "prediction_error": p}
        kinds = {"step_time": "f8", "forgetting_factor": "f8", "iterations": "i8", "restarts": "i8"}
        kinds |= {
            "status": "S15",
            "sample": "S7",
            "warning": "S80",
            "phase": "S8",
            "probing": "?",
            "rate_conflict": "?",
        }
        self.series: dict[str, Array] = {
            name: np.zeros((steps, width)) for name, width in widths.items()
        }
        self.series |= {name: np.zeros(steps, kind) for name, kind in kinds.items()}
        self.series["r"] = schedule.reference

    def measure(self, k: int, u: Array) -> Array:
        schedule, y = self.schedule, self.series["y"][k]
        acted = with_faults(schedule.actuator_faults, k, u)
        with np.errstate(all="ignore"):
            checks.read_sample(
                "its output", self.plant.step(acted + schedule.input_disturbance[k]), y
            )
        y += schedule.output_disturbance[k]
        self.series["u"][k] = u
        finite = np.isfinite(y)
        self.missing = 0 if finite.any() or self.wire else self.missing + 1  # it has its own time
        if self.missing >= _MOST_MISSING:
            raise _Diverged(f"no finite measurement for {_MOST_MISSING} steps")
        if (np.abs(y[finite]) > schedule.diverged_above).any():
            raise _Diverged(f"an output passed {schedule.diverged_above:g}")
        return y

    def show(self, watcher: Watcher) -> None:
        watcher(self.series, self.done)

    def note_limits(self, controller: pcac.PCAC, first: int) -> None:
        limits = controller.mpc.limits.interval("u", self.plant.n_inputs)
        self.series["u_min"][first:], self.series["u_max"][first:] = limits

    def control(self, k: int, controller: pcac.PCAC, y: Array, elapsed: float) -> Array:
        schedule, series = self.schedule, self.series
        for event in schedule.events.get(k, ()):
            event(controller)
        if k in schedule.events:  # they bind the input that is chosen next
            self.note_limits(controller, k + 1)
        d = None if schedule.measured is None else schedule.measured[k]
        y = with_faults(schedule.sensor_faults, k, y * np.nan if schedule.dropped[k] else y)
        told = [fault for fault in schedule.actuator_faults if fault.is_reported]
        applied = with_faults(told, k, series["u"][k]) if told else None
        if (wire := self.wire) is not None:
            applied = wire.applied if applied is None else applied
            d = np.r_[wire.d, [] if d is None else d] if wire.n_disturbances else d
            self.troubles[re.sub(r"[\d.e+]+ s old", "too old", wire.trouble)] += 1
        self.period, self.waited = schedule.periods.get(k, self.period), self.waited + 1
        if self.waited < self.period:
            u = controller.u
        else:
            timing = {} if self.waited * elapsed == 1 else {"elapsed": self.waited * elapsed}
            u = controller.step(y, self._reference(k, controller), applied, d=d, **timing)
            self.waited = 0
        info = controller.info
        for name in (
            "prediction_error",
            "forgetting_factor",
            "iterations",
            "restarts",
            "status",
            "sample",
            "probing",
            "rate_conflict",
            "phase",
        ):
            series[name][k] = getattr(info, name)
        series["step_time"][k], series["warning"][k] = info.total_time, " ".join(info.warnings)
        if getattr(self.plant, "episode_ended", False):
            controller.reset(keep_model=True)
            return controller.u
        return u

    def _reference(self, k: int, controller: pcac.PCAC) -> Array:
        reference = self.schedule.reference
        if not self.schedule.preview:
            return reference[k]
        if self.untuned:  # `PCAC.auto` takes any length, and looks further when it is slow
            return reference[min(k + 1, len(reference) - 1) :][:_LONGEST_PREVIEW]
        return reference[np.minimum(k + 1 + np.arange(controller.mpc.horizon), len(reference) - 1)]


def record(
    plant: plants.Plant,
    controller: pcac.PCAC | Array,
    schedule: Schedule,
    interruption: Interruption,
    realtime: bool = False,
    safe_input: Callable[[], Array] | None = None,
    progress: Progress | None = None,
    watchers: Sequence[Watcher] = (),
) -> Recording:
    """Run a controller, or a constant input, and keep what was recorded however the run ends."""
    untuned = isinstance(controller, pcac.PCAC) and controller.tuning is not None
    loop, steps, doing = _Loop(plant, schedule, untuned), len(schedule.reference), "the plant"
    recording, pacer = Recording(loop.series), Pacer(plant.dt) if realtime else None
    own_clock = getattr(plant, "simulated", False)  # then a late sample is no longer for it
    u = controller.u if isinstance(controller, pcac.PCAC) else controller
    if isinstance(controller, pcac.PCAC):
        loop.note_limits(controller, 0)
    with ExitStack() as threads:
        try:
            for watcher in (*(status_line(steps) if realtime else ()), *watchers):
                threads.enter_context(repeating(partial(loop.show, watcher)))
            interruption.arm(_Loop.measure)
            for k in range(steps):
                interruption.check()
                elapsed = 1.0 if pacer is None else pacer.wait()
                doing = "the plant"
                y = loop.measure(k, u)
                doing = "the controller"
                if isinstance(controller, pcac.PCAC):
                    u = loop.control(k, controller, y, 1.0 if own_clock else elapsed)
                loop.done = k + 1
                if progress is not None:
                    progress(k + 1, steps)
            interruption.check()
            if pacer is not None:
                pacer.wait()  # the last input gets its whole sample
            interruption.disarm()
        except KeyboardInterrupt:
            recording.outcome = "interrupted"
            recording.message = f"stopped by {interruption.name or 'SIGINT'} at step {loop.done}"
        except _Diverged as error:
            recording.outcome = "diverged"
            recording.message = f"the plant diverged at step {loop.done}: {error}"
        except (Exception, SystemExit) as error:
            recording.outcome = "error"
            recording.message = (
                f"{doing} raised {type(error).__name__} at step {loop.done}: {error}"
            )
        finally:
            interruption.disarm()
            if safe_input is not None:
                _apply_safe_input(plant, safe_input, recording)
    for trouble, count in (loop.troubles - Counter({"": steps})).most_common(2):
        recording.note(f"the link failed in {count} samples ({trouble})")
    recording.series = {name: values[: loop.done] for name, values in loop.series.items()}
    recording.realtime = None if pacer is None else pacer.report()
    return recording


def _apply_safe_input(
    plant: plants.Plant, safe_input: Callable[[], Array], recording: Recording
) -> None:
    while isinstance(plant, plants.DeadTime):  # a simulated delay would swallow it
        plant = plant.plant
    try:
        (plant.write if isinstance(plant, plants.WiredPlant) else plant.step)(safe_input())
    except Exception as error:
        recording.note(f"applying the safe input failed too ({type(error).__name__}: {error})")
        recording.outcome = "error"
