"""One face for the linear model and the gain schedule. Nothing above this file knows the schedule.

A *mean* here is a running mean of the windows, followed by one of each scheduled equation's rows.
"""

import math

from .._core.linalg import follow
from .._core.model import Model
from .._core.stream import Stream
from .._jit import Matrix, Struct, Vector, kernel, stage
from .events import FALSE_START
from .identify.candidate import error_from
from .identify.conditions import Conditions
from .identify.decimator import completes_row, gather
from .identify.learner import (
    Learner,
    in_use,
    learn_row,
    learner_reacts,
    predict_row,
    record_sample,
    select_model,
)
from .identify.publishing import write_predictor
from .identify.selection import EVIDENCE
from .scheduling.equation import describe, error_beside
from .scheduling.local import farthest_target, write_local, write_remainder
from .scheduling.schedule import Schedule, change_gain, drop, end_command, next_sample, study_row


class Estimator(Struct):
    """The linear models, and the schedule if there is room for one."""

    learner: Learner
    schedule: Schedule | None


@kernel
def is_scheduled(estimator: Estimator) -> bool:
    """Tell whether the model depends on the operating point."""
    return estimator.schedule is not None and estimator.schedule.active


@kernel
def _take_row(estimator: Estimator, told: Conditions) -> None:
    learner, schedule = estimator.learner, estimator.schedule
    shown = predict_row(learner, told)
    if schedule is not None and told.slow != 0:
        drop(schedule)  # its curves would fit the lines between rare readings
    elif schedule is not None:
        study_row(schedule, learner.decimator, in_use(learner), told, learner.scratch)
    # Rows that take a schedule to explain them would only spoil the linear model.
    ended = learn_row(learner, told, shown, not (told.validated and is_scheduled(estimator)))
    if schedule is not None:
        if ended:
            end_command(schedule)
        for j in range(len(learner.restated)):
            if learner.restated[j] != 0:
                change_gain(schedule, len(told.goal) + j, learner.restated[j])


@stage
def study(estimator: Estimator, stream: Stream, told: Conditions, theta: Matrix) -> int:
    """Learn from the screened sample, and write a predictor of the next; return the events."""
    learner, schedule = estimator.learner, estimator.schedule
    model, was = in_use(learner), learner.in_use
    record_sample(learner, stream, told)
    if schedule is not None:
        next_sample(schedule)
    while model.next_row < learner.decimator.count[model.level]:
        _take_row(estimator, told)
    keeps_level = told.validated and is_scheduled(estimator)  # a schedule belongs to its level
    events = select_model(learner, told, stream.learning, keeps_level)
    if schedule is not None and learner.in_use != was:
        drop(schedule)
    if completes_row(learner.decimator, model.level) or model.level != in_use(learner).level:
        write_predictor(in_use(learner), learner.order, theta)
    return events


@kernel
def estimator_reacts(estimator: Estimator, events: int) -> None:
    """Take in events."""
    learner_reacts(estimator.learner, events)
    if estimator.schedule is not None and events & FALSE_START:
        drop(estimator.schedule)


@kernel
def _last_window(learner: Learner) -> Vector:
    level, window = in_use(learner).level, learner.scratch.window
    gather(learner.decimator, level, learner.decimator.count[level] - 1, window)
    return window


@kernel
def linearize_here(estimator: Estimator, stream: Stream, goal: Vector, model: Model) -> bool:
    """Make the model that of this operating point; tell whether means have to be formed anew."""
    learner, schedule = estimator.learner, estimator.schedule
    if schedule is not None and schedule.active:
        write_local(schedule, stream, _last_window(learner), in_use(learner).recent, goal, model)
        return schedule.redrawn
    return False


@kernel
def add_remainder(estimator: Estimator, stream: Stream, mean: Vector, model: Model) -> None:
    """Add to the model's offset and forecast what that linear model leaves out."""
    learner, schedule = estimator.learner, estimator.schedule
    if schedule is not None and schedule.active:
        write_remainder(schedule, stream, learner.scratch.window, mean, model)
        _last_window(learner)


@kernel
def error_on(estimator: Estimator, a: int, window: Vector, mean: Vector) -> float:
    """Return the error in predicting output a of a window, by the offset that fits a mean."""
    schedule = estimator.schedule
    if schedule is not None and schedule.active:
        equation = schedule.equations[a]
        describe(equation, schedule.ranges, window)
        return error_beside(equation, mean[len(window) + a * len(equation.row) :])
    return error_from(in_use(estimator.learner), a, window, mean)


@kernel
def follow_mean(estimator: Estimator, mean: Vector, rate: float, toward: Vector) -> None:
    """Move a mean toward another, or toward the window that `error_on` has just had."""
    schedule, size = estimator.schedule, len(estimator.learner.scratch.window)
    follow(mean, rate, toward[:size])
    if schedule is not None and schedule.active:
        for a in range(len(schedule.equations)):
            row = schedule.equations[a].row
            start = size + a * len(row)
            own = row if len(toward) == size else toward[start : start + len(row)]
            follow(mean[start:], rate, own)


@kernel
def local_gain(estimator: Estimator, a: int) -> float:
    """Return the inputs' effect on output a here, over that of the linear model."""
    schedule = estimator.schedule
    if schedule is not None and schedule.active:
        return schedule.equations[a].gain
    return 1.0


@kernel
def is_on_the_move(estimator: Estimator) -> bool:
    """Tell whether the model of this operating point is changing from row to row."""
    schedule = estimator.schedule
    return schedule is not None and schedule.active and schedule.engaged


@kernel
def has_new_curves(estimator: Estimator) -> bool:
    """Tell whether the linear model has lost to curves that are so new as to be maybe a load's."""
    schedule = estimator.schedule
    if schedule is not None:
        return (schedule.active or schedule.cusum > EVIDENCE) and not schedule.validated
    return False


@kernel
def has_untested_curves(estimator: Estimator) -> bool:
    """Tell whether a command has left that in doubt. At one set point, only a test can end it."""
    schedule = estimator.schedule
    if schedule is not None:
        return has_new_curves(estimator) and not (schedule.active or schedule.commanded)
    return False


@kernel
def reach_of_model(
    estimator: Estimator, a: int, y: float, goal: float, side: float, least: float, arrived: bool
) -> float:
    """Return `farthest_target`, if a schedule is in use or the outputs have once `arrived`."""
    schedule = estimator.schedule
    if schedule is not None and schedule.started and (schedule.active or arrived):
        return farthest_target(schedule, a, y, goal, side, least)
    return math.inf
