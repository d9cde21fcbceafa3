"""Whether a run bears out the margins of its last model, which say that swings die away."""

import numpy as np

import pcac

from ..common.types import Array

_WINDOWS, _SHORTEST = 10, 20  # that a stretch is cut into, and the samples that each needs
_GROWN, _KEPT = 4.0, 0.7  # a window's size over an earlier one's
_CROSSINGS = 3  # from one side to the other: a load's step makes one or two
_CLEAN = 0.05  # of an oscillation's variance: what its own last samples may leave unexplained


def _swings(x: Array) -> bool:
    """Tell whether a signal crosses its mean again and again, by more than its usual size."""
    x = x - x.mean()
    return int(np.count_nonzero(np.diff(np.sign(x[abs(x) > x.std()])))) >= _CROSSINGS


def _is_clean(x: Array) -> bool:
    """Tell an oscillation from noise."""
    lags = np.lib.stride_tricks.sliding_window_view(x - x.mean(), 5)
    left = lags[:, 4] - lags[:, :4] @ np.linalg.lstsq(lags[:, :4], lags[:, 4])[0]
    return _swings(x) and left.var() < _CLEAN * x.var()


def _grows(x: Array, least: float) -> bool:
    """Tell whether a signal swings far more widely than it did before."""
    windows = np.array_split(x, _WINDOWS)
    sizes = np.array([max(window.std(), least) for window in windows])
    grown = np.flatnonzero(sizes > _GROWN * np.minimum.accumulate(sizes))
    return any(_swings(np.concatenate(windows[k - 1 : k + 2])) for k in grown)


def _lasts(x: Array, least: float) -> bool:
    """Tell whether a signal ends in an oscillation that is not dying away."""
    _, _, before, last = np.array_split(x, 4)
    return last.std() > max(_KEPT * before.std(), least) and _is_clean(last)


def swings_by_itself(y: Array, errors: Array, loads: Array) -> bool:
    """Tell whether a loop at one set point has swung as no stable loop would on its model.

    Either a swing has grown, or one lasts that the model's one-step `errors` share, while the
    scripted `loads` do neither. Each has a row for every sample of the stretch.
    """
    if len(y) < _WINDOWS * _SHORTEST or any(_grows(x, 0) or _lasts(x, 0) for x in loads.T):
        return False
    for output, error in zip(y.T, np.nan_to_num(errors.T), strict=True):
        output = output[np.isfinite(output)]
        if len(output) >= _WINDOWS * _SHORTEST:
            least = 1e-6 * abs(output).max()  # less is rounding
            if _grows(output, least) or (_lasts(output, least) and _lasts(error, 0)):
                return True
    return False


def why_no_margins(controller: pcac.PCAC) -> str:
    """Return why the plan's margins are not those of the loop; nothing if they may be."""
    if controller.info.reason == "trimming":
        return "the loop is the fallback's, with a bias"
    return "" if controller.model.G.any() else "the model is still zero, so there is no loop"
