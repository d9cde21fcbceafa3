"""Allocates an observer, and the description of a loop."""

from ._core.loop import Loop
from ._core.observer import Observer
from ._jit import buffer


def make_observer(n: int, p: int, smoothing: float = 0.0) -> Observer:
    """Return one that has seen no error, for order `n` and `p` outputs."""
    return Observer(
        smoothing=smoothing, error=buffer(p), faded=buffer(n * p), free=buffer((n + 1) * p)
    )


def make_loop(n: int, m: int, p: int) -> Loop:
    """Allocate for order `n`, `m` inputs and `p` outputs."""
    return Loop(
        unit=buffer(p + m),
        gains=buffer(m, n + 1, p),
        plain=buffer(n + 2, p + m, p + m),
        observed=buffer(n + 2, p + m, p + m),
        value=buffer(2, (p + m) ** 2),
        blocks=buffer(2 * (p + m), 2 * (p + m)),
        quotient=buffer(4 * m, 4 * m),
    )
