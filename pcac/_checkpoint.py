"""Checkpoint format 5.

There are m inputs, p outputs and N regressors. Scaled means as the estimator sees it: `(signal -
centre) / scale`. Series run oldest row first.

- `settings.identifier`: `regressor`, `backend`, `forgetting` and the other arguments of
  `Identifier`. `scale` and `center` run over `[y, u, d]`; a centre of NaN is taken from the first
  sample.
- `settings.mpc`: the arguments of `MPC`, with `cost` and `limits` as they are in force.
- `settings.probe`, `.sensors`, `.integral_gain`, `.smoothing`, `.u0`: the arguments of `Probe`,
  `Sensors` and `PCAC`.
- `settings.auto`: the remaining arguments of `PCAC.auto`, or null.
- `steps`, `u`: the steps taken, and the input to apply next. `u_predates_limits` is true if limits
  assigned since exclude it.
- `estimate.theta`: (N, p), scaled, in the layout of `Regressor`.
- `estimate.covariance`: the lower triangles of the backend's blocks (for `"sqrt"`, of S with `P =
  S' S`); null while it is the diagonal `prior_variances`.
- `estimate.restarts`, `.rollbacks`, `.caps`: the counts of safeguards; the first includes the
  second.
- `estimate.errors_seen`, `.recent_errors`, `.information`: the forgetting scheme's memory.
- `estimate.extended_theta`, `.row`: for `"els"`: the estimate with the noise's coefficients, and
  the regressor with the residuals.
- `estimate.initial`: the same at construction, for `reset`.
- `history.y`, `.v`, `.y_center`, `.v_center`: past outputs, past inputs and disturbances, and the
  operating point, in your units.
- the rest of `history`: whether it has `started` and is `learning`; the last sample's fate and
  error; the running error variance; counts of outliers and of rows that are not yet real.
- `integral`: running means of the scaled regressor and output, and their total weight.
- `observer`: with `smoothing`, the recent errors that the prediction has yet to take in; else null.
- `dead_zone`: the mean regressor at rest, each output's motion and noise, and the count of its
  acts; if null or absent, it starts afresh.
- `plan`: the last plan `u`, if one `exists`, and the limits `binding` it, by stage, column (m
  inputs, m moves, then output rows) and side: the warm start.
- `probe`: inputs `left` to probe, their `amplitude`, the last `noise` as a share of that
  (optional), and the PCG64 `generator`.
- `input`: the input last `intended` and applied, the one that an episode starts from, the
  actuator's apparent `resolution`, the samples spent in manual mode, and whether it is at rest.
- `rounding`: for each input, the rounding error carried, how long its value has lasted, and any
  dwell or gap that has been found.
- `following`: for each input, what is known of its pulses or its sticking; if absent, nothing.
- `out_of_service`: a flag for each of the `inputs` and `outputs`; if absent, all are in service.
- `clock`: the fraction of a sample left from `elapsed`, the usual gap between calls, and the age of
  the plan.
- `sensors`: for each, its last reading, range, usual change and wait, and whether it is frozen or
  lost.
- `watchdog`: mean inputs, outputs, errors and gains over the present window, the last, and the last
  on target.
- `estimate`, for `PCAC.auto`: the block means and the experiments at each stride, the other
  controller's `law`, the `drift` of the gains, and for the model in use and its challenger the sums
  of products, chosen lags, coefficients and step responses; the `schedule`, if it has one, with its
  ranges, curves and covariances.
- `fallback`: the settings and memory of its `pid`, or null for `"plant"`; who is in `charge`, the
  test signal and its `budget`, the evidence for handing back, and all that is known for a bias. It
  is null or absent without a fallback.
- `auto`: the phase, the `readiness`, the test signal, each output's scale, the weights, the tested
  range of each input, the probe's progress, the observer and its margin, the back-offs from an
  oscillation, and how long the inputs have been at a limit; or null.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from . import checks
from ._assembly import is_allowed
from ._core.following import UNPULSED
from ._core.stages import Controller
from ._stored import ANY, Entry, Stored, store
from .estimation.forgetting import scheme_from_state
from .excitation import restore_probe, store_probe
from .files import State
from .identification._workspace import store_stream
from .identification.identifier import Identifier
from .identification.regressor import Regressor, read_regressor
from .mpc._workspace import Workspace
from .mpc.cost import Cost
from .mpc.limits import Limits
from .mpc.mpc import MPC
from .sensors import restore_sensors, store_sensors

VERSION = 5

_INTEGRAL = {"phi": Entry("phi"), "y": Entry("target"), "weight": Entry("weight", 0, 1 + 1e-9)}
_OBSERVER = {"faded_errors": Entry("faded")}
_DEAD_ZONE = {"mean": Entry("mean"), "acts": Entry("acts")}
_DEAD_ZONE |= {name: Entry(name, 0, math.inf, True) for name in ("motion", "noise")}
_DEAD_ZONE |= {name: Entry(name, 0) for name in ("rows", "weight")}
_INPUT = {
    "resting_at": Entry("first", -1e60, 1e60),
    "episode_start": Entry("home", -1e60, 1e60),
    "intended": Entry("intended", -1e60, 1e60),
    "last_applied": Entry("applied", *ANY),
    "smallest_change": Entry("smallest", 0),
    "resolution": Entry("resolution", 0),
    "samples_overridden": Entry("overridden"),
    "has_moved": Entry("ever_moved"),
    "at_rest": Entry("resting", since=3),
    "dithers": Entry("dithers", since=3),
    "probed": Entry("probing", since=4),
}
_ROUNDING = {
    "carry": Entry("carry", -1e60, 1e60),
    **{name: Entry(name, since=3) for name in ("held", "late", "waited", "dwell")},
    **{name: Entry(name, since=3) for name in ("ignoring", "confirmed")},
    **{name: Entry(name, -math.inf, math.inf, since=3) for name in ("ignored", "obeyed")},
}
_FOLLOWING = {
    "relay": Entry("relay", 0, UNPULSED),
    "debt": Entry("debt"),
    "position": Entry("position", *ANY),
    "rising": Entry("rising"),
    **{name: Entry(name) for name in ("between", "since", "slips")},
    **{name: Entry(name, 0) for name in ("period", "band")},
}
_CLOCK = {"spare": Entry("spare", -1, 1), "usual": Entry("usual", 1, 1e6), "age": Entry("age")}
_WINDOW = {name: Entry(name, *ANY) for name in ("y", "u", "error", "gains", "theta")}
_WATCHDOG = {
    "goal": Entry("goal"),
    "plans_at_limit": Entry("pinned", 0),
    "plans_in_window": Entry("plans"),
    "windows_on_target": Entry("calm"),
    "remembers": Entry("remembers"),
    "off_target": Entry("off"),
    "windows_stuck": Entry("stuck"),
    "plan_off_target": Entry("barred"),
    "no_response": Entry("no_response"),
}
_WINDOWS = ("now", "last", "good")


def identifier_settings(identifier: Identifier) -> State:
    """Return the layout, the backend's kind and the treatment of the signals."""
    parts = identifier.core
    if parts.stream.features is not None:
        raise TypeError(
            "cannot save features: checkpoints hold no code; keep identifier.estimator.theta, and "
            "give it as theta0"
        )
    return {
        "regressor": asdict(identifier.regressor),
        **parts.backend.arguments(),
        **asdict(parts.settings),
    }


