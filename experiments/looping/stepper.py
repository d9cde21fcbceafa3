"""A loop's samples: one at a time in Python, or a stretch of them in compiled code."""

import re
from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.types import Array, Watcher
from .faults import with_faults
from .rival import Controller, Rival
from .schedule import Schedule
from .tracing import Truth, gather

_MOST_MISSING = 100  # measurements in a row, after which the plant counts as lost
_LONGEST_PREVIEW = 4096
_STRETCH = 0.03  # seconds, for which a request to stop may have to wait
_FIRST_STRETCH, _LONGEST_STRETCH, _RETRY = 8, 20_000, 64  # samples
# The types of the texts, as watchers get them.
_TEXTS = {"status": "S15", "sample": "S7", "warning": "S128", "phase": "S8", "reason": "S15"}


class Diverged(Exception):
    """The plant's outputs are of no more use."""


class Stepper:
    """Runs a controller, or a constant input, and keeps its rows."""

    def __init__(
        self, plant: plants.Plant, controller: Controller | Array, schedule: Schedule
    ) -> None:
        steps, m, p = len(schedule.reference), plant.n_inputs, plant.n_outputs
        self.plant, self._schedule, self.done, self.doing = plant, schedule, 0, "the plant"
        self._wire = plant if isinstance(plant, plants.WiredPlant) else None
        self.troubles: Counter[str] = Counter()
        widths = {"u": m, "y": p, "u_min": m, "u_max": m}
        self._rows: dict[str, Array] = {
            name: np.zeros((steps, width)) for name, width in widths.items()
        }
        self._period, self._waited, self._missing = 1, 0, 0
        self._shifts_u, self._shifts_y = (
            schedule.input_disturbance.any(),
            schedule.output_disturbance.any(),
        )
        self._told = [fault for fault in schedule.actuator_faults if fault.is_reported]
        self._controller = controller if isinstance(controller, Controller) else None
        self._recorder, self._preview = None, 0
        self._truth = Truth(plant) if schedule.trace and isinstance(controller, pcac.PCAC) else None
        self._u = controller.u if isinstance(controller, Controller) else controller
        if isinstance(controller, pcac.PCAC):
            self._recorder = pcac.Recorder(controller, steps, schedule.trace)
            self._untuned = controller.tuning is not None  # it looks further when it is slow
            self._preview = schedule.preview * (
                _LONGEST_PREVIEW if self._untuned else controller.mpc.horizon
            )
        if isinstance(controller, Rival):
            self._rows["step_time"] = np.zeros(steps)
        if self._controller is not None:
            self._note_limits(self._controller, 0)
        ours = type(plant).__module__.startswith("plants.") and hasattr(plant, "stretch")
        compiled = ours and (self._recorder.can_run if self._recorder else self._controller is None)
        self.next_stretch, self._length = 0 if compiled else steps, _FIRST_STRETCH

    def series(self, first: int, end: int) -> dict[str, Array]:
        """Return those rows."""
        found = {name: values[first:end] for name, values in self._rows.items()}
        found |= {} if self._recorder is None else self._recorder.series(first, end)
        return found | {"r": self._schedule.reference[first:end]}

    def trace(self) -> tuple[dict[str, Array], dict[str, Any] | None]:
        """Return the series of the trace, and its description; nothing if there is none."""
        controller = self._controller
        if self._truth is None or self._recorder is None or not isinstance(controller, pcac.PCAC):
            return {}, None
        every = min(self._schedule.trace, len(self._schedule.reference))
        found = {k: v[: -(-self.done // every)] for k, v in self._recorder.trace().items()}
        return gather(found, every, self._truth, controller)

    def showing(self, watcher: Watcher) -> Callable[[], None]:
        """Return what shows a watcher the rows so far. Their texts are bytes of a fixed length."""
        steps, shown = len(self._schedule.reference), 0
        whole = {
            name: np.zeros((steps, *values.shape[1:]), _TEXTS.get(name, values.dtype))
            for name, values in self.series(0, 0).items()
        }

        def show() -> None:
            nonlocal shown
            first, shown = shown, self.done
            for name, values in self.series(first, shown).items():
                whole[name][first:shown] = values
            watcher(whole, shown)

        return show

    def _note_limits(self, controller: Controller, first: int) -> None:
        limits = controller.mpc.limits.interval("u", self.plant.n_inputs)
        self._rows["u_min"][first:], self._rows["u_max"][first:] = limits

    def measure(self, k: int) -> None:
        """Apply the input, and note it with the outputs."""
        schedule, y, self.doing = self._schedule, self._rows["y"][k], "the plant"
        self._rows["u"][k], acted = self._u, with_faults(schedule.actuator_faults, k, self._u)
        if self._shifts_u:
            acted += schedule.input_disturbance[k]
        checks.read_sample("its output", self.plant.step(acted), y)
        if self._truth is not None:
            self._truth.note(k)
        if self._shifts_y:
            y += schedule.output_disturbance[k]

    def _check(self, y: Array) -> None:
        finite, bound = np.isfinite(y), self._schedule.diverged_above
        self._missing = (
            0 if finite.any() or self._wire else self._missing + 1
        )  # it has its own time
        if self._missing >= _MOST_MISSING:
            raise Diverged(f"no finite measurement for {_MOST_MISSING} steps")
        if (np.abs(y[finite]) > bound).any():
            raise Diverged(f"an output passed {bound:g}")

    def _reference(self, k: int) -> Array:
        reference = self._schedule.reference
        if not self._preview:
            return reference[k]
        if self._untuned:
            return reference[min(k + 1, len(reference) - 1) :][: self._preview]
        return reference[np.minimum(k + 1 + np.arange(self._preview), len(reference) - 1)]

    def _control(self, k: int, controller: Controller, y: Array, elapsed: float) -> None:
        schedule, self.doing = self._schedule, "the controller"
        if k in schedule.events:
            for event in schedule.events[k]:
                event(controller)
            self._note_limits(controller, k + 1)  # they bind the input that is chosen next
        d = None if schedule.measured is None else schedule.measured[k]
        y = y * np.nan if schedule.dropped[k] else y
        y = with_faults(schedule.sensor_faults, k, y) if schedule.sensor_faults else y
        applied = with_faults(self._told, k, self._u) if self._told else None
        if (wire := self._wire) is not None:
            applied = wire.applied if applied is None else applied
            d = np.r_[wire.d, [] if d is None else d] if wire.n_disturbances else d
            self.troubles[re.sub(r"[\d.e+]+ s old", "too old", wire.trouble)] += 1
        self._period, self._waited = schedule.periods.get(k, self._period), self._waited + 1
        if self._waited < self._period:
            self._u = controller.u
        else:
            timing = {} if self._waited * elapsed == 1 else {"elapsed": self._waited * elapsed}
            self._u, self._waited = (
                controller.step(y, self._reference(k), applied, d=d, **timing),
                0,
            )
        if self._recorder is not None:
            self._recorder.note(k)
        elif isinstance(controller, Rival):
            self._rows["step_time"][k] = controller.step_time
        if getattr(self.plant, "episode_ended", False):
            controller.reset(keep_model=True)
            self._u = controller.u

    def _answer(self, k: int, elapsed: float) -> None:
        """Finish a sample that has been measured."""
        y = self._rows["y"][k]
        if self._missing or not sum(map(abs, y.tolist())) < self._schedule.diverged_above:
            self._check(y)
        if self._controller is not None:
            self._control(k, self._controller, y, elapsed)
        self.done = k + 1

    def sample(self, elapsed: float) -> None:
        """Take one sample."""
        self.measure(self.done)
        self._answer(self.done, elapsed)

    def _calm_until(self, k: int) -> int:
        """Return the first sample from k on that has an event or a fault."""
        schedule = self._schedule
        faults = [f for f in schedule.sensor_faults + schedule.actuator_faults if f.until > k]
        coming = [*(at for at in schedule.events if at >= k), *(max(f.at, k) for f in faults)]
        calm = self._period == 1 and not self._missing
        length = min(self._length, self._recorder.longest_run) if self._recorder else self._length
        return min([len(schedule.reference), k + length * calm, *coming])

    def stretch(self) -> None:
        """Take as many samples as suit compiled code, or else leave the next ones to `sample`."""
        k, schedule, start = self.done, self._schedule, perf_counter()
        end = self._calm_until(k)
        if end == k or (stretch := self.plant.stretch(end - k)) is None:  # type: ignore[attr-defined]
            self.next_stretch = k + (1 if k in schedule.events else _RETRY)
            return
        if self._truth is not None:
            self._truth.note(k)
        rows = slice(k, k + stretch.steps)
        load, offset = schedule.input_disturbance[rows], schedule.output_disturbance[rows]
        if self._controller is None or self._recorder is None:
            y = stretch.run(self._u + load)
            stretch.finish(len(y))
            u, y = self._u, y + offset[: len(y)]
            done = int(np.argmin(np.r_[(np.abs(y) <= schedule.diverged_above).all(axis=1), False]))
        else:
            u, y, done = self._recorder.run(
                stretch,
                k,
                schedule.reference[k:],
                preview=self._preview,
                load=load,
                offset=offset,
                lost=schedule.dropped[rows],
                d=None if schedule.measured is None else schedule.measured[rows],
                bound=schedule.diverged_above,
            )
            self._u = self._controller.u
        self._rows["u"][k : k + len(y)], self._rows["y"][k : k + len(y)] = u, y
        self.done = k + done
        for unusual in range(k + done, k + len(y)):
            self._answer(unusual, 1.0)
        self.next_stretch = self.done + (done < stretch.steps)  # `sample` says what is wrong
        affordable = stretch.steps * _STRETCH / (perf_counter() - start)
        self._length = int(np.clip(affordable, 1, min(32 * self._length, _LONGEST_STRETCH)))
