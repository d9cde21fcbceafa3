"""What all figures share."""

import io
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from pcac.files import PathLike, atomic

from .fonts import choose_fonts
from .text import printable
from .types import Array


def _show_once(figure: Any) -> None:
    """Show a figure in a notebook, and close it so that the cell's end does not show it again."""
    from matplotlib import pyplot

    display, image = import_module("IPython.display"), io.BytesIO()
    figure.savefig(image, format="png")
    pyplot.close(figure)
    display.display(display.Image(image.getvalue()))


def new_figure(width: float, height: float, path: PathLike | None) -> Any:
    """Return a figure. Only one that is not going to a file is handed to pyplot, to be shown."""
    if path is None:
        from matplotlib import pyplot

        figure: Any = pyplot.figure(figsize=(width, height), layout="constrained")
        if "inline" in pyplot.get_backend():
            figure._ipython_display_ = partial(_show_once, figure)
        return figure
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def finish(figure: Any, path: PathLike | None) -> Any:
    """Add grids, and save the figure if there is a path."""
    from matplotlib import rc_context
    from matplotlib.ticker import NullLocator

    for axes in figure.axes:
        axes.grid(alpha=0.25)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            if (
                axis.get_scale() == "log" and high > 20 * low
            ):  # typeset powers take a third of its time
                axis.set_major_formatter("{x:g}")
                axis.set_minor_locator(NullLocator())
    choose_fonts(figure)
    if path is not None:
        with atomic(path) as temporary, rc_context({"pdf.fonttype": 42}):  # journals ask for it
            figure.savefig(temporary, dpi=110)
    return figure


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics, or as a label to hide."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def stacked(label: str) -> str:
    """Return a signal's label for a low panel, with its unit on a second line."""
    return literal(label).replace(" (", "\n(")


def mean_interval(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis, and the half width of its 95% confidence interval."""
    from scipy.special import stdtrit

    count, mean = len(samples), np.mean(samples, axis=0)
    if count < 2:
        return mean, 0 * mean
    return mean, stdtrit(count - 1, 0.975) * np.std(samples, axis=0, ddof=1) / np.sqrt(count)
