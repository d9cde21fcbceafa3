"""Two order-selecting fits: the incumbent in use, and a challenger started when it goes wrong.

Forgetting would damage a good model at every load step or burst of noise. A challenger learns
from new samples only, and replaces the incumbent only once it has predicted better.
"""

import math

from ..._jit import Integers, Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import assign, axpy, clear, dot, scale
from .nested import Nested, add_row, average, spread

_ALARM = 4.0  # recent squared errors, in units of the noise variance
_CONFIDENT = 25.0  # an input's effect squared, in units of its variance
_DRIFT = 0.03  # how fast the offset follows a load
_SURPRISE = 16.0  # squared errors above this many variances are weighted down
_HABIT, _USUAL = 0.005, 1.5  # how fast a surprise above the usual stops being one
_EVIDENCE = 12.0  # log-likelihood lead that a challenger needs
_TRIAL = 200  # samples that it gets, beyond two per regressor
_QUIET_INPUT, _QUIET_SAMPLES = 0.05, 1000


class Rival(Struct):
    """A fit to deviations from running means, which amounts to an offset that may drift."""

    fit: Nested
    mean: Vector  # (n + p,)
    error: Vector  # (p,) the last one-step error
    recent: Vector  # (p,) its recent mean square
    age: int = 0  # samples seen
    excess: float = 1.0  # the long-run excess of the errors over the noise


class Rivals(Struct):
    """The state of `OrderSelector`."""

    learners: tuple[Rival, ...]
    nesting: Integers  # (n,) the regressor's entries, by lag
    constant: int  # the place of the one entry that is left out of them
    cuts: Integers  # (order,) how many of them each order uses
    inputs: Integers  # (n,) which input each is a lag of; -1 for none
    last: Vector  # (p,) measurement
    resolution: Vector  # (p,) the smallest change in one so far
    sample: Vector  # (n + p,) the regressor by lag, then the measurement
    row: Vector  # (n + p,) scratch: the same, less its mean
    pick: Vector  # (n,) scratch
    incumbent: int = 0
    trial: int = 0  # samples left for the challenger; 0 if there is none
    evidence: float = 0.0
    surprise: float = 1.0  # the incumbent's recent squared error over its noise variance
    swaps: int = 0
    samples: int = 0
    quiet: int = 0  # samples since an input last moved


@kernel
def _confidence(rivals: Rivals, which: int) -> float:
    """Return the squared t statistic of the lasting effect of the best known input."""
    fit, pick, inputs = rivals.learners[which].fit, rivals.pick, rivals.inputs
    found = 0.0
    if fit.used == 0 or fit.rows < fit.used + 2:
        return 0.0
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
        found = max(found, statistic)
    return found


@kernel
def _challenge(rivals: Rivals) -> None:
    """Start a new challenger."""
    learner = rivals.learners[1 - rivals.incumbent]
    fit = learner.fit
    clear(flat(fit.factor), fit.factor.size)
    clear(flat(fit.theta), fit.theta.size)
    clear(fit.residual, len(fit.residual))
    clear(fit.size, len(fit.size))
    clear(fit.ridge, len(fit.ridge))
    fit.rows = fit.used = learner.age = 0
    learner.excess = 1.0
    rivals.trial, rivals.evidence = _TRIAL + 2 * len(fit.ridge), 0.0
    rivals.quiet = 0


