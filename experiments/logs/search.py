"""Finding each output's time scale, dead times and order, for a model that simulates it well."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

import pcac

from ..common.types import Array, Progress
from .log import Log
from .output_error import (
    LONGEST_DELAY,
    Fit,
    Record,
    Structure,
    gain_deviation,
    refine,
    regressors,
    without_drift,
)

_BRIDGED = 5  # samples: an input is held through a gap this short
_MOST_RUNS, _MANY_INPUTS = 8, 6
_COUNTED, _SCANNED, _RESPONSES = 3000, 200_000, 60  # rows; rows; response times that are enough
_AS_GOOD = 1.01  # a simpler structure is preferred if its error is within this factor
_DRIFT = 1.25  # the factor by which a pole slower than the log must lower the error
_DAMPINGS = ((), (0.0,), (np.log(0.25),))  # of the first guesses: a lag, two lags, a resonance


def _bridge(log: Log) -> tuple[Array, Array, Array, list[tuple[int, int]]]:
    """Put back the rows of short gaps. Return u, y, each log row's new place, and the runs."""
    place = np.arange(len(log.y)) + np.cumsum(np.minimum(log.jumps, _BRIDGED + 1))
    u, y = (np.full((place[-1] + 1, part.shape[1]), np.nan) for part in (log.u, log.y))
    u[place], y[place] = log.u, log.y
    known = np.flatnonzero(~np.isnan(u).any(axis=1))
    held = known[np.maximum(np.searchsorted(known, np.arange(len(u)), "right") - 1, 0)]
    ends = np.flatnonzero(np.diff(known) > _BRIDGED + 1)
    runs = zip(known[np.r_[0, ends + 1]], known[np.r_[ends, -1]] + 1, strict=True)
    return u[held], y, place, sorted(sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_RUNS])


