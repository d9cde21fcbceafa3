"""The closed loop, and what it records."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

import plants

from ..common.types import Array, Progress, Watcher
from .live import status_line
from .realtime import Pacer, repeating
from .rival import Controller
from .schedule import Schedule
from .signals import Interruption
from .stepper import Diverged, Stepper


@dataclass
class Recording:
    """The series of a run, and how it ended."""

    series: dict[str, Array]
    outcome: str = "completed"
    message: str = ""
    realtime: dict[str, object] | None = None
    trace: dict[str, object] | None = None

    def note(self, text: str) -> None:
        """Add to the message."""
        self.message = "; ".join(filter(None, (self.message, text)))


def _run(
    loop: Stepper,
    steps: int,
    interruption: Interruption,
    pacer: Pacer | None,
    progress: Progress | None,
) -> None:
    own_clock = getattr(loop.plant, "simulated", False)  # then a late sample is no longer for it
    while (first := loop.done) < steps:
        interruption.check()
        if pacer is not None:
            elapsed = pacer.wait()
            loop.sample(1.0 if own_clock else elapsed)
        elif first >= loop.next_stretch:
            interruption.disarm()  # it is short, and the plant must not be left behind its rows
            loop.stretch()
            interruption.arm(Stepper.measure)
        else:
            loop.sample(1.0)
        if progress is not None:
            for done in range(first + 1, loop.done + 1):
                progress(done, steps)


def record(
    plant: plants.Plant,
    controller: Controller | Array,
    schedule: Schedule,
    interruption: Interruption,
    realtime: bool = False,
    safe_input: Callable[[], Array] | None = None,
    progress: Progress | None = None,
    watchers: Sequence[Watcher] = (),
) -> Recording:
    """Run a controller, or a constant input, and keep what was recorded however the run ends."""
    loop, steps = Stepper(plant, controller, schedule), len(schedule.reference)
    recording, pacer = Recording({}), Pacer(plant.dt) if realtime else None
    with ExitStack() as threads, np.errstate(all="ignore"):
        try:
            for watcher in (*(status_line(steps) if realtime else ()), *watchers):
                threads.enter_context(repeating(loop.showing(watcher)))
            interruption.arm(Stepper.measure)
            _run(loop, steps, interruption, pacer, progress)
            interruption.check()
            if pacer is not None:
                pacer.wait()  # the last input gets its whole sample
            interruption.disarm()
        except KeyboardInterrupt:
            recording.outcome = "interrupted"
            recording.message = f"stopped by {interruption.name or 'SIGINT'} at step {loop.done}"
        except Diverged as error:
            recording.outcome = "diverged"
            recording.message = f"the plant diverged at step {loop.done}: {error}"
        except (Exception, SystemExit) as error:
            recording.outcome = "error"
            recording.message = (
                f"{loop.doing} raised {type(error).__name__} at step {loop.done}: {error}"
            )
        finally:
            interruption.disarm()
            if safe_input is not None:
                _apply_safe_input(plant, safe_input, recording)
    for trouble, count in (loop.troubles - Counter({"": steps})).most_common(2):
        recording.note(f"the link failed in {count} samples ({trouble})")
    with np.errstate(all="ignore"):
        traced, recording.trace = loop.trace()
    recording.series = loop.series(0, loop.done) | traced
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