@kernel
def _teach(rivals: Rivals, learner: Rival, fitting: bool) -> float:
    """Show the sample to a learner; return its squared error over the expected one."""
    fit, sample, row, n = learner.fit, rivals.sample, rivals.row, len(learner.fit.ridge)
    learner.age += 1
    age = learner.age
    if age == 1:
        assign(learner.mean, 1.0, sample, len(sample))
        clear(learner.error, len(learner.error))
        return 0.0
    for i in range(len(sample)):
        row[i] = sample[i] - learner.mean[i]
    surprise, judging = 0.0, fit.rows > fit.used + 10
    for a in range(len(fit.theta)):
        error = learner.error[a] = min(max(row[n + a] - dot(fit.theta[a], row, n), -1e100), 1e100)
        learner.recent[a] += (0.05 if judging else 1.0) * (error**2 - learner.recent[a])
        if judging:
            surprise = max(surprise, error**2 / max(fit.variance[a], fit.floor[a]))
    assign(rivals.pick, 1.0, row, n)
    surprise = min(surprise / (1.0 + spread(fit, rivals.pick)) / learner.excess, 1e200)
    # Errors that stay larger than the fit's, with no better model to be had, are the new noise.
    learner.excess *= 1.0 + _HABIT * (min(surprise, _SURPRISE) - _USUAL)
    learner.excess = min(max(learner.excess, 1.0), 1e100)
    rate = max(_DRIFT, 1.0 / age)
    axpy(learner.mean, rate, row, len(row))
    if fitting:
        scale(row, math.sqrt((1.0 - rate) * _SURPRISE / max(surprise, _SURPRISE)), len(row))
        add_row(fit, row)
        average(fit, rivals.cuts)
    return surprise


@kernel
def _try_challenger(rivals: Rivals, fitting: bool) -> None:
    other = 1 - rivals.incumbent
    old, new = rivals.learners[1 - other], rivals.learners[other]
    _teach(rivals, new, fitting)
    rivals.trial -= 1
    if new.fit.rows < new.fit.used + 2:
        return
    if rivals.quiet > 0 and rivals.surprise < _ALARM / 2:
        return  # predicting a loop at rest proves nothing about the inputs' effect
    lead = 0.0
    for a in range(len(new.error)):
        usual = new.recent[a] + new.fit.variance[a]
        lead += math.log((old.error[a] ** 2 + usual) / (new.error[a] ** 2 + usual)) / len(new.error)
    rivals.evidence = max(rivals.evidence + min(max(lead, -4.0), 4.0), 0.0)
    if rivals.evidence > _EVIDENCE and _confidence(rivals, other) > _CONFIDENT:
        rivals.incumbent, rivals.trial, rivals.surprise = other, 0, 1.0
        rivals.swaps += 1


@kernel
def _note_resolution(rivals: Rivals, y: Vector) -> None:
    """Keep the noise above a sensor's rounding: a coarse one at rest looks perfect."""
    last, step = rivals.last, rivals.resolution
    for a in range(len(y)):
        change, last[a] = abs(y[a] - last[a]), y[a]
        if rivals.samples > 1 and change > 0 and not 0 < step[a] <= change:
            step[a] = change
        for k in range(len(rivals.learners)):
            rivals.learners[k].fit.floor[a] = step[a] ** 2 / 12


@stage
def update_rivals(rivals: Rivals, estimate: Matrix, phi: Vector, y: Vector, whole: bool) -> None:
    """Learn from a row, the `whole` of it or only its offset, and publish the incumbent's fit."""
    sample, n = rivals.sample, len(rivals.nesting)
    learner = rivals.learners[rivals.incumbent]
    rivals.samples += 1
    rivals.quiet += 1
    for i in range(n):
        sample[i] = phi[rivals.nesting[i]]
        if rivals.inputs[i] >= 0 and abs(sample[i] - learner.mean[i]) > _QUIET_INPUT:
            rivals.quiet = 0
    assign(sample[n:], 1.0, y, len(y))
    _note_resolution(rivals, y)
    # A loop at rest shows only the controller, and would slowly bend the model toward it.
    fitting = whole and rivals.quiet < _QUIET_SAMPLES
    surprise = _teach(rivals, learner, fitting)
    rivals.surprise += 0.1 * (min(surprise, 10 * _ALARM) - rivals.surprise)
    if rivals.trial > 0:
        _try_challenger(rivals, fitting)
    elif rivals.surprise > _ALARM or rivals.samples == len(rivals.cuts):
        _challenge(rivals)  # the second case: its rows are the first with a real history
    learner = rivals.learners[rivals.incumbent]
    for a in range(len(y)):
        theta = learner.fit.theta[a]
        for i in range(n):
            estimate[a, rivals.nesting[i]] = theta[i]
        estimate[a, rivals.constant] = learner.mean[n + a] - dot(theta, learner.mean, n)
