"""Checkpoint format 2, as docs/files.md describes it: the settings, and how to build from them."""

from dataclasses import asdict

import numpy as np

from ._stored import Stored
from .estimation.forgetting import scheme_from_state
from .files import State
from .identification.identifier import Identifier
from .identification.regressor import Regressor
from .mpc.cost import Cost
from .mpc.limits import Limits
from .mpc.mpc import MPC

VERSION = 2


def identifier_settings(identifier: Identifier) -> State:
    """Return the layout, the backend's kind and the treatment of the signals."""
    parts = identifier.core
    return {
        "regressor": asdict(identifier.regressor),
        **parts.backend.arguments(),
        **asdict(parts.settings),
    }


def build_identifier(stored: Stored) -> Identifier:
    """Build a checkpoint's identifier, through the checks that any arguments get."""
    settings, estimate = stored.table("settings").table("identifier"), stored.table("estimate")
    layout = Regressor(**settings.table("regressor").values)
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
    for name, its_scale, its_center in zip("yud", scale, center, strict=True):
        if len(its_scale):
            options[f"{name}_scale"] = its_scale
            options[f"{name}_center"] = None if np.isnan(its_center).all() else its_center
    identifier = Identifier(
        **asdict(layout),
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
