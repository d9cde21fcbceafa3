"""Allocates the bias's parts, and gives their stored form."""

from ..._jit import Struct, buffer, buffers
from ..._stored import ANY, Entry
from .forecast import LEAST_PRICE, MOST_PRICE, Forecast
from .loop_model import WHITENING, LoopModel
from .pid_law import TERMS, PidLaw
from .trim import Trim
from .verdict import LONGEST_RECOVERY, Verdict

FILTERS, FEWER_FILTERS = 16, 10  # in each chain; the second is for a small memory
MOST_LOOPS, MOST_DISTURBANCES = 4, 4  # which bound the work of a step


def _make_forecast(filters: int, d: int, frequencies: int) -> Forecast:
    gains = (1 + d) * filters
    return Forecast(
        poles=buffer(2, filters),
        **buffers((1 + d, filters), "outputs", "squares", "effects", "shifts", "through"),
        last=buffer(2, 1 + d),
        answers=buffer(2 + d, 3),
        **buffers((gains + 1, gains + 1), "gram", "moves"),
        prices=buffer(2, frequencies),
        **buffers((gains,), "wanted", "gains"),
    )


def make_trim(m: int, d: int, filters: int, bound: float) -> Trim:
    """Allocate for m loops and d measured disturbances."""
    n, lags, frequencies = m * filters, WHITENING + 1, 3 * filters
    widest = max(n, (1 + d) * filters) + 1
    model = LoopModel(
        poles=buffer(2, filters),
        **buffers((m, filters), "tested", "biased"),
        last=buffer(2, m),
        **buffers((n + m,), "row", "trend"),
        past=buffer(lags, n + m),
        colour=buffer(m, lags, lags),
        gram=buffer(m, n + 1, n + 1),
        theta=buffer(m, n),
        spectra=buffer(m, frequencies, 3),
        **buffers((m,), "scatter", "errors"),
        work=buffer(widest + 2, widest),
    )
    laws = tuple(
        PidLaw(row=buffer(TERMS + 1), gram=buffer(TERMS + 1, TERMS + 1), coefficients=buffer(TERMS))
        for _ in range(m)
    )
    return Trim(
        laws=laws,
        model=model,
        forecasts=tuple(_make_forecast(filters, d, frequencies) for _ in range(m)),
        verdict=Verdict(squares=buffer(3, m)),
        bound=min(bound, 1e6),
        **buffers((m,), "errors", "gains", "bias", "offset"),
        origin=buffer(d),
    )


def _entries(part: Struct, *left_out: str) -> dict[str, Entry]:
    return {name: Entry(name, *ANY) for name in part.fields if name not in left_out}


def trim_parts(trim: Trim) -> dict[str, tuple[Struct, dict[str, Entry]]]:
    """Return each part with its entries. What is divided by, or applied, gets its bound."""
    own = {name: Entry(name, -1e100, 1e100) for name in ("errors", "bias")}
    own["offset"] = Entry("offset", -1e100, 1e100, optional=True)
    own |= {"origin": Entry("origin"), "samples": Entry("samples")}
    model = _entries(trim.model, "work") | {"time_scale": Entry("time_scale", 0, 1e6)}
    shares = {name: Entry(name, 0, 1) for name in ("share", "applied")}
    shares["recovery"] = Entry("recovery", 1, LONGEST_RECOVERY, optional=True)
    parts: dict[str, tuple[Struct, dict[str, Entry]]] = {
        "trim": (trim, own),
        "loop_model": (trim.model, model),
        "verdict": (trim.verdict, _entries(trim.verdict) | shares | {"rest": Entry("rest", 0)}),
    }
    priced = {
        "travel_price": Entry("travel_price", LEAST_PRICE, MOST_PRICE),
        "squares": Entry("squares", *ANY, optional=True),
    }
    settings = {"kp": Entry("kp"), "ti": Entry("ti", 0, 1e5)}
    for j, (law, forecast) in enumerate(zip(trim.laws, trim.forecasts, strict=True)):
        parts[f"law_{j}"] = law, _entries(law) | settings
        parts[f"forecast_{j}"] = forecast, _entries(forecast) | priced
    return parts
