"""Readings that an operation must not believe: wild ones, and those of a sensor that has stuck."""

import numpy as np

import pcac

from ..common.types import Array

_WILD = 3.0  # times the largest change so far
_REPEATS = 3  # of a reading, before the model is asked what it expects
_STEPS, _OF_REACH = 20, 0.05  # an expected change that is many: of the sensor, and of the inputs
_MOMENTUM = 0.3  # of the horizon: further on, the model's errors would add up too much


class _Expectation:
    """What the model says that the outputs have done, since some reading stopped changing."""

    def __init__(self, controller: pcac.PCAC, plan: pcac.Plan, y: Array, u: Array) -> None:
        model, tuning = controller.model, controller.tuning
        self._F, self._G, self._start = model.F, model.G, u
        self._y, self._u = np.zeros(model.F.shape[:2]), np.zeros((len(model.G), len(u)))
        coming = plan.y[: max(int(_MOMENTUM * len(plan.y)), 1)] - y
        self._coming, self._samples = coming.repeat(tuning.stride if tuning else 1, axis=0), 0
        self.reach = np.zeros(len(y))
        if tuning is not None and tuning.response is not None:
            self.reach = np.abs(tuning.response[-1]) @ (2 * tuning.u_scale)

    def change(self, u: Array) -> Array:
        """Take in a sample's input; return the expected change of each output."""
        self._u = np.vstack([u - self._start, self._u[:-1]])
        with np.errstate(all="ignore"):
            y = np.einsum("iaj,ij", self._G, self._u) - np.einsum("iab,ib", self._F, self._y)
        self._y, self._samples = np.vstack([y, self._y[:-1]]), self._samples + 1
        return y + self._coming[min(self._samples, len(self._coming)) - 1]


def _trusted_plan(controller: pcac.PCAC, u: Array) -> pcac.Plan | None:
    info = controller.info
    young = info.probing and not info.phase  # tuned by hand, and not yet through its first probe
    return controller.last_plan(held=u) if controller.ready and not young else None


class Readings:
    """Follows each sensor. A coarse one repeats itself, so only the model can tell if it sticks."""

    def __init__(self, count: int) -> None:
        self._last, self._good = np.full(count, np.nan), np.full(count, np.nan)
        self._step, self._largest = np.full(count, np.inf), np.zeros(count)
        self._repeats, self._expected = np.zeros(count, int), dict[int, _Expectation]()
        self._code, self._gap = np.full(count, np.nan), np.ones(count)  # since the last good one
        self.stuck, self.size = np.zeros(count, bool), np.zeros(count)

    def screen(self, y: Array, u: Array, controller: pcac.PCAC) -> Array:
        """Return the readings, with NaN for a sensor that has stuck. The input `u` is acting."""
        given, y = y, np.where(y == self._code, np.nan, y)  # an error code is no stuck reading
        change = np.abs(y - self._last)
        self._step = np.fmin(self._step, np.where(change > 0, change, np.inf))
        fresh = (change > 0) | ~controller.service[1] | controller.off_scale
        self._repeats = np.where(fresh, 0, self._repeats + (change == 0))
        self._last, self.stuck = np.where(np.isnan(y), self._last, y), self.stuck & ~fresh
        self._expected = {a: one for a, one in self._expected.items() if self._repeats[a]}
        for a in np.flatnonzero((self._repeats >= _REPEATS) & ~self.stuck).tolist():
            if a not in self._expected and (plan := _trusted_plan(controller, u)) is not None:
                self._expected[a] = _Expectation(controller, plan, self._last, u)
            if (expected := self._expected.get(a)) is not None:
                many = max(_STEPS * self._step[a], _OF_REACH * expected.reach[a])
                self.stuck[a] = abs(expected.change(u)[a]) > many
        return np.where(self.stuck, np.nan, given)

    def wild(self, y: Array, controller: pcac.PCAC) -> Array:
        """Return which readings are wild, once the controller has judged them.

        It also rejects the first sample of a sudden, true move, which is no reason to lose that.
        """
        sensors, change = controller.sensors, np.abs(y - self._good)
        far = (change > _WILD * self._largest * self._gap) & (self._largest > 0)
        far |= (self._gap > 1) & (change > _WILD * self.size)
        wild = (controller.info.sample == "outlier") & far
        for end, beyond in ((sensors.valid_min, np.less), (sensors.valid_max, np.greater)):
            wild |= end is not None and beyond(y, end) & ~controller.off_scale
        missing = np.isnan(y)
        self._largest = np.fmax(self._largest, np.where(wild, 0, change / self._gap))
        self._code = np.where(wild, y, np.where(missing, self._code, np.nan))
        self._gap = np.where(wild | missing, self._gap + missing, 1)
        self._good = np.where(wild | missing, self._good, y)
        self.size = np.fmax(self.size, np.abs(self._good))
        return wild
