"""Two order-selecting fits: the incumbent in use, and a challenger started when it goes wrong.

Forgetting would damage a good model at every load step or burst of noise. A challenger learns
from new samples only, and replaces the incumbent only once it has predicted better.
"""

import math
from typing import NamedTuple

from .._jit import Array, buffer, flat, kernel, record
from .._linalg import assign, axpy, clear, dot, scale
from ..estimation._nested import Nested, add_row, average, make_nested, spread

ALARM = 4.0  # recent squared errors, in units of the noise variance
CONFIDENT = 25.0  # an input's effect squared, in units of its variance
_DRIFT = 0.03  # how fast the offset follows a load
_SURPRISE = 16.0  # squared errors above this many variances are weighted down
_HABIT, _USUAL = 0.005, 1.5  # how fast a surprise above the usual stops being one
_EVIDENCE = 12.0  # log-likelihood lead that a challenger needs
_TRIAL = 200  # samples that it gets, beyond two per regressor
_QUIET_INPUT, _QUIET_SAMPLES = 0.05, 1000


class Learner(NamedTuple):
    """A fit to deviations from running means, which amounts to an offset that may drift."""

    fit: Nested
    mean: Array  # (n + p,)
    error: Array  # (p,) the last one-step error
    recent: Array  # (p,) its recent mean square
    history: Array  # record: samples seen, and the long-run excess of the errors over the noise


class Rivals(NamedTuple):
    """The state of `OrderSelector`."""

    learners: tuple[Learner, Learner]
    theta: Array  # (p, n + 1) the incumbent's, in the regressor's order, with the offset last
    nesting: Array  # (n,) the regressor's entries, by lag
    cuts: Array  # (order,) how many of them each order uses
    inputs: Array  # (n,) which input each is a lag of; -1 for none
    sensors: Array  # (2, p) the last measurement, and the smallest change in one so far
    scratch: Array  # (4, n + p)
    progress: Array  # record: see `new_progress`


def make_learner(n: int, p: int) -> Learner:
    """Allocate a learner that has seen nothing."""
    return Learner(
        make_nested(n, p), buffer(n + p), buffer(p), buffer(p), record(age=0, excess=1.0)
    )


def new_progress() -> Array:
    """Return the counters of rivals that have seen nothing."""
    return record(
        incumbent=0,
        trial=0,  # samples left for the challenger; 0 if there is none
        evidence=0.0,
        surprise=1.0,  # the incumbent's recent squared error over its noise variance
        urgent=0,  # set by a user of the model that sees it failing: a smaller lead will do
        swaps=0,
        samples=0,
        quiet=0,  # samples since an input last moved
    )


@kernel
def confidence(rivals: Rivals, which: int) -> tuple[float, float]:
    """Return the squared t statistic of the lasting effect of the worst and best known inputs."""
    fit, pick, inputs = rivals.learners[which].fit, rivals.scratch[2], rivals.inputs
    used, worst, best = fit.counts[0]["used"], math.inf, 0.0
    if used == 0 or fit.counts[0]["rows"] < used + 2:
        return 0.0, 0.0
    for j in range(len(inputs)):
        count = 0
        for i in range(len(inputs)):
            pick[i] = inputs[i] == j
            count += inputs[i] == j
        if count == 0:
            break
        effect = 0.0
        for a in range(len(fit.theta)):
            effect = max(effect, dot(fit.theta[a], pick, len(inputs)) ** 2 / fit.variance[a])
        variance = spread(fit, pick)
        statistic = effect / variance if variance > 0 else 0.0
        worst, best = min(worst, statistic), max(best, statistic)
    return worst, best


@kernel
def challenge(rivals: Rivals) -> None:
    """Start a new challenger."""
    progress = rivals.progress[0]
    learner = rivals.learners[1 - progress["incumbent"]]
    fit = learner.fit
    for values in (flat(fit.factor), flat(fit.theta), fit.residual, fit.size, fit.ridge):
        clear(values, len(values))
    fit.counts[0]["rows"] = fit.counts[0]["used"] = learner.history[0]["age"] = 0
    learner.history[0]["excess"] = 1.0
    progress["trial"], progress["evidence"] = _TRIAL + 2 * len(fit.ridge), 0.0
    progress["quiet"] = 0


