"""When not to trust a model."""

import numpy as np
from scipy import signal

import pcac

from ..common.types import Array
from .candidate import Choice, telling_spread
from .dynamics import final_slopes, integrates, poles
from .feedback import explained_news, responds_at_once
from .log import Log
from .validation import fit_percent, longest_run, rms, simulate

_WEAK_EXCITATION = 1e-4
_NO_DITHER, _LITTLE_DITHER = 0.9, 0.5  # of an input's news, explained by the outputs
POOR_FIT, _WORSE_THAN_NONE = 50.0, -50.0  # percent; noise at rest gives about 0
UNCERTAIN = 0.1  # of a gain, at two standard deviations
_CORRELATED = 0.15, 4.5  # a correlation counts above this, and so many of its deviations
_LAGS, _MOST_ROWS = 50, 50_000
_CURVED, _MATTERS = 0.25, 0.03  # of the errors' variance; and those errors, of the output's spread
_NEARLY_ALL = 80.0  # percent of the whole log: no small offset at rest makes such a model poor
_UNKNOWN = 0.8  # of a gain, likewise: its sign is then hardly certain
_BIASED = 0.5  # likewise, under feedback
_BEYOND = 0.25  # of an output's range in the log


def _whitened(x: Array) -> Array:
    """Return what its own past cannot predict of a series, at unit variance."""
    x = np.nan_to_num(x - np.nanmean(x))
    past = np.array([np.r_[np.zeros(lag), x[:-lag]] for lag in range(1, min(9, len(x) // 4))]).T
    news = x - past @ np.linalg.lstsq(past, x)[0] if past.size else x
    news[: past.shape[-1]] = 0.0
    return news / (news.std() + 1e-300)


def correlations(log: Log, errors: Array) -> dict[str, Array]:
    """Return the errors' correlations with their own past and with past inputs, lag by lag."""
    errors, u = errors[:_MOST_ROWS], log.u[:_MOST_ROWS]
    count, lags = len(errors), range(min(_LAGS, len(errors) // 4) + 1)
    own = np.nan_to_num(errors / (rms(errors) + 1e-300))
    e, news = (np.array([_whitened(x) for x in part.T]) for part in (errors, u))
    return {
        "own": np.array([(own[lag:] * own[: count - lag]).sum(axis=0) / count for lag in lags]),
        "inputs": np.array([e[:, lag:] @ news[:, : count - lag].T / count for lag in lags]),
        "bound": np.array(1 / np.sqrt(count)),
    }


def _fed_back(log: Log, choice: Choice) -> float:
    """Return the share of an input's news that a controller seems to have made."""
    doubtful = choice.feedback or (responds_at_once(choice.model) and not choice.sine)
    return explained_news(log, log.y, 0)[0] if doubtful else 0.0


def _feedback_warnings(log: Log, choice: Choice) -> list[str]:
    if choice.controller or _fed_back(log, choice) > _NO_DITHER:
        return [
            "feedback: an input follows from the outputs almost alone, so the plant cannot be "
            "told from the controller; log with set-point changes, or a dither on the input"
        ]
    if not choice.feedback:
        return []
    advice = "G_0 may have fitted the controller; try --no-feedthrough"
    advice = advice if choice.model.G[0].any() else "the model rests on what else has moved it"
    return [f"feedback: an input reacts to the outputs, and {advice}"]


def gain_errors(log: Log, choice: Choice) -> Array:
    """Return two deviations of each output's gain or slope, as a share of its strongest path's."""
    spans, slopes = np.nanstd(log.u, axis=0), final_slopes(choice.model, len(log.y))
    with np.errstate(all="ignore"):
        effects = np.abs(choice.model.dc_gain()) * spans
        errors = 2 * (choice.gain_deviation * spans).max(axis=1) / effects.max(axis=1)
    strongest = np.nan_to_num(np.abs(slopes) * spans).argmax(axis=1)
    rates = 0 * spans[None] if choice.rate_error is None else 2 * choice.rate_error
    rates = np.broadcast_to(rates, slopes.shape)[np.arange(len(slopes)), strongest]
    return np.where(np.isnan(slopes).all(axis=1), np.nan_to_num(errors, nan=np.inf), rates)


def of_gains(log: Log, choice: Choice) -> list[str]:
    """Warn of each that is uncertain. One outside the excited band is not given at all."""
    return [
        f"the gain to {label} is uncertain by {min(error, 9.99):.0%}: it may integrate, or the log "
        "be too short or too noisy; hold the inputs for longer, or move them further"
        for label, error in zip(log.output_labels, gain_errors(log, choice), strict=True)
        if error > UNCERTAIN and not (choice.band and choice.band[0])
    ]


def disqualifications(
    log: Log, choice: Choice, held_out: dict[str, Array], final: Array
) -> list[str]:
    """Return why the log does not show even which way the inputs move an output."""
    if choice.controller:
        return ["the log shows the controller, and not the plant"]
    if choice.sign_in_doubt:
        return ["the response's sign is in doubt"]
    if choice.sine:
        return ["one sine wave does not show the plant"]
    fit = np.nan_to_num(fits_of(log, held_out, final)[1], nan=-np.inf)
    bar = POOR_FIT if choice.band or not choice.feedback else _NEARLY_ALL
    errors, fed_back = gain_errors(log, choice), _fed_back(log, choice)
    # A controller's inverse simulates well, and a load biases a gain by more than its deviation.
    unknown = (errors > _UNKNOWN) & ((fit < bar) | (fed_back > _NO_DITHER))
    biased = (errors > _BIASED) & (fit < POOR_FIT) & (fed_back > _LITTLE_DITHER)
    return [
        f"the log does not show how the inputs move {log.output_labels[a]}"
        for a in np.flatnonzero(unknown | biased)
    ]


def _explained(errors: Array, columns: Array) -> float:
    """Return the share of the errors that the columns predict, fitted to other rows."""
    parts, left = np.arange(len(errors)) * 8 // len(errors) % 2, 0.0
    columns = np.c_[columns / (columns.std(axis=0) + 1e-300), np.ones(len(errors))]
    for part in (0, 1):
        weights = np.linalg.lstsq(columns[parts != part], errors[parts != part], 1e-8)[0]
        left += np.sum((errors - columns @ weights)[parts == part] ** 2)
    return 1 - left / (len(errors) * errors.var() + 1e-300)


def varying_gain(log: Log, choice: Choice) -> list[str]:
    """Warn if powers of the signals explain much of the simulation's error."""
    model = choice.model
    rows = longest_run(log, model.order, model.order + 10, len(log.y))
    if (
        rows is None
        or choice.drift
        or choice.stride > 1
        or rows.stop - rows.start < 200
        or np.abs(poles(model)).max(initial=0) > 1 - 1e-9
    ):
        return []
    simulated, found = simulate(log, model, rows, choice.is_simulator), []
    u = (log.u[rows] - log.u[rows].mean(axis=0)) / (log.u[rows].std(axis=0) + 1e-300)
    linear = pcac.ARMAModel(model.F, model.G)
    misses = (log.y[rows] - simulated).std(axis=0) > _MATTERS * simulated.std(axis=0)
    if not misses.any():
        return []
    through_inputs = [linear.simulate(u**k * one) for k in (2, 3) for one in np.eye(u.shape[1])]
    for a, label in enumerate(log.output_labels):
        errors, y = log.y[rows, a] - simulated[:, a], simulated[:, a] - simulated[:, a].mean()
        if not (misses[a] and y.std() > 0):
            continue
        powers, A = (y / y.std())[:, None] ** np.array([1, 2, 3]), np.r_[1, model.F[:, a, a]]
        lagged = signal.lfilter([1], A, powers, axis=0) if np.abs(np.roots(A)).max() < 1 else powers
        columns = np.column_stack([powers, lagged, *(part[:, a] for part in through_inputs)])
        if _explained(errors, columns) - max(_explained(errors, columns[:, [0, 3]]), 0) > _CURVED:
            found.append(
                f"the gain or the speed of {label} seems to vary with the operating point; try "
                "--nonlinear"
            )
    return found


def of_data(log: Log, choice: Choice) -> list[str]:
    """Return what is wrong with the log, whichever model is fitted to it."""
    found, changes = list(log.warnings), (np.nan_to_num(np.diff(log.u, axis=0)) != 0).sum(axis=0)
    if choice.sine:
        found.append(
            "too little excitation: a sine wave shows the plant at one frequency only, so the "
            "gain, its sign and the dead time are guesses; log with steps or a random input"
        )
    elif changes.min() < 2 - choice.is_simulator or (
        choice.excitation < _WEAK_EXCITATION and not choice.band
    ):
        found.append(
            f"too little excitation for order {choice.model.order}: an input is constant, too "
            "smooth or moves with another, so G is poorly determined; log with richer, independent "
            "inputs"
        )
    if choice.may_not_integrate or choice.sign_in_doubt:
        found.append(
            "a slow disturbance could explain the log as well as this model does; log with "
            "more and quicker steps"
        )
    return found + _feedback_warnings(log, choice)


def of_poles(log: Log, choice: Choice) -> list[str]:
    """Return what is wrong with a linear model's poles."""
    found, model = [], choice.model
    if (radius := np.abs(poles(model)).max(initial=0)) > 1 and not integrates(model, len(log.y)):
        found.append(
            f"the model is unstable, with a pole of size {radius:.6g}; unless the plant is too, or "
            "integrates, log for longer or with larger inputs"
        )
    return found


def fits_of(log: Log, held_out: dict[str, Array], simulated: Array) -> tuple[Array, Array]:
    """Return a simulation's fit, and the same by the whole log's spread if the inputs rest."""
    y, spread = held_out["y"], telling_spread(log, held_out["u"], held_out["y"])
    errors = np.nan_to_num(simulated - y, nan=np.inf)
    with np.errstate(all="ignore"):
        return fit_percent(errors, y), 100 * (1 - rms(errors) / spread)


def _is_poor(log: Log, held_out: dict[str, Array], simulated: Array) -> bool:
    fit, telling = fits_of(log, held_out, simulated)
    return not ((telling >= np.where(fit < _WORSE_THAN_NONE, _NEARLY_ALL, POOR_FIT)).all())


def of_simulations(
    log: Log, held_out: dict[str, Array], final: Array, order_given: bool
) -> list[str]:
    """Judge any model by the held-out rows, which it simulates as `final` once it has seen them."""
    found, low, high = [], np.nanmin(log.y, axis=0), np.nanmax(log.y, axis=0)
    if _is_poor(log, held_out, final):
        found.append(
            "poor simulated fit: the inputs explain under half of an output, so the gain may be "
            "wrong; look for a missing input, a load or a nonlinearity"
            + ", or leave out --order"
            * order_given
        )
    elif _is_poor(log, held_out, held_out["simulated"]):
        found.append(
            "poor simulated fit until the last quarter of the log is fitted too, so nothing has "
            "checked the model; log more moves like those of that quarter"
        )
    beyond = np.fmax(final - high, low - final)
    for a in np.flatnonzero((beyond > _BEYOND * (high - low)).any(axis=0) & (high > low)):
        found.append(
            f"the model takes {log.output_labels[a]} to {final[np.nanargmax(beyond[:, a]), a]:.3g},"
            f" where the log stays from {low[a]:.3g} to {high[a]:.3g}; log over a wider range, or "
            "with less of a load"
        )
    return found


def of_errors(log: Log, errors: Array, checks: dict[str, Array], feedback: bool) -> list[str]:
    """Warn if any model's errors, whose `correlations` these are, follow an input."""
    matters = rms(errors) > 1e-4 * np.nanstd(log.y, axis=0)
    worst = np.abs(checks["inputs"][int(feedback) :, matters]).max(initial=0)
    if not worst > max(_CORRELATED[0], _CORRELATED[1] * checks["bound"]):
        return []
    return [
        f"the errors correlate with an input (up to {worst:.2f}), so the model misses some of "
        "its effect; try a higher --order, or a smaller range of the input"
    ]