def build_identifier(
    stored: Stored,
    kind: type[Identifier] = Identifier,
    backend: Callable[[Regressor], Any] | None = None,
) -> Identifier:
    """Build a checkpoint's identifier, through the checks that any arguments get.

    A `backend` that has no name is made by the given function.
    """
    settings, estimate = stored.table("settings").table("identifier"), stored.table("estimate")
    layout = read_regressor(settings.table("regressor").values)
    p, m = layout.n_outputs, layout.n_inputs
    # The arrays are really there, so a size that agrees with them is safe to allocate.
    estimate.array("theta", (layout.size, p))
    scheme = scheme_from_state(settings.values["forgetting"])
    if hasattr(scheme, "tau_d"):
        estimate.array("recent_errors", (scheme.tau_d + 1, p))  # type: ignore[union-attr]
    channels = (p + m + layout.n_disturbances,)
    scale = np.split(settings.array("scale", channels, 1e-300), [p, p + m])
    center = np.split(settings.array("center", channels, gaps=True), [p, p + m])
    options = {name: settings.values[name] for name in ("backend", "theta0", "history")}
    if backend is not None:
        options["backend"] = backend(layout)
    for name, its_scale, its_center in zip("yud", scale, center, strict=True):
        if len(its_scale):
            options[f"{name}_scale"] = its_scale
            options[f"{name}_center"] = None if np.isnan(its_center).all() else its_center
    identifier = kind(
        **{field.name: getattr(layout, field.name) for field in fields(layout)},
        **options,
        forgetting=scheme,
        outlier_threshold=settings.values["outlier_threshold"],
        max_outliers=settings.count("max_outliers"),
        learn_through_gaps=settings.flag("learn_through_gaps"),
    )
    identifier.core.restore(estimate, stored.table("history"))
    return identifier


