"""PCAC: identify, then plan."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from . import _checkpoint, checks
from ._building import build_auto, layers_of, read_arguments, read_engine
from ._core.actuator import rest_at
from ._core.stages import REFUSED, Controller
from ._engine import Engine
from ._jit import Array, bind, buffer, filled
from ._layers import new_episode, restart, set_service
from ._logs import read_log
from ._migration import FIRST_FORMAT, MIGRATIONS
from ._reports import Reports
from ._stored import Stored
from .auto._settings import Settings, count_inputs
from .excitation import Probe
from .files import PathLike, read_archive, write_archive
from .identification.identifier import Identifier, read_disturbance, unusable_input
from .info import StepInfo
from .mpc.limits import Limits
from .mpc.mpc import MPC
from .sensors import Sensors
from .supervision._standby import Standby

__all__ = ["PCAC", "StepInfo"]

_TOTAL_TIME = Controller.fields["total_time"].word


class PCAC(Reports):
    """Predictive cost adaptive control: refit the model, then solve the QP, at every sample.

    Construction compiles the kernels, or loads them from the disk cache; a step never does.

    Parameters
    ----------
    identifier : Identifier
    mpc : MPC
    excitation : Probe, None or "default"
        By default ``Probe()`` if the initial model is zero, which would never move the input,
        and otherwise none.
    u0 : array_like, shape (m,), optional
        The first input. By default it is the identifier's `u_center`, or zero if that is strictly
        inside the limits; otherwise it is required.
    integral_gain : float, optional
        The rate, per sample, of a running mean of the one-step error that is added to the
        model's offset for planning. It removes the steady-state error under constant loads, if
        ``R_u = 0``. By default 0.1 with an offset and `safeguards`, and otherwise 0.
    sensors : Sensors, optional
        The valid range of each reading, and which outputs wrap around.
    smoothing : float
        From 0 to below 1. At 0 the plan predicts straight from the last readings. Above it, they
        enter through an observer whose poles are the model's times `smoothing`. That widens the
        `margins` and answers loads more slowly; it does not slow a change of set point.
    safeguards : bool
        If false, it is the published algorithm alone: it keeps the hard limits and handles values
        that are not finite, but does nothing that `safeguard_acts` would count.
    """

    def __init__(
        self,
        identifier: Identifier,
        mpc: MPC,
        excitation: Probe | Literal["default"] | None = "default",
        *,
        u0: ArrayLike | None = None,
        integral_gain: float | None = None,
        sensors: Sensors | None = None,
        smoothing: float = 0.0,
        safeguards: bool = True,
    ) -> None:
        parts = identifier, mpc, excitation, sensors
        self._drive(Engine(read_arguments(*parts, integral_gain, smoothing, safeguards), u0))

    def _drive(self, engine: Engine) -> None:
        _, m, p, d = engine.given.sizes
        self._y, self._applied, self._d = buffer(p), buffer(m), buffer(1, d)
        self._engine, self.core, self.layers = engine, engine.core, layers_of(engine)

    @classmethod
    def _around(cls, engine: Engine) -> Self:
        controller = cls.__new__(cls)
        PCAC._drive(controller, engine)
        return controller

    @classmethod
    def auto(
        cls,
        n_outputs: int,
        u_min: ArrayLike,
        u_max: ArrayLike,
        *,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        seed: int = 0,
        settling_time: float | None = None,
        aggressiveness: float = 0.5,
        u_step: ArrayLike | None = None,
        A_u: ArrayLike | None = None,
        b_u: ArrayLike | None = None,
        sensors: Sensors | None = None,
        n_disturbances: int = 0,
        u_target: ArrayLike | None = None,
        importance: ArrayLike = 1.0,
        max_bytes: int | None = None,
        u_dwell: ArrayLike | None = None,
        u_min_on: ArrayLike | None = None,
        tolerance: ArrayLike = 0.0,
        test_size: ArrayLike | None = None,
        signs: ArrayLike | None = None,
        fallback: Any = None,
        y_rank: ArrayLike | None = None,
        work_limit: float | None = None,
        test_cost: float = 0.25,
    ) -> PCAC:
        """Build a controller that finds its own time scale, model, weights and probing.

        It moves the plant in order to learn, and carries no guarantee of stability.

        Parameters
        ----------
        n_outputs : int
        u_min, u_max : array_like, shape (m,)
            Finite limits, which also give the number of inputs and their scale.
        du_min, du_max, y_min, y_max, u_step, A_u, b_u, u_dwell, u_min_on : array_like, optional
            As in `Limits`.
        u0 : array_like, shape (m,), optional
            The first input, best the one that holds the plant where it is. It is required unless
            the `fallback` has one, or zero is strictly inside the limits.
        seed : int
            For the probe.
        settling_time : float, optional
            The most samples that the plant takes to respond, dead time included. If nothing has
            shown by twice that (by default 4,096), the probe grows.
        aggressiveness : float
            From 0 (gentle) to 1. It sets the loop's peak sensitivity (see `margins`): 1.3 at 0,
            about 1.8 by default, and unbounded at 1. It also spans a factor of 100 in input moves
            and of 4 in probing.
        sensors : Sensors, optional
        n_disturbances : int
            Measured disturbances, which `step` then takes as `d`.
        u_target : array_like, shape (m,), optional
            Where the inputs should rest, as far as the set points and limits leave them free. It
            costs no steady-state error.
        importance : array_like, shape (p,)
            A relative weight for each output; 0 means that it has only its limits, no set point.
        max_bytes : int, optional
            The RAM that its generated C may take. The gain schedule is the first to go. Then it
            looks less far back and ahead, chooses fewer inputs, and finds fewer time scales.
        tolerance : array_like, shape (p,)
            An output within this of its set point, in its own unit, is on target. While all are,
            and would stay so, the inputs rest.
        test_size : array_like, shape (m,), optional
            The largest test move of each input, in its own unit: of the probe, and of
            `test_signal`. By default they start at 2.5% of the range and may grow tenfold.
        signs : array_like, shape (p, m), optional
            What is known of each input's steady effect on each output: 1, -1, 0 for none, or NaN.
            It is not `ready` on a model that contradicts them, and does not close the loop on one.
        fallback : PID, "plant" or object, optional
            The controller that runs the plant until this one can, and whenever it cannot: anything
            with `u` and ``step(y, r, applied)``. Its `u` is the default `u0`. "plant" stands for
            one that runs elsewhere, whose input you give to `step` as `applied`. A `PID` is copied;
            any other object can serve only one controller.
        y_rank : array_like, shape (p,), optional
            As in `Limits`.
        work_limit : float, optional
            As in `MPC`. By default each plan is finished, unless `max_bytes` has made it smaller.
        test_cost : float
            Beside a fallback, and in any later check of the gains: the share by which testing may
            raise the loop's usual RMS error.

        Returns
        -------
        PCAC
            Its `tuning` tells what it has chosen.
        """
        hard = u_step, A_u, b_u, u_dwell, u_min_on, y_rank
        limits = Limits(u_min, u_max, du_min, du_max, y_min, y_max, None, None, *hard)
        standby = None
        if fallback is not None:
            standby = Standby(
                fallback, count_inputs(limits, u0), checks.integer("n_outputs", n_outputs)
            )
            if u0 is None and standby.first is not None:
                u0 = np.clip(standby.first, *limits.interval("u", len(standby.first)))
        settings = Settings(
            seed,
            settling_time,
            aggressiveness,
            importance,
            u_target,
            tolerance,
            math.inf if test_size is None else test_size,
            signs,
            test_cost,
        )
        sizes = n_outputs, n_disturbances
        engine = build_auto(*sizes, limits, u0, settings, sensors, standby, work_limit, max_bytes)
        return cls._around(engine)

    def step(
        self,
        y: ArrayLike,
        r: ArrayLike = 0.0,
        applied: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
        elapsed: float = 1.0,
    ) -> Array:
        """Learn from ``(u_k, y_k)`` and return u_{k+1}.

        Parameters
        ----------
        y : array_like, shape (p,)
            The output y_k, measured with u_k applied. NaN, infinity, None or a masked entry
            marks a missing reading.
        r : array_like
            The reference: a scalar, a vector, or a preview (horizon, tracked outputs) from k + 1.
            For `auto` it may have any number of rows; the last one holds.
        applied : array_like, shape (m,), optional
            The input that really acted, where it differs from `u`: in manual mode, or through an
            actuator that saturates or rounds.
        d : array_like, shape (n_disturbances,), optional
            The measured disturbance d_k.
        d_future : array_like, shape (samples, n_disturbances), optional
            Its forecast from k + 1, whose last row holds; by default `d` does.
        elapsed : float
            The usual sample times that have passed since the last call, in which `u` or `applied`
            has acted. Fractions add up, and a call that completes no sample changes nothing. After
            more than 100, the recent history is forgotten.

        Returns
        -------
        ndarray, shape (m,)
            Finite and within the hard limits, whatever happens; `info` reports any trouble.
        """
        start, engine = perf_counter(), self._engine
        if engine.shared.settings is not engine.settings:
            engine.follow_settings()
        reference, u = engine.work.reference(r, not engine.by_hand), self.core.actuator.u
        checks.read_sample("y", y, self._y)
        acted, disturbance = u, self._d
        if applied is not None:
            acted = self._applied
            checks.read_sample("applied", checks.finite("applied", applied), acted)
        if type(elapsed) is not float:
            elapsed = checks.real("elapsed", elapsed, 0, closed=True)
        if d is not None or d_future is not None or disturbance.size:
            disturbance = self._disturbances(d, d_future)
        if engine.step(self._y, reference, acted, disturbance, elapsed) == REFUSED:
            checks.real("elapsed", elapsed, 0, closed=True)
            checks.finite("r", r)
            raise unusable_input("u", acted, disturbance[0])
        u = u.copy()
        self.core.reals[_TOTAL_TIME] = perf_counter() - start  # quicker than by its name
        return u

    def _disturbances(self, d: ArrayLike | None, d_future: ArrayLike | None) -> Array:
        """Return a row for now, and one for each stage that has a forecast."""
        read_disturbance(d, self._d[0])
        if d_future is None:
            return self._d
        future = checks.rows_ahead("d_future", d_future, self._d.size)
        return np.vstack([self._d, future])

    def set_service(
        self, inputs: ArrayLike | None = None, outputs: ArrayLike | None = None
    ) -> None:
        """Put inputs and outputs in or out of service, from now on.

        Parameters
        ----------
        inputs, outputs : array_like of bool, shapes (m,) and (p,), optional
            An input that is out is left where it is, or where `applied` says that it has gone. An
            output that is out is ignored, with its set point and its limits. None changes none.
        """
        flags = []
        for name, given, now in zip(
            ("inputs", "outputs"), (inputs, outputs), self.service, strict=True
        ):
            values = checks.numbers(name, now if given is None else given)
            if not np.isin(values, (0, 1)).all():
                raise ValueError(f"{name} is {checks.show(given)}; give True or False for each")
            flags.append(filled(checks.per_channel(name, values, len(now))))
        self._engine.follow_settings()
        bind(set_service, self.layers)(*flags)

    def freeze(self) -> None:
        """Stop learning and go on controlling with the current model."""
        self.identifier.freeze()

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self.identifier.resume()

    def reset(self, keep_model: bool = False) -> None:
        """Start over. The limits and weights stay as last assigned.

        Parameters
        ----------
        keep_model : bool
            If true, begin a new episode: forget the recent history and the last plan, go back to
            the first input, and keep all that was learnt. Otherwise forget that too.
        """
        self._engine.follow_settings()
        if keep_model:
            bind(restart, self.layers)()
            return
        service = self.service
        self._engine.reset()
        self._drive(self._engine)
        if not all(map(np.all, service)):
            self.set_service(*service)

    def learn(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> None:
        """Learn from a log, as if it had just happened. The next input is then its last one.

        Parameters
        ----------
        u, y, d : array_like, shapes (samples, m), (samples, p) and (samples, n_disturbances)
            Inputs, the outputs measured with them applied, and any measured disturbances. A row
            with NaN in `u` or `d` parts one run from the next. NaN in `y` is a missing reading.
        """
        self._engine.follow_settings()
        core, runs = self.core, read_log(self.identifier.core, u, y, d)
        take = self._engine.replayer()
        first, home = core.actuator.first.copy(), core.actuator.home.copy()
        for run in runs:
            bind(new_episode, self.layers)()
            for row in zip(*run, strict=True):
                take(*row)
        core.actuator.overridden, core.actuator.home[:] = 0, home
        bind(rest_at, core.actuator)(runs[-1].u[-1])
        if (core.actuator.first != first).any():  # `auto` has followed the log, as an operator
            core.actuator.first[:] = core.actuator.u

    def save(self, path: PathLike) -> None:
        """Write the whole state to one versioned file, atomically and without pickle."""
        self.snapshot()(path)

    def snapshot(self) -> Callable[[PathLike], None]:
        """Return a function that will `save` the controller as it is now.

        This is quick, and the function may run on another thread while the loop goes on.
        """
        self._engine.follow_settings()
        state = _checkpoint.copied(self._engine.store())
        return partial(write_archive, kind="checkpoint", version=_checkpoint.VERSION, state=state)

    @classmethod
    def load(cls, path: PathLike) -> PCAC:
        """Read a file that `save` wrote, in this release or an earlier one, and go on from there.

        Raises
        ------
        ValueError
            If the file is damaged, is not a checkpoint, or is from a later release.
        """
        with read_archive(path, "checkpoint", _checkpoint.VERSION, MIGRATIONS) as state:
            version = state.get(FIRST_FORMAT, _checkpoint.VERSION)
            return cls._around(read_engine(Stored(state, version=version)))
