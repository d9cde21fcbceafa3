"""The stored form of the estimator behind `PCAC.auto`."""

import math

import numpy as np

from ..._jit import Array, filled
from ..._stored import ANY, Entry, Stored, store
from ...files import State
from .candidate import Candidate
from .conditions import BLOCKED
from .decimator import LARGEST_MOVE, MARKS
from .experiment import COMMAND
from .learner import Learner
from .regression import OWN_LAGS, Regression
from .response import assess
from .selection import LATER_START

_ERRORS = {
    "usual_variance": Entry("usual", 0, math.inf),
    "surprise": Entry("level", 0),
    "alarmed_rows": Entry("rows"),
}
_SUSPICION = {
    "suspect": Entry("suspect", since=3),
    "last_verdict": Entry("verdict", 0, BLOCKED, since=3),
}
_SIZES = {"largest": Entry("size", 0), "least_variance": Entry("floor", 0)}
_QUICKNESS = {"quickness": Entry("quickness", 0, 1, optional=True)}
_DRIFT = {
    "change": Entry("change", -1, 1),
    "means": Entry("means", *ANY),
    "smooth": Entry("smooth", *ANY),
}
_DRIFT |= {name: Entry(name, 0) for name in ("variance", "scatter", "largest")}
_EXPERIMENT = {"rows_left": Entry("rows"), "size": Entry("size", 0, COMMAND)}
_LAW = {name: Entry(name, *ANY) for name in ("root", "alone", "past", "left", "moves")}
_LAW |= {"samples": Entry("samples", 0), "answers": Entry("answers")}


def _schemas(learner: Learner) -> dict[str, dict[str, Entry]]:
    """Return the entries of each part. Whatever is used as an index gets its bound."""
    (levels, _), fit = learner.decimator.notes.shape, learner.models[0].fit
    (p, terms, _), horizon = fit.coefficients.shape, learner.models[0].response.value.shape[2]
    return {
        "learner": {
            "first_valid_rows": Entry("first_rows"),
            "last_sample": Entry("sample"),
            "in_use": Entry("in_use", 0, 1),
            "challenge": Entry("challenge", 0, LATER_START),
            "first_newer_row": Entry("trial_start"),
            "lead": Entry("cusum", *ANY),
            "last_level_tried": Entry("tried_level", 0, levels - 1),
            "rows_at_last_try": Entry("tried_rows", 0),
            "relearned": Entry("relearned"),
        },
        "past": {
            "rows": Entry("rows"),
            "count": Entry("count"),
            "sums": Entry("sums"),
            "pending_marks": Entry("pending", 0, MARKS - 1),
            "pending_moves": Entry("moves", 0, COMMAND, since=4),
            "samples": Entry("samples"),
        },
        "model": {
            "level": Entry("level", 0, levels - 1),
            "recent_mean": Entry("recent"),
            "next_row": Entry("next_row"),
            "skips_alarms": Entry("skips_upsets"),
            "rows_at_last_fit": Entry("fitted_rows", 0),
            "next_output": Entry("next_output", 0, p + 1),
        },
        "fit": {
            "mean": Entry("mean"),
            "terms": Entry("chosen", 0, len(fit.mean) - 1),
            "term_count": Entry("count", OWN_LAGS, terms),
            "terms_in_draws": Entry("drawn", OWN_LAGS, terms),
            "rows_in_another_loop": Entry("answered", 0, since=4),
            "coefficients": Entry("coefficients"),
            "variance": Entry("variance", 0, math.inf),
            "rows": Entry("rows", 0, 2**50),
            "rows_seen": Entry("seen", 0),
            "inflation": Entry("inflation", 1),
        },
        "response": {
            "value": Entry("value", *ANY),
            "deviation": Entry("deviation", *ANY),
            "reach": Entry("reach", *ANY),
            "rise": Entry("rise", 0, horizon),
            "effect": Entry("effect", *ANY),
            "error": Entry("error", *ANY),
            "known_outputs": Entry("known", 0, p),
            "time": Entry("time", 0, horizon),
            "doubt": Entry("relative_error", 0, math.inf, True),
        },
    }


