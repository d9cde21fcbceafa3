"""Builds the engine of a `PCAC`: from its arguments, from those of `PCAC.auto`, or from a file."""

from typing import Any

from numpy.typing import ArrayLike

from . import _checkpoint, checks
from ._assembly import allowed_input
from ._engine import Arguments, Engine
from ._layers import Layers
from ._stored import Stored
from .auto._engine import AutoEngine, read_identifier
from .auto._settings import SIZES, Settings, design, first_cost
from .excitation import Probe
from .identification.identifier import Identifier
from .mpc.limits import Limits
from .mpc.mpc import MPC
from .sensors import Sensors
from .supervision._engine import SupervisedEngine, count_filters, read_fallback
from .supervision._standby import Standby

_INTEGRAL_GAIN = 0.1
# Bytes that generated C needs beside its state, however optimised: alone, and with a fallback.
_STACK, _STACK_BESIDE = 5376, 6912


def layers_of(engine: Engine) -> Layers:
    """Return its state, as the kernels that serve any controller take it."""
    return Layers(
        controller=engine.core,
        auto=engine.auto if isinstance(engine, AutoEngine) else None,
        supervision=engine.supervision if isinstance(engine, SupervisedEngine) else None,
    )


def read_arguments(
    identifier: Identifier,
    mpc: MPC,
    excitation: Any,
    sensors: Sensors | None,
    integral_gain: float | None,
    smoothing: float,
    safeguards: bool,
) -> Arguments:
    """Check those of `PCAC`, and fill in the defaults."""
    checks.instance("identifier", identifier, Identifier)
    checks.instance("mpc", mpc, MPC)
    if isinstance(excitation, str) and excitation == "default":
        excitation = None if identifier.model.G.any() else Probe()
    probe = checks.instance(
        "excitation", Probe(steps=0) if excitation is None else excitation, Probe
    )
    checks.instance("safeguards", safeguards, bool)
    usual = _INTEGRAL_GAIN * (identifier.regressor.offset and safeguards)
    gain = usual if integral_gain is None else integral_gain
    gain = checks.real("integral_gain", gain, 0, 1, closed=True)
    smoothing = checks.real("smoothing", smoothing, 0, 1, closed=True)
    if smoothing == 1:
        raise ValueError("smoothing is 1, at which no reading would count; give less, as 0.9")
    if smoothing and identifier.core.backend.fit.noise is not None:
        raise ValueError(f'smoothing is {smoothing}, but "els" learns its own; leave it out')
    if not safeguards and (most := identifier.core.settings.outlier_threshold) is not None:
        raise ValueError(f"outlier_threshold is {most}, which is a safeguard; leave it out")
    sensors = checks.instance("sensors", sensors or Sensors(), Sensors)
    return Arguments(identifier, mpc, probe, sensors, gain, smoothing, safeguards)


def build_auto(
    p: int,
    disturbances: int,
    limits: Limits,
    u0: ArrayLike | None,
    chosen: Settings,
    sensors: Sensors | None,
    standby: Standby | None,
    work_limit: float | None,
    max_bytes: int | None,
) -> Engine:
    """Return the largest engine for `PCAC.auto` that fits in its memory."""
    most = None if max_bytes is None else checks.integer("max_bytes", max_bytes)
    stack = _STACK if standby is None else _STACK_BESIDE
    for size in SIZES:
        identifier, mpc = design(p, disturbances, limits, u0, chosen, work_limit, *size)
        given = read_arguments(identifier, mpc, None, sensors, 0.0, 0.0, True)
        if standby is None:
            engine = AutoEngine(given, u0, chosen)
        else:
            engine = SupervisedEngine(given, u0, chosen, standby, count_filters(given, standby))
        if most is None or (need := layers_of(engine).size_in_bytes() + stack) <= most:
            if standby is not None:
                standby.claim()
            return engine
    raise ValueError(f"max_bytes is {max_bytes}; this controller needs at least {need}")


def read_engine(stored: Stored) -> Engine:
    """Return that of a checkpoint."""
    settings = stored.table("settings")
    auto = settings.has("auto")
    if auto != (settings.table("identifier").values["backend"] == "multirate") or (
        auto and settings.real("smoothing")
    ):
        raise ValueError("its estimator and its tuner do not belong together")
    identifier = read_identifier(stored) if auto else _checkpoint.build_identifier(stored)
    given = read_arguments(
        identifier,
        _checkpoint.build_mpc(stored, identifier.regressor.n_inputs),
        Probe(**settings.table("probe").values),
        Sensors(**settings.table("sensors").values),
        settings.real("integral_gain"),
        settings.real("smoothing"),
        "safeguards" not in settings.values or settings.flag("safeguards"),
    )
    u0 = allowed_input(given.mpc, given.sizes)  # the stored one follows
    if auto:
        chosen = Settings(
            **{k: v for k, v in settings.table("auto").values.items() if k != "guessed"}
        )
        if stored.table("auto").table("pricing").flag("chosen_by_auto"):
            given.mpc.cost = first_cost(chosen, identifier)
        engine: Engine
        if stored.has("fallback"):
            engine = SupervisedEngine(given, u0, chosen, *read_fallback(stored, given))
        else:
            engine = AutoEngine(given, u0, chosen)
    else:
        engine = Engine(given, u0)
    engine.restore(stored)
    return engine
