"""A test vector: what Python's controller does, to be replayed on the target."""

import numpy as np

from .._jit import Array
from ..controller import PCAC

STEPS = 200


def record(controller: PCAC) -> dict[str, Array]:
    """Run the controller on noisy, coupled lags that start from its last sample.

    They stand in for the plant, which is not known here. Any signals test the arithmetic.
    """
    core, random = controller.core, np.random.default_rng(0)
    layout, scale = controller.identifier.regressor, controller.identifier.core.settings.scale
    m, p, tracked = layout.n_inputs, layout.n_outputs, core.sensors.tracked
    seen = np.array([sensor.high - sensor.low for sensor in core.sensors.each])
    size, first = np.where(seen > 0, seen, scale[:p]), controller.u
    valid = np.array([[sensor.valid_min, sensor.valid_max] for sensor in core.sensors.each]).T
    start = np.clip(np.nan_to_num(core.stream.y), valid[0] + size, valid[1] - size)
    span = core.actuator.limits.u_max - core.actuator.limits.u_min
    span = np.where(np.isfinite(span) & (span > 0), span, scale[p : p + m])
    mixing, x = (np.eye(p, m) + 0.3 * random.uniform(-1, 1, (p, m))) * 2 / span, np.zeros(p)
    rows: dict[str, list[Array]] = {"y": [], "r": [], "d": [], "u": [first]}
    for k in range(STEPS):
        y, d = start + size * (x + 0.005 * random.standard_normal(p)), core.stream.v[m:].copy()
        y[0] = np.nan if k == STEPS // 2 else y[0]
        r, x = tracked @ (start + 0.2 * size), 0.85 * x + 0.15 * mixing @ (rows["u"][-1] - first)
        for name, value in zip(
            rows, (y, r, d, controller.step(y, r, d=d if len(d) else None)), strict=True
        ):
            rows[name].append(value)
    return {name: np.array(values) for name, values in rows.items()} | {"span": span}