def _square(fit: Regression) -> Array:
    """Return the sums of products as a symmetric matrix."""
    square, (i, j) = np.empty((len(fit.mean),) * 2), np.tril_indices(len(fit.mean))
    square[i, j] = square[j, i] = fit.gram
    return square


def store_learner(learner: Learner) -> State:
    """Return the past, the two models and the selection between them."""
    schemas = _schemas(learner)
    models = [
        store(model, schemas["model"])
        | store(model.fit, schemas["fit"])
        | {
            "sums_of_products": _square(model.fit),
            "experiment": store(model.experiment, _EXPERIMENT),
            "response": store(model.response, schemas["response"]),
        }
        for model in learner.models
    ]
    own = store(learner, schemas["learner"]) | store(learner.scratch.bench, _SIZES)
    own |= store(learner, _SUSPICION) | store(learner.scratch, _QUICKNESS)
    past, errors = store(learner.decimator, schemas["past"]), store(learner.innovation, _ERRORS)
    past["age"], past["marks"] = np.divmod(np.floor(learner.decimator.notes), MARKS)
    past["moves"] = learner.decimator.notes % 1 * LARGEST_MOVE
    own |= {"law": store(learner.law, _LAW), "drift": store(learner.drift, _DRIFT)}
    return own | {"past": past, "errors": errors, "models": models}


def restore_learner(learner: Learner, stored: Stored) -> None:
    """Undo `store_learner`."""
    schemas = _schemas(learner)
    stored.restore(learner, schemas["learner"])
    stored.restore(learner.scratch.bench, _SIZES)
    stored.restore(learner, _SUSPICION)
    stored.restore(learner.scratch, _QUICKNESS)
    past, notes, size = stored.table("past"), learner.decimator.notes, len(learner.scratch.window)
    past.restore(learner.decimator, schemas["past"])
    notes[...] = MARKS * past.array("age", notes.shape, 0, 2**50).astype(int)
    notes += past.array("marks", notes.shape, 0, MARKS - 1).astype(int)
    notes += past.array("moves", notes.shape, 0, COMMAND) / LARGEST_MOVE
    if stored.has("drift"):
        stored.table("drift").restore(learner.drift, _DRIFT)
    if stored.has("law"):
        stored.table("law").restore(learner.law, _LAW)
    stored.table("errors").restore(learner.innovation, _ERRORS)
    for index, (model, table) in enumerate(
        zip(learner.models, stored.tables("models", 2), strict=True)
    ):
        table.restore(model, schemas["model"])
        table.restore(model.fit, schemas["fit"])
        model.fit.gram[:] = table.array("sums_of_products", (size, size))[np.tril_indices(size)]
        table.table("experiment").restore(model.experiment, _EXPERIMENT)
        _check_model(learner, model, live=index == learner.in_use or learner.challenge > 0)
        if table.has("response"):
            table.table("response").restore(model.response, schemas["response"])
        elif model.fitted_rows > 0:
            asked = filled(stored.array("asked", model.fit.count.shape, 0))
            assess(model.fit, learner.scratch.simulated, asked, model.response)


def _check_model(learner: Learner, model: Candidate, live: bool) -> None:
    behind, p = learner.decimator.count[model.level] - model.next_row, len(model.fit.count)
    if live and not 0 <= behind <= 2 * learner.decimator.notes.shape[1]:
        raise ValueError(f"a model is {behind} rows behind the past")
    counts = np.maximum(model.fit.count, model.fit.drawn)
    for count, terms in zip(counts, model.fit.chosen.reshape(p, -1), strict=True):
        if terms[:count].min() < p:
            raise ValueError("an output is explained by one of the same instant")
