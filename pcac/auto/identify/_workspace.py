"""Allocates the linear estimator of `PCAC.auto`."""

from dataclasses import dataclass

import numpy as np

from ... import checks
from ..._jit import buffer, filled, integers
from ...identification.regressor import Regressor
from .candidate import Candidate, Scratch
from .decimator import Decimator
from .drift import Drift
from .experiment import Experiment
from .innovation import Innovation
from .law import LAGS, Law
from .learner import Learner
from .regression import DRAWS, OWN_LAGS, Regression, Workbench
from .response import Response

_FEW_DRAWS = 4


@dataclass(frozen=True)
class Capacity:
    """How much the estimator can hold."""

    levels: int  # strides of 1 to 2^(levels - 1) samples
    rows: int  # kept of each level
    terms: int  # in one output's equation
    horizon: int  # of the step responses
    span: int = 0  # the rows for which it watches a response, if that is more than its order
    scheduled: bool = False  # whether it learns a gain schedule too

    def __post_init__(self) -> None:
        checks.instance("scheduled", self.scheduled, bool)
        for name, least, most in (
            ("levels", 1, 20),
            ("rows", 32, 4096),
            ("terms", 4, 4096),
            ("horizon", 8, 4096),
            ("span", 0, 4096),
        ):
            checks.real(
                name, checks.integer(name, getattr(self, name), 0), least, most, closed=True
            )


def _make_candidate(layout: Regressor, capacity: Capacity, channels: int) -> Candidate:
    m, p, size = layout.n_inputs, layout.n_outputs, (layout.order + 1) * channels
    chosen = np.zeros((p, capacity.terms), int)
    chosen[:, :OWN_LAGS] = np.arange(p)[:, None] + channels * np.arange(1, OWN_LAGS + 1)
    fit = Regression(
        gram=buffer(size * (size + 1) // 2),
        mean=buffer(size),
        chosen=filled(chosen.ravel(), np.int64),
        count=filled(np.full(p, OWN_LAGS), np.int64),
        drawn=filled(np.full(p, OWN_LAGS), np.int64),
        coefficients=buffer(p, capacity.terms, DRAWS),
        variance=buffer(p),
        channels=channels,
    )
    response = Response(
        value=buffer(m, p, capacity.horizon),
        deviation=buffer(m, p, capacity.horizon),
        reach=buffer(p),
        rise=buffer(p),
        effect=buffer(m, p),
        error=buffer(m, p),
    )
    return Candidate(
        fit=fit,
        response=response,
        experiment=Experiment(),
        span=max(capacity.span, layout.order),
        recent=buffer(size),
        next_output=p + 1,
    )


def _make_law(m: int, channels: int) -> Law:
    size = (LAGS + 1) * channels + 1
    return Law(
        root=buffer(size - m, size),
        row=buffer(size),
        window=buffer(size - 1),
        alone=buffer(m),
        past=buffer(m),
        left=buffer(m),
        moves=buffer(m),
    )


def make_learner(layout: Regressor, capacity: Capacity) -> Learner:
    """Allocate a learner that has seen nothing."""
    p, channels = layout.n_outputs, layout.n_outputs + layout.n_inputs + layout.n_disturbances
    size, levels, terms = (layout.order + 1) * channels, capacity.levels, capacity.terms
    checks.memory(f"{channels} channels", 3 * size**2 + 32 * p * terms, "control fewer at once")
    at_once = DRAWS if capacity.span <= layout.order else _FEW_DRAWS  # a small one saves memory
    bench = Workbench(
        projected=buffer(terms, size),
        left=buffer(size),
        shared=buffer(size),
        inverse=buffer(terms, terms),
        factors=buffer(terms),
        taken=integers(size),
        floor=buffer(channels),
        gone=integers(p),
        draws=buffer(DRAWS),
        size=buffer(channels),
        disturbances=layout.n_disturbances,
    )
    return Learner(
        decimator=Decimator(
            rows=buffer(levels, capacity.rows, channels),
            notes=buffer(levels, capacity.rows),
            count=integers(levels),
            sums=buffer(levels, channels),
            pending=integers(levels),
            moves=buffer(levels),
        ),
        law=_make_law(layout.n_inputs, channels),
        models=tuple(_make_candidate(layout, capacity, channels) for _ in range(2)),
        scratch=Scratch(
            bench=bench,
            window=buffer(size),
            errors=buffer(p),
            simulated=buffer(capacity.horizon, p, at_once),
        ),
        innovation=Innovation(usual=buffer(p)),
        drift=Drift(
            change=buffer(layout.n_inputs),
            variance=buffer(layout.n_inputs),
            smooth=buffer(layout.n_inputs + 1, p),
            scatter=buffer(p),
            means=buffer(layout.n_inputs + 1, p),
        ),
        order=layout.order,
        span=max(capacity.span, layout.order),
        restated=buffer(layout.n_inputs),
        first_rows=integers(levels),
        sample=buffer(channels),
    )
