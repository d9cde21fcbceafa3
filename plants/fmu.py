"""A plant from an FMI co-simulation FMU, through FMPy."""

import os
import shutil
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import Array, positive, vector

__all__ = ["FMUPlant"]


class FMUPlant:
    """An FMI 2 or 3 co-simulation FMU. It holds native code, so it must be trusted.

    Parameters
    ----------
    file : path
    dt : float
        The sample time in seconds.
    inputs, outputs : sequence of str, optional
        Names of real variables; by default all with that causality.
    parameters : mapping of str to float, optional
        Start values.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        dt: float,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        try:
            import fmpy
        except ImportError as error:
            raise ImportError("an FMU needs FMPy: pip install fmpy") from error
        self.dt, self.steps, file = positive("dt", dt), 0, os.fspath(file)
        try:
            description = fmpy.read_model_description(file)
        except Exception as error:  # FMPy raises many kinds
            raise ValueError(f"file {file!r} cannot be read ({error}); give an FMU") from error
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise ValueError(f"file {file!r} cannot be run; export FMI 2 or 3 co-simulation")
        reals = {v.name: v for v in description.modelVariables if v.type in ("Real", "Float64")}
        self._inputs, self.input_labels = _select("inputs", inputs, reals)
        self._outputs, self.output_labels = _select("outputs", outputs, reals)
        self.n_inputs, self.n_outputs = len(self._inputs), len(self._outputs)
        start = _select("parameters", list(parameters), reals)[0] if parameters else []

        folder = fmpy.extract(file)
        fmu = self._fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
        self._release = weakref.finalize(self, _free, fmu, folder)
        second = description.fmiVersion.startswith("2")
        self._set, self._get = (
            (fmu.setReal, fmu.getReal) if second else (fmu.setFloat64, fmu.getFloat64)
        )
        if parameters:
            self._set(start, list(parameters.values()))
        if second:
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()

    def step(self, u: ArrayLike) -> Array:
        """Apply u_k, shape (n_inputs,), for one sample and return y_k, shape (n_outputs,)."""
        if not self._release.alive:
            raise ValueError("the FMU is closed; build a new FMUPlant")
        self._set(self._inputs, vector("u", u, self.n_inputs).tolist())
        y = np.array(self._get(self._outputs))
        self._fmu.doStep(self.steps * self.dt, self.dt)
        self.steps += 1
        return y

    def close(self) -> None:
        """Free the FMU and its unpacked files."""
        self._release()


def _free(fmu: Any, folder: str) -> None:
    try:
        fmu.terminate()
        fmu.freeInstance()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _select(
    role: str, names: Sequence[str] | None, reals: dict[str, Any]
) -> tuple[list[int], list[str]]:
    """Return the value references and labels of some variables."""
    if names is None:
        names = [name for name, variable in reals.items() if variable.causality == role[:-1]]
    if not names or any(name not in reals for name in names):
        raise ValueError(f"{role} is {list(names)}; choose from {', '.join(reals)}")
    labels = [f"{name} ({reals[name].unit})" if reals[name].unit else name for name in names]
    return [reals[name].valueReference for name in names], labels