class _Delays:
    """Finds the delayed multiple of each column of x that explains most of a signal."""

    def __init__(self, x: Array, least: int) -> None:
        count, self._x = len(x), (x - x[0]).T
        self._delays = np.arange(least, min(count // 2, LONGEST_DELAY) + 1)
        self._size = fft.next_fast_len(count + self._delays[-1], True)
        self._spectra = fft.rfft(self._x, self._size).conj()
        sums, squares = (np.cumsum(self._x**k, axis=1)[:, count - 1 - self._delays] for k in (1, 2))
        self._spread = squares - sums**2 / count + 1e-9 * squares[:, :1] + 1e-300

    def best(self, j: int, y: Array) -> tuple[int, Array]:
        """Return that delay of column j, and that multiple."""
        products = fft.irfft(fft.rfft(y, self._size) * self._spectra[j], self._size)[self._delays]
        best = np.argmax(products**2 / self._spread[j])
        shifted = np.r_[np.zeros(delay := self._delays[best]), self._x[j, : len(y) - delay]]
        return delay, products[best] / self._spread[j, best] * (shifted - shifted.mean())


def _try_response(u: Array, y: Array, guess: Structure, least: int) -> tuple[float, Structure]:
    """Return the error that these poles leave, and them with the best delays."""
    finder, m = _Delays(guess.smooth(u), least), u.shape[1]
    parts, delays, rest = np.zeros(u.T.shape), [0] * m, y - y.mean()
    for j in [*range(m)] * min(m, 2):  # each on what the others leave
        delays[j], part = finder.best(j, rest + parts[j])
        rest, parts[j] = rest + parts[j] - part, part
    return float(rest.std()), replace(guess, delays=tuple(delays))


def _scan(record: Record) -> list[Structure]:
    """Try simple responses at every time scale and delay; return the best of each kind."""
    start, rows = max(record.runs, key=lambda run: len(run[1]))
    count = min(rows[-1] + 1, _SCANNED)
    u, best = record.u[start : start + count], []
    y = np.interp(np.arange(count), rows, record.y[start + rows])
    u, y = (without_drift(x, record.drift) if record.drift else x for x in (u, y))
    times = 0.7 * 2 ** np.arange(0, np.log2(count), 0.5 if u.size < 20_000 else 1)
    if u.shape[1] > _MANY_INPUTS:  # only near the time scale at which they explain most undelayed
        lags = [
            Structure(((-np.log(time),),), ()).smooth(u)[:: count // _COUNTED + 1] for time in times
        ]
        some = y[:: count // _COUNTED + 1]
        errors = [some - x @ np.linalg.lstsq(x - x.mean(axis=0), some)[0] for x in lags]
        times = times[: np.argmin(np.std(errors, axis=1)) + 1][-4:]
    for damping in _DAMPINGS:
        guesses = [Structure(((-np.log(time), *damping),), ()) for time in times]
        tried = [_try_response(u, y, guess, record.least_delay) for guess in guesses]
        best.append(min(tried, key=lambda entry: entry[0]))
    return [guess for _, guess in sorted(best, key=lambda entry: entry[0])]


def _from_least_squares(record: Record, order: int, delays: tuple[float, ...]) -> Structure:
    """Start from the poles that predict one step best."""
    start, rows = max(record.runs, key=lambda run: len(run[1]))
    count = min(rows[-1] + 1, 20_000)
    known = np.flatnonzero(~np.isnan(record.y[start:][:count]))
    y = np.interp(np.arange(count), known, record.y[start + known])
    u = np.column_stack(
        [np.roll(record.u[start:][:count, j], max(int(d) - 1, 0)) for j, d in enumerate(delays)]
    )
    phi = pcac.Regressor(u.shape[1], 1, order, True, True).rows(u, y[:, None])
    poles = np.roots(np.r_[1, np.linalg.lstsq(phi, y[order:])[0][:order]])
    sections: list[tuple[float, ...]] = []
    for pole in poles[poles.imag >= 0]:
        s = np.log(pole if pole.imag else max(pole.real, 0.01) + 0j) - 1e-9
        sections += [tuple(np.log([abs(s), abs(s.real / s)] if pole.imag else [abs(s)]))]
    return Structure(tuple(sections), delays, order + 1)


def colour(errors: Array) -> float:
    """Return the correlation of each error with the next."""
    return float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))


def _size(fit: Fit) -> int:
    return len(fit.coefficients) + len(fit.structure.vector)


def _criterion(fit: Fit) -> float:
    """Return Schwarz's criterion, for as many independent errors as there are in effect."""
    rho = np.clip(colour(fit.errors), 0, 0.98)
    count = max(len(fit.errors) * (1 - rho) / (1 + rho), 20)
    return float(np.log(fit.rms + 1e-300) + _size(fit) * np.log(count) / (2 * count))


def _drifts(fit: Fit, rows: int) -> bool:
    """Tell whether a pole is slower than the log, so that it may fit a load and spoil the gain."""
    slowest = max(np.abs(np.roots(part)).max() for part in fit.structure.denominators())
    return bool((1 - slowest) * rows < 2)


def _candidates(record: Record, guesses: list[Structure]) -> list[Fit]:
    """Fit simple structures, then richer ones from the best so far."""
    fits = [refine(record, replace(g, at_rest=rest)) for g in guesses for rest in (True, False)]
    best = min((fit for fit in fits if fit.structure.order == 2), key=_criterion).structure
    prompt = (record.least_delay + 0.5,) * len(best.delays)
    fits += [refine(record, replace(best, terms=2, delays=d)) for d in (best.delays, prompt)]
    best = min(fits[-2:], key=_criterion).structure
    for rate in (np.log(4), np.log(0.2)):  # one more lag, faster or slower
        sections = (*best.sections, (best.sections[0][0] + rate,))
        fits.append(refine(record, replace(best, sections=sections, terms=2 + (rate < 0))))
    for order in (2, 4, 6, 8, 10):
        leader = min(fits, key=_criterion)
        enough_rows = len(leader.errors) > 15 * order * (1 + len(prompt))
        if abs(colour(leader.errors)) < 0.2 or not enough_rows:
            break
        for delays in {prompt, tuple(np.maximum(np.floor(leader.structure.delays) - 1.5, prompt))}:
            fits.append(refine(record, _from_least_squares(record, order, delays), 10))
    return fits


def _choose(record: Record, split: int) -> tuple[Fit, Record]:
    """Return the simplest good fit to the rows before `split`, and the rows to refit it to."""
    guesses = _scan(record.part(0, split, len(record.y)))
    response = np.exp(-guesses[0].sections[0][0]) + max(guesses[0].delays)
    start = record.runs[0][0]
    first_move = start + int(np.argmax(np.diff(record.u[start:], axis=0).any(axis=1)))
    enough = first_move + int(np.clip(_RESPONSES * response, 20_000, _SCANNED))
    end = min(len(record.y), enough * 4 // 3)
    training = record.part(0, min(split, enough), _COUNTED)
    held_out = record.part(min(split, enough), end, _COUNTED)
    known = {start for start, _ in training.runs}
    fits, scores = sorted(_candidates(training, guesses), key=_size), []
    for fit in fits:
        # The simulation goes on from the training rows. A run that has none starts as suits it.
        if [start for start, _ in held_out.runs] == [*known]:
            X = regressors(held_out, fit.structure)
            unseen = np.sqrt(np.mean((held_out.measured - X @ fit.coefficients) ** 2))
        else:
            unseen = Fit.of(record.part(0, end, _COUNTED), fit.structure).rms
        drifts = _drifts(fit, end - start)
        scores.append((_criterion(fit) + np.log(unseen + 1e-300)) / 2 + drifts * np.log(_DRIFT))
    chosen = fits[np.argmax(np.array(scores) <= min(scores) + np.log(_AS_GOOD))]
    return chosen, record.part(0, end, 4 * _COUNTED)


def _choose_beside_drift(record: Record) -> tuple[Fit, Record]:
    """Do the same on all rows, as no drift can be foretold, and find how quick that is."""

    def quickest(structure: Structure) -> Record:
        times = np.geomspace(max(len(record.y) / _COUNTED, 0.5), len(record.y), 16)
        records = [replace(some, drift=time) for time in times]
        return min(records, key=lambda one: Fit.of(one, structure).rms)

    some = record.part(0, len(record.y), _COUNTED)
    guesses = _scan(replace(record, drift=len(record.y) / 30))
    some = quickest(guesses[0])
    fits = _candidates(some, guesses)
    scores = [_criterion(fit) + _drifts(fit, len(record.y)) * np.log(_DRIFT) / 4 for fit in fits]
    chosen = fits[np.argmin(scores)]
    return chosen, quickest(chosen.structure)


def _levelled(record: Record, fit: Fit) -> Fit:
    """Return a fit whose offset has taken in the drift of the last rows."""
    if not record.drift:
        return fit
    plain, coefficients = replace(record, drift=0.0), fit.coefficients.copy()
    forced = len(fit.structure.delays) * fit.structure.terms
    left = plain.measured - regressors(plain, fit.structure)[:, :forced] @ coefficients[:forced]
    coefficients[forced] = left[-int(record.drift / 2) - 1 :].mean()
    return replace(fit, coefficients=coefficients)


def _one_lag(record: Record, start: Structure) -> Fit:
    """Return a lag that has no more dead time than it needs."""
    rates = start.sections[0][0] + np.linspace(-1, 4, 51)
    fits = [Fit.of(record, replace(start, sections=((rate,),))) for rate in rates]
    return refine(record, min(fits, key=lambda fit: fit.rms).structure)


def _as_model(fits: list[Fit]) -> pcac.ARMAModel:
    parts, p = [fit.polynomials() for fit in fits], len(fits)
    order = max(len(polynomial) for A, Bs, _ in parts for polynomial in (A, *Bs)) - 1
    F, G = np.zeros((order, p, p)), np.zeros((order + 1, p, len(parts[0][1])))
    for a, (A, numerators, _) in enumerate(parts):
        F[: len(A) - 1, a, a] = A[1:]
        for j, B in enumerate(numerators):
            G[: len(B), a, j] = B
    return pcac.ARMAModel(F, G, [offset for *_, offset in parts])


@dataclass(frozen=True)
class Simulator:
    """Models fitted to the simulation error."""

    trained: pcac.ARMAModel  # on the training rows
    model: pcac.ARMAModel  # on all
    errors: Array  # (rows, p) of the latter; NaN where there is none
    gain_deviation: Array  # (p, m)
    dead_time: Array  # (p, m) in samples
    rate_error: Array  # (p, m) the gain's relative deviation for known poles, as an integrator's


def fit_simulator(
    log: Log,
    split: int,
    feedthrough: bool,
    offset: bool,
    sine: float | None = None,
    progress: Progress = lambda done, total: None,
    drift: bool = False,
) -> Simulator | None:
    """Fit each output on its own; return None if the runs without gaps are too short.

    If the inputs have only the one frequency `sine`, the model is a single lag.
    """
    u, y, place, runs = _bridge(log)
    u = np.asfortranarray(u)
    trained, fits, deviations, errors = [], [], [], np.full(y.shape, np.nan)
    for a, output in enumerate(y.T):
        counted = [(start, np.flatnonzero(~np.isnan(output[start:end]))) for start, end in runs]
        record = Record(
            u, output, [run for run in counted if len(run[1]) >= 30], 1 - feedthrough, offset
        )
        before = record.part(0, place[split], len(u))
        if max((len(rows) for _, rows in before.runs), default=0) < 30:
            return None
        if drift:
            chosen, some = _choose_beside_drift(record)
            record, before = (replace(one, drift=some.drift) for one in (record, before))
        elif sine is None:
            chosen, some = _choose(record, place[split])
        else:
            some, delays = record.part(0, len(u), _COUNTED), (record.least_delay,) * u.shape[1]
            chosen = _one_lag(some, Structure(((np.log(2 * np.pi * sine),),), delays))
        trained.append(_levelled(before, Fit.of(before, chosen.structure)))
        refitted = refine(some, chosen.structure, 10)
        fits.append(_levelled(record, Fit.of(record, refitted.structure)))
        deviations.append([gain_deviation(some, refitted, known) for known in (False, True)])
        errors[np.concatenate([start + rows for start, rows in record.runs]), a] = fits[-1].errors
        progress(a + 1, y.shape[1])
    # Sampling delays a continuous lag's response by half a sample, and by half more for each pole.
    lead = [(fit.structure.order + 1) / 2 if fit.structure.terms == 1 else 1 for fit in fits]
    dead_time = np.array([fit.structure.delays for fit in fits]) - np.array(lead)[:, None]
    deviation, of_rate = np.swapaxes(deviations, 0, 1)
    gains = [fit.coefficients[:: fit.structure.terms][: u.shape[1]] for fit in fits]
    of_rate = of_rate / (np.abs(gains) + 1e-300)
    return Simulator(
        _as_model(trained), _as_model(fits), errors[place], deviation, dead_time.clip(0), of_rate
    )
