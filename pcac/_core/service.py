"""What is out of service: such an input stays where it is, and such an output is ignored."""

from .._jit import kernel, stage
from .model import Model
from .planning.bounds import Bounds
from .sensors import Sensors


@kernel
def _ignore(model: Model, a: int) -> None:
    """Let output a stay where it is whatever the inputs do, so that no plan can gain from it."""
    p = len(model.ar)
    for b in range(p):
        for i in range(a, model.ar.shape[1], p):
            model.ar[b, i] = 0.0
    for j in range(len(model.ma)):
        for i in range(a, model.ma.shape[1], p):
            model.ma[j, i] = 0.0
    for i in range(a, len(model.forecast), p):
        model.forecast[i] = 0.0
    model.offset[a] = model.y_past[a]


@stage
def leave_out(sensors: Sensors, stated: Bounds, model: Model, out: Bounds) -> None:
    """Take them out of the model and the limits of the coming plan."""
    for j in range(len(stated.idle)):
        for t in range(1, len(out.lower) if out.idle[j] > stated.idle[j] else 0):  # it is back
            out.lower[t, j], out.upper[t, j] = stated.lower[t, j], stated.upper[t, j]
        out.idle[j] = stated.idle[j]
    for a in range(len(sensors.each)):
        if sensors.each[a].idle:
            _ignore(model, a)
