"""Where a signal is on a wire, and how its raw number relates to its value."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

TYPES = ("bool", "int16", "uint16", "int32", "uint32", "float32", "float64")
_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
Signals = Sequence[Mapping[str, Any] | str]


@dataclass(frozen=True, eq=False)
class Signal:
    """One number on the wire: ``value = raw * scale + offset``."""

    at: str
    type: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    low_word_first: bool = False
    field: str | None = None
    readback: "Signal | None" = None
    bias: "Signal | None" = None  # where the device takes a test signal for its own controller
    set_point: "Signal | None" = None  # where it has that controller's set point for this output
    write_only: bool = False  # what it reads as is not what acts

    def value(self, raw: Any) -> float:
        """Return the value of a raw number or word; NaN for anything else."""
        try:
            number = float(_WORDS.get(raw.strip().lower(), raw) if isinstance(raw, str) else raw)
        except (TypeError, ValueError, OverflowError):
            return math.nan
        number = number * self.scale + self.offset
        return number if math.isfinite(number) else math.nan

    def raw(self, value: float, kind: str | None = None) -> float | int:
        """Return what stands for a value, in this signal's type or else in the given one."""
        kind, number = self.type or kind or "float64", (float(value) - self.offset) / self.scale
        whole = not kind.startswith("float")
        if kind == "bool":
            low, high = 0.0, 1.0
        else:
            limits: Any = (np.iinfo if whole else np.finfo)(kind)
            low, high = float(limits.min), float(limits.max)
        number = round(number) if whole and math.isfinite(number) else number
        if not low <= number <= high:
            ends = sorted(end * self.scale + self.offset for end in (low, high))
            raise ValueError(
                f"{value:g} does not fit {self.at}, whose {kind} holds {ends[0]:g} to {ends[1]:g}; "
                "narrow the limits, or change its type or scale"
            )
        return number


def read_signal(name: str, given: Any, like: Signal | None = None) -> Signal:
    """Check a signal's table, or its `at` alone. By default it is `like` another."""
    table = {"at": given} if isinstance(given, str | int) else given
    if not isinstance(table, Mapping) or type(table.get("at")) not in (str, int):
        raise ValueError(f'{name} is {given!r}; give a table such as {{ at = "..." }}')
    keys = [field.name for field in fields(Signal)]
    shared = keys[: keys.index("readback")]
    for key in table.keys() - keys:
        nearest = difflib.get_close_matches(str(key), keys, n=1, cutoff=0)[0]
        raise ValueError(f"{name} has the key {key!r}; did you mean {nearest!r}?")
    values: dict[str, Any] = {} if like is None else {key: getattr(like, key) for key in shared}
    values |= {**table, "at": str(table["at"]), "readback": None, "bias": None, "set_point": None}
    signal = Signal(**values)
    numbers = all(
        isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x)
        for x in (signal.scale, signal.offset)
    )
    for wrong, problem in (
        (
            signal.type not in (None, *TYPES),
            f"type {signal.type!r}; choose one of {', '.join(TYPES)}",
        ),
        (
            not numbers or signal.scale == 0,
            "a bad scale or offset; give numbers, and no scale of 0",
        ),
        (not isinstance(signal.low_word_first, bool), "a bad low_word_first; give true or false"),
        (not isinstance(signal.write_only, bool), "a bad write_only; give true or false"),
        (not isinstance(signal.field, str | None), f"field {signal.field!r}; give a name"),
    ):
        if wrong:
            raise ValueError(f"{name} has {problem}")
    likes = {"readback": signal, "set_point": replace(signal, field=None)}  # that names a reading
    likes["bias"] = replace(signal, offset=0.0)  # a bias of 0 is none
    given = {
        k: read_signal(f"{name}.{k}", table[k], like) for k, like in likes.items() if k in table
    }
    return replace(signal, **given)  # type: ignore[arg-type]


def read_signals(name: str, given: Any, least: int) -> list[Signal]:
    """Check a list of signals."""
    if not isinstance(given, list | tuple) or len(given) < least:
        raise ValueError(f'{name} is {given!r}; give a list such as [{{ at = "..." }}]')
    signals = [read_signal(f"{name}.{k}", one) for k, one in enumerate(given)]
    for key, owner in (("readback", "inputs"), ("bias", "inputs"), ("set_point", "outputs")):
        if name != owner and any(getattr(signal, key) for signal in signals):
            raise ValueError(f"{name} has the key {key!r}; give that for {owner} only")
    return signals
