"""What PLCs, simulators and instruments export. Every file holds the same lag, with a gain of 2."""

import json
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal

import experiments
from experiments.logs.formats import _variables
from experiments.logs.reading import read_log

U = np.random.default_rng(0).uniform(1, 9, 20).repeat(10).round(2)
Y = signal.lfilter([0, 0.4], [1, -0.8], U).round(5)
ROWS = list(zip(range(200), U.tolist(), Y.tolist(), strict=True))
START = datetime(2024, 3, 5, 23, 30)


def write(name, *lines):
    Path(name).write_text("\n".join(lines) + "\n", "utf-8")
    return name


def check(file, inputs, outputs, dt, **options):
    log = read_log(file, inputs, outputs, **options)
    assert log.dt == pytest.approx(dt, rel=1e-9) and not log.warnings
    assert_allclose(np.c_[log.u, log.y], np.c_[U, Y], rtol=1e-6)
    return log


def test_wincc_tags_faster_than_their_dates_with_an_invalid_value():
    def row(tag, k, value, valid=1):
        days = 45_356.5 + 0.5 * k / 86_400
        date = f"{START + timedelta(seconds=k // 2):%d.%m.%Y %H:%M:%S}"
        return f'"{tag}";"{date}";' + f"{value};{valid};{days * 1e6:.4f}".replace(".", ",")

    lines = [line for k, u, y in ROWS for line in (row("Valve", k, u), row("Level", k, y))]
    head, end = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', '"$RT_COUNT$";401;;;;'
    check(write("log.csv", head, *lines, row("$RT_OFF$", 200, 0, 2), end), "Valve", "Level", 0.5)
    lines[101] = row("Level", 50, 0, valid=0)
    assert np.isnan(read_log(write("log.csv", head, *lines), "Valve", "Level").y[50])


def test_a_wincc_trend_has_a_time_column_for_each_signal():
    head = '"Valve Time";"Valve ValueY";"Level Time";"Level ValueY"'
    dates = [f"{START + timedelta(seconds=2 * k):%d/%m/%Y %H:%M:%S}" for k in range(200)]
    lines = [f"{dates[k]};{u};{dates[k]};{y}" for k, u, y in ROWS]
    check(write("log.csv", head, *lines), "Valve", "Level", 2)


@pytest.mark.parametrize(("flags", "tick"), [(16, 20), (36, 20_000)])
def test_a_codesys_trace_in_either_unit(flags, tick):
    lines = ["[key]; [value]", f"Flags; {flags}"]
    for j, (name, values) in enumerate({"On": ["TRUE"] * 9, "Valve": U, "Level": Y}.items()):
        lines += [f"{j}.Variable; GVL.{name}", f"{j}.Class; 14", f"{j}.Data; "]
        lines += [f"; {7 + tick * k}; {value}" for k, value in enumerate(values)]
    check(write("trace.csv", *lines), "GVL.Valve", "level", 0.02)


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        cells[0, k] = item
    return cells


def iddata(*experiments, ts):
    fields = {
        "InputData": cell(*(np.c_[u, -u] for u, _ in experiments)),
        "OutputData": cell(*(y[:, None] for _, y in experiments)),
        "InputName": cell("u1", "spare"),
        "OutputName": cell("y1"),
        "Ts": cell(*ts),
    }
    array = np.array([[tuple(fields.values())]], [(key, object) for key in fields])
    return io.matlab.MatlabObject(array, "iddata")


def test_iddata_with_several_sets_and_experiments():
    sets = {"id": iddata((U, Y), ts=[0.5]), "val": iddata((Y, U), (U, Y), ts=[1, 3])}
    io.savemat("log.mat", sets)
    check("log.mat", "id.u1", "id.y1", 0.5)
    check("log.mat", "Exp2.u1", "val.Exp2.y1", 3)
    with pytest.raises(ValueError, match="one of id.u1, val.Exp1.u1, val.Exp2.u1"):
        read_log("log.mat", "u1", "y1")


def test_simulink_s_objects_as_mat_io_gives_them():
    def thing(classname, **properties):
        return SimpleNamespace(classname=classname, properties=properties)

    t, none = 0.5 * np.arange(200.0), np.zeros((0, 0))
    even = thing("tsdata.timemetadata", Time_=none, Start_=np.zeros(1), Increment_=t[1:2])
    stored = thing("tsdata.StreamingStorage", Data=Y[None])
    level = thing("timeseries", Data_=none, Storage_=stored, TimeInfo=thing("", Time_=t))
    logged = thing("Simulink.SimulationData.Signal", Name=np.array(["level"]), Values=level)
    storage = thing("Simulink.SimulationData.Storage", Elements=cell(logged, np.zeros(0)))
    data = {
        "valve": thing("timeseries", Data_=U[:, None], TimeInfo=even),
        "logsout": thing("Simulink.SimulationData.Dataset", Storage_=storage),
    }
    found = dict(_variables._flatten({"out": thing("Simulink.SimulationOutput", Data=data)}))
    for name, values in {"out.valve": U, "out.logsout.level": Y}.items():
        assert_allclose(np.c_[found[name].ravel(), found[f"@{name}"]], np.c_[values, t])


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result_with_events_and_a_negated_alias(layout):
    def letters(*names):
        return np.array([list(name.ljust(11)) for name in names])

    rows = np.c_[0.1 * np.arange(200), U, -Y]
    before = np.c_[rows[10::10, 0], U[9:-1:10], -Y[10::10]]
    parts = {
        "name": letters("Time", "k", "valve.u", "tank.h"),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -3, 0, -1]], "i4"),
        "data_1": np.array([[0, 2], [19.9, 2]], "f4"),
        "data_2": np.insert(rows, range(10, 200, 10), before, axis=0).astype("f4"),
    }
    parts = {key: value.T.copy() if layout == "binTrans" else value for key, value in parts.items()}
    parts["name"] = np.array(["".join(row) for row in parts["name"]])
    kind = np.array(["Atrajectory", "1.1", " ", layout])
    io.savemat("res.mat", {"Aclass": kind} | parts, format="4")
    check("res.mat", "valve.u", "tank.h", 0.1)
    Path("res.mat").write_bytes(Path("res.mat").read_bytes()[:-99])
    with pytest.raises(ValueError, match="res.mat cannot be read"):
        read_log("res.mat", "valve.u", "tank.h")


