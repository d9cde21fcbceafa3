"""What an operator may change: each request is checked whole, and then made or refused.

A value for several signals is a list, or a table of only some of them, such as ``{"1": 15}``.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

import pcac
from pcac import checks

from ..common.types import Array
from ..scenario.wiring import check_range
from .modes import MODES, State
from .station import Station
from .targets import FAR, Targets

LIMITS = ("u_min", "u_max", "du_min", "du_max", "y_min", "y_max")
_CHANGES = ("set_point", "limits", "mode", "input", "service")
_SIDES = {
    "inputs": "pcac will leave it where it is, except in a stop.",
    "outputs": "pcac will ignore it, with its set point, its limits and its alarms.",
}


class Refusal(ValueError):
    """A value that cannot be taken. `field` is its name and its number, as the page has them."""

    def __init__(self, text: str, name: str, number: int) -> None:
        super().__init__(text)
        self.field = name, int(number)


class Question(Exception):
    """A change that is made only if the operator confirms it."""


@contextmanager
def _about(name: str, number: int) -> Iterator[None]:
    """Put an error beside the field that it is about."""
    try:
        yield
    except ValueError as error:
        raise Refusal(str(error).removeprefix("[limits] "), name, number) from None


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
        self.targets, self._asking = Targets(station, self._outputs, self._declared), False

    def _ask(self, doubts: list[str], question: str = "") -> None:
        if any(doubts) and self._asking:
            raise Question(" ".join(filter(None, [*doubts, question])))

    def _set_point(self, given: Any) -> None:
        station, questions = self._station, []
        r, named = _merged("set_point", given, station.r)
        checks.finite("set_point", r)
        for k in np.flatnonzero(named).tolist():
            with _about("set_point", k):
                questions.append(self.targets.doubt_set_point(k, r[k], self._limits()))
                r[k] = station.set_points.fit(k, r[k])
        self._ask(questions, "Set it all the same?")
        station.set_points.change(r)

    def _limits(self) -> dict[str, Array]:
        return limits_by_name(self._station.controller.mpc.limits, self._station.plant)

    def _label(self, name: str, k: int) -> str:
        label = (self._outputs if name[0] == "y" else self._inputs)[k]
        end = "highest" if name.endswith("max") else "lowest"
        return f"the {end} {'move of' if name[0] == 'd' else 'value of'} {label}"

    def _check_limit(self, name: str, k: int, limits: dict[str, Array]) -> None:
        value, signal, station = limits[name][k], name.partition("_")[0], self._station
        low, high = limits[f"{signal}_min"][k], limits[f"{signal}_max"][k]
        problem, now = "", station.acting[k] if signal == "u" else np.nan
        if signal == "u" and np.isinf(value) and station.controller.info.phase:
            problem = "must be finite, since it gives that input its scale"
        elif low > high:
            problem = f"would leave limits of {low:g} and {high:g}, which cross"
        elif signal == "du" and not low <= 0 <= high:
            problem = "must let it stay where it is; give at most 0 down, and at least 0 up"
        elif signal == "u" and not (station.controller.service[0][k] or low <= now <= high):
            problem = f"would move it from {now:.4g}; put it back in service first"
        if problem:
            raise Refusal(f"{self._label(name, k)} {problem}", name, k)
        if signal != "u":
            return
        least, most = self._declared["u_min"][k], self._declared["u_max"][k]
        with _about(name, k):
            if station.wire is not None:
                check_range(station.wire, pcac.Limits(limits["u_min"], limits["u_max"]))
        if not least - FAR * (most - least) <= value <= most + FAR * (most - least):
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
            if name[0] == "y":
                with _about(name, k):
                    questions.append(self.targets.doubt_limit(k, value, name == "y_min"))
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
        self._ask(questions, "Set it all the same?")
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
            if not controller.ready and controller.fallback is None:
                self._ask(
                    [controller.readiness],
                    "In automatic it will first make test moves in open loop, and answer no load "
                    "meanwhile. Go to automatic all the same?",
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
        self._ask(questions)
        returning = np.greater(flags["inputs"], controller.service[0])
        controller.set_service(**flags)
        self._station.hand_over.begin(returning)

    def settings(self) -> dict[tuple[str, str], Any]:
        """Return all that an operator can set, by the change that does so and by its label."""
        station, found = self._station, dict[tuple[str, str], Any]()
        found["mode", ""] = station.state.mode
        for k, r in enumerate(station.r.tolist()):
            found["set_point", self.targets.label(k)] = r
        for name, values in self._limits().items():
            found |= {("limits", self._label(name, k)): x for k, x in enumerate(values.tolist())}
        for label, u in zip(self._inputs, station.held.tolist(), strict=True):
            found["input", label] = u if station.state is State.HOLDING else "not written"
        flags = np.concatenate(station.controller.service)
        for label, serving in zip(self._inputs + self._outputs, flags, strict=True):
            found["service", label] = "in" if serving else "out"
        return found

    def change(self, name: Any, value: Any, ask: bool = False) -> None:
        """Make a change, or raise `ValueError` and change nothing. With `ask`, also `Question`."""
        actions = self._set_point, self._set_limits, self._set_mode, self._set_input, self._service
        self._asking = ask
        actions[_CHANGES.index(checks.choice("change", name, _CHANGES))](value)
