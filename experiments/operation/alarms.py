"""Alarms, after ISA-18.2: each stays until it has both cleared and been acknowledged."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from pcac import checks

ON_DELAY, OFF_DELAY = 1.0, 3.0  # seconds for which a condition must have been there, and gone
_REWORDING = 60.0  # seconds between rows for an alarm whose text keeps changing
_CALM_SAMPLES = 3  # for which one must have gone too, if only samples can show it


class Condition(NamedTuple):
    """Something that is wrong now."""

    key: str  # its kind and its signal, such as "high:y1"
    text: str
    advice: str
    sudden: bool = False  # whether it is raised without delay
    sampled: bool = True  # whether only a sample can show that it has gone


@dataclass
class Alarm:
    """A condition that has been raised."""

    key: str
    text: str
    advice: str
    time: float
    active: bool = True
    acknowledged: bool = False


Log = Callable[[float, str, Alarm], None]


class Alarms:
    """The list. It goes on from the `earlier` rows that `log` was given."""

    def __init__(self, log: Log, earlier: Iterable[Sequence[str]], period: float) -> None:
        self._log, self._period, self._list = log, period, dict[str, Alarm]()
        self._came: dict[str, float] = {}  # when each present condition did, on the monotonic clock
        self._due: dict[str, float] = {}  # when each active alarm clears, if it is not seen again
        self._reworded: dict[str, float] = {}  # when a new text was last logged
        for row in earlier:
            try:
                when, _, event, key, text, advice = row
                self._take(event, Alarm(key, text.removeprefix("'"), advice, float(when)))
            except ValueError:  # the header, or a damaged row
                continue
        self._due = dict.fromkeys(self._list, time.monotonic() + self._wait(True))

    def _wait(self, sampled: bool) -> float:
        return max(OFF_DELAY, _CALM_SAMPLES * self._period * sampled)

    def _take(self, event: str, alarm: Alarm) -> None:
        checks.finite("time", alarm.time)
        if event == "raised":
            self._list[alarm.key] = alarm
        elif (known := self._list.get(alarm.key)) is not None:
            known.text, known.advice = alarm.text, alarm.advice
            known.active = event == "returned" or (known.active and event != "cleared")
            known.acknowledged |= event == "acknowledged"
            if known.acknowledged and not known.active:
                del self._list[known.key]

    def _happen(self, clock: float, event: str, alarm: Alarm) -> None:
        self._take(event, alarm)
        self._log(clock, event, alarm)

    def update(self, conditions: Iterable[Condition], clock: float) -> bool:
        """Take in what is wrong at this time on the plant's clock; return whether that is news."""
        now, present, before = time.monotonic(), {c.key: c for c in conditions}, self.shown()
        self._came = {key: self._came.get(key, now) for key in present}
        for key, one in present.items():
            self._due[key], known = now + self._wait(one.sampled), self._list.get(key)
            if (one.sudden or now - self._came[key] >= ON_DELAY) and not (known and known.active):
                # One that nobody has seen yet keeps its first time.
                event = "raised" if known is None else "returned"
                alarm = known or Alarm(key, "", "", clock)
                self._happen(clock, event, replace(alarm, text=one.text, advice=one.advice))
                self._reworded.pop(key, None)
            elif known and known.active and (known.text, known.advice) != (one.text, one.advice):
                known.text, known.advice = one.text, one.advice
                if now - self._reworded.get(key, -math.inf) >= _REWORDING:
                    self._reworded[key] = now
                    self._log(clock, "changed", known)
        for alarm in list(self._list.values()):
            if alarm.active and alarm.key not in present and now >= self._due[alarm.key]:
                self._happen(clock, "cleared", alarm)
        return self.shown() != before

    def acknowledge(self, keys: Any, clock: float) -> None:
        """Acknowledge those that an operator has seen. One that has gone meanwhile is no error."""
        if not (isinstance(keys, list) and all(isinstance(key, str) for key in keys)):
            raise ValueError(f"acknowledge is {checks.show(keys)}; give a list of alarms' keys")
        for key in keys:
            if (alarm := self._list.get(key)) is not None and not alarm.acknowledged:
                self._happen(clock, "acknowledged", alarm)

    def shown(self) -> list[dict[str, Any]]:
        """Return the list, newest first."""
        return [asdict(alarm) for alarm in reversed(self._list.values())]