def test_tdms_with_two_rates_and_with_a_channel_of_dates():
    from nptdms import ChannelObject, TdmsWriter

    dates = np.datetime64(START) + np.arange(200) * np.timedelta64(250, "ms")
    with TdmsWriter("rig.tdms") as file:
        fast = ChannelObject("Waves", "Valve", U.repeat(4), {"wf_increment": 0.125})
        slow = ChannelObject("Waves", "Level", Y, {"wf_increment": 0.5, "unit_string": "cm"})
        plain = {"Time": dates, "Valve": U, "Level": Y}
        file.write_segment([fast, slow, *(ChannelObject("Plain", *one) for one in plain.items())])
    assert check("rig.tdms", "Waves.Valve", "Waves.Level", 0.5).output_labels == [
        "Waves.Level (cm)"
    ]
    check("rig.tdms", "Plain.Valve", "Plain.Level", 0.25)
    with pytest.raises(ValueError, match="bad.tdms cannot be read"):
        read_log(write("bad.tdms", "no such header at all, but long enough"), "a", "b")


def test_files_are_joined_by_their_times(pcac_command):
    def date(k):
        return f"{START + timedelta(minutes=k):%Y-%m-%dT%H:%M:%S}Z"

    changes = [f"valve,{u},{date(k)}" for k, u, _ in ROWS[::10]]
    write("switch.csv", "entity_id,state,last_changed", f"valve,0,{date(-90)}", *changes)
    write("room.csv", "time,value", *(f"{date(k)},{y}" for k, _, y in ROWS))
    unix = (START - datetime(1970, 1, 1)).total_seconds()
    write("drive.csv", "time,value", *(f"{unix + 60 * k},{u}" for k, u, _ in ROWS))
    check(["switch.csv", "room.csv"], "valve", "value", 60)
    check(["drive.csv", "room.csv"], "drive.value", "room", 60)
    with pytest.raises(ValueError, match="at the same times.*drive.value"):
        read_log(["drive.csv", "room.csv"], "value", "room")
    for name, rows in {"new.csv": ROWS[80:], "old.csv": ROWS[:80]}.items():
        write(name, "time,u,y", *(f"{date(k)},{u},{y}" for k, u, y in rows))
    names = "--inputs", "u", "--outputs", "y", "--order", 1, "--json"
    report = json.loads(pcac_command("identify", "new.csv", "old.csv", *names)[1])
    assert report["rows"] == 200 and report["gain"][0] == pytest.approx([2], rel=1e-4)
    write("count.csv", "time,u", *(f"{k},{u}" for k, u, _ in ROWS))
    with pytest.raises(ValueError, match="same clock"):
        read_log(["count.csv", "room.csv"], "u", "value")


SETTINGS = ["Record Length,200", "Units,V", "Model,A"] + [","] * 197
TIMES = {
    "beside settings": [
        "Id,7,,Source,u,y",
        *(f"{SETTINGS[k]},,{k / 4 - 9},{u},{y}" for k, u, y in ROWS),
    ],
    "in one cell": ["u,y,Ts", *(f"{u},{y},{'' if k else 0.25}" for k, u, y in ROWS)],
    "as a rate": ["u,y,fs", *(f"{u},{y},4" for _, u, y in ROWS)],
    "above": ["Sample Interval,0.25", "u,y", *(f"{u},{y}" for _, u, y in ROWS)],
    "as a unit": ["X,u,y,Increment", "Sequence,V,V,0.25", *(f"{k},{u},{y}," for k, u, y in ROWS)],
    "nanoseconds": [
        "%time,u,y",
        *(f"{17 * 10**17 + k * 25 * 10**7 + k * k % 97 * 999},{u},{y}" for k, u, y in ROWS),
    ],
    "milliseconds": ["time,u,y", *(f"{17 * 10**11 + k * 250},{u},{y}" for k, u, y in ROWS)],
    "formulas, empty": ["t,u,y", *(f"{k / 4},{u},{y}" for k, u, y in ROWS), *["-12,,"] * 300],
    "formulas, zero": ["t,u,y", *(f"{k / 4},{u},{y}" for k, u, y in ROWS), *["0,0,0"] * 300],
    "formulas, long": [
        "t,u,y",
        *(f"{k / 4},{u},{y}" for k, u, y in ROWS),
        *(f"{k / 4},," for k in range(200, 5000)),
    ],
}


@pytest.mark.parametrize("kind", TIMES)
def test_where_the_times_may_be(kind):
    check(write("log.csv", *TIMES[kind]), "u", "y", 0.25)


def test_a_sample_time_among_arrays_and_the_unit_of_a_time_column():
    np.savez("log.npz", u=U, y=Y, Ts=0.25)
    check("log.npz", "u", "y", 0.25)
    write("log.csv", "Time (ms),u,y", *(f"{20 * k},{u},{y}" for k, u, y in ROWS))
    report = experiments.identify("log.csv", "u", "y", 1).report
    assert (report["dt"], report["seconds"]) == (20, 0.02)
