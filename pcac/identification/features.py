"""A regressor of one's own: any function of the last outputs and inputs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.estimation.estimator import Fit, estimate
from .._core.features import Features, spread_points, take_values
from .._core.stream import Stream
from .._jit import Array, bind, buffer
from .regressor import Regressor

__all__ = ["Polynomial"]

Function = Callable[[Array, Array], ArrayLike]
_MOST_FEATURES = 10_000


@cache
def _factors(count: int, degree: int) -> Array:
    """Return the variables of each monomial, (degree, monomials); `count` stands for a 1."""
    if (size := math.comb(count + degree, degree) - 1) > _MOST_FEATURES:
        raise ValueError(f"degree {degree} makes {size:,} features; lower it, or the order")
    return np.array(
        [
            (*chosen, *[count] * (degree - total))
            for total in range(1, degree + 1)
            for chosen in combinations_with_replacement(range(count), total)
        ]
    ).T


@dataclass(frozen=True)
class Polynomial:
    """The `features` that are all products of the past outputs and inputs, up to a degree.

    They come by degree. The linear ones are the outputs and then the inputs, newest first.

    Parameters
    ----------
    degree : int
    """

    degree: int

    def __post_init__(self) -> None:
        checks.real("degree", checks.integer("degree", self.degree), 1, 20, closed=True)

    def __call__(self, y: Array, u: Array) -> Array:
        """Return the features of `y` (order, p) and `u` (order, m), which have the oldest first."""
        z = np.concatenate([y[::-1].ravel(), u[::-1].ravel(), [1.0]])
        return z[_factors(len(z) - 1, self.degree)].prod(axis=0)


@dataclass(frozen=True)
class FeatureRegressor(Regressor):
    """The `count` values of a `function`, and then any constant."""

    function: Any = field(default=None, kw_only=True)
    count: int = field(default=0, kw_only=True)

    @cached_property
    def linear(self) -> Regressor:
        """The layout of the history, and of the linearised model."""
        return Regressor(
            self.n_inputs, self.n_outputs, self.order, False, True, self.n_disturbances
        )

    @property
    def size(self) -> int:
        """The number of regressors."""
        return self.count + self.offset

    @property
    def sources(self) -> Array:
        """No feature is scaled, as the constant is not."""
        return np.full(self.size, self.linear.size - 1)

    def spread(self, y: ArrayLike, v: ArrayLike, constant: float) -> Array:
        """Lay out one value per channel as the history."""
        return self.linear.spread(y, v, constant)

    def arguments(self, history: Array) -> tuple[Array, Array]:
        """Return views of a history, as the function takes it."""
        y, v = np.split(history[:-1], [self.order * self.n_outputs])
        return y.reshape(self.order, -1)[::-1], v.reshape(self.order, -1)[::-1]

    def rows(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Build the regressor of every sample that has a full history, as `Regressor.rows` does."""
        histories = self.linear.rows(u, y, d) * self.spread(-1.0, 1.0, 1.0)
        rows = np.ones((len(histories), self.size))
        for row, history in zip(rows, histories, strict=True):
            row[: self.count] = self.function(*self.arguments(history))
        return rows


def with_features(layout: Regressor, function: Function, center: Array) -> FeatureRegressor:
    """Try a function at the operating point, (p + m + d,), and return the layout that it gives."""
    if not callable(function) or isinstance(function, type):
        raise ValueError(f"features is {checks.show(function)}; give a function f(y, u)")
    y, v = np.hsplit(np.tile(center, (layout.order, 1)), [layout.n_outputs])
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(y, v), float)
    except Exception as error:
        raise ValueError(
            f"features raised {error!r} at y = {checks.show(y)}, u = {checks.show(v)}; mend it, "
            "or give a y_center and a u_center at which it works"
        ) from error
    if values.ndim != 1 or not values.size:
        raise ValueError(f"features returned shape {values.shape}; return a vector")
    sizes = layout.n_inputs, layout.n_outputs, layout.order, False, layout.offset
    return FeatureRegressor(*sizes, layout.n_disturbances, function=function, count=len(values))


def make_features(layout: FeatureRegressor) -> Features:
    """Return the kernels' form, which has yet to be filled."""
    width, size = layout.linear.size, layout.size
    found = Features(
        points=buffer(width, width),
        values=buffer(width, size),
        local=buffer(layout.n_outputs, width),
        at=buffer(width - 1),
        phi=buffer(size),
        slopes=buffer(width - 1, size),
    )
    found.values[:, layout.count :] = 1.0
    return found


class FeatureUpdate:
    """Stands in for the kernel `estimate`, and then makes the next sample's features."""

    def __init__(self, layout: FeatureRegressor, stream: Stream, fit: Fit, others: Any) -> None:
        self._layout, self._stream, self._fit, self._others = layout, stream, fit, others
        self._connect()
        self.refresh()

    def _connect(self) -> None:
        layout, stream, others = self._layout, self._stream, self._others
        features, own = stream.features, others.get("estimate")
        assert features is not None
        self._estimate = own or bind(estimate, self._fit, stream, **others).func  # type: ignore[attr-defined]
        self._points, self._values = features.points, features.values[:, : layout.count]
        self._calls = [
            (*layout.arguments(point), out)
            for point, out in zip(self._points, self._values, strict=True)
        ]
        self._take = bind(take_values, features, stream.history, stream.center, stream.gain)
        self._factors, self._worked = None, True
        if type(layout.function) is Polynomial:  # all the points at once
            self._factors = _factors(len(self._points) - 1, layout.function.degree)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_layout", "_stream", "_fit", "_others")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()  # a copy's views must be of its own arrays

    def refresh(self) -> None:
        """Make the features of a history that no sample has entered."""
        stream = self._stream
        bind(spread_points, stream.features)(stream.history, stream.gain)
        with np.errstate(all="ignore"):
            self._evaluate()
        self._take()

    def _evaluate(self) -> str:
        """Fill in the values; return what is wrong, if the function does not give them."""
        if self._factors is not None:
            np.multiply.reduce(self._points.take(self._factors, 1), 1, out=self._values)
            return ""
        function, count = self._layout.function, self._layout.count
        try:
            for y, v, out in self._calls:
                if len(values := function(y, v)) != count:
                    raise ValueError(f"it returned {len(values)} values, and at first {count}")
                out[...] = values
        except Exception as error:
            self._values[...] = math.nan
            return repr(error)
        return ""

    def __call__(self, fit: Fit, stream: Stream) -> None:
        """Do both."""
        self._estimate(fit, stream)
        problem, worked = self._evaluate(), self._worked
        self._worked = self._take()
        if worked and not self._worked:
            warnings.warn(
                f"features failed ({problem or 'a value is not finite'}); until it works again, "
                "nothing is learnt and the last linearisation holds",
                stacklevel=2,
            )
