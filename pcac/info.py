"""A controller's report on its last step."""

from dataclasses import dataclass

from ._jit import Array

__all__ = ["StepInfo"]


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What happened in the last step.

    Attributes
    ----------
    step : int
        The number of steps taken.
    status : str
        The QP's: "optimal", "approximate", "iteration_limit", "time_limit" or "failed".
    fallback : bool
        Whether the solver stopped early or failed, so that the input is not its solution.
    iterations : int
        The solver's iterations; 0 if no limit was in the way.
    sample : str
        The measurement was "learned", "held" (used, but not learnt from), "dropped" or an
        "outlier".
    prediction_error : ndarray, shape (p,)
        Measured minus predicted output, before the update; NaN where dropped.
    forgetting_factor : float
        1 if nothing was forgotten.
    restarts : int
        How often so far the covariance was restarted: rounding broke it, or the loop latched.
    rate_conflict : bool
        Whether a rate limit gave way to a magnitude limit.
    probing : bool
        Whether the input includes a probe.
    identify_time, plan_time, total_time : float
        Seconds spent on identification, on the QP, and on the whole step.
    warnings : tuple of str
        What is wrong now: "frozen_sensor", "sensor_lost", "off_scale", "no_response",
        "poor_model", "plans_cut_short" or "features_failed" and, from `PCAC.auto` only,
        "unreachable", "oscillating", "stale_model", "cannot_learn" or "fallback_failed".
    phase : str
        That of `PCAC.auto`: "probing", "learning" or "tracking". Otherwise empty.
    in_charge : bool
        Whether the input is pcac's, or has pcac's bias on it, and is not just that of the
        `fallback` of `PCAC.auto`.
    reason : str
        Why, as docs/commissioning.md lists the reasons; empty without such a fallback.
    """

    step: int
    status: str
    fallback: bool
    iterations: int
    sample: str
    prediction_error: Array
    forgetting_factor: float
    restarts: int
    rate_conflict: bool
    probing: bool
    identify_time: float
    plan_time: float
    total_time: float
    warnings: tuple[str, ...] = ()
    phase: str = ""
    in_charge: bool = True
    reason: str = ""


_WARNINGS = (
    "unreachable",
    "poor_model",
    "frozen_sensor",
    "sensor_lost",
    "no_response",
    "oscillating",
    "stale_model",
    "fallback_failed",
    "plans_cut_short",
    "off_scale",
    "cannot_learn",
    "features_failed",
)


def warning_names(bits: int) -> tuple[str, ...]:
    """Return the warnings whose flags are set."""
    return tuple(name for k, name in enumerate(_WARNINGS) if bits >> k & 1) if bits else ()