def mpc_settings(mpc: MPC) -> State:
    """Return the arguments of the MPC, with the weights in force."""
    return asdict(mpc.core.in_force())


def build_mpc(stored: Stored, inputs: int) -> MPC:
    """Build a checkpoint's MPC."""
    settings = stored.table("settings").table("mpc")
    stored.table("plan").array("u", (settings.count("horizon"), inputs))
    cost, limits = settings.table("cost").values, settings.table("limits").values
    arguments: State = {**settings.values, "cost": Cost(**cost), "limits": Limits(**limits)}
    return MPC(**arguments)


def store_progress(core: Controller, identifier: Identifier, work: Workspace) -> State:
    """Return all that has happened since construction."""
    watchdog = core.watchdog
    windows = {name: store(getattr(watchdog, name), _WINDOW) for name in _WINDOWS}
    return {
        "steps": core.steps,
        "u": core.actuator.u,
        "u_predates_limits": not is_allowed(core.actuator.u, work.blueprint),
        "input": store(core.actuator, _INPUT),
        "rounding": [store(rounding, _ROUNDING) for rounding in core.actuator.roundings],
        "following": [store(one, _FOLLOWING) for one in core.actuator.followings],
        "out_of_service": {
            "inputs": core.actuator.limits.idle,
            "outputs": np.array([sensor.idle for sensor in core.sensors.each], int),
        },
        "clock": store(core.timing, _CLOCK),
        "sensors": store_sensors(core.sensors),
        "estimate": identifier.core.backend.store(),
        "history": store_stream(core.stream),
        "integral": store(core.integrator, _INTEGRAL),
        "observer": core.observer and store(core.observer, _OBSERVER),
        "dead_zone": core.dead_zone and store(core.dead_zone, _DEAD_ZONE),
        "plan": work.store(),
        "probe": store_probe(core.actuator),
        "watchdog": store(watchdog, _WATCHDOG) | windows,
    }


def restore_progress(core: Controller, work: Workspace, stored: Stored) -> None:
    """Undo what `build_identifier` has not of `store_progress`. A null part starts afresh."""
    actuator, core.steps = core.actuator, stored.count("steps")
    stored.table("settings").fill("u0", actuator.first, -1e60, 1e60)
    actuator.home[:] = actuator.first
    stored.fill("u", actuator.u, -1e60, 1e60)
    if not is_allowed(actuator.u, work.blueprint) and not stored.flag("u_predates_limits"):
        raise ValueError(f"u is {checks.show(actuator.u)}, outside the limits")
    actuator.intended[:] = actuator.u
    stored.table("integral").restore(core.integrator, _INTEGRAL)
    if core.observer is not None:
        stored.table("observer").restore(core.observer, _OBSERVER)
    if core.dead_zone is not None and stored.has("dead_zone"):
        stored.table("dead_zone").restore(core.dead_zone, _DEAD_ZONE)
    elif core.dead_zone is not None:  # it has yet to see the outputs rest
        core.dead_zone.motion[:] = 1.0
    work.restore(stored.table("plan"))
    restore_probe(actuator, stored.table("probe"))
    if stored.has("input"):
        stored.table("input").restore(actuator, _INPUT)
    for name, parts, schema in (
        ("rounding", actuator.roundings, _ROUNDING),
        ("following", actuator.followings, _FOLLOWING),
    ):
        for j, table in enumerate(stored.tables(name, len(parts)) if stored.has(name) else ()):
            table.restore(parts[j], schema)
    if stored.has("out_of_service"):
        table, sensors = stored.table("out_of_service"), core.sensors.each
        table.fill("inputs", actuator.limits.idle, 0, 1)
        for sensor, idle in zip(
            sensors, table.array("outputs", (len(sensors),), 0, 1), strict=True
        ):
            sensor.idle = idle
    if stored.has("clock"):
        stored.table("clock").restore(core.timing, _CLOCK)
    if stored.has("sensors"):
        restore_sensors(core.sensors, stored.table("sensors"))
    if stored.has("watchdog"):
        stored.table("watchdog").restore(core.watchdog, _WATCHDOG)
        for name in _WINDOWS:
            stored.table("watchdog").table(name).restore(getattr(core.watchdog, name), _WINDOW)


def copied(tree: Any) -> Any:
    """Return a tree of values that shares no array with the controller."""
    if isinstance(tree, dict):
        return {key: copied(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [copied(value) for value in tree]
    return tree.copy() if isinstance(tree, np.ndarray) else tree
