"""What an operator may change: each request is checked whole, and then made or refused.

A value for several signals is a list, or a table of only some of them, such as ``{"1": 15}``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

import pcac
from pcac import checks

from ..common.types import Array
from ..looping.schedule import tracked
from ..scenario.wiring import check_range
from .modes import MODES, State
from .station import Station

LIMITS = ("u_min", "u_max", "du_min", "du_max", "y_min", "y_max")
_CHANGES = ("set_point", "limits", "mode", "input", "service")
_SIDES = {
    "inputs": "pcac will leave it where it is, except in a stop.",
    "outputs": "pcac will ignore it, with its set point, its limits and its alarms.",
}
_FAR, _ABSURD = 10.0, 1000.0  # times the size of anything seen so far: ask, and refuse


class Refusal(ValueError):
    """A value that cannot be taken. `field` is its name and its number, as the page has them."""

    def __init__(self, text: str, name: str, number: int) -> None:
        super().__init__(text)
        self.field = name, int(number)


class Question(Exception):
    """A change that is made only if the operator confirms it."""


def limits_by_name(limits: pcac.Limits, plant: Any) -> dict[str, Array]:
    """Return the six limits, with a value for each signal."""
    counts = {"u": plant.n_inputs, "du": plant.n_inputs, "y": plant.n_outputs}
    sides = [side for signal, count in counts.items() for side in limits.interval(signal, count)]
    return dict(zip(LIMITS, sides, strict=True))


def _merged(name: str, given: Any, now: Array) -> tuple[Array, Array]:
    """Return the values after a change, with NaN for null, and which of them it names."""
    if not isinstance(given, dict):
        values = checks.numbers(name, given)
        checks.per_channel(name, np.nan_to_num(values), len(now))
        return np.broadcast_to(values, len(now)).copy(), np.ones(len(now), bool)
    values, named = np.array(now, float), np.zeros(len(now), bool)
    for key, value in given.items():
        k = int(checks.choice(f"a key of {name}", key, tuple(map(str, range(len(now))))))
        values[k], named[k] = _number(name, value), True
    return values, named


def _number(name: str, value: Any) -> float:
    if np.ndim(number := checks.numbers(name, value)):
        raise ValueError(f"{name} has {checks.show(value)} for one signal; give one number")
    return float(number)


class Desk:
    """Takes an operator's requests. The `declared` limits are the scenario's."""

    def __init__(
        self, station: Station, description: dict[str, Any], declared: pcac.Limits
    ) -> None:
        self._station, self._declared = station, limits_by_name(declared, station.plant)
        self._inputs, self._outputs = description["input_labels"], description["output_labels"]
        self._first_r, self._asking = np.abs(station.r), False

    def _ask(self, needed: Any, text: str) -> None:
        if needed and self._asking:
            raise Question(text)

    def _set_point(self, given: Any) -> None:
        station, controller = self._station, self._station.controller
        r, named = _merged("set_point", given, station.r)
        checks.finite("set_point", r)
        rows, limits = tracked(controller, len(self._outputs)), self._limits()
        bounds = np.nan_to_num([limits["y_min"], limits["y_max"]], posinf=0, neginf=0)
        seen = np.abs(rows) @ np.fmax(station.readings.size, np.abs(bounds).max(axis=0))
        sensors, questions = controller.sensors, []
        for k in np.flatnonzero(named).tolist():
            a, size = int(np.argmax(np.abs(rows[k]))), max(seen[k], self._first_r[k], 1.0)
            sole = np.abs(rows[k]).sum() == rows[k, a] == 1
            label = self._outputs[a] if sole else f"tracked output {k + 1}"
            low, high = (
                np.broadcast_to(end if valid is None else valid, len(self._outputs))[a]
                for valid, end in ((sensors.valid_min, -np.inf), (sensors.valid_max, np.inf))
            )
            if abs(r[k]) > _ABSURD * size or (sole and not low <= r[k] <= high):
                text = f"{label} cannot reach {r[k]:g}; give a set point that its sensor can read"
                raise Refusal(text, "set_point", k)
            if sole and not limits["y_min"][a] <= r[k] <= limits["y_max"][a]:
                questions.append(f"{r[k]:g} is outside the limits of {label}, which come first.")
            elif abs(r[k]) > _FAR * size:
                questions.append(f"{r[k]:g} is far beyond anything that {label} has read.")
        self._ask(questions, f"{' '.join(questions)} Set it all the same?")
        station.r = r

    def _limits(self) -> dict[str, Array]:
        return limits_by_name(self._station.controller.mpc.limits, self._station.plant)

    def _label(self, name: str, k: int) -> str:
        label = (self._outputs if name[0] == "y" else self._inputs)[k]
        end = "highest" if name.endswith("max") else "lowest"
        return f"the {end} {'move of' if name[0] == 'd' else 'value of'} {label}"

    def _check_limit(self, name: str, k: int, limits: dict[str, Array]) -> None:
        value, signal, station = limits[name][k], name.partition("_")[0], self._station
        low, high = limits[f"{signal}_min"][k], limits[f"{signal}_max"][k]
        problem = ""
        if signal == "u" and np.isinf(value) and station.controller.info.phase:
            problem = "must be finite, since it gives that input its scale"
        elif low > high:
            problem = f"would leave limits of {low:g} and {high:g}, which cross"
        elif signal == "du" and not low <= 0 <= high:
            problem = "must let it stay where it is; give at most 0 down, and at least 0 up"
        if problem:
            raise Refusal(f"{self._label(name, k)} {problem}", name, k)
        if signal != "u":
            return
        least, most = self._declared["u_min"][k], self._declared["u_max"][k]
        try:
            if station.wire is not None:
                check_range(station.wire, pcac.Limits(limits["u_min"], limits["u_max"]))
        except ValueError as error:
            raise Refusal(str(error).removeprefix("[limits] "), name, k) from None
        if not least - _FAR * (most - least) <= value <= most + _FAR * (most - least):
            raise Refusal(
                f"{self._label(name, k)} cannot be {value:g}, since the scenario gives it "
                f"{least:g} to {most:g}; if it does go so far, edit the scenario",
                name,
                k,
            )

    def _set_limits(self, given: Any) -> None:
        if not isinstance(given, dict) or not given:
            raise ValueError(f"limits is {checks.show(given)}; give some of {', '.join(LIMITS)}")
        limits, edited, questions = self._limits(), [], []
        for name, value in given.items():  # JSON has no infinity, so null stands for no limit
            sides, named = _merged(name, value, limits[checks.choice("a limit", name, LIMITS)])
            limits[name] = np.where(np.isnan(sides), np.inf if "max" in name else -np.inf, sides)
            edited += [(name, k) for k in np.flatnonzero(named).tolist()]
        for name, k in edited:
            self._check_limit(name, k, limits)
            value, declared = limits[name][k], self._declared[name][k]
            if value > declared if "max" in name else value < declared:
                new = "removed" if np.isinf(value) else f"{value:g}"
                questions.append(
                    f"The scenario has {declared:g} for {self._label(name, k)}, "
                    f"which would be {new}."
                )
        mpc = self._station.controller.mpc
        values: dict[str, Any] = {
            n: limits[n] if np.isfinite(limits[n]).any() else None for n in given
        }
        checked = replace(mpc.limits, **values)
        self._ask(questions, f"{' '.join(questions)} Go beyond the scenario?")
        mpc.limits = checked
        self._station.new_limits()

    def _set_input(self, given: Any) -> None:
        station, limits = self._station, self._station.controller.mpc.limits
        if given is None:
            return station.go("release")
        now = station.held if station.state is State.HOLDING else station.acting
        u, named = _merged("input", given, now)
        checks.finite("input", u)
        station.check("input")
        low, high = limits.interval("u", len(u))
        for j, label in enumerate(self._inputs):
            if not (named[j] or station.known or station.state is State.HOLDING):
                raise Refusal(f"{label} cannot be read, so enter its value too", "input", j)
            if named[j] and not low[j] <= u[j] <= high[j]:
                text = f"give one within the limits, {low[j]:g} to {high[j]:g}"
                raise Refusal(f"{label} cannot be {u[j]:g}; {text}", "input", j)
        if limits.A_u is not None and (np.dot(limits.A_u, u) > limits.b_u).any():
            raise ValueError(f"input is {checks.show(u)}; give one within the shared limits")
        if station.wire is not None:
            station.wire.check_range(u, u)
        station.go("input")
        station.held = u

    def _set_mode(self, mode: Any) -> None:
        station, controller = self._station, self._station.controller
        following = station.check(checks.choice("mode", mode, MODES))
        if following.mode == "automatic" != station.state.mode:
            if not station.known:
                text = "the inputs cannot be read, so it would start with a jump"
                raise Refusal(f"{text}; enter their present values first", "input", 0)
            self._ask(
                not controller.ready and controller.fallback is None,
                f"{controller.readiness} In automatic it will first make test moves in open loop, "
                "and answer no load meanwhile. Go to automatic all the same?",
            )
        station.go(mode, "the operator stopped the loop." * (mode == "stopped"))

    def _service(self, given: Any) -> None:
        controller, questions = self._station.controller, []
        if not isinstance(given, dict) or not given:
            raise ValueError(f"service is {checks.show(given)}; give inputs or outputs")
        flags = dict(zip(_SIDES, controller.service, strict=True))
        for side, value in given.items():
            before = flags[checks.choice("a key of service", side, _SIDES)]
            flags[side] = _merged(side, value, before)[0]
            for k in np.flatnonzero(flags[side] < before):
                label = (self._inputs if side == "inputs" else self._outputs)[k]
                questions.append(f"Take {label} out of service? {_SIDES[side]}")
        self._ask(questions, " ".join(questions))
        controller.set_service(**flags)

    def change(self, name: Any, value: Any, ask: bool = False) -> None:
        """Make a change, or raise `ValueError` and change nothing. With `ask`, also `Question`."""
        actions = self._set_point, self._set_limits, self._set_mode, self._set_input, self._service
        self._asking = ask
        actions[_CHANGES.index(checks.choice("change", name, _CHANGES))](value)
