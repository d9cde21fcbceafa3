"""The trends that the page reads from the record."""

import json
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.operation.folder import tables
from experiments.operation.history import History
from experiments.operation.record import Record
from tests.devices import eventually
from tests.test_experiments.test_operate import Operation

HEADER = ["time (s)", 'a "label",\nin two lines', "mode", "phase", "warnings"]


def append(record, t, y):
    record.append([[*row, "manual", "", ""] for row in zip(t.tolist(), y.tolist(), strict=True)])


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(20, 2000))
def test_thinning_keeps_every_peak_while_the_files_grow_and_move(seed, points):
    rng, folder = np.random.default_rng(seed), Path(mkdtemp(dir="."))
    record, history = Record(folder / "record.csv", HEADER, 8e5), History(tables(folder), 2, 1.0)
    t, y, done = np.arange(20_000.0), rng.standard_cauchy(20_000).round(3), 0
    for end in np.sort(rng.integers(1, len(t), 6)):
        append(record, t[done:end], y[done:end])
        (first, last), done = np.sort(rng.uniform(0, end, 2)), end
        found = history.read(first, last, points)
        low, high = np.array(found["low"]), np.array(found["high"])
        assert low[0, 0] <= first + 1 and high[-1, 0] >= last - 1 and len(low) <= 2 * points + 3
        assert (low[1:, 0] == high[:-1, 0] + 1).all() and found["oldest"] == 0
        for (start, least), (stop, most) in zip(low, high, strict=True):
            part = y[int(start) : int(stop) + 1]
            assert (least, most) == (part.min(), part.max())


def test_damaged_rows_are_gaps(folder):
    append(Record(folder / "record.csv", HEADER, 1e6), np.arange(3.0), np.ones(3))
    with open("record.csv", "ab") as file:
        file.write(b'3,abc,,,\n\n\x00\xff"\n4\n5,inf,,,,,,,,\n6,2,,,\r\n7,9')
    Path("limits.csv").write_text("t\n-5,0,1\n-1,0,inf\nx\n2,0,3\n9,0,4\n")
    Path("changes.csv").write_text("time,date,change,to\n1,,mode,manual\nnan,,a,b\n2\n")
    found = History(tables(folder), 2, 1.0).read(0, 8, 100)
    assert found["low"] == [[0, 1], [1, 1], [2, 1], [3, None], [4, None], [5, None], [6, 2]]
    assert found["limits"] == [[-1, 0, None], [2, 0, 3]]
    assert found["marks"] == [[1, "mode", "manual"]]


def test_the_route_wants_its_token_and_a_span():
    with Operation("auto", "--speed", 50) as loop:
        now = loop.state()["clock"]
        path = f"/history?from={now - 99}&to={now + 99}&points=500"
        eventually(lambda: len(json.loads(loop.ask("GET", path)[1])["low"]) > 5)
        assert loop.ask("GET", path, Authorization="Bearer wrong")[0] == 401
        for query in ("", "from=2&to=1&points=5", "from=nan&to=1&points=5", "from=0&to=1&points=0"):
            assert loop.ask("GET", f"/history?{query}")[0] == 400
