"""``pcac codegen``: from whatever a user has to a controller, and from that to C or an FMU."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pcac
from pcac.files import kind_of_archive

from .common.models import MODEL, TRIAL
from .looping.setup import close_plant
from .result import Result
from .scenario.building import build_controller, build_plant, ending_at, sample_time
from .scenario.builtins import built_in_files
from .scenario.loading import load_with

_WANTED = "give a scenario, a checkpoint, a model, or the folder of a fit, a run or an operation"


def _of_scenario(source: Any, overrides: dict[str, Any]) -> tuple[pcac.PCAC, float | None]:
    scenario = load_with(source, overrides, {"steps": 1})
    plant = build_plant(scenario)
    try:
        return build_controller(scenario, plant), sample_time(scenario, plant)
    finally:
        close_plant(plant)


def _of_run(folder: Path, overrides: dict[str, Any]) -> tuple[pcac.PCAC, float | None]:
    """Return a run's controller, once it has learnt from what the run recorded."""
    controller, dt = _of_scenario(folder / "scenario.toml", overrides)
    if not controller.identifier.regressor.n_disturbances:  # a result does not hold those
        result = Result.load(folder)
        controller.learn(*ending_at(controller.u, result.u, result.y))
        controller.reset(keep_model=True)
    return controller, dt


def _of_model(path: Path, overrides: dict[str, Any]) -> tuple[pcac.PCAC, float | None]:
    if not any(key.startswith("limits") for key in overrides):
        raise ValueError(
            f"{path} is a model, and has no limits; give its fit's folder, or add "
            "--set limits.u_min=LOW --set limits.u_max=HIGH --set controller.u0=FIRST"
        )
    scenario = {"plant": {"type": "model", "file": str(path)}, "auto": {"log": str(path)}}
    return _of_scenario(scenario, overrides)


def controller_from(source: str, overrides: dict[str, Any]) -> tuple[pcac.PCAC, float | None]:
    """Return the controller, and its sample time in seconds if the source tells that."""
    if source in built_in_files():
        return _of_scenario(source, overrides)
    path, kind = Path(source), kind_of_archive(source)
    if kind in ("model", "scheduled model"):
        if path.name == MODEL and path.with_name(TRIAL).is_file():
            return _of_scenario(path.with_name(TRIAL), overrides)
        return _of_model(path, overrides)
    folder = path.parent if kind == "result" else path
    if (folder / "scenario.toml").is_file():
        return _of_run(folder, overrides)
    if kind == "checkpoint" or (path / "controller.pcac").is_file():
        if overrides:
            raise ValueError(
                f"--set changes a scenario, but {source} is a checkpoint; leave it out"
            )
        return pcac.PCAC.load(path / "controller.pcac" if path.is_dir() else path), None
    for name in (TRIAL, MODEL):
        if (path / name).is_file():
            return controller_from(str(path / name), overrides)
    if path.is_file() and (kind or path.suffix == ".pcac"):
        raise ValueError(f"{source} holds no controller that can be read; {_WANTED}")
    if path.is_dir():
        raise ValueError(f"{source} has no {TRIAL}, scenario.toml or controller.pcac; {_WANTED}")
    return _of_scenario(source, overrides)


def knowledge(controller: pcac.PCAC) -> str:
    """Say what a controller starts from."""
    first, tuning = f"its first input is {pcac.checks.show(controller.u)}", controller.tuning
    if (tuning and tuning.phase == "probing") or not controller.model.G.any():
        return f"it knows nothing of the plant yet, and starts by probing it; {first}"
    unsure = (
        ", and makes small test moves until it is sure"
        if tuning and tuning.phase == "learning"
        else ""
    )
    return f"it starts from the model that it has{unsure}; {first}"


def code_size(source: Path) -> str:
    """Say how large the compiled code is."""
    if not (compiler := shutil.which("cc")):
        return "code: compile it to see"
    with tempfile.TemporaryDirectory() as folder:
        command = [compiler, "-Os", "-c", str(source.resolve()), "-o", "code.o"]
        if subprocess.run(command, cwd=folder, check=False).returncode:
            return "code: cc could not compile it"
        return (
            f"code: an object file of {Path(folder, 'code.o').stat().st_size:,} bytes with cc -Os"
        )
