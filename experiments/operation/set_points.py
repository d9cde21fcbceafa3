"""One set point for pcac and the plant's own controller, whichever side it is changed on."""

import time

import numpy as np

import plants

from ..common.types import Array


def _same(one: float, other: float) -> bool:
    return bool(np.isclose(one, other, rtol=1e-6, atol=0))  # as far as single precision tells


def _as_entered(value: float) -> float:
    """Return 55.1 for what a register makes of it."""
    single = np.float32(np.clip(value, -1e38, 1e38))
    return float(str(single) if float(single) == value else f"{value:.12g}")


class SetPoints:
    """`r` is in force. Where the device has a place for one, the device has the last word.

    `tracked` is C_t, and `wanted` tells which of its rows have set points.
    """

    def __init__(
        self, r: Array, wire: plants.WiredPlant | None, tracked: Array, wanted: Array
    ) -> None:
        self.r = self.watched = r  # the second: what whoever runs the plant is known to aim at
        self._wire, self._places = wire, dict[int, int]()  # each shared one's output
        for a, signal in enumerate(wire.outputs if wire else ()):
            rows = np.flatnonzero((tracked == np.eye(tracked.shape[1])[a]).all(axis=1) & wanted)
            if signal.set_point is not None and len(rows) != 1:
                raise ValueError(
                    f"plant.outputs.{a} has a set_point, but that output has none; leave it out"
                )
            self._places |= {} if signal.set_point is None else {int(rows[0]): a}
        self.wanted, self.all_shared = wanted, len(self._places) == np.sum(wanted)
        self._read = dict.fromkeys(self._places, np.nan)
        self.asked: dict[int, float] = {}  # when each was sent that the device has yet to show
        self.news: list[tuple[int, float, float, bool]] = []  # taken from it: see `follow`

    def fit(self, k: int, value: float) -> float:
        """Return a value as the device would hold it, or raise `ValueError`."""
        if self._wire is None or k not in self._places:
            return value
        if self._wire.is_lost and self._wire.link_trouble:
            raise ValueError("the plant cannot be told while the link is lost; mend that first")
        return _as_entered(self._wire.fit_set_point(self._places[k], value))

    def change(self, r: Array) -> None:
        """Take set points that `fit`, and send the device those that have changed."""
        for k, a in self._places.items():
            if self._wire is not None and r[k] != self.r[k]:
                self._wire.send_set_point(a, r[k])
                self.asked[k] = time.monotonic()
        self.r = r

    def follow(self, driving: bool) -> None:
        """Take in the device's set points, as the last exchange has read them.

        `news` gets each one's number, its old and new value, and whether ours was not taken.
        """
        r, watched, wire = self.r.copy(), self.watched.copy(), self._wire
        for k, a in self._places.items():
            assert wire is not None
            if np.isnan(read := wire.set_points[a]):
                continue
            moved, self._read[k] = not _same(read, self._read[k]), read
            waiting = time.monotonic() - self.asked.get(k, -np.inf) < wire.give_up_after
            if _same(read, r[k]) or moved or not waiting:
                if was_asked := self.asked.pop(k, None) is not None:
                    wire.send_set_point(a, None)
                if not _same(read, r[k]):
                    self.news.append((k, float(r[k]), _as_entered(read), was_asked))
                    r[k] = _as_entered(read)
                watched[k] = r[k]
        self.r, self.watched = r, r if driving else watched
