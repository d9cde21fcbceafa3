"""What an operation comes back from, beside the controller's checkpoint."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pcac
from pcac import checks
from pcac.files import read_archive, write_archive

from ..common.types import Array
from .modes import MODES, State

CHECKPOINT, OPERATION = "controller.pcac", "operation.pcac"
_VERSION = 3
Lineage = dict[str, Any]  # the fields of `Kept` that stay the same through a run


@dataclass(frozen=True, eq=False)
class Kept:
    """What the operator has set, and what is owed. The limits in force are in the checkpoint."""

    set_point: Array
    mode: str
    acting: Array
    plant: str  # its type and its sample time
    limits: str  # the scenario's, as JSON
    writing: bool = False  # whether, in manual, pcac supplied the inputs
    safe: Array | None = None  # the input of the last stop
    owed: bool = False  # whether that has yet to arrive
    biased: bool = False  # whether a test signal may be on the plant
    time: str = ""  # of this file
    ended: str = ""  # by what, if it ended in order
    tables: str = ""  # of the scenario, as JSON; see `ownership`
    shared_since: float | None = None  # the time from which the plant has had the set points too

    @property
    def state(self) -> State:
        """The state that it was in."""
        if self.mode == "manual" and self.writing:
            return State.HOLDING
        return next(state for state in State if state.mode == self.mode)

    def save(self, folder: Path) -> None:
        """Write it, atomically."""
        write_archive(folder / OPERATION, "operation", _VERSION, asdict(self))


def _checked(state: dict[str, Any], controller: pcac.PCAC | None) -> Kept:
    kept = Kept(**state)
    checks.choice("mode", kept.mode, MODES)
    for name in ("writing", "owed", "biased", "plant", "limits", "time", "ended", "tables"):
        checks.instance(
            name, getattr(kept, name), bool if name in ("writing", "owed", "biased") else str
        )
    if kept.shared_since is not None:
        checks.finite("shared_since", kept.shared_since).reshape(())
    checks.instance("tables", json.loads(kept.tables or "{}"), dict)
    inputs = count = -1
    if controller is not None:
        inputs, tracked = len(controller.u), controller.mpc.cost.tracked
        count = (
            controller.model.n_outputs
            if tracked is None
            else len(checks.numbers("tracked", tracked))
        )
    for name, size in (("set_point", count), ("acting", inputs), ("safe", inputs)):
        if name != "safe" or kept.owed or kept.safe is not None:
            state[name] = checks.finite(name, getattr(kept, name)).reshape(size)
    return Kept(**state)


def read_kept(folder: Path) -> tuple[pcac.PCAC | None, Kept] | None:
    """Return what an earlier operation has left. A stop may have been stored before any model."""
    if not (folder / OPERATION).is_file():
        return None
    controller = pcac.PCAC.load(folder / CHECKPOINT) if (folder / CHECKPOINT).is_file() else None
    with read_archive(folder / OPERATION, "operation", _VERSION, {1: dict, 2: dict}) as state:
        return controller, _checked(state, controller)