@kernel
def _teach(learner: Learner, cuts: Array, scratch: Array, fitting: bool) -> float:
    """Show the sample in ``scratch[3]``; return its squared error over the expected one."""
    fit, sample, row, n = learner.fit, scratch[3], scratch[2], len(learner.fit.ridge)
    history = learner.history[0]
    age = history["age"] = history["age"] + 1
    if age == 1:
        assign(learner.mean, 1.0, sample, len(sample))
        clear(learner.error, len(learner.error))
        return 0.0
    for i in range(len(sample)):
        row[i] = sample[i] - learner.mean[i]
    surprise, judging = 0.0, fit.counts[0]["rows"] > fit.counts[0]["used"] + 10
    for a in range(len(fit.theta)):
        error = learner.error[a] = min(max(row[n + a] - dot(fit.theta[a], row, n), -1e100), 1e100)
        learner.recent[a] += (0.05 if judging else 1.0) * (error**2 - learner.recent[a])
        if judging:
            surprise = max(surprise, error**2 / max(fit.variance[a], fit.floor[a]))
    assign(scratch[0], 1.0, row, n)
    surprise = min(surprise / (1.0 + spread(fit, scratch[0])) / history["excess"], 1e200)
    # Errors that stay larger than the fit's, with no better model to be had, are the new noise.
    history["excess"] *= 1.0 + _HABIT * (min(surprise, _SURPRISE) - _USUAL)
    history["excess"] = min(max(history["excess"], 1.0), 1e100)
    rate = max(_DRIFT, 1.0 / age)
    axpy(learner.mean, rate, row, len(row))
    if fitting:
        scale(row, math.sqrt((1.0 - rate) * _SURPRISE / max(surprise, _SURPRISE)), len(row))
        add_row(fit, row)
        average(fit, cuts, scratch)
    return surprise


@kernel
def _try_challenger(rivals: Rivals, fitting: bool) -> None:
    progress = rivals.progress[0]
    other = 1 - progress["incumbent"]
    old, new = rivals.learners[1 - other], rivals.learners[other]
    _teach(new, rivals.cuts, rivals.scratch, fitting)
    progress["trial"] -= 1
    if new.fit.counts[0]["rows"] < new.fit.counts[0]["used"] + 2:
        return
    if progress["quiet"] > 0 and progress["surprise"] < ALARM / 2:
        return  # predicting a loop at rest proves nothing about the inputs' effect
    lead = 0.0
    for a in range(len(new.error)):
        usual = new.recent[a] + new.fit.variance[a]
        lead += math.log((old.error[a] ** 2 + usual) / (new.error[a] ** 2 + usual)) / len(new.error)
    progress["evidence"] = max(progress["evidence"] + min(max(lead, -4.0), 4.0), 0.0)
    bar = 1 / 3 if progress["urgent"] else 1.0
    if progress["evidence"] > bar * _EVIDENCE and confidence(rivals, other)[1] > bar * CONFIDENT:
        progress["incumbent"], progress["trial"], progress["surprise"] = other, 0, 1.0
        progress["swaps"] += 1


@kernel
def _note_resolution(rivals: Rivals, y: Array) -> None:
    """Keep the noise above a sensor's rounding: a coarse one at rest looks perfect."""
    last, step = rivals.sensors[0], rivals.sensors[1]
    for a in range(len(y)):
        change, last[a] = abs(y[a] - last[a]), y[a]
        if rivals.progress[0]["samples"] > 1 and change > 0 and not 0 < step[a] <= change:
            step[a] = change
        for learner in rivals.learners:
            learner.fit.floor[a] = step[a] ** 2 / 12


@kernel
def learn(rivals: Rivals, phi: Array, y: Array) -> None:
    """Learn from one row and publish the incumbent's estimate."""
    progress, sample, n = rivals.progress[0], rivals.scratch[3], len(rivals.nesting)
    learner = rivals.learners[progress["incumbent"]]
    progress["samples"] += 1
    progress["quiet"] += 1
    for i in range(n):
        sample[i] = phi[rivals.nesting[i]]
        if rivals.inputs[i] >= 0 and abs(sample[i] - learner.mean[i]) > _QUIET_INPUT:
            progress["quiet"] = 0
    assign(sample[n:], 1.0, y, len(y))
    _note_resolution(rivals, y)
    # A loop at rest shows only the controller, and would slowly bend the model toward it.
    fitting = progress["quiet"] < _QUIET_SAMPLES
    surprise = _teach(learner, rivals.cuts, rivals.scratch, fitting)
    progress["surprise"] += 0.1 * (min(surprise, 10 * ALARM) - progress["surprise"])
    if progress["trial"] > 0:
        _try_challenger(rivals, fitting)
    elif progress["surprise"] > ALARM or progress["samples"] == len(rivals.cuts):
        challenge(rivals)  # the second case: its rows are the first with a real history
    learner = rivals.learners[progress["incumbent"]]
    for a in range(len(y)):
        theta = learner.fit.theta[a]
        for i in range(n):
            rivals.theta[a, rivals.nesting[i]] = theta[i]
        rivals.theta[a, n] = learner.mean[n + a] - dot(theta, learner.mean, n)
